"""What one event does to a state: all that follows at once from the end of a service or a timer, or from an arrival."""

from __future__ import annotations

from hydra_passage.core.jit import inner_kernel
from hydra_passage.statespace.networks.state import (
    ABANDONED,
    ARRIVED,
    AT,
    BLOCKED,
    COUNT,
    DONE,
    DROPPED,
    ENDED,
    ENTRY,
    FORKED,
    KIND,
    LEFT,
    LOST,
    NODE,
    ORDER,
    PARENT,
    PAUSED,
    PHASE,
    SENT,
    SERVED,
    STARTED,
    STATION,
    STATUS,
    TAGGED,
    TAGGINGS,
    TARGET,
    TIMED_OUT,
    TIMER,
    TRIES,
    TURNED_AWAY,
    USED,
    WAITING,
    Work,
    choose,
    choose_evenly,
    follow,
    is_ahead,
    new_row,
    present,
    root_of,
    single,
    tally,
)

# How a customer comes to a node. A retry is no arrival for the passage.
ROUTED, FROM_OUTSIDE, RETRIED = range(3)


@inner_kernel
def _end_passage(w: Work, r: int, outcome: int) -> None:
    if w.rows[r, TAGGED]:
        w.scratch[0].outcome, w.rows[r, TAGGED] = outcome, 0


@inner_kernel
def _arrives(w: Work, r: int, how: int, admitted: bool) -> None:
    """An arrival may end the passage. In a pass of taggings, it is followed both as the start of one and as none."""
    scratch, rules, at = w.scratch[0], w.classes[w.rows[r, KIND]], w.rows[r, AT]
    if at == rules.end and admitted:
        _end_passage(w, r, ENDED)
    may_start = at == rules.start and (how == FROM_OUTSIDE or not rules.from_outside)
    if scratch.task == TAGGINGS and may_start and not scratch.tagged:
        scratch.tagged = w.rows[r, TAGGED] = choose(w, 2)
    if admitted and not w.rows[r, TAGGED]:
        w.rows[r, KIND] = w.visits[at, w.rows[r, KIND]].alias


@inner_kernel
def _lift(w: Work, r: int) -> None:
    """Takes a customer off its station, and out of any line of the blocked."""
    rows = w.rows
    if rows[r, STATUS] == BLOCKED:
        for other in range(w.scratch[0].rows):
            if rows[other, TARGET] == rows[r, TARGET] and rows[other, PHASE] > rows[r, PHASE]:
                rows[other, PHASE] -= 1
    w.touched[rows[r, STATION]] = True
    rows[r, STATUS], rows[r, PHASE], rows[r, TARGET], rows[r, PAUSED] = USED, 0, 0, 0


@inner_kernel
def _has_room(w: Work, station: int) -> bool:
    return present(w, station, -1) < w.nodes[w.owners[station]].capacity


@inner_kernel
def _join(w: Work, r: int, station: int) -> bool:
    """Puts a customer or task last in line, or returns False if the station is full."""
    rows, node, scratch = w.rows, w.owners[station], w.scratch[0]
    rows[r, STATION], rows[r, STATUS] = station, USED
    tally(w, node, rows[r, KIND], ARRIVED)
    if not _has_room(w, station):
        tally(w, node, rows[r, KIND], TURNED_AWAY)
        return False
    patience = w.visits[node, rows[r, KIND]].patience
    rows[r, STATUS], rows[r, ORDER], rows[r, PHASE] = WAITING, scratch.order, follow(w, patience) if patience else 0
    scratch.order, w.touched[station] = scratch.order + 1, True
    return True


@inner_kernel
def _crowd(w: Work, node: int, option: int) -> int:
    rules = w.nodes[node]
    if not rules.is_group:
        return present(w, rules.first + option, -1)
    total = 0
    for r in range(w.scratch[0].rows):
        if w.rows[r, STATUS] < USED and w.within[w.members[rules.first + option], w.owners[w.rows[r, STATION]]]:
            total += w.rows[r, COUNT]
    return total


@inner_kernel
def _destination(w: Work, node: int) -> int:
    """The station to which a node dispatches, or minus the number of the fork that it leads to."""
    while not w.nodes[node].fanout:
        rules, option = w.nodes[node], 0
        if rules.cycles:
            option = w.head[len(w.streams) + node]
            w.head[len(w.streams) + node] = (option + 1) % rules.size
        elif rules.balances:
            fewest, ties = 1 << 60, 0
            for other in range(rules.size):
                crowd = _crowd(w, node, other)
                fewest, ties = min(fewest, crowd), ties * (crowd >= fewest) + (crowd <= fewest)
            skipped = choose_evenly(w, ties)
            while skipped or _crowd(w, node, option) > fewest:
                skipped, option = skipped - (_crowd(w, node, option) == fewest), option + 1
        else:
            option = choose_evenly(w, rules.size)
        if not rules.is_group:
            return rules.first + option
        node = w.members[rules.first + option]
    return -node


