"""Distributed transposition, which drops rows and columns on the way so that no second copy is made."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel
from hydra_passage.sparse.codebook import Codebook, trimmed
from hydra_passage.sparse.halo import pieces
from hydra_passage.sparse.rows import Rows, check_local_size


class Parcel(NamedTuple):
    """The entries of some rows of another rank, one row after another. The columns are the sender's local rows."""

    columns: np.ndarray
    codes: np.ndarray
    values: np.ndarray


@bare_kernel
def _count(indptr: np.ndarray, columns: np.ndarray, leave: np.ndarray, new_row: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(leave)):
        if leave[row]:
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                to = new_row[uint32(columns[k])]
                if to >= 0:
                    counts[uint32(to)] += 1


@bare_kernel
def _scatter(
    matrix: tuple[np.ndarray, ...], masks: tuple[np.ndarray, ...], new_row: np.ndarray, out: tuple[np.ndarray, ...]
) -> None:
    indptr, columns, codes = matrix
    keep, leave = masks
    cursor, out_columns, out_codes = out
    new_column = 0
    for row in range(len(keep)):
        if leave[row]:
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                to = new_row[uint32(columns[k])]
                if to >= 0:
                    at = uint64(cursor[uint32(to)])
                    cursor[uint32(to)] += 1
                    out_columns[at], out_codes[at] = new_column, codes[k]
        new_column += keep[row]


@bare_kernel
def _append(
    rows: np.ndarray, lengths: np.ndarray, parcel: Parcel, new: tuple[np.ndarray, ...], out: tuple[np.ndarray, ...]
) -> None:
    column_of, code_of = new
    cursor, out_columns, out_codes = out
    entry = 0
    for k, row in enumerate(rows):
        for _ in range(lengths[k]):
            out_columns[cursor[row]] = column_of[parcel.columns[entry]]
            out_codes[cursor[row]] = code_of[parcel.codes[entry]]
            cursor[row] += 1
            entry += 1


def _local_transpose(
    matrix: Rows, keep: np.ndarray, leave: np.ndarray, enter: np.ndarray, count: int
) -> tuple[tuple[np.ndarray, ...], dict[int, tuple[np.ndarray, np.ndarray]], dict[int, slice]]:
    """Transposes this rank's entries: first the `count` rows that stay here, and behind them a row for each ghost.

    Returns the row pointers, columns and codes; the rows that each neighbour adds to, with the lengths for which
    they have room; and the entries that belong to each neighbour.
    """
    team, halo, n = matrix.team, matrix.halo, matrix.count
    new_row = halo.extend(np.where(enter, np.cumsum(keep, dtype=np.int32) - 1, -1))
    wanted = new_row[n:] >= 0
    theirs = new_row[n:][wanted]
    new_row[n:][wanted] = np.arange(count, count + len(theirs), dtype=np.int32)
    sizes = [np.count_nonzero(part) for part in pieces(wanted, halo.receive_bounds).values()]
    spans = dict(zip(halo.owners, pairwise(np.cumsum([0, *sizes])), strict=True))
    # Counting two places up and filling one place up leaves the row pointers in indptr[:-1], with no other array.
    indptr = np.zeros(count + len(theirs) + 2, np.int64)
    _count(matrix.indptr, matrix.columns, leave, new_row, indptr[2:])
    going = {r: (theirs[a:b], indptr[count + 2 :][a:b].astype(np.int32)) for r, (a, b) in spans.items()}
    coming = team.exchange(going, halo.readers)
    del going, theirs, wanted
    for rows, lengths in coming.values():
        indptr[2:][rows] += lengths
    np.cumsum(indptr, out=indptr)
    entries = {rank: slice(indptr[count + 1 + a], indptr[count + 1 + b]) for rank, (a, b) in spans.items()}
    team.require_memory(indptr[-1] * (4 + matrix.codes.itemsize), "the transposed matrix")
    out = indptr[1:], np.empty(indptr[-1], np.int32), np.empty(indptr[-1], matrix.codes.dtype)
    _scatter((matrix.indptr, matrix.columns, matrix.codes), (keep, leave), new_row, out)
    return (indptr, *out[1:]), coming, entries


def _shorten(array: np.ndarray, length: int) -> None:
    """Frees the end of an array, of which no view may be in use. The allocator does not copy the rest."""
    array.resize(length, refcheck=False)


def transposed(
    matrix: Rows, keep: np.ndarray | None = None, leave: np.ndarray | None = None, enter: np.ndarray | None = None
) -> Rows:
    """The transpose, on the states that the mask `keep` selects, in their order and on their ranks.

    Entry (i, j) of `matrix` survives if leave[i] and enter[j]. Each mask defaults to all states.
    """
    team, keep = matrix.team, np.ones(matrix.count, bool) if keep is None else np.ascontiguousarray(keep)
    leave, enter = (keep if mask is None else keep & mask for mask in (leave, enter))
    count = int(np.count_nonzero(keep))
    offsets = team.offsets(count)
    (indptr, columns, codes), coming, entries = _local_transpose(matrix, keep, leave, enter, count)
    _shorten(indptr, count + 1)

    def parcel(part: slice) -> Parcel:
        values, coded = trimmed(matrix.values, codes[part])
        return Parcel(columns[part], coded, values)

    parcels = team.exchange({rank: parcel(part) for rank, part in entries.items()}, matrix.halo.readers)
    kept = min((part.start for part in entries.values()), default=len(columns))
    _shorten(columns, kept)
    _shorten(codes, kept)
    book, ghosts = Codebook(matrix.values), [np.empty(0, np.int64)]
    for rank in matrix.halo.readers:
        arrived = parcels.pop(rank)
        code_of = book.encode(arrived.values).astype(np.uint32)
        codes = codes.astype(np.promote_types(codes.dtype, book.dtype), copy=False)
        used = np.zeros(offsets[rank + 1] - offsets[rank], bool)
        used[arrived.columns] = True
        column_of = np.cumsum(used, dtype=np.int32)
        column_of += count + sum(map(len, ghosts)) - 1
        _append(*coming.pop(rank), arrived, (column_of, code_of), (indptr[1:], columns, codes))
        ghosts.append(offsets[rank] + np.flatnonzero(used))
    with team.together():
        check_local_size(count + sum(map(len, ghosts)))
    return Rows(team, offsets, indptr, columns, codes, book.values, np.concatenate(ghosts))
