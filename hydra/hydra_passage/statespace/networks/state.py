"""A state while it is being changed, and the enumeration of the random choices that one event makes.

An event is written as if it drew its choices. It is run again for each combination of them, which `next_choices`
counts through as an odometer does. Nodes, stations, phases and parents count from 1, so that 0 is none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hydra_passage.core.jit import inner_kernel

# The fields of a row, which stands for COUNT equal customers or tasks, or for one fork. The commonest come first.
# PHASE is that of the patience, the service or the stagger; for a blocked customer, it is its place in the line for
# the station TARGET. TIMER is the phase of the timeout. A row with no PARENT and no node AT is a task left behind.
STATION, STATUS, KIND, PHASE, AT, TAGGED, TIMER, TRIES, ENTRY, NODE, SENT, DONE, LOST, TARGET, PARENT, COUNT = range(16)
# The place of the row's first customer in the order of arrival. It is not stored.
ORDER = 16
# A customer who waits again, since its server has gone, is PAUSED with the PHASE of its service. Only forks have DONE.
PAUSED = DONE
# A task that is over stays as USED while its fork must avoid its copy.
STARTED, WAITING, BLOCKED, USED, FORKED = range(5)
# The columns that are no states: how the passage has ended, and that the cut has turned someone away.
ENDED, DROPPED, ABANDONED, TIMED_OUT, LEFT, CUT = range(-1, -7, -1)
# What is counted for each node and class. Node 0 stands for the whole network.
ARRIVED, SERVED, TURNED_AWAY, PRESENT, BUSY = range(5)
TALLIES = 5
# What a pass over the states gives for each.
# PLACEMENT follows one way to place a closed customer, and SCATTER all. CHANGE begins a row of a schedule.
MOVES, TAGGINGS, FLOWS, CONTENTS, PLACEMENT, SCATTER, CHANGE = range(7)


def _record(whole: str, real: str = "") -> np.dtype:
    return np.dtype([(name, "f8") for name in real.split()] + [(name, "i8") for name in whole.split()])


# A node has `size` members or stations from `first`. Each distribution is the line of `steps` that starts it.
# Where the servers vary, those in service stay `ordered`. A visit `forgets` if one who is paused is like any who waits.
NODE_RULES = _record(
    "servers capacity blocks has_line shares preempts is_group first size cycles balances fanout need stagger cancel "
    "ordered"
)
VISIT_RULES = _record("level service patience routes unjoined alias forgets")
CLASS_RULES = _record("home timeout retries start end from_outside")
STREAM_RULES = _record("node kind law")
VIEW_RULES = _record("sheltered sheltered_in_service ignores_those_behind")
STEP = _record("to", "weight")
SCRATCH = _record(
    "task rows order depth length outcome tagged cut load logged limit slack queueing outlook placing", "weight"
)


class Work(NamedTuple):
    """The rules of a network, and room for one state. `head` has each stream's phase, and then each node's turn.

    Line k of `steps`, from lines[k], lists the choices of a phase, of the start of a distribution, or of a routing.
    `kept[view, sheltered, node]` is 0 for a node that does not matter, and 2 for one where the tagged customer is.
    """

    scratch: np.ndarray
    rows: np.ndarray
    head: np.ndarray
    trail: np.ndarray
    log: np.ndarray
    touched: np.ndarray
    nodes: np.ndarray
    visits: np.ndarray
    classes: np.ndarray
    streams: np.ndarray
    owners: np.ndarray
    members: np.ndarray
    within: np.ndarray
    lines: np.ndarray
    steps: np.ndarray
    views: np.ndarray
    kept: np.ndarray


@inner_kernel
def choose(w: Work, options: int) -> int:
    scratch = w.scratch[0]
    if options == 1:
        return 0
    if scratch.depth == scratch.length:
        w.trail[scratch.depth, 0], w.trail[scratch.depth, 1] = 0, options
        scratch.length += 1
    scratch.depth += 1
    return w.trail[scratch.depth - 1, 0]


@inner_kernel
def choose_evenly(w: Work, options: int) -> int:
    w.scratch[0].weight /= options
    return choose(w, options)


@inner_kernel
def follow(w: Work, line: int) -> int:
    """Takes one of the steps of a line, with its probability or rate."""
    step = w.steps[w.lines[line] + choose(w, w.lines[line + 1] - w.lines[line])]
    w.scratch[0].weight *= step.weight
    return step.to


@inner_kernel
def next_choices(w: Work) -> bool:
    scratch = w.scratch[0]
    while scratch.length:
        w.trail[scratch.length - 1, 0] += 1
        if w.trail[scratch.length - 1, 0] < w.trail[scratch.length - 1, 1]:
            return True
        scratch.length -= 1
    return False


@inner_kernel
def tally(w: Work, node: int, kind: int, what: int) -> None:
    scratch = w.scratch[0]
    w.log[scratch.logged] = (node * len(w.classes) + kind) * TALLIES + what
    scratch.logged += 1


@inner_kernel
def new_row(w: Work, kind: int) -> int:
    r = w.scratch[0].rows
    w.scratch[0].rows += 1
    for field in range(ORDER + 1):
        w.rows[r, field] = 0
    w.rows[r, KIND], w.rows[r, COUNT] = kind, 1
    return r


@inner_kernel
def single(w: Work, r: int, position: int) -> int:
    """Gives the customer at one position of a row a row of its own."""
    rows, count = w.rows, w.rows[r, COUNT]
    if count == 1:
        return r
    own, behind = new_row(w, 0), new_row(w, 0)
    for field in range(COUNT):
        rows[own, field] = rows[behind, field] = rows[r, field]
    rows[own, ORDER], rows[behind, ORDER] = rows[r, ORDER] + position, rows[r, ORDER] + position + 1
    rows[r, COUNT], rows[behind, COUNT] = position, count - position - 1
    return own


@inner_kernel
def root_of(w: Work, r: int) -> int:
    while w.rows[r, PARENT]:
        r = w.rows[r, PARENT] - 1
    return r


@inner_kernel
def is_ahead(w: Work, a: int, b: int) -> bool:
    """Whether row a has a claim to a server before row b, at the same station."""
    rows, node = w.rows, w.owners[w.rows[a, STATION]]
    if BLOCKED in (rows[a, STATUS], rows[b, STATUS]):
        return rows[a, STATUS] == BLOCKED
    if rows[a, STATUS] != rows[b, STATUS] and not w.nodes[node].preempts:
        return rows[a, STATUS] == STARTED
    mine, theirs = w.visits[node, rows[a, KIND]].level, w.visits[node, rows[b, KIND]].level
    return mine < theirs if mine != theirs else rows[a, ORDER] < rows[b, ORDER]


@inner_kernel
def present(w: Work, station: int, ahead_of: int) -> int:
    """The customers at a station: all, or with a row's number, those with a claim to a server before it."""
    total = 0
    for r in range(w.scratch[0].rows):
        is_here = w.rows[r, STATION] == station and w.rows[r, STATUS] != USED and r != ahead_of
        if is_here and (ahead_of < 0 or is_ahead(w, r, ahead_of)):
            total += w.rows[r, COUNT]
    return total
