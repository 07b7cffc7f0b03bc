"""Distributed transposition, which drops rows and columns on the way so that no second copy is made."""

from __future__ import annotations

import numpy as np
from numba import uint32, uint64

from hydra_passage.jit import bare_kernel
from hydra_passage.sparse.codebook import Codebook
from hydra_passage.sparse.rows import Rows


@bare_kernel
def _count(
    indptr: np.ndarray, columns: np.ndarray, new_column: np.ndarray, new_row: np.ndarray, counts: np.ndarray
) -> None:
    for row in range(len(new_column)):
        if new_column[row] >= 0:
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                to = new_row[uint32(columns[k])]
                if to >= 0:
                    counts[uint32(to)] += 1


@bare_kernel
def _scatter(
    matrix: tuple[np.ndarray, ...], new_column: np.ndarray, new_row: np.ndarray, out: tuple[np.ndarray, ...]
) -> None:
    indptr, columns, codes = matrix
    cursor, out_columns, out_codes = out
    for row in range(len(new_column)):
        if new_column[row] >= 0:
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                to = new_row[uint32(columns[k])]
                if to >= 0:
                    at = uint64(cursor[uint32(to)])
                    cursor[uint32(to)] += 1
                    out_columns[at], out_codes[at] = new_column[row], codes[k]


def _gathered(count: int, dtype: type, *sources: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `count` transposed rows of several sources: ((indptr, columns, codes), new_column, new_row) each."""
    # Counting two places up and filling one place up leaves the row pointers behind, with no array of cursors.
    indptr = np.zeros(count + 2, np.int64)
    for matrix, new_column, new_row in sources:
        _count(matrix[0], matrix[1], new_column, new_row, indptr[2:])
    np.cumsum(indptr, out=indptr)
    out = indptr[1:], np.empty(indptr[-1], np.int32), np.empty(indptr[-1], dtype)
    for source in sources:
        _scatter(*source, out)
    return indptr[:-1], out[1], out[2]


def transposed(
    matrix: Rows, keep: np.ndarray | None = None, leave: np.ndarray | None = None, enter: np.ndarray | None = None
) -> Rows:
    """The transpose, on the states that the mask `keep` selects, in their order and on their ranks.

    Entry (i, j) of `matrix` survives if leave[i] and enter[j]. Each mask defaults to all states.
    """
    team, n = matrix.team, matrix.count
    number = np.arange(n, dtype=np.int32) if keep is None else np.where(keep, np.cumsum(keep, dtype=np.int32) - 1, -1)
    count = n if keep is None else int(np.count_nonzero(keep))
    offsets = team.offsets(count)
    new_column = number if leave is None else np.where(leave, number, -1)
    new_row = number if enter is None else np.where(enter, number, -1)
    own = matrix.indptr, matrix.columns, matrix.codes
    ghost_row = matrix.halo.pull(new_row)

    # Entries in ghost columns become rows on other ranks.
    parcels = [(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0))] * team.size
    if len(ghost_row):
        to_ghost = np.full(n + len(ghost_row), -1, np.int32)
        to_ghost[n:] = np.where(ghost_row >= 0, np.arange(len(ghost_row)), -1)
        indptr, columns, codes = _gathered(len(ghost_row), matrix.codes.dtype.type, (own, new_column, to_ghost))
        leaving = np.repeat(ghost_row, np.diff(indptr)), columns + offsets[team.rank], matrix.values[codes]
        cuts = indptr[matrix.halo.receive_bounds[1:-1]]
        parcels = list(zip(*(np.split(array, cuts) for array in leaving), strict=True))
        new_row = np.concatenate([new_row, np.full(len(ghost_row), -1, np.int32)])
    rows, origins, values = map(np.concatenate, zip(*team.alltoall(parcels), strict=True))

    ghosts, ghost_of = np.unique(origins, return_inverse=True)
    book = Codebook(matrix.values)
    arrived = np.arange(len(rows) + 1), np.arange(len(rows), dtype=np.int32), book.encode(values)
    from_others = arrived, (count + ghost_of).astype(np.int32), rows
    indptr, columns, codes = _gathered(count, book.dtype, (own, new_column, new_row), from_others)
    return Rows(team, offsets, indptr, columns, codes, book.values, ghosts)