@inner_kernel
def _unused_copy(w: Work, f: int) -> int:
    rows, rules = w.rows, w.nodes[w.rows[f, NODE]]
    if rules.fanout == rules.size and not rules.stagger:
        return rules.first + rows[f, SENT]
    station, skipped = rules.first - 1, choose_evenly(w, rules.size - rows[f, SENT])
    while skipped >= 0:
        station, skipped = station + 1, skipped - 1
        for r in range(w.scratch[0].rows):
            if rows[r, PARENT] == f + 1 and rows[r, STATION] == station and rows[r, COUNT]:
                skipped += 1
    return station


@inner_kernel
def _dissolve(w: Work, f: int, cancel: bool) -> None:
    """Ends a fork. Its tasks are withdrawn with all of theirs, or else left behind, unless the cut has no room."""
    rows, scratch = w.rows, w.scratch[0]
    if not cancel and scratch.load >= scratch.limit + scratch.slack:
        cancel, scratch.cut = True, 1
    for r in range(scratch.rows):
        above = r
        while rows[above, PARENT] and rows[above, PARENT] != f + 1:
            above = rows[above, PARENT] - 1
        if rows[above, PARENT] and cancel:
            rows[r, COUNT], w.touched[rows[r, STATION]] = 0, True
    for r in range(scratch.rows):
        if rows[r, PARENT] == f + 1:
            rows[r, PARENT], rows[r, COUNT] = 0, rows[r, COUNT] * (rows[r, STATUS] != USED)
    rows[f, STATUS] = USED
    rows[f, PHASE] = rows[f, NODE] = rows[f, SENT] = rows[f, DONE] = rows[f, LOST] = 0


@inner_kernel
def _is_hopeless(w: Work, f: int) -> bool:
    rules = w.nodes[w.rows[f, NODE]]
    return rules.fanout - w.rows[f, LOST] < rules.need


@inner_kernel
def send_tasks(w: Work, top: int) -> bool:
    """Sends a fork's tasks that are due, depth first. Returns False if that leaves it too few, which ends it."""
    rows, f, due = w.rows, top, True
    while True:
        rules = w.nodes[rows[f, NODE]]
        if due:
            where = _destination(w, w.members[rules.first + rows[f, SENT]]) if rules.is_group else _unused_copy(w, f)
            task = new_row(w, rows[f, KIND])
            rows[task, PARENT], rows[f, SENT] = f + 1, rows[f, SENT] + 1
            rows[f, PHASE] = follow(w, rules.stagger) if rules.stagger and rows[f, SENT] < rules.fanout else 0
            if where < 0:
                rows[task, STATUS], rows[task, NODE], f = FORKED, -where, task
                continue
            rows[f, LOST] += not _join(w, task, where)
        else:
            hopeless = _is_hopeless(w, f)
            if hopeless:
                _dissolve(w, f, rules.cancel > 0)
            if f == top:
                return not hopeless
            f = rows[f, PARENT] - 1
            rows[f, LOST] += hopeless
        due = rows[f, SENT] < w.nodes[rows[f, NODE]].fanout and not rows[f, PHASE]


@inner_kernel
def start_timeout(w: Work, r: int, entry: int) -> None:
    rules = w.classes[w.rows[r, KIND]]
    w.rows[r, TIMER] = follow(w, rules.timeout) if rules.timeout else 0
    w.rows[r, ENTRY] = entry if w.rows[r, TRIES] < rules.retries else 0


@inner_kernel
def _retire(w: Work, r: int, outcome: int) -> int:
    """A customer has finished or is lost. An open one leaves, and for a closed one this returns its home."""
    rows, home = w.rows, w.classes[w.rows[r, KIND]].home
    tally(w, 0, rows[r, KIND], SERVED if outcome in (ENDED, LEFT) else TURNED_AWAY)
    if not home or outcome != LEFT:
        _end_passage(w, r, outcome)
    rows[r, TIMER], rows[r, TRIES], rows[r, ENTRY], rows[r, COUNT] = 0, 0, 0, home > 0
    return home


@inner_kernel
def enter(w: Work, r: int, node: int, how: int, held: int) -> None:
    """Brings a customer to a node. It blocks the station that it has `held`, if it has one and must wait for room."""
    rows = w.rows
    while node:
        rows[r, AT], rows[r, STATION], where = node, 0, _destination(w, node)
        has_room = where < 0 or _has_room(w, where)
        if not has_room and held and w.nodes[w.owners[where]].blocks:
            for other in range(w.scratch[0].rows):
                rows[r, PHASE] += rows[other, TARGET] == where
            rows[r, STATION], rows[r, STATUS], rows[r, TARGET] = held, BLOCKED, where
            return
        if how != RETRIED:
            _arrives(w, r, how, has_room)
        if where < 0:
            rows[r, STATUS], rows[r, NODE] = FORKED, -where
        if send_tasks(w, r) if where < 0 else _join(w, r, where):
            if w.visits[node, rows[r, KIND]].unjoined and not rows[r, TAGGED]:
                _dissolve(w, r, False)
                _retire(w, r, LEFT)
            return
        node, how, held = _retire(w, r, DROPPED), ROUTED, 0


