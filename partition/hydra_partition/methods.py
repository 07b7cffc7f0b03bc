"""The four partitioners."""

from __future__ import annotations

import importlib
from dataclasses import dataclass

import numpy as np
from numba import njit

from hydra_partition import coarse, grouping, libraries
from hydra_partition.pattern import IMBALANCE, PartitionError, Pattern, Team, check, scrambled
from hydra_partition.refinement import refine

METHODS = ("metis", "hypergraph", "linear", "random")

_LIBRARIES = {"metis": ("pymetis", "pymetis"), "hypergraph": ("mtkahypar", "'hydra-passage[hypergraph]'")}
_GROUPS_PER_PART = 64
_SLACK = 0.03


@dataclass(frozen=True)
class _Effort:
    """About how many groups and pins rank 0 receives, and the fewest rows that a group should have."""

    groups: int
    pins: int
    rows: int


_EFFORTS = {
    ("metis", False): _Effort(groups=8_000, pins=0, rows=32),
    ("hypergraph", False): _Effort(groups=1_000, pins=40_000, rows=32),
    ("metis", True): _Effort(groups=100_000, pins=0, rows=1),
    ("hypergraph", True): _Effort(groups=10_000, pins=1_000_000, rows=1),
}


def partition(pattern: Pattern, parts: int, method: str, team: Team, *, thorough: bool = False) -> np.ndarray:
    """The part that owns each of this rank's rows. Collective, and the same on every run with as many ranks.

    No part holds more than 1.05 times the mean of the non-zeros, unless single rows are too heavy for that: then none
    exceeds the mean by more than one row. `metis` and `hypergraph` keep runs of rows together and take a fraction of
    a second; if `thorough`, they spend much longer for the least communication.
    """
    if method not in METHODS:
        raise PartitionError(f"there is no partitioner {method!r}; choose one of {', '.join(METHODS)}")
    check(pattern, parts, team)
    if parts == 1 or pattern.offsets[-1] == 0:
        return np.zeros(pattern.rows, np.int32)
    if method == "linear":
        return _linear(pattern, parts, team)
    if method == "random":
        buckets = _GROUPS_PER_PART * parts
        bucket = scrambled(np.arange(*pattern.offsets[team.rank : team.rank + 2])) % buckets
        return _dealt(pattern, bucket, buckets, parts, team)
    owner = _by_library(pattern, parts, method, thorough, team)
    if owner is None:
        owner = _linear(pattern, parts, team)
    if thorough:
        owner = refine(pattern, owner, parts, _sweeps(team.sum(pattern.nonzeros)), team)
    return owner


def _sweeps(nonzeros: int) -> int:
    return int(np.clip(1e9 / nonzeros, 60, 1000))


def _linear(pattern: Pattern, parts: int, team: Team) -> np.ndarray:
    return _dealt(pattern, np.zeros(pattern.rows, np.int32), 1, parts, team)


def _dealt(pattern: Pattern, bucket: np.ndarray, buckets: int, parts: int, team: Team) -> np.ndarray:
    """Lines up the rows by bucket and then by global number, and cuts the line into equal shares of the non-zeros."""
    weights = np.array(team.allgather(coarse.weigh(pattern, bucket, buckets)))
    totals = weights.sum(axis=0)
    before = np.cumsum(totals) - totals + weights[: team.rank].sum(axis=0)
    return _deal(pattern.indptr, bucket, before, parts / totals.sum())


@njit(cache=True)
def _deal(indptr: np.ndarray, bucket: np.ndarray, before: np.ndarray, parts_per_nonzero: float) -> np.ndarray:
    owner = np.empty(len(bucket), np.int32)
    for row in range(len(bucket)):
        weight = indptr[row + 1] - indptr[row] + 1
        owner[row] = int((before[bucket[row]] + weight / 2) * parts_per_nonzero)
        before[bucket[row]] += weight
    return owner


def _by_library(pattern: Pattern, parts: int, method: str, thorough: bool, team: Team) -> np.ndarray | None:
    """Partitions groups of rows on rank 0. Gives None where the rows are too few or too uneven to balance so."""
    _require(method, team)
    effort = _EFFORTS[method, thorough]
    nonzeros, rows = team.sum(pattern.nonzeros), int(pattern.offsets[-1])
    if rows < 4 * parts:
        return None
    fewest_rows = max(effort.rows, 1 if team.size == 1 else 3)
    weight = min(max(nonzeros // effort.groups, fewest_rows * nonzeros // rows), nonzeros // (_GROUPS_PER_PART * parts))
    group = grouping.clusters(pattern, weight) if thorough else grouping.runs(pattern, weight)
    groups = coarse.numbered(group, pattern, team)
    links = (
        coarse.graph(pattern, groups, team) if method == "metis" else coarse.nets(pattern, groups, effort.pins, team)
    )

    outcome: np.ndarray | PartitionError | None = None
    if links is not None:
        try:
            if method == "metis":
                outcome = libraries.metis(links, groups.weights, parts, _SLACK, tries=8 if thorough else 1)
            else:
                outcome = libraries.mtkahypar(links, groups.weights, parts, _SLACK, thorough)
        except Exception as error:  # The other ranks are waiting, and must hear of it.
            outcome = PartitionError(f"the {method} partitioner failed ({error!r}); try the linear one")
    outcome = team.broadcast(outcome)
    if not isinstance(outcome, np.ndarray):
        raise outcome
    held = np.bincount(outcome, groups.weights, parts)
    if held.max() * parts > IMBALANCE * nonzeros:
        return None
    return _in_row_order(outcome, groups.weights, held)[groups.of_column[: pattern.rows]]


def _in_row_order(owner: np.ndarray, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Renumbers the parts by the mean place of their rows, so that fewer rows leave their rank if part r goes to r."""
    centres = np.bincount(owner, weights * np.arange(len(owner), dtype=float), len(held)) / np.maximum(held, 1)
    return np.argsort(np.argsort(centres, kind="stable")).astype(np.int32)[owner]


def _require(method: str, team: Team) -> None:
    module, package = _LIBRARIES[method]
    fault = None
    if team.rank == 0:
        try:
            importlib.import_module(module)
        except ImportError as error:
            fault = f"the {method} partitioner needs {module} ({error}); install it with: pip install {package}"
    if fault := team.broadcast(fault):
        raise PartitionError(fault)
