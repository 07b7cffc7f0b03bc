"""Groups of stations: the choice of one, and forks, whose tasks are sent, counted and withdrawn."""

from __future__ import annotations

from numba import int64

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.distributions.streams import uniform
from hydra_passage.simulation.events.calendar import clear_timer, set_timer
from hydra_passage.simulation.events.stations import is_full, join, leave
from hydra_passage.simulation.events.world import (
    FORK,
    FORKED,
    GONE,
    NONE,
    RANDOM,
    ROUND_ROBIN,
    STAGGER,
    World,
    draw,
    new_job,
    release,
)


@merged_kernel
def _present(w: World, index: int, choice: int) -> int:
    node = w.nodes[index]
    if not node.is_group:
        return w.stations[node.first + choice].present
    member, total = w.nodes[w.members[node.first + choice]], 0
    for k in range(int64(member.first_station), int64(member.first_station + member.stations)):
        total += w.stations[w.members[k]].present
    return total


@merged_kernel
def _choice(w: World, index: int) -> int:
    node = w.nodes[index]
    if node.dispatch == RANDOM:
        return int(uniform(w.random, 0) * node.size)
    if node.dispatch == ROUND_ROBIN:
        node.turn = (node.turn + 1) % node.size
        return int64(node.turn)
    best, fewest, ties = 0, 2**62, 0
    for choice in range(int64(node.size)):
        present = _present(w, index, choice)
        if present < fewest:
            best, fewest, ties = choice, present, 1
        elif present == fewest:
            ties += 1
            best = choice if uniform(w.random, 0) * ties < 1 else best
    return best


@merged_kernel
def dispatch(w: World, index: int) -> int:
    """The station that a node sends an arrival to, or else ~node for the fork that it comes to."""
    while w.nodes[index].dispatch != FORK:
        node = w.nodes[index]
        chosen = int64(node.first) + (_choice(w, index) if node.size > 1 else 0)
        if not node.is_group:
            return chosen
        index = w.members[chosen]
    return -1 - index


@merged_kernel
def turn_away(w: World, j: int, s: int) -> None:
    visit = w.visits[w.stations[s].node, w.jobs[j].kind]
    visit.arrived += 1
    visit.lost += 1


@merged_kernel
def _next_task(w: World, f: int) -> tuple[int, int]:
    """Makes a fork's next task, and returns it with its station or ~fork."""
    fork = w.jobs[f]
    node = w.nodes[fork.fork]
    target = int64(node.first + fork.sent)
    if node.is_group:
        target = dispatch(w, w.members[target])
    elif node.fanout < node.size or node.stagger != NONE:
        taken = True
        while taken:
            target, other = node.first + int(uniform(w.random, 0) * node.size), fork.child
            while other != NONE and w.jobs[other].station != target:
                other = w.jobs[other].sibling
            taken = other != NONE
    j = new_job(w, fork.kind, f)
    w.jobs[j].station, w.jobs[j].sibling, fork.child, fork.sent = target, fork.child, j, fork.sent + 1
    if node.stagger != NONE and fork.sent < node.fanout:
        set_timer(w, STAGGER, f, draw(w, node.stagger))
    return j, target


@merged_kernel
def has_failed(w: World, f: int) -> bool:
    node = w.nodes[w.jobs[f].fork]
    return w.jobs[f].lost > int64(node.fanout) - node.need


@inner_kernel
def send(w: World, f: int, index: int) -> bool:
    """Forks a job at a node or, with NONE, sends a fork's next task. Returns whether the fork can still succeed.

    Tasks go depth first. A fork is judged once it has sent all that are due.
    """
    top, due = f, True
    while True:
        if index != NONE:
            fork = w.jobs[f]
            fork.status, fork.fork, fork.child, fork.sent, fork.done, fork.lost = FORKED, index, NONE, 0, 0, 0
        index = NONE
        if due:
            j, target = _next_task(w, f)
            if target < 0:
                f, index = j, ~target
                continue
            if is_full(w, target):
                turn_away(w, j, target)
                w.jobs[f].lost += 1
            else:
                join(w, j, target)
        else:
            failed = has_failed(w, f)
            if failed:
                end_fork(w, f, w.nodes[w.jobs[f].fork].cancel != 0)
            if f == top:
                return not failed
            f = w.jobs[f].parent
            w.jobs[f].lost += failed
        node = w.nodes[w.jobs[f].fork]
        due = node.stagger == NONE and w.jobs[f].sent < node.fanout


@inner_kernel
def end_fork(w: World, f: int, cancel: bool) -> None:
    """Withdraws the tasks that are left, and theirs in turn, or else lets them run on with no parent."""
    clear_timer(w, STAGGER, f)
    pending, w.jobs[f].child, w.jobs[f].status = w.jobs[f].child, NONE, GONE
    while pending != NONE:
        j, task = pending, w.jobs[pending]
        pending = task.sibling
        if task.status != GONE and not cancel:
            task.parent = NONE
            continue
        if task.status == FORKED:
            clear_timer(w, STAGGER, j)
            while task.child != NONE:
                inner = task.child
                task.child, w.jobs[inner].sibling, pending = w.jobs[inner].sibling, pending, inner
        elif task.status != GONE:
            leave(w, j)
        release(w, j)


@merged_kernel
def report_to_forks(w: World, j: int, done: bool) -> int:
    """A job is done or lost, which may end the forks above it. Returns the customer if it is, and else NONE."""
    while w.jobs[j].parent != NONE:
        j = w.jobs[j].parent
        fork = w.jobs[j]
        node = w.nodes[fork.fork]
        fork.done, fork.lost = fork.done + done, fork.lost + (not done)
        if fork.done < node.need and not has_failed(w, j):
            return NONE
        end_fork(w, j, node.cancel != 0)
    if w.jobs[j].at != NONE:
        return j
    # Its fork ended without it.
    release(w, j)
    return NONE
