"""The one form in which a state is stored: without what no longer matters, in a fixed order, and as few bytes."""

from __future__ import annotations

import numpy as np
from numba import int64

from hydra_passage.core.jit import inner_kernel
from hydra_passage.statespace.networks.state import (
    AT,
    BLOCKED,
    COUNT,
    FORKED,
    KIND,
    NODE,
    ORDER,
    PARENT,
    SENT,
    STATION,
    STATUS,
    TAGGED,
    TARGET,
    USED,
    WAITING,
    Work,
    is_ahead,
    root_of,
)


@inner_kernel
def find_view(w: Work) -> bool:
    """Sets the view of the tagged customer's class and node, and returns whether it is sheltered."""
    rows, scratch = w.rows, w.scratch[0]
    scratch.outlook, waits, is_blocked = 0, False, False
    for r in range(scratch.rows):
        if rows[r, COUNT] and rows[root_of(w, r), TAGGED]:
            waits, is_blocked = waits or rows[r, STATUS] == WAITING, is_blocked or rows[r, STATUS] == BLOCKED
            scratch.outlook += rows[r, TAGGED] * (rows[r, KIND] * len(w.nodes) + rows[r, AT])
    view = w.views[scratch.outlook]
    return not is_blocked and (view.sheltered > 0 or (view.sheltered_in_service > 0 and not waits))


@inner_kernel
def _matters(w: Work, r: int, sheltered: bool) -> bool:
    rows, view = w.rows, w.scratch[0].outlook
    if rows[r, STATUS] == USED:
        fork = rows[r, PARENT] - 1
        rules = w.nodes[rows[fork, NODE]]
        if rules.is_group or rows[fork, SENT] == rules.fanout:
            return False
    if rows[root_of(w, r), TAGGED]:
        return True
    kept = w.kept[view, int(sheltered), rows[r, NODE] + w.owners[rows[r, STATION]]]
    if kept < 2 or not (sheltered or w.views[view].ignores_those_behind):
        return kept > 0
    for own in range(w.scratch[0].rows):
        is_here = rows[own, STATION] == rows[r, STATION] and rows[own, STATUS] != USED and rows[own, COUNT] > 0
        if is_here and rows[root_of(w, own), TAGGED]:
            may_wait = rows[own, STATUS] == WAITING or w.nodes[w.owners[rows[own, STATION]]].ordered > 0
            return is_ahead(w, r, own) and (may_wait or not sheltered)
    return not sheltered


@inner_kernel
def _difference(w: Work, a: int, b: int) -> int:
    """Compares two rows by all that does not depend on how stations and forks are numbered."""
    for field in range(STATUS, TARGET):
        if w.rows[a, field] != w.rows[b, field]:
            return w.rows[a, field] - w.rows[b, field]
    return w.rows[root_of(w, a), TAGGED] - w.rows[root_of(w, b), TAGGED]


@inner_kernel
def _goes_first(w: Work, a: int, b: int) -> bool:
    """The order of arrival is kept only in a line, and among those who can be preempted or lose their server."""
    rows = w.rows
    if rows[a, STATION] != rows[b, STATION]:
        return rows[a, STATION] < rows[b, STATION]
    last, rules = max(rows[a, STATUS], rows[b, STATUS]), w.nodes[w.owners[rows[a, STATION]]]
    if last == WAITING or (last < WAITING and (rules.preempts or rules.ordered)):
        return is_ahead(w, a, b)
    return _difference(w, a, b) < 0


@inner_kernel
def _sorted_rows(w: Work, order: np.ndarray, sheltered: bool) -> int:
    """Lists the rows that matter in `order`, with equal neighbours merged, and returns their number."""
    rows, count, merged = w.rows, 0, 0
    # Forks are stored last and sorted first, so taking them first leaves little to move.
    for k in range(2 * w.scratch[0].rows):
        in_stations, r = divmod(k, w.scratch[0].rows)
        if (rows[r, STATION] > 0) == in_stations and rows[r, COUNT] and _matters(w, r, sheltered):
            at, count = count, count + 1
            while at and _goes_first(w, r, order[at - 1]):
                order[at], at = order[at - 1], at - 1
            order[at] = r
    for k in range(count):
        r, last = order[k], order[max(merged - 1, 0)]
        same = merged > 0 and rows[r, STATUS] != FORKED and rows[r, STATION] == rows[last, STATION]
        same = same and rows[r, PARENT] == rows[last, PARENT] and rows[r, TARGET] == rows[last, TARGET]
        if same and not _difference(w, r, last):
            rows[last, COUNT] += rows[r, COUNT]
        else:
            order[merged], merged = r, merged + 1
    return merged


@inner_kernel
def _is_fuller(w: Work, order: np.ndarray, starts: np.ndarray, a: int, b: int) -> bool:
    size = starts[a + 1] - starts[a]
    if size != starts[b + 1] - starts[b]:
        return size > starts[b + 1] - starts[b]
    for k in range(size):
        mine, theirs = order[starts[a] + k], order[starts[b] + k]
        difference = _difference(w, mine, theirs) or w.rows[mine, COUNT] - w.rows[theirs, COUNT]
        if difference:
            return difference > 0
    return False


