"""The kernel that lists, for each stored state, its moves, its taggings, its flows or its contents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64

from hydra_passage.core.jit import Numba, bare_kernel, inner_kernel
from hydra_passage.statespace.networks.canonical import decode, encode, take
from hydra_passage.statespace.networks.events import (
    FROM_OUTSIDE,
    RETRIED,
    change_servers,
    conclude,
    enter,
    send_tasks,
    settle,
    start_timeout,
    time_out,
)
from hydra_passage.statespace.networks.state import (
    ABANDONED,
    BLOCKED,
    BUSY,
    CHANGE,
    CONTENTS,
    COUNT,
    CUT,
    DROPPED,
    FLOWS,
    KIND,
    PAUSED,
    PHASE,
    PLACEMENT,
    PRESENT,
    STARTED,
    STATION,
    STATUS,
    TAGGINGS,
    TALLIES,
    TIMER,
    USED,
    WAITING,
    Work,
    choose,
    follow,
    new_row,
    next_choices,
    present,
    single,
)

# Why the kernel has returned.
FINISHED, NEEDS_ROWS, NEEDS_STATES, NEEDS_ENTRIES = range(4)
# Where `Output.marks` keeps the number of states expanded and of entries written, and the rows gone through.
EXPANDED, WRITTEN, EFFORT = range(3)
_RECENT_ENTRIES = 48


class States(NamedTuple):
    """A set of keys. State k has keys[starts[k]:starts[k + 1]], and its slot holds k + 1. `size` has their number."""

    keys: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    size: np.ndarray


class Output(NamedTuple):
    """The rows of a sparse matrix, one for each state that has been expanded."""

    ends: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    marks: np.ndarray


@inner_kernel
def _slot(states: States, keys: np.ndarray, first: int, last: int) -> Numba:
    """The slot that holds a key, or else the empty one that would."""
    mixed = np.uint64(0)
    for k in range(first, last):
        mixed = (mixed ^ np.uint64(keys[k]) ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    slot = int64(mixed >> np.uint64(24)) & (len(states.slots) - 1)
    while states.slots[slot]:
        start = states.starts[states.slots[slot] - 1]
        same = states.starts[states.slots[slot]] - start == last - first
        for k in range(last - first if same else 0):
            same &= states.keys[start + k] == keys[first + k]
        if same:
            break
        slot = (slot + 1) & (len(states.slots) - 1)
    return slot


@bare_kernel
def fill_slots(states: States) -> None:
    for k in range(states.size[0]):
        states.slots[_slot(states, states.keys, states.starts[k], states.starts[k + 1])] = k + 1


@inner_kernel
def _number(w: Work, lists: np.ndarray, states: States) -> int:
    """The number of the present state, which is added if it is new."""
    size = states.size[0]
    first = states.starts[size]
    last = first + encode(w, lists, states.keys[first:])
    slot = _slot(states, states.keys, first, last)
    if not states.slots[slot]:
        states.starts[size + 1], states.slots[slot], states.size[0] = last, size + 1, size + 1
    return states.slots[slot] - 1


@inner_kernel
def _write(out: Output, column: int, value: float) -> None:
    end = out.marks[WRITTEN]
    for k in range(max(out.ends[out.marks[EXPANDED]], end - _RECENT_ENTRIES), end):
        if out.columns[k] == column:
            out.values[k] += value
            return
    out.columns[end], out.values[end], out.marks[WRITTEN] = column, value, end + 1


@inner_kernel
def _in_service(w: Work, r: int) -> tuple[int, float]:
    """How many of a started row are being served, and at what share of a server."""
    rows, station = w.rows, w.rows[r, STATION]
    rules = w.nodes[w.owners[station]]
    if rules.preempts:
        return max(min(rules.servers - present(w, station, r), rows[r, COUNT]), 0), 1.0
    held = 0
    for other in range(w.scratch[0].rows if rules.shares else 0):
        held += rows[other, STATION] == station and rows[other, STATUS] == BLOCKED
    free = max(rules.servers - held, 0)
    return rows[r, COUNT], min(1.0, free / (present(w, station, -1) - held)) if rules.shares else 1.0


@inner_kernel
def _runs(w: Work, event: int) -> bool:
    """Whether a clock has a phase. Those of the streams come first, and then two for each row."""
    if event < len(w.streams):
        return w.head[event] > 0
    r, is_timer = divmod(event - len(w.streams), 2)
    is_held = w.rows[r, STATUS] == BLOCKED or (w.rows[r, STATUS] == WAITING and w.rows[r, PAUSED] > 0)
    return w.rows[r, TIMER] > 0 if is_timer else w.rows[r, PHASE] > 0 and not is_held


@inner_kernel
def _tick(w: Work, r: int, field: int) -> bool:
    """Moves the PHASE or the TIMER of one customer of a row on. Returns False if it has no server."""
    rows, status = w.rows, w.rows[r, STATUS]
    count, speed = _in_service(w, r) if field == PHASE and status == STARTED else (rows[r, COUNT], 1.0)
    if not (count and speed):
        return False
    phase = follow(w, rows[r, field])
    rules = w.nodes[w.owners[rows[r, STATION]]]
    is_placed = phase > 0 and (status == WAITING or rules.preempts > 0 or rules.ordered > 0)
    w.scratch[0].weight *= speed if is_placed else speed * count
    r = single(w, r, choose(w, count) if is_placed else 0)
    rows[r, field] = phase
    if phase:
        return True
    if field == TIMER:
        time_out(w, r)
    elif status <= WAITING or not send_tasks(w, r):
        conclude(w, r, 0 if status == STARTED else ABANDONED if status == WAITING else DROPPED)
    return True


@inner_kernel
def _happen(w: Work, event: int) -> bool:
    """Runs a clock of a stream or a row, places a closed customer of the class `placing`, or changes rows."""
    scratch = w.scratch[0]
    kind, node, how = scratch.placing, 0, RETRIED
    if scratch.task == CHANGE:
        change_servers(w)
        return True
    if scratch.task >= PLACEMENT:
        node = w.classes[kind].home
    elif not _runs(w, event):
        return False
    elif event >= len(w.streams):
        event -= len(w.streams)
        return _tick(w, event // 2, TIMER if event % 2 else PHASE)
    else:
        w.head[event] = follow(w, w.head[event])
        if w.head[event]:
            return True
        stream = w.streams[event]
        w.head[event], kind, node, how = follow(w, stream.law), stream.kind, stream.node, FROM_OUTSIDE
        if scratch.load >= scratch.limit:
            scratch.cut = 1
            return True
    r = new_row(w, kind)
    if how == FROM_OUTSIDE:
        start_timeout(w, r, node)
    enter(w, r, node, how, 0)
    return True


@inner_kernel
def _contents(w: Work, out: Output) -> None:
    rows = w.rows
    _write(out, PRESENT, float(w.scratch[0].load))
    for r in range(w.scratch[0].rows):
        first = (w.owners[rows[r, STATION]] * len(w.classes) + rows[r, KIND]) * TALLIES
        if rows[r, STATUS] < USED:
            _write(out, first + PRESENT, float(rows[r, COUNT]))
        if rows[r, STATUS] == STARTED:
            count, speed = _in_service(w, r)
            _write(out, first + BUSY, count * speed)


@bare_kernel
def expand(w: Work, lists: np.ndarray, source: States, last: int, found: States, out: Output, margin: int) -> int:
    """Goes on through the states of `source` below `last`. The states that they lead to are numbered in `found`.

    One event adds at most `margin` rows. A state that does not fit is begun again by the next call.
    """
    scratch, marks = w.scratch[0], out.marks
    while marks[EXPANDED] < min(last, source.size[0]):
        state = marks[EXPANDED]
        start, marks[WRITTEN], scratch.length = source.starts[state], out.ends[state], 0
        rows, event = take(source.keys, start)[0], 0
        if rows + margin > len(w.rows):
            return NEEDS_ROWS
        events = 1 if scratch.task >= CONTENTS else len(w.streams) + 2 * rows
        while event < events:
            size, room = found.size[0], 5 * ((rows + margin) * (COUNT + 2) + len(w.head))
            if size + 2 >= len(found.starts) or found.starts[size] + room > len(found.keys):
                return NEEDS_STATES
            if marks[WRITTEN] + 2 * (rows + margin) > len(out.columns) or state + 2 > len(out.ends):
                return NEEDS_ENTRIES
            decode(w, source.keys, start)
            scratch.weight, marks[EFFORT] = 1.0, marks[EFFORT] + rows + len(w.owners) // 2 + 4
            # A clock that does not run leaves the state as it is, so the next needs no decoding.
            while scratch.task < CONTENTS and event < events - 1 and not _runs(w, event):
                event += 1
            if scratch.task == CONTENTS:
                _contents(w, out)
            elif _happen(w, event):
                settle(w)
                for k in range(scratch.logged if scratch.task == FLOWS else 0):
                    _write(out, w.log[k], scratch.weight)
                if scratch.task != FLOWS and (scratch.task != TAGGINGS or scratch.tagged):
                    _write(out, scratch.outcome or _number(w, lists, found), scratch.weight)
                    if scratch.cut:
                        _write(out, CUT, scratch.weight)
            event += scratch.task == PLACEMENT or not next_choices(w)
        out.ends[state + 1], marks[EXPANDED] = marks[WRITTEN], state + 1
    return FINISHED
