"""The event loop, and the way of a customer from node to node."""

from __future__ import annotations

import numpy as np

from hydra_passage.core.jit import bare_kernel, merged_kernel
from hydra_passage.distributions.streams import exponential, uniform
from hydra_passage.simulation.events.calendar import clear_timer, next_timer, set_timer
from hydra_passage.simulation.events.groups import dispatch, end_fork, report_to_forks, send, turn_away
from hydra_passage.simulation.events.passages import end_all, note_arrival, note_exit
from hydra_passage.simulation.events.stations import block, is_full, join, leave, settle
from hydra_passage.simulation.events.world import (
    ABANDONED,
    ARRIVAL,
    DROPPED,
    FORKED,
    NONE,
    PATIENCE,
    PLACING,
    SHARED_SERVICE,
    SNAPSHOT,
    STAGGER,
    TIMED_OUT,
    TIMEOUT,
    World,
    draw,
    new_job,
    release,
)

# How a customer comes to a node. Coming AGAIN after a timeout starts and stops no clock.
_ROUTED, _OUTSIDE, _AGAIN = range(3)


@merged_kernel
def _start_timeout(w: World, j: int, entry: int) -> None:
    job = w.jobs[j]
    law = w.classes[job.kind].timeout
    if law != NONE:
        job.entry = entry
        set_timer(w, TIMEOUT, j, draw(w, law))


@merged_kernel
def _route(w: World, j: int) -> int:
    """The next node of a customer that is done, or NONE once it has left."""
    job = w.jobs[j]
    visit, kind = w.visits[job.at, job.kind], w.classes[job.kind]
    route, chance = np.int64(visit.first), uniform(w.random, 0) if visit.last > visit.first else 0.0
    while route < visit.last and chance > w.routes[route].cumulative:
        route += 1
    onward = w.routes[route].node
    if onward == kind.home:
        kind.completed += 1
        clear_timer(w, TIMEOUT, j)
        if onward == NONE:
            note_exit(w, j)
            release(w, j)
    elif job.at == kind.home:
        job.tries = 0
        _start_timeout(w, j, onward)
    return onward


@merged_kernel
def _lose(w: World, j: int, cause: int) -> int:
    """Returns the node that a closed customer goes back to, and NONE for an open one."""
    kind = w.classes[w.jobs[j].kind]
    kind.lost += 1
    end_all(w, j, cause)
    clear_timer(w, TIMEOUT, j)
    if kind.home == NONE:
        release(w, j)
    return kind.home


@merged_kernel
def _enter(w: World, j: int, node: int, how: int, holds: int) -> bool:
    """Brings a customer to a node, from the station that it `holds` if any. Returns False if it is dropped."""
    w.jobs[j].at, target = node, dispatch(w, node)
    admitted = target < 0 or not is_full(w, target)
    if not admitted and holds != NONE and w.nodes[w.stations[target].node].blocks:
        block(w, j, target, holds)
        return True
    if how != _AGAIN:
        note_arrival(w, j, how == _OUTSIDE, admitted)
    if target < 0:
        return send(w, j, ~target)
    if admitted:
        join(w, j, target)
    else:
        turn_away(w, j, target)
    return admitted


@merged_kernel
def _snapshot(w: World) -> None:
    """Notes the length of each node. The times are a Poisson process, so they see the averages over time."""
    counters = w.counters[0]
    for index in range(len(w.nodes)):
        w.snapshots[counters.snapshots, index] = 0
    for s in range(len(w.stations)):
        w.snapshots[counters.snapshots, w.stations[s].node] += w.stations[s].present
    counters.snapshots += 1
    counters.paused |= counters.snapshots == len(w.snapshots)
    set_timer(w, SNAPSHOT, 0, counters.gap * exponential(w.random, 0))


@merged_kernel
def _newcomer(w: World, timer: int, index: int) -> tuple[int, int, int]:
    """A customer from outside, or the next of a closed class at time 0; its node, and how it comes there."""
    node, kind = index // len(w.classes), index % len(w.classes)
    j = new_job(w, kind, NONE)
    if timer == ARRIVAL:
        set_timer(w, ARRIVAL, index, draw(w, w.visits[node, kind].arrivals))
        _start_timeout(w, j, node)
        return j, node, _OUTSIDE
    w.classes[kind].unplaced -= 1
    if not w.classes[kind].unplaced:
        clear_timer(w, PLACING, index)
    return j, node, _AGAIN


@merged_kernel
def _event(w: World, timer: int, j: int) -> None:
    node, how, holds, cause = NONE, _ROUTED, NONE, 0
    if timer >= ARRIVAL:
        j, node, how = _newcomer(w, timer, j)
    else:
        j = w.lists[j, w.counters[0].levels, 0] if timer == SHARED_SERVICE else j
        job = w.jobs[j]
        if timer >= STAGGER:
            clear_timer(w, timer, j)
        if timer == STAGGER:
            if send(w, j, node):
                return
            cause = DROPPED
        elif job.status == FORKED:
            end_fork(w, j, timer == TIMEOUT)
        else:
            if w.counters[0].tallying:
                visit = w.visits[w.stations[job.station].node, job.kind]
                visit.served, visit.lost = visit.served + (timer < STAGGER), visit.lost + (timer == PATIENCE)
            holds = job.station if timer < STAGGER else NONE
            leave(w, j)
        if timer == TIMEOUT and job.tries < w.classes[job.kind].retries:
            job.tries, node, how = job.tries + 1, job.entry, _AGAIN
            _start_timeout(w, j, node)
        else:
            cause = TIMED_OUT if timer == TIMEOUT else ABANDONED if timer == PATIENCE else cause
            j = report_to_forks(w, j, not cause)
            if j == NONE:
                return
            node = _lose(w, j, cause) if cause else _route(w, j)
    while node != NONE and not _enter(w, j, node, how, holds):
        node, how, holds = _lose(w, j, DROPPED), _ROUTED, NONE


@bare_kernel
def start(w: World) -> None:
    """Sets the first timers. Closed customers are placed before all else."""
    for node in range(len(w.nodes)):
        for kind in range(len(w.classes)):
            index, law = node * len(w.classes) + kind, w.visits[node, kind].arrivals
            if law != NONE or w.classes[kind].home == node:
                set_timer(w, PLACING if law == NONE else ARRIVAL, index, 0.0 if law == NONE else draw(w, law))


@bare_kernel
def snapshot_soon(w: World) -> None:
    """Draws the time of the next snapshot anew, after the gap has changed."""
    set_timer(w, SNAPSHOT, 0, w.counters[0].gap * exponential(w.random, 0))


@bare_kernel
def advance(w: World, until: float, events: int) -> bool:
    """Runs so many `events`, or until an array needs more room or draws. Returns whether the time `until` has come."""
    counters, done, has_come = w.counters[0], 0, False
    while done < events and not counters.paused:
        time, timer, index = next_timer(w)
        if time > until:
            counters.now, has_come = until, True
            break
        counters.now, done = max(time, counters.now), done + 1
        if timer == SNAPSHOT:
            _snapshot(w)
        else:
            _event(w, timer, index)
            settle(w)
    counters.events += done
    while counters.oldest < counters.begun and w.passages[counters.oldest].state < 0:
        counters.oldest += 1
    return has_come