@inner_kernel
def _arrange_copies(w: Work, order: np.ndarray, starts: np.ndarray, stations: np.ndarray, sheltered: bool) -> None:
    """Lists identical copies by their contents or, where they take turns, from the one whose turn it is."""
    for node in range(1, len(w.nodes)):
        rules, turn = w.nodes[node], len(w.streams) + node
        rotates = rules.cycles > 0 and not sheltered
        for k in range(0 if rules.is_group else rules.size):
            at, station = rules.first + k, rules.first + (k + w.head[turn] * rotates) % rules.size
            while not rotates and at > rules.first and _is_fuller(w, order, starts, station, stations[at - 1]):
                stations[at], at = stations[at - 1], at - 1
            stations[at] = station
        if not (rules.is_group and feeds_what_matters(w, node, sheltered)):
            w.head[turn] = 0


@inner_kernel
def feeds_what_matters(w: Work, node: int, sheltered: bool) -> bool:
    for inner in range(0 if sheltered else len(w.nodes)):
        if w.within[node, inner] and w.kept[w.scratch[0].outlook, 0, inner]:
            return True
    return False


@inner_kernel
def _put(key: np.ndarray, at: int, value: int) -> int:
    while value > 127:
        key[at], at, value = value & 127 | 128, at + 1, value >> 7
    key[at] = value
    return at + 1


@inner_kernel
def encode(w: Work, lists: np.ndarray, key: np.ndarray) -> int:
    """Writes the state's key, and returns its length. Numbers take seven bits a byte, and zeros are left out."""
    rows, sheltered = w.rows, find_view(w)
    order, starts, stations, renamed, listed = lists[0], lists[1], lists[2], lists[3], lists[4]
    count, k = _sorted_rows(w, order, sheltered), 0
    for station in range(len(w.owners) + 1):
        while k < count and rows[order[k], STATION] < station:
            k += 1
        starts[station] = k
    _arrange_copies(w, order, starts, stations, sheltered)
    total = renamed[0] = 0
    for new in range(1, len(w.owners)):
        renamed[stations[new]] = new
        for k in range(starts[stations[new]], starts[stations[new] + 1]):
            listed[total], total = order[k], total + 1
    # Forks are numbered as their tasks first name them, and those with no task come last. ORDER holds the number.
    for k in range(starts[1]):
        rows[order[k], ORDER] = 0
    named = unnamed = 0
    while named < count:
        if named < total:
            fork, named = rows[listed[named], PARENT] - 1, named + 1
        else:
            fork, unnamed = order[unnamed], unnamed + 1
        if fork >= 0 and not rows[fork, ORDER]:
            listed[total], rows[fork, ORDER], total = fork, total + 1, total + 1
    at = _put(key, 0, count)
    for k in range(len(w.head)):
        is_idle = k < len(w.streams) and not feeds_what_matters(w, w.streams[k].node, sheltered)
        # A stream of one phase and a node with no turn have nothing to store.
        if _is_stored(w, k):
            at = _put(key, at, 0 if is_idle else w.head[k])
    for k in range(count):
        r, mask = listed[k], 0
        rows[r, STATION], rows[r, TARGET] = renamed[rows[r, STATION]], renamed[rows[r, TARGET]]
        rows[r, PARENT] = rows[rows[r, PARENT] - 1, ORDER] if rows[r, PARENT] else 0
        rows[r, COUNT] -= 1
        for field in range(COUNT + 1):
            mask |= (rows[r, field] != 0) << field
        at = _put(key, at, mask)
        for field in range(COUNT + 1):
            if rows[r, field]:
                at = _put(key, at, rows[r, field])
    return at


@inner_kernel
def _is_stored(w: Work, k: int) -> bool:
    return k < len(w.streams) or (w.nodes[k - len(w.streams)].cycles > 0 and w.nodes[k - len(w.streams)].is_group > 0)


@inner_kernel
def take(keys: np.ndarray, at: int) -> tuple[int, int]:
    """The number that is stored at a place, and the place after it."""
    value = shift = 0
    while keys[at] > 127:
        value, shift, at = value | int64(keys[at] & 127) << shift, shift + 7, at + 1
    return value | int64(keys[at]) << shift, at + 1


@inner_kernel
def decode(w: Work, keys: np.ndarray, at: int) -> None:
    """Makes a stored state the present one. Its load counts the open customers and the tasks that were left behind."""
    rows, scratch = w.rows, w.scratch[0]
    scratch.rows, at = take(keys, at)
    for k in range(len(w.head)):
        w.head[k] = 0
        if _is_stored(w, k):
            w.head[k], at = take(keys, at)
    scratch.order = scratch.load = scratch.depth = scratch.outcome = scratch.tagged = scratch.cut = scratch.logged = 0
    for r in range(scratch.rows):
        mask, at = take(keys, at)
        for field in range(COUNT + 1):
            rows[r, field] = 0
            if mask >> field & 1:
                rows[r, field], at = take(keys, at)
        rows[r, COUNT], rows[r, ORDER] = rows[r, COUNT] + 1, scratch.order
        scratch.order += rows[r, COUNT]
        if not (rows[r, PARENT] or (rows[r, AT] and w.classes[rows[r, KIND]].home)):
            scratch.load += rows[r, COUNT]