@inner_kernel
def _next_node(w: Work, r: int) -> int:
    rows, rules = w.rows, w.classes[w.rows[r, KIND]]
    onward = follow(w, w.visits[rows[r, AT], rows[r, KIND]].routes)
    if onward == rules.home:
        return _retire(w, r, LEFT if rules.home or rules.end or w.scratch[0].queueing else ENDED)
    if rows[r, AT] == rules.home:
        start_timeout(w, r, onward)
    return onward


@inner_kernel
def conclude(w: Work, r: int, cause: int) -> None:
    """A customer or task is served, or lost for a `cause`. The forks above it may end, and the customer move on."""
    rows, held = w.rows, 0 if cause else w.rows[r, STATION]
    if rows[r, STATION] and cause != TIMED_OUT:
        tally(w, w.owners[rows[r, STATION]], rows[r, KIND], TURNED_AWAY if cause == ABANDONED else SERVED)
    _lift(w, r)
    while rows[r, PARENT]:
        r = rows[r, PARENT] - 1
        rows[r, LOST if cause else DONE] += 1
        rules = w.nodes[rows[r, NODE]]
        if rows[r, DONE] < rules.need and not _is_hopeless(w, r):
            return
        _dissolve(w, r, rules.cancel > 0)
    if rows[r, AT]:
        enter(w, r, _retire(w, r, cause) if cause else _next_node(w, r), ROUTED, held)
    else:
        rows[r, COUNT] = 0


@inner_kernel
def time_out(w: Work, r: int) -> None:
    rows = w.rows
    if rows[r, STATUS] == FORKED:
        _dissolve(w, r, True)
    entry = rows[r, ENTRY]
    if not entry:
        conclude(w, r, TIMED_OUT)
        return
    _lift(w, r)
    rows[r, TRIES] += 1
    start_timeout(w, r, entry)
    enter(w, r, entry, RETRIED, 0)


@inner_kernel
def _start_services(w: Work, station: int) -> None:
    rows, node = w.rows, w.owners[station]
    while True:
        first = -1
        for r in range(w.scratch[0].rows):
            waits = rows[r, STATION] == station and rows[r, STATUS] == WAITING and rows[r, COUNT] > 0
            if waits and (first < 0 or is_ahead(w, r, first)):
                first = r
        if first < 0 or (w.nodes[node].has_line and present(w, station, first) >= w.nodes[node].servers):
            return
        r = single(w, first, 0)
        if not rows[r, PAUSED]:
            rows[r, PHASE] = follow(w, w.visits[node, rows[r, KIND]].service)
        rows[r, STATUS], rows[r, PAUSED] = STARTED, 0
        customer = root_of(w, r)
        if w.scratch[0].queueing and rows[customer, AT] == w.classes[rows[r, KIND]].start:
            _end_passage(w, customer, ENDED)


@inner_kernel
def change_servers(w: Work) -> None:
    """Sends the last in service back to the line, while a station has too few servers. `settle` does the rest."""
    rows = w.rows
    for station in range(1, len(w.touched)):
        node, w.touched[station] = w.owners[station], True
        while w.nodes[node].ordered and not w.nodes[node].preempts:
            last = -1
            for r in range(w.scratch[0].rows):
                is_served = rows[r, STATION] == station and rows[r, STATUS] == STARTED and rows[r, COUNT] > 0
                if is_served and (last < 0 or is_ahead(w, last, r)):
                    last = r
            if last < 0 or present(w, station, last) + rows[last, COUNT] <= w.nodes[node].servers:
                break
            r = single(w, last, rows[last, COUNT] - 1)
            rows[r, STATUS], rows[r, PAUSED] = WAITING, not w.visits[node, rows[r, KIND]].forgets
            rows[r, PHASE] *= rows[r, PAUSED]


@inner_kernel
def settle(w: Work) -> None:
    """Admits the blocked who now have room, and then gives out the free servers."""
    rows, r = w.rows, 0
    while r < w.scratch[0].rows:
        target = rows[r, TARGET]
        if target and rows[r, PHASE] == 0 and _has_room(w, target):
            _lift(w, r)
            _arrives(w, r, ROUTED, True)
            _join(w, r, target)
            r = -1
        r += 1
    for station in range(1, len(w.touched)):
        if w.touched[station]:
            w.touched[station] = False
            _start_services(w, station)
