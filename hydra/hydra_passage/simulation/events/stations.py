"""What happens at a station: joining, leaving, blocking, and the start of service under each discipline."""

from __future__ import annotations

import numpy as np

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.simulation.events.calendar import clear_timer, set_timer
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
    draw,
    insert,
    remove,
    touch,
)


@merged_kernel
def is_full(w: World, s: int) -> bool:
    return w.stations[s].present >= w.nodes[w.stations[s].node].capacity


@merged_kernel
def join(w: World, j: int, s: int) -> None:
    """Puts a job at the back of its line. Unless it is plain, who is served next is settled when the event is over."""
    job, station, counters = w.jobs[j], w.stations[s], w.counters[0]
    visit, node = w.visits[station.node, job.kind], w.nodes[station.node]
    if counters.tallying:
        visit.arrived, job.since = visit.arrived + 1, counters.now
    job.station, job.demand, found = s, -1.0, station.present
    station.present, job.ticket, counters.tickets = found + 1, counters.tickets, counters.tickets + 1
    is_simple = node.discipline != SHARED and node.discipline != PREEMPTIVE and counters.direct
    if is_simple and found == station.busy and found < node.servers:
        _begin(w, j, s)
        set_timer(w, SERVICE, j, job.left)
        return
    job.status = WAITING
    insert(w, s, visit.level, j, w.lists[s, visit.level, 1])
    if not is_simple:
        touch(w, s)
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
        catch_up(w, s)
        station.held -= 1
    else:
        if discipline == SHARED:
            catch_up(w, s)
            job.left -= station.attained
        else:
            job.left = clear_timer(w, SERVICE, j)
        if discipline in (SHARED, PREEMPTIVE):
            remove(w, s, np.int64(counters.levels + visit.level), j)
        station.busy -= 1
    if counters.tallying:
        visit.work += job.demand - job.left if job.demand >= 0 else 0.0
        visit.stay += counters.now - job.since
    job.status, station.present = GONE, station.present - 1
    if station.present > station.busy or discipline == SHARED or not counters.direct:
        touch(w, s)


@merged_kernel
def block(w: World, j: int, s: int, holds: int) -> None:
    """A customer waits for room at station s, and keeps a server of the station that it `holds`."""
    job, blocked = w.jobs[j], 2 * w.counters[0].levels
    job.status, job.station, job.holds, job.since, job.demand = BLOCKED, s, holds, w.counters[0].now, -1.0
    insert(w, s, blocked, j, w.lists[s, blocked, 1])
    w.stations[holds].held += 1
    w.stations[holds].present += 1


@merged_kernel
def _speed(w: World, s: int) -> float:
    """The part of a server that each customer of a shared station has."""
    station = w.stations[s]
    return min(1.0, max(np.int64(w.nodes[station.node].servers) - station.held, 0) / max(station.busy, 1))


@merged_kernel
def catch_up(w: World, s: int) -> None:
    station, now = w.stations[s], w.counters[0].now
    station.attained = station.attained + (now - station.updated) * _speed(w, s) if station.busy else 0.0
    station.updated = now


@merged_kernel
def _begin(w: World, j: int, s: int) -> None:
    job = w.jobs[j]
    job.status = SERVED
    w.stations[s].busy += 1
    if job.demand < 0:
        visit = w.visits[w.stations[s].node, job.kind]
        if visit.patience != NONE:
            clear_timer(w, PATIENCE, j)
        job.demand = job.left = draw(w, visit.service)
        if w.counters[0].queueing:
            note_service(w, j)


@inner_kernel
def _share(w: World, s: int) -> None:
    """Those in service are kept in the order in which they will finish. `left` is what they must attain."""
    station, serving = w.stations[s], w.counters[0].levels
    catch_up(w, s)
    while w.lists[s, 0, 0] != NONE:
        j = w.lists[s, 0, 0]
        remove(w, s, 0, j)
        _begin(w, j, s)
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
    levels = np.int64(w.counters[0].levels)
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
    station, levels = w.stations[s], np.int64(w.counters[0].levels)
    node = w.nodes[station.node]
    for level in range(levels):
        while w.lists[s, level, 0] != NONE:
            j = w.lists[s, level, 0]
            if station.busy + station.held >= node.servers and not (
                node.discipline == PREEMPTIVE and _preempt(w, s, level)
            ):
                return
            remove(w, s, level, j)
            _begin(w, j, s)
            set_timer(w, SERVICE, j, w.jobs[j].left)
            if node.discipline == PREEMPTIVE:
                insert(w, s, levels + level, j, w.lists[s, levels + level, 1])


@inner_kernel
def unblock(w: World) -> None:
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
        unblock(w)
    for k in range(counters.touched):
        s = w.touched[k]
        w.stations[s].touched = 0
        if w.nodes[w.stations[s].node].discipline == SHARED:
            _share(w, s)
        else:
            _serve(w, s)
    counters.touched = 0
