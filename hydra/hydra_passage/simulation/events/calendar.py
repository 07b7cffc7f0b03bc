"""The timers that are running, in a tournament tree with 32 entries a node.

A heap would spend most of its time on branches that cannot be foreseen. Here the least of a node is found without any.
A key is the bits of a time, which sort as the time does, but for the last eight: they hold the timer's kind and its
place in the node. Each later kind is also put back by a few hundred units in the last place. So times that differ only
by rounding count as a tie, which the kind decides.
"""

from __future__ import annotations

import numpy as np
from numba import int64

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.simulation.events.world import EMPTY, LANE_BITS, WIDTH, World

_LANE = WIDTH - 1


@merged_kernel
def _least(keys: np.ndarray, first: int) -> int:
    least = EMPTY
    for lane in range(WIDTH):
        least = min(least, keys[np.uint64(first + lane)])
    return least


@inner_kernel
def _replay(keys: np.ndarray, levels: np.ndarray, height: int, at: int) -> None:
    """Brings the nodes above an entry up to date. Level k of the tree begins at levels[k]."""
    for level in range(height):
        least, at = _least(keys, levels[level] + (at & ~_LANE)), at // WIDTH
        keys[np.uint64(levels[level + 1] + at)] = least & ~_LANE | at & _LANE


@merged_kernel
def set_timer(w: World, kind: int, index: int, delay: float) -> None:
    """Starts a timer, or moves one that runs. Entry 0 is never used, so that a slot of 0 means none."""
    counters, at = w.counters[0], int64(w.slots[index, kind])
    if not at:
        at = int64(counters.vacant)
        if at:
            counters.vacant = w.timers[at].owner
        else:
            at = counters.timers + 1
            counters.timers = at
            if at >> LANE_BITS * (counters.height + 1):
                counters.height += 1
                _replay(w.keys, w.levels, counters.height, 0)
        w.slots[index, kind], w.timers[at].owner = at, index
    time = counters.now + delay
    bits = np.float64(time).view(np.int64) + kind * 16 * WIDTH
    w.timers[at].time, w.keys[at] = time, bits & -8 * WIDTH | kind << LANE_BITS | at & _LANE
    if counters.height:
        _replay(w.keys, w.levels, counters.height, at)


@merged_kernel
def clear_timer(w: World, kind: int, index: int) -> float:
    """Stops a timer if it runs, and returns the time that it had left."""
    counters, at = w.counters[0], w.slots[index, kind]
    if not at:
        return 0.0
    w.slots[index, kind], w.keys[at], w.timers[at].owner, counters.vacant = 0, EMPTY, counters.vacant, at
    if counters.height:
        _replay(w.keys, w.levels, counters.height, at)
    return max(w.timers[at].time - counters.now, 0.0)


@merged_kernel
def next_timer(w: World) -> tuple[float, int, int]:
    """The time, the kind and the index of the timer that is due first."""
    height = int64(w.counters[0].height)
    key = _least(w.keys, w.levels[height])
    at = key & _LANE
    for level in range(height - 1, -1, -1):
        at = at * WIDTH + (_least(w.keys, w.levels[level] + at * WIDTH) & _LANE)
    timer = w.timers[np.uint64(at)]
    return timer.time, key >> LANE_BITS & 7, int64(timer.owner)
