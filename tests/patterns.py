"""Sparse patterns for the partitioners' tests, built without the solver."""

from itertools import combinations

import numpy as np
from scipy import sparse

from hydra_partition import Pattern

ROUTES = [(0, 1), (0, 2), (0, 3), (1, 4), (2, 0), (3, 5), (4, 0), (5, 0)]


def tree(customers):
    """The off-diagonal pattern of the tree network's unpruned, transposed P', with states sorted by n1..n6, l, k, c."""
    bars = np.array(list(combinations(range(customers + 5), 5)))
    queues = np.diff(bars, prepend=-1, append=customers + 5).astype(np.int8) - 1
    states = np.array(
        [(*n, at, k, c) for n in queues.tolist() for at in range(6) for k in range(n[at]) for c in (0, 1)], np.int8
    )

    def keys(states):
        return np.ravel_multi_index(states.T, [customers + 1] * 6 + [6, customers, 2])

    is_target = (states[:, 6] == 0) & (states[:, 7] == states[:, 0] - 1) & (states[:, 8] == 1)
    known, rows, columns = keys(states), [], []
    for here, there in ROUTES:
        sources = np.flatnonzero((states[:, here] > 0) & ~is_target)
        after = states[sources]
        waits = after[:, 6] == here
        moves = waits & (after[:, 7] == 0)
        after[waits, 7] -= 1
        after[moves, 6], after[moves, 7] = there, after[moves, there]
        after[moves, 8] ^= there == 0
        after[:, here] -= 1
        after[:, there] += 1
        rows.append(np.searchsorted(known, keys(after)).astype(np.int32))
        columns.append(sources.astype(np.int32))
    rows, columns = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (len(states),) * 2)


def block(matrix, offsets=None, rank=0):
    """One rank's Pattern of a square matrix with no diagonal."""
    offsets = np.array([0, matrix.shape[0]] if offsets is None else offsets, np.int64)
    first, end = offsets[rank : rank + 2]
    rows = matrix[first:end]
    is_ghost = (rows.indices < first) | (rows.indices >= end)
    ghosts, places = np.unique(rows.indices[is_ghost].astype(np.int64), return_inverse=True)
    columns = (rows.indices - first).astype(np.int32)
    columns[is_ghost] = end - first + places
    return Pattern(rows.indptr.astype(np.int64), columns, offsets, ghosts)
