"""The arrays of one simulated network, and the lists and random draws that the events work with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hydra_passage.core.jit import inner_kernel, merged_kernel
from hydra_passage.distributions.streams import exponential

# Whole numbers are stored with no sign, which spares each use as an index a test.
NONE = 2**32 - 1
FCFS, SHARED, DELAY, PRIORITY, PREEMPTIVE = range(5)
RANDOM, ROUND_ROBIN, SHORTEST, FORK = range(4)
# Where a job is. A task that is GONE stays with its fork until that ends.
GONE, WAITING, SERVED, BLOCKED, FORKED = range(5)
# The kinds of timer. Of those that are due at once, the first here goes first.
SERVICE, SHARED_SERVICE, STAGGER, PATIENCE, TIMEOUT, ARRIVAL, PLACING, SNAPSHOT = range(8)
# What became of a passage. While it is under way, it has the number of its step on the path.
ENDED, DROPPED, ABANDONED, TIMED_OUT, LEFT, STRAYED = range(-1, -7, -1)
# The entries in a node of the calendar, and the key of one that has no timer.
LANE_BITS, WIDTH, EMPTY = 5, 32, 2**63 - 1


def record(whole: str, real: str = "") -> np.dtype:
    return np.dtype([(name, "f8") for name in real.split()] + [(name, "u4") for name in whole.split()], align=True)


# A customer, or a task of its `parent`. One that is forked has its tasks in the list from `child` along `sibling`.
# Its `ticket` is the number of its arrival at its station, among the `tickets` of all stations. These wrap round.
JOB = record(
    "kind status station holds next previous parent child sibling fork sent done lost at entry tries passage ticket",
    "demand left since",
)
# `attained` is the service that one customer of a shared station would have had by the time `updated`.
STATION = record("node present busy held touched", "attained updated")
# The choices of a group are members[first:first + size], and those of any other node its stations from `first`.
NODE = record(
    "discipline servers capacity blocks is_group first size dispatch turn fanout need stagger cancel "
    "first_station stations"
)
# One class at one node. Its routes lie between `first` and `last`. The figures are totals since they were cleared.
VISIT = record("level arrivals service patience first last", "arrived served lost stay work")
CLASS = record("home unplaced timeout retries start end from_outside", "completed lost")
ROUTE = record("node", "cumulative")
# An exponential time has no `buffer`.
LAW = record("buffer used", "mean")
# The `owner` of a vacant timer is the next vacant one.
TIMER = record("owner", "time")
# `time` is that of the start, and then the length. `earlier` links the passages that one customer has under way.
PASSAGE = np.dtype([("time", "f8"), ("earlier", "u4"), ("state", "i4")])
# With no fork and no blocking, an event brings only one job to a station, which can be served `direct`ly.
# After each passage that is timed, `thinning` times an exponential number of others are not.
COUNTERS = record(
    "timers vacant height free spare touched levels queueing blocking direct tallying drawn begun oldest snapshots "
    "margin paused tickets",
    "now events gap seen skipped thinning",
)


class World(NamedTuple):
    """`lists[station]` holds the first and last job of each line, each level in service, and the blocked."""

    counters: np.ndarray
    jobs: np.ndarray
    stations: np.ndarray
    nodes: np.ndarray
    visits: np.ndarray
    classes: np.ndarray
    routes: np.ndarray
    # The members of groups, the stations within each group, and the path.
    members: np.ndarray
    path: np.ndarray
    lists: np.ndarray
    touched: np.ndarray
    timers: np.ndarray
    keys: np.ndarray
    levels: np.ndarray
    slots: np.ndarray
    laws: np.ndarray
    buffers: np.ndarray
    random: np.ndarray
    exponentials: np.ndarray
    passages: np.ndarray
    snapshots: np.ndarray


@inner_kernel
def _renew(exponentials: np.ndarray, random: np.ndarray) -> None:
    """The logarithms of a batch overlap in the processor, so each takes a third of the time of one alone."""
    for k in range(len(exponentials)):
        exponentials[k] = exponential(random, 0)


@merged_kernel
def draw(w: World, number: int) -> float:
    law = w.laws[number]
    if law.buffer == NONE:
        counters = w.counters[0]
        if not counters.drawn:
            _renew(w.exponentials, w.random)
            counters.drawn = len(w.exponentials)
        counters.drawn -= 1
        return law.mean * w.exponentials[counters.drawn]
    law.used += 1
    if law.used + w.counters[0].margin > w.buffers.shape[1]:
        w.counters[0].paused = 1
    return w.buffers[law.buffer, law.used - 1]


@merged_kernel
def new_job(w: World, kind: int, parent: int) -> int:
    counters = w.counters[0]
    j = counters.free
    job = w.jobs[j]
    counters.free, counters.spare = job.next, counters.spare - 1
    if counters.spare < counters.margin:
        counters.paused = 1
    job.kind, job.parent, job.status, job.tries = kind, parent, GONE, 0
    job.station = job.at = job.passage = job.child = NONE
    return j


@merged_kernel
def release(w: World, j: int) -> None:
    counters = w.counters[0]
    w.jobs[j].next, counters.free, counters.spare = counters.free, j, counters.spare + 1


@merged_kernel
def insert(w: World, station: int, which: int, j: int, after: int) -> None:
    """Puts a job into one of a station's lists, behind the job `after` or else at the front."""
    jobs, lists = w.jobs, w.lists
    following = lists[station, which, 0] if after == NONE else jobs[after].next
    jobs[j].previous, jobs[j].next = after, following
    if after == NONE:
        lists[station, which, 0] = j
    else:
        jobs[after].next = j
    if following == NONE:
        lists[station, which, 1] = j
    else:
        jobs[following].previous = j


@merged_kernel
def remove(w: World, station: int, which: int, j: int) -> None:
    before, following = w.jobs[j].previous, w.jobs[j].next
    if before == NONE:
        w.lists[station, which, 0] = following
    else:
        w.jobs[before].next = following
    if following == NONE:
        w.lists[station, which, 1] = before
    else:
        w.jobs[following].previous = before


@merged_kernel
def touch(w: World, station: int) -> None:
    """Notes that a station may have someone to admit or to serve, once the event is over."""
    if not w.stations[station].touched:
        counters = w.counters[0]
        w.stations[station].touched, w.touched[counters.touched] = 1, station
        counters.touched += 1
