"""What happens at a station: joining, leaving, blocking, and the start of service under each discipline."""

from __future__ import annotations

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.simulation.events.passages import note_arrival, note_service
from hydra_passage.simulation.events.world import (
    BLOCKED,
    GONE,
    NONE,
    PATIENCE,
    PREEMPTIVE,
    SERVED,
    SERVICE,
    SHARED,
    SHARED_SERVICE,
    WAITING,
    World,
    clear_timer,
    draw,
    insert,
    remove,
    set_timer,
    touch,
)


@merged_kernel
def is_full(w: World, s: int) -> bool:
    return w.stations[s].present >= w.nodes[w.stations[s].node].capacity


@merged_kernel
def _count(w: World, s: int, change: int) -> None:
    w.stations[s].present += change
    w.nodes[w.stations[s].node].present += change
    touch(w, s)


@merged_kernel
def join(w: World, j: int, s: int) -> None:
    """Puts a job at the back of its line. Whoever is served next is settled when the event is over."""
    job = w.jobs[j]
    visit = w.visits[w.stations[s].node, job.kind]
    visit.arrived += 1
    job.status, job.station, job.since, job.demand = WAITING, s, w.counters[0].now, -1.0
    insert(w, s, visit.level, j, w.lists[s, visit.level, 1])
    _count(w, s, 1)
    if visit.patience != NONE:
        set_timer(w, PATIENCE, j, draw(w, visit.patience))


@merged_kernel
def leave(w: World, j: int) -> None:
    """Takes a job that waits, is in service or is blocked off its station."""
    job, counters = w.jobs[j], w.counters[0]
    s = job.holds if job.status == BLOCKED else job.station
    station = w.stations[s]
    visit, discipline = w.visits[station.node, job.kind], w.nodes[station.node].discipline
    if job.status == WAITING:
        remove(w, s, visit.level, j)
        clear_timer(w, PATIENCE, j)
    elif job.status == BLOCKED:
        remove(w, job.station, 2 * counters.levels, j)
        _catch_up(w, s)
        station.held -= 1
    else:
        if discipline == SHARED:
            _catch_up(w, s)
            job.left -= station.attained
        else:
            job.left = clear_timer(w, SERVICE, j)
        if discipline in (SHARED, PREEMPTIVE):
            remove(w, s, counters.levels + visit.level, j)
        station.busy -= 1
    if job.demand >= 0:
        visit.work += job.demand - job.left
    visit.stay += counters.now - job.since
    job.status = GONE
    _count(w, s, -1)


@merged_kernel
def block(w: World, j: int, s: int, holds: int) -> None:
    """A customer waits for room at station s, and keeps a server of the station that it `holds`."""
    job, blocked = w.jobs[j], 2 * w.counters[0].levels
    job.status, job.station, job.holds, job.since, job.demand = BLOCKED, s, holds, w.counters[0].now, -1.0
    insert(w, s, blocked, j, w.lists[s, blocked, 1])
    w.stations[holds].held += 1
    _count(w, holds, 1)


@merged_kernel
def _speed(w: World, s: int) -> float:
    """The part of a server that each customer of a shared station has."""
    station = w.stations[s]
    return min(1.0, (w.nodes[station.node].servers - station.held) / max(station.busy, 1))


@merged_kernel
def _catch_up(w: World, s: int) -> None:
    station, now = w.stations[s], w.counters[0].now
    station.attained = station.attained + (now - station.updated) * _speed(w, s) if station.busy else 0.0
    station.updated = now


@merged_kernel
def _begin(w: World, j: int, s: int, level: int) -> None:
    job = w.jobs[j]
    remove(w, s, level, j)
    job.status = SERVED
    w.stations[s].busy += 1
    if job.demand < 0:
        clear_timer(w, PATIENCE, j)
        job.demand = job.left = draw(w, w.visits[w.stations[s].node, job.kind].service)
        if w.counters[0].queueing:
            note_service(w, j)


@inner_kernel
def _share(w: World, s: int) -> None:
    """Those in service are kept in the order in which they will finish. `left` is what they must attain."""
    station, serving = w.stations[s], w.counters[0].levels
    _catch_up(w, s)
    while w.lists[s, 0, 0] != NONE:
        j = w.lists[s, 0, 0]
        _begin(w, j, s, 0)
        w.jobs[j].left += station.attained
        after = w.lists[s, serving, 1]
        while after != NONE and w.jobs[after].left > w.jobs[j].left:
            after = w.jobs[after].previous
        insert(w, s, serving, j, after)
    if station.busy and _speed(w, s) > 0:
        first = w.jobs[w.lists[s, serving, 0]]
        set_timer(w, SHARED_SERVICE, s, max(first.left - station.attained, 0.0) / _speed(w, s))
    else:
        clear_timer(w, SHARED_SERVICE, s)


@merged_kernel
def _preempt(w: World, s: int, level: int) -> bool:
    """Sends the latest of the lowest in service back to the front of its line, if it ranks below `level`."""
    levels = w.counters[0].levels
    for lower in range(levels - 1, level, -1):
        j = w.lists[s, levels + lower, 1]
        if j != NONE:
            remove(w, s, levels + lower, j)
            w.jobs[j].status, w.jobs[j].left = WAITING, clear_timer(w, SERVICE, j)
            insert(w, s, lower, j, NONE)
            w.stations[s].busy -= 1
            return True
    return False


@merged_kernel
def _serve(w: World, s: int) -> None:
    station, levels = w.stations[s], w.counters[0].levels
    node = w.nodes[station.node]
    for level in range(levels):
        while w.lists[s, level, 0] != NONE:
            j = w.lists[s, level, 0]
            if station.busy + station.held >= node.servers and not (
                node.discipline == PREEMPTIVE and _preempt(w, s, level)
            ):
                return
            _begin(w, j, s, level)
            set_timer(w, SERVICE, j, w.jobs[j].left)
            if node.discipline == PREEMPTIVE:
                insert(w, s, levels + level, j, w.lists[s, levels + level, 1])


@inner_kernel
def _unblock(w: World) -> None:
    """Admits the blocked wherever there is room. Each of them makes room at the station that it held."""
    counters, moved = w.counters[0], True
    while moved:
        moved = False
        for k in range(counters.touched):
            s = w.touched[k]
            while w.lists[s, 2 * counters.levels, 0] != NONE and not is_full(w, s):
                j = w.lists[s, 2 * counters.levels, 0]
                leave(w, j)
                note_arrival(w, j, False, True)
                join(w, j, s)
                moved = True


@merged_kernel
def settle(w: World) -> None:
    """Ends an event: first all who can are admitted, and then the free servers are taken."""
    counters = w.counters[0]
    if counters.blocking:
        _unblock(w)
    for k in range(counters.touched):
        s = w.touched[k]
        w.stations[s].touched = 0
        if w.nodes[w.stations[s].node].discipline == SHARED:
            _share(w, s)
        else:
            _serve(w, s)
    counters.touched = 0
