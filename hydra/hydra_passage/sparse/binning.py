"""Counts the non-zeros of a distributed matrix in a coarse grid, for a picture of it."""

from __future__ import annotations

import numpy as np

from hydra_passage.core.jit import bare_kernel
from hydra_passage.sparse.rows import Rows

BINS = 500


@bare_kernel
def _count(indptr: np.ndarray, columns: np.ndarray, rows: np.ndarray, bin_of: np.ndarray, counts: np.ndarray) -> None:
    for row in rows:
        counts[bin_of[row]] += 1
        for k in range(indptr[row], indptr[row + 1]):
            counts[bin_of[columns[k]]] += 1


def binned(matrix: Rows, owner: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The non-zeros, diagonal included, in each square of the matrix once rows and columns are sorted by `owner`.

    Also where each part starts. It is collective. The grid is summed a line at a time, and only rank 0, which draws
    it, keeps the lines; the others get none.
    """
    team, bins = matrix.team, min(BINS, max(matrix.size, 1))
    own = np.bincount(owner, minlength=parts)
    starts = np.concatenate([[0], np.cumsum(team.sum(own))])
    shift = starts[:-1] + team.before(own) - (np.cumsum(own) - own)
    order, position = np.argsort(owner.astype(np.uint16), kind="stable"), np.empty(matrix.count, np.int64)
    position[order] = np.arange(matrix.count) + np.repeat(shift, own)
    bin_of = matrix.halo.extend((position * bins // max(matrix.size, 1)).astype(np.int32))
    grid = np.zeros((bins if team.rank == 0 else 0, bins), np.int64)
    for line, rows in enumerate(np.split(order, np.searchsorted(bin_of[order], np.arange(1, bins)))):
        counts = np.zeros(bins, np.int64)
        _count(matrix.indptr, matrix.columns, rows, bin_of, counts)
        grid[line : line + 1] = team.sum(counts)
    return grid, starts
