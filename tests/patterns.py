"""Sparse patterns for the partitioners' tests, built without the solver."""

from itertools import combinations

import numpy as np
from hydra_partition import Pattern
from scipy import sparse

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


def awkward():
    """Pairs of a matrix and a number of parts: empty, tiny, unlinked, random, and with a full row or column."""
    draw = np.random.default_rng(1)
    shapes = [(0, 0, 3), (1, 0, 2), (3, 2, 7), (40, 3, 1), (40, 3, 9), (300, 0, 3), (500, 4, 5), (900, 1, 2)]
    for size, per_row, parts in shapes:
        yield _off_diagonal(draw.random((size, size)) * size < per_row), parts
    for hub in (np.s_[7, :], np.s_[:, 7]):
        dense = np.eye(400, k=1, dtype=bool)
        dense[hub] = True
        yield _off_diagonal(dense), 6


def _off_diagonal(dense):
    np.fill_diagonal(dense, False)
    return sparse.csr_array(dense)


def assert_balanced(matrix, owner, parts):
    weights = np.diff(matrix.indptr) + 1
    held, mean = np.bincount(owner, weights, parts), weights.sum() / parts
    assert len(held) == parts
    assert held.max() <= max(1.05 * mean, mean + weights.max(initial=0))


def counted_by_definition(matrix, owner, parts):
    """The communication matrix, and each part's remote non-zeros."""
    sent, remote = np.zeros((parts, parts), int), [0] * parts
    uses = [(column, owner[row]) for row, column in zip(*matrix.nonzero(), strict=True) if owner[row] != owner[column]]
    for _, part in uses:
        remote[part] += 1
    for column, part in set(uses):
        sent[owner[column], part] += 1
    return sent.tolist(), remote
