"""Distributed transposition, which drops rows and columns on the way so that no second copy is made."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel
from hydra_passage.sparse.codebook import Codebook, trimmed
from hydra_passage.sparse.rows import Rows, check_local_size


class Parcel(NamedTuple):
    """Entries for another rank's `rows`, in compressed form from indptr[0]. The columns are the sender's local rows."""

    rows: np.ndarray
    indptr: np.ndarray
    columns: np.ndarray
    codes: np.ndarray
    values: np.ndarray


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


@bare_kernel
def _append(parcel: Parcel, column_of: np.ndarray, code_of: np.ndarray, out: tuple[np.ndarray, ...]) -> None:
    cursor, out_columns, out_codes = out
    for k, row in enumerate(parcel.rows):
        for entry in range(parcel.indptr[k] - parcel.indptr[0], parcel.indptr[k + 1] - parcel.indptr[0]):
            out_columns[cursor[row]] = column_of[parcel.columns[entry]]
            out_codes[cursor[row]] = code_of[parcel.codes[entry]]
            cursor[row] += 1


def _room_for(indptr: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cursors, columns and codes for the rows counted in indptr[2:].

    Counting two places up and filling one place up leaves the row pointers in indptr[:-1], with no other array.
    """
    np.cumsum(indptr, out=indptr)
    return indptr[1:], np.empty(indptr[-1], np.int32), np.empty(indptr[-1], dtype)


def _parcels(matrix: Rows, new_column: np.ndarray, new_row: np.ndarray) -> dict[int, Parcel]:
    """The entries in ghost columns, as rows for each rank that owns some of the ghosts."""
    ghost_row = matrix.halo.pull(new_row)
    wanted = np.flatnonzero(ghost_row >= 0)
    indptr = np.zeros(len(wanted) + 2, np.int64)
    out = _room_for(indptr, matrix.codes.dtype.type)
    if len(wanted):
        to_ghost = np.full(matrix.count + len(ghost_row), -1, np.int32)
        to_ghost[matrix.count :][wanted] = np.arange(len(wanted), dtype=np.int32)
        _count(matrix.indptr, matrix.columns, new_column, to_ghost, indptr[2:])
        out = _room_for(indptr, matrix.codes.dtype.type)
        _scatter((matrix.indptr, matrix.columns, matrix.codes), new_column, to_ghost, out)
    parcels, bounds = {}, np.searchsorted(wanted, matrix.halo.receive_bounds)
    for rank in matrix.halo.owners:
        first, last = bounds[rank : rank + 2]
        entries = slice(indptr[first], indptr[last])
        values, codes = trimmed(matrix.values, out[2][entries])
        parcels[rank] = Parcel(ghost_row[wanted[first:last]], indptr[first : last + 1], out[1][entries], codes, values)
    return parcels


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
    del number
    parcels = team.exchange(_parcels(matrix, new_column, new_row), matrix.halo.readers)
    arrived = [(rank, parcel) for rank, parcel in parcels.items() if len(parcel.codes)]

    book, indptr = Codebook(matrix.values), np.zeros(count + 2, np.int64)
    recoded = [book.encode(parcel.values).astype(np.uint32) for _, parcel in arrived]
    if len(matrix.ghosts):
        new_row = np.concatenate([new_row, np.full(len(matrix.ghosts), -1, np.int32)])
    _count(matrix.indptr, matrix.columns, new_column, new_row, indptr[2:])
    for _, parcel in arrived:
        indptr[2:][parcel.rows] += np.diff(parcel.indptr)
    out = _room_for(indptr, book.dtype)
    _scatter((matrix.indptr, matrix.columns, matrix.codes), new_column, new_row, out)
    del new_column, new_row

    ghosts = [np.empty(0, np.int64)]
    for (rank, parcel), code_of in zip(arrived, recoded, strict=True):
        used = np.zeros(offsets[rank + 1] - offsets[rank], bool)
        used[parcel.columns] = True
        column_of = np.cumsum(used, dtype=np.int32)
        column_of += count + sum(map(len, ghosts)) - 1
        _append(parcel, column_of, code_of, out)
        ghosts.append(offsets[rank] + np.flatnonzero(used))
    with team.together():
        check_local_size(count + sum(map(len, ghosts)))
    return Rows(team, offsets, indptr[:-1], out[1], out[2], book.values, np.concatenate(ghosts))
