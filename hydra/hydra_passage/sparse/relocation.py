"""Moving rows to the ranks that a partition gives them."""

from __future__ import annotations

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel
from hydra_passage.core.parallel import Team
from hydra_passage.sparse.codebook import Codebook, trimmed
from hydra_passage.sparse.halo import pieces
from hydra_passage.sparse.rows import Rows, from_global

# In units of a local entry: one in another rank's column is packed, sent, and multiplied apart.
_COST_OF_A_REMOTE_ENTRY = 2
# Moving the rows takes as long as about fifty products.
_LEAST_GAIN = 0.1


@bare_kernel
def _copy_rows(
    matrix: tuple[np.ndarray, ...], rows: np.ndarray, index: np.ndarray, out: tuple[np.ndarray, ...]
) -> None:
    indptr, columns, codes = matrix
    out_indices, out_codes = out
    at = uint64(0)
    for row in rows:
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            out_indices[at], out_codes[at] = index[uint32(columns[k])], codes[k]
            at += uint64(1)


@bare_kernel
def _add_work(indptr: np.ndarray, columns: np.ndarray, owner: np.ndarray, work: np.ndarray) -> None:
    """Adds the cost of each row in a product to work[0] where it is, and to work[1 + its owner]."""
    n = len(indptr) - 1
    for row in range(n):
        now = then = 0
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            now += columns[k] >= n
            then += owner[uint32(columns[k])] != owner[row]
        entries = indptr[row + 1] - indptr[row] + 1
        work[0] += entries + _COST_OF_A_REMOTE_ENTRY * now
        work[1 + owner[row]] += entries + _COST_OF_A_REMOTE_ENTRY * then


def worth_moving(matrix: Rows, owner: np.ndarray) -> bool:
    """Whether the busiest rank's share of a product falls enough to repay moving the rows."""
    team = matrix.team
    work = np.zeros(1 + team.size, np.int64)
    _add_work(matrix.indptr, matrix.columns, matrix.halo.extend(owner), work)
    return bool(team.sum(work[1:]).max() < (1 - _LEAST_GAIN) * team.max(work[0]))


class Relocation:
    """Sends local row i to rank owner[i]. On each rank the rows keep their order, which the kernel's speed rests on."""

    def __init__(self, team: Team, owner: np.ndarray) -> None:
        self._team, self.count_before = team, len(owner)
        self.moves_nothing = not team.any((owner != team.rank).any())
        if self.moves_nothing:
            return
        order = np.argsort(owner.astype(np.min_scalar_type(team.size)), kind="stable").astype(np.int32)
        # The rows that go to each rank, and how many come from each. Ranks with none are left out.
        self._going = pieces(order, np.append(0, np.cumsum(np.bincount(owner, minlength=team.size))))
        self._coming = team.exchange({rank: len(rows) for rank, rows in self._going.items()})

    def forward(self, vector: np.ndarray) -> np.ndarray:
        """A distributed vector, moved as the rows are."""
        if self.moves_nothing:
            return vector.copy()
        parts = self._team.exchange({rank: vector[rows] for rank, rows in self._going.items()}, self._coming)
        return np.concatenate([vector[:0], *parts.values()])

    def back(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `forward`."""
        if self.moves_nothing:
            return vector.copy()
        parts = dict(zip(self._coming, np.split(vector, np.cumsum([*self._coming.values()], dtype=int)), strict=False))
        arrived = self._team.exchange(parts, self._going)
        restored = np.empty(self.count_before, np.result_type(vector, *arrived.values()))
        for rank, rows in self._going.items():
            restored[rows] = arrived[rank]
        return restored

    def matrix(self, matrix: Rows) -> Rows:
        """The matrix with its rows moved, and its columns renumbered to match."""
        if self.moves_nothing:
            return matrix
        team = self._team
        first, last = team.offsets(sum(self._coming.values()))[team.rank : team.rank + 2]
        dtype = np.int32 if matrix.size < 2**31 else np.int64
        index = matrix.halo.extend(self.back(np.arange(first, last, dtype=dtype)))
        lengths = np.diff(matrix.indptr).astype(np.int32)
        indptr = np.concatenate([[0], np.cumsum(self.forward(lengths), dtype=np.int64)])
        # The entries that leave are copied once, and those that arrive twice.
        copies = max(len(matrix.columns), 2 * indptr[-1])
        team.require_memory(copies * (index.itemsize + matrix.codes.itemsize), "moving the rows to their ranks")

        def parcel(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            entries = int(lengths[rows].sum(dtype=np.int64))
            indices, codes = np.empty(entries, dtype), np.empty(entries, matrix.codes.dtype)
            _copy_rows((matrix.indptr, matrix.columns, matrix.codes), rows, index, (indices, codes))
            return indices, *trimmed(matrix.values, codes)

        parcels = team.exchange({rank: parcel(rows) for rank, rows in self._going.items()}, self._coming).values()
        book = Codebook()
        codes = np.concatenate([np.empty(0, np.uint16), *(book.encode(values)[codes] for _, values, codes in parcels)])
        indices = np.concatenate([index[:0], *(indices for indices, _, _ in parcels)])
        del parcels
        return from_global(team, indptr, indices, codes, book.values)
