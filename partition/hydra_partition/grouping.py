"""Groups each rank's rows, so that the graph of groups is small enough for one rank to partition."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hydra_partition.jit import kernel
from hydra_partition.pattern import Pattern

if TYPE_CHECKING:
    from scipy import sparse

_GROWTH = 4
_SWEEPS = 3


@kernel
def runs(indptr: np.ndarray, weight: int) -> np.ndarray:
    """The group of each row, where a group is a run of consecutive rows with about `weight` non-zeros."""
    group = np.empty(len(indptr) - 1, np.int32)
    current, held = 0, 0
    for row in range(len(group)):
        nonzeros = indptr[row + 1] - indptr[row] + 1
        if held > 0 and held + nonzeros > weight:
            current, held = current + 1, 0
        group[row] = current
        held += nonzeros
    return group


def clusters(pattern: Pattern, weight: int) -> np.ndarray:
    """The group of each row, where a group is a tightly linked set of rows with at most `weight` non-zeros.

    This is size-constrained label propagation (Meyerhenke, Sanders and Schulz), on ever coarser graphs with a growing
    limit, which keeps the groups round. Links to other ranks' rows are ignored.
    """
    from scipy import sparse

    rows = pattern.rows
    group = np.arange(rows, dtype=np.int32)
    weights = pattern.row_weights()
    limit = _GROWTH * pattern.nonzeros // max(rows, 1)
    if rows == 0 or weight < 2:
        return group
    links = _links_within_rank(pattern)
    while True:
        # Index types are fixed, because ranks that cache different signatures at once can corrupt the cache.
        indptr, neighbours = links.indptr.astype(np.int64), links.indices.astype(np.int32, copy=False)
        label = _propagate(indptr, neighbours, links.data, weights, min(limit, weight))
        is_used = np.bincount(label) > 0
        label = (np.cumsum(is_used, dtype=np.int32) - 1)[label]
        group = label[group]
        weights = np.bincount(label, weights).astype(np.int64)
        if limit >= weight:
            break
        limit *= _GROWTH
        merge = sparse.csr_array((np.ones(len(label), np.float32), label, np.arange(len(label) + 1, dtype=np.int32)))
        links = merge.T.tocsr() @ links @ merge
    if len(weights) * weight <= _GROWTH * pattern.nonzeros:
        return group
    # Leaves of a hub and unlinked rows find no group to join. Packing them in order bounds the number of groups.
    return runs(np.concatenate([[0], np.cumsum(weights - 1)]), weight // 2)[group]


def _links_within_rank(pattern: Pattern) -> sparse.csr_array:
    from scipy import sparse

    rows, listed = pattern.rows, len(pattern.columns)
    indptr = pattern.indptr.astype(np.int32 if listed < 2**31 else np.int64)
    block = sparse.csr_array((np.ones(listed, np.int8), pattern.columns, indptr), (rows, rows + len(pattern.ghosts)))
    block = block[:, :rows]
    links = block + block.T
    return sparse.csr_array((links.data.astype(np.float32), links.indices, links.indptr), links.shape)


@kernel
def _propagate(
    indptr: np.ndarray, neighbours: np.ndarray, strengths: np.ndarray, weights: np.ndarray, limit: int
) -> np.ndarray:
    """Moves each vertex in turn to the group with room that it is most strongly linked to."""
    size = len(weights)
    label = np.empty(size, np.int32)
    for vertex in range(size):
        label[vertex] = vertex
    held = weights.copy()
    pull = np.zeros(size, np.float32)
    noise = 1
    for _ in range(_SWEEPS):
        for vertex in range(size):
            for at in range(indptr[vertex], indptr[vertex + 1]):
                if neighbours[at] != vertex:
                    pull[label[neighbours[at]]] += strengths[at]
            held[label[vertex]] -= weights[vertex]
            best, strongest = label[vertex], 0.0
            for at in range(indptr[vertex], indptr[vertex + 1]):
                other = label[neighbours[at]]
                if pull[other] > 0 and held[other] + weights[vertex] <= limit:
                    # Strengths are whole numbers, so the noise only breaks ties.
                    noise = (noise * 69069 + 1) & 0xFFFFFFFF
                    if pull[other] + noise / 2**32 > strongest:
                        best, strongest = other, pull[other] + noise / 2**32
                pull[other] = 0
            label[vertex] = best
            held[best] += weights[vertex]
    return label
