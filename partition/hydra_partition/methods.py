"""The four partitioners: METIS, hypergraph, linear and random."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from operator import itemgetter

import numpy as np

from hydra_partition import coarse, grouping, libraries
from hydra_partition.jit import kernel
from hydra_partition.pattern import IMBALANCE, PartitionError, Pattern, Ranks, T, Team, check, ranks_of, scrambled
from hydra_partition.refinement import refine

METHODS = ("metis", "hypergraph", "linear", "random")

_PACKAGES = {"metis": "pymetis", "hypergraph": "mtkahypar"}
_GROUPS_PER_PART = 64
_ATTEMPTS_BUDGET = 1_000_000
_SWEEPS_BUDGET = 1_000_000_000


@dataclass(frozen=True)
class _Coarsening:
    """About how many groups and pins rank 0 receives, and the fewest rows that a group should have."""

    groups: int
    pins: int
    rows: int


_COARSENINGS = {
    ("metis", False): _Coarsening(groups=8_000, pins=0, rows=32),
    ("hypergraph", False): _Coarsening(groups=1_000, pins=40_000, rows=32),
    ("metis", True): _Coarsening(groups=100_000, pins=0, rows=1),
    ("hypergraph", True): _Coarsening(groups=10_000, pins=1_000_000, rows=1),
}


def partition(pattern: Pattern, parts: int, method: str, team: Team, *, thorough: bool = False) -> np.ndarray:
    """The part that owns each of this rank's rows. Collective, and the same on every run with as many ranks.

    No part holds more than 1.05 times the mean of the non-zeros, unless single rows are too heavy for that: then none
    exceeds the mean by more than one row. `metis` and `hypergraph` keep runs of rows together and take a fraction of
    a second; if `thorough`, they spend much longer for the least communication.
    """
    if method not in METHODS:
        raise PartitionError(f"there is no partitioner {method!r}; choose one of {', '.join(METHODS)}")
    team = ranks_of(team)
    check(pattern, parts, team)
    if parts == 1 or pattern.offsets[-1] == 0:
        return np.zeros(pattern.rows, np.int32)
    if method == "linear":
        return _linear(pattern, parts, team)
    if method == "random":
        buckets = _GROUPS_PER_PART * parts
        bucket = scrambled(np.arange(*pattern.offsets[team.rank : team.rank + 2])) % buckets
        return _equal_shares(pattern, bucket, buckets, parts, team)
    _on_rank_0(lambda: importlib.import_module(_PACKAGES[method]).__name__, method, team)
    if not thorough:
        return next(_proposals(pattern, parts, method, thorough, team))
    # A small pattern can afford several attempts, each cooled slowly. A tiny one needs few sweeps.
    nonzeros = team.sum(pattern.nonzeros)
    attempts = int(np.clip(_ATTEMPTS_BUDGET // nonzeros, 1, 4))
    sweeps = min(int(np.clip(_SWEEPS_BUDGET // nonzeros, 60, 200)), 1 + nonzeros // 100)
    proposals = islice(_proposals(pattern, parts, method, thorough, team), attempts)
    return min((refine(pattern, owner, parts, sweeps, team) for owner in proposals), key=itemgetter(0))[1]


def _linear(pattern: Pattern, parts: int, team: Ranks) -> np.ndarray:
    return _equal_shares(pattern, np.zeros(pattern.rows, np.int32), 1, parts, team)


def _equal_shares(pattern: Pattern, bucket: np.ndarray, buckets: int, parts: int, team: Ranks) -> np.ndarray:
    """Lines up the rows by bucket and then by global number, and cuts the line into equal shares of the non-zeros."""
    weights = coarse.weigh(pattern.indptr, bucket, int(buckets))
    totals = team.sum(weights)
    before = np.cumsum(totals) - totals + team.before(weights)
    return _assign(pattern.indptr, bucket, before, parts / totals.sum())


@kernel
def _assign(indptr: np.ndarray, bucket: np.ndarray, before: np.ndarray, parts_per_nonzero: float) -> np.ndarray:
    owner = np.empty(len(bucket), np.int32)
    for row in range(len(bucket)):
        weight = indptr[row + 1] - indptr[row] + 1
        owner[row] = int((before[bucket[row]] + weight / 2) * parts_per_nonzero)
        before[bucket[row]] += weight
    return owner


def _proposals(pattern: Pattern, parts: int, method: str, thorough: bool, team: Ranks) -> Iterator[np.ndarray]:
    """The library's partitions of groups of rows, one for each seed, on rank 0.

    The series ends with the linear partition where the rows prove too few or too uneven for the library to balance.
    """
    budget = _COARSENINGS[method, thorough]
    nonzeros, rows = team.sum(pattern.nonzeros), int(pattern.offsets[-1])
    if rows >= 4 * parts:
        weight = max(nonzeros // budget.groups, max(budget.rows, 1 if team.size == 1 else 3) * nonzeros // rows)
        weight = min(weight, nonzeros // (_GROUPS_PER_PART * parts))
        group = grouping.clusters(pattern, weight) if thorough else grouping.runs(pattern.indptr, weight)
        groups = coarse.numbered(group, pattern, team)
        if method == "metis":
            library, links = libraries.metis, coarse.graph(pattern, groups, team)
        else:
            library, links = libraries.mtkahypar, coarse.nets(pattern, groups, budget.pins, team)
        for seed in count(1):
            owner = _on_rank_0(partial(library, links, groups.weights, parts, seed, thorough), method, team)
            held = np.bincount(owner, groups.weights, parts)
            if held.max() * parts > IMBALANCE * nonzeros:
                break
            yield _in_row_order(owner, groups.weights, held)[groups.of_column[: pattern.rows]]
    yield _linear(pattern, parts, team)


def _on_rank_0(call: Callable[[], T], method: str, team: Ranks) -> T:
    """Gives every rank the result of a call on rank 0, or its failure."""
    outcome: T | PartitionError | None = None
    if team.rank == 0:
        try:
            outcome = call()
        except ImportError as error:
            outcome = PartitionError(f"the {method} partitioner cannot load ({error}); pip install {_PACKAGES[method]}")
        except Exception as error:
            outcome = PartitionError(f"the {method} partitioner failed ({error!r}); try the linear one")
    outcome = team.broadcast(outcome)
    if isinstance(outcome, PartitionError):
        raise outcome
    assert outcome is not None
    return outcome


def _in_row_order(owner: np.ndarray, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Renumbers the parts by the mean place of their rows, so that fewer rows leave their rank if part r goes to r."""
    centres = np.bincount(owner, weights * np.arange(len(owner), dtype=float), len(held)) / np.maximum(held, 1)
    return np.argsort(np.argsort(centres, kind="stable")).astype(np.int32)[owner]
