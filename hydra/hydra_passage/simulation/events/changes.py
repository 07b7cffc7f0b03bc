"""What a change of the schedule does to a network: new rates, routes, servers and capacities.

Only exponential times are scheduled. So an arrival is drawn anew, and what is left of a service is rescaled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.simulation.events.calendar import clear_timer, set_timer
from hydra_passage.simulation.events.loop import advance
from hydra_passage.simulation.events.stations import catch_up, settle, unblock
from hydra_passage.simulation.events.world import (
    ARRIVAL,
    NONE,
    PREEMPTIVE,
    SERVED,
    SERVICE,
    SHARED,
    SNAPSHOT,
    WAITING,
    World,
    draw,
    insert,
    record,
    remove,
    touch,
)

# A change goes before the events that are due with it, or within this share of the time before it.
_ROUNDING = 1e-13
# The `row` holds until the time `change`. It is `opening` until all its servers and room have been added. The first
# period that begins from the time `snapshot` on has one, and the next is at least `gap` later.
POSITION = record("row opening", "cycle change snapshot gap")


class Rota(NamedTuple):
    """Row k holds until ends[k] into each period, which may be infinite.

    In it the laws have the `means`, which are infinite for no arrivals; the nodes have the `servers` and `capacities`;
    and the routes have the `cumulative` shares.
    """

    position: np.ndarray
    ends: np.ndarray
    period: float
    means: np.ndarray
    servers: np.ndarray
    capacities: np.ndarray
    cumulative: np.ndarray


@merged_kernel
def _rescale_services(w: World, means: np.ndarray) -> None:
    """Gives every service that has begun, even if it is interrupted, its new rate."""
    for j in range(len(w.jobs)):
        job = w.jobs[j]
        if job.status not in (WAITING, SERVED) or job.demand < 0:
            continue
        station = w.stations[job.station]
        law = w.visits[station.node, job.kind].service
        factor = means[law] / w.laws[law].mean
        if factor == 1:
            continue
        if job.status == WAITING:
            job.left *= factor
        elif w.nodes[station.node].discipline == SHARED:
            job.left = station.attained + (job.left - station.attained) * factor
        else:
            set_timer(w, SERVICE, j, clear_timer(w, SERVICE, j) * factor)


@merged_kernel
def _sort_shared(w: World, s: int) -> None:
    """Puts those who share a station back into the order in which they will finish."""
    serving = int64(w.counters[0].levels)
    j = w.lists[s, serving, 0]
    while j != NONE:
        following, after = w.jobs[j].next, w.jobs[j].previous
        remove(w, s, serving, j)
        while after != NONE and w.jobs[after].left > w.jobs[j].left:
            after = w.jobs[after].previous
        insert(w, s, serving, j, after)
        j = following


@merged_kernel
def _interrupt(w: World, s: int) -> bool:
    """Sends the latest of the lowest in service back to the front of its line, if too many servers are taken.

    A service that is just ending is left to end.
    """
    station, counters = w.stations[s], w.counters[0]
    node, taken = w.nodes[station.node], int64(station.busy + station.held)
    chosen, lowest, youngest = -1, -1, 0
    for j in range(len(w.jobs)):
        job = w.jobs[j]
        if job.status != SERVED or job.station != s:
            continue
        level, age = int64(w.visits[station.node, job.kind].level), (int64(counters.tickets) - job.ticket) & NONE
        if w.timers[w.slots[j, SERVICE]].time <= counters.now * (1 + _ROUNDING):
            taken -= 1
        elif level > lowest or (level == lowest and age < youngest):
            chosen, lowest, youngest = j, level, age
    if chosen < 0 or taken <= node.servers:
        return False
    if node.discipline == PREEMPTIVE:
        remove(w, s, int64(counters.levels) + lowest, chosen)
    w.jobs[chosen].status, w.jobs[chosen].left = WAITING, clear_timer(w, SERVICE, chosen)
    insert(w, s, lowest, chosen, NONE)
    station.busy -= 1
    return True


@merged_kernel
def _change_rates(w: World, means: np.ndarray) -> None:
    rescales = False
    for node in range(len(w.nodes)):
        for kind in range(len(w.classes)):
            visit = w.visits[node, kind]
            rescales |= visit.service != NONE and means[visit.service] != w.laws[visit.service].mean
            if visit.arrivals != NONE and means[visit.arrivals] != w.laws[visit.arrivals].mean:
                w.laws[visit.arrivals].mean = means[visit.arrivals]
                set_timer(w, ARRIVAL, node * len(w.classes) + kind, draw(w, visit.arrivals))
    if rescales:
        _rescale_services(w, means)
        for law in range(len(w.laws)):
            w.laws[law].mean = means[law]


@inner_kernel
def _change(w: World, rota: Rota) -> None:
    """Enters the next row, and takes away the servers and the room that it lacks."""
    counters, position = w.counters[0], rota.position[0]
    counters.now, row = position.change, int64(position.row) + 1
    if row == len(rota.ends):
        row, position.cycle = 0, position.cycle + 1
        if counters.now >= position.snapshot:
            position.snapshot = counters.now + position.gap
            set_timer(w, SNAPSHOT, 0, 0.0)
    position.row, position.opening = row, 1
    if row + 1 == len(rota.ends):
        position.change = (position.cycle + 1) * rota.period
    else:
        position.change = (position.cycle * rota.period if position.cycle else 0.0) + rota.ends[row]
    for s in range(len(w.stations)):
        if w.nodes[w.stations[s].node].discipline == SHARED:
            catch_up(w, s)
    _change_rates(w, rota.means[row])
    for route in range(len(w.routes)):
        w.routes[route].cumulative = rota.cumulative[row, route]
    for index in range(len(w.nodes)):
        node = w.nodes[index]
        node.servers = min(node.servers, rota.servers[row, index])
        node.capacity = min(node.capacity, rota.capacities[row, index])
    for s in range(len(w.stations)):
        station = w.stations[s]
        if w.nodes[station.node].discipline == SHARED:
            _sort_shared(w, s)
            touch(w, s)
            continue
        while station.busy + station.held > w.nodes[station.node].servers and _interrupt(w, s):
            pass


@merged_kernel
def _add_room(w: World, capacities: np.ndarray) -> bool:
    """Adds a place at each node that is due more, or all if nobody is blocked there. Returns whether any was due."""
    added, blocked = False, 2 * int64(w.counters[0].levels)
    for index in range(len(w.nodes)):
        node, most = w.nodes[index], int64(capacities[index])
        if node.capacity < most:
            for s in range(int64(node.first), int64(node.first + node.size)):
                most = int64(node.capacity) + 1 if w.lists[s, blocked, 0] != NONE else most
                touch(w, s)
            node.capacity, added = most, True
    return added


@merged_kernel
def _add_servers(w: World, servers: np.ndarray) -> bool:
    """Adds a server at each node that is due more, or all if nobody waits there. Returns whether any was due."""
    added = False
    for index in range(len(w.nodes)):
        node, most = w.nodes[index], int64(servers[index])
        if node.servers < most:
            for s in range(int64(node.first), int64(node.first + node.size)):
                station = w.stations[s]
                most = int64(node.servers) + 1 if station.present > station.busy + station.held else most
                touch(w, s)
            node.servers, added = most, True
    return added


@inner_kernel
def _open(w: World, rota: Rota) -> None:
    """Adds some room or, once all who can are admitted, some servers.

    That is no more than an event may do, so the arrays can be renewed in between.
    """
    position = rota.position[0]
    if _add_room(w, rota.capacities[position.row]):
        unblock(w)
    else:
        position.opening = _add_servers(w, rota.servers[position.row])
        settle(w)


@inner_kernel
def go_on(w: World, rota: Rota, until: float, events: int) -> bool:
    """`advance` under a schedule, whose changes count as events. One that is due at the time `until` is made."""
    counters, position = w.counters[0], rota.position[0]
    last = counters.events + events
    while not counters.paused:
        if position.opening:
            _open(w, rota)
            continue
        is_due = position.change <= until
        if not advance(w, position.change * (1 - _ROUNDING) if is_due else until, int64(last - counters.events)):
            return False
        if not is_due:
            return True
        counters.events += 1
        _change(w, rota)
    return False
