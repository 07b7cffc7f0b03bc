"""Smaller chains, made by merging the states that strong flows join.

Each state points to a busier neighbour, along its strongest flow to or from one. The trees that result are cut into
pieces. A piece has one peak, so it never reaches across a valley of the distribution, and it lies on one rank.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel, kernel
from hydra_passage.core.parallel import Team
from hydra_passage.sparse.rows import Rows, from_global

# Probabilities are kept above this, so that every state has flows.
LEAST = 1e-290
# A flow is strong if it is at least this share of its state's greatest.
_STRONG = 0.25
# Every rank holds the whole of a chain with up to this many entries.
_GATHERED_ENTRIES = 50_000
_MOST_POOLED_ENTRIES = 30_000_000
# Merging has stalled if it leaves more than this share of the states.
_STALLED = 0.8


class Restart(NamedTuple):
    """A chain that is left at the rates `leak`, and then begins again in the distribution `start`."""

    start: np.ndarray
    leak: np.ndarray


@dataclass(frozen=True)
class Level:
    """A chain. Row i of `rates` has the rates into state i, or those out of it if the level is `forward`.

    The exit rates include the leak. Only every `stride`-th rank has rows. The chain also jumps to state i from
    anywhere at the tiny rate trickle[i], which is no part of the exit rates.
    """

    rates: Rows
    exit_rates: np.ndarray
    restart: Restart | None = None
    forward: bool = False
    stride: int = 1
    trickle: np.ndarray | None = None

    def lesser_side(self, parts: np.ndarray, total: float) -> np.ndarray:
        """Each state's part of a total, or the rest if that is far less. A set is left as often as its complement."""
        most = parts > 0.6 * total
        return np.where(most, self.rates.team.sum(parts[~most].sum()), parts)

    def is_coarser_than(self, fine: Level) -> bool:
        """Whether merging gains anything: fewer states, or the same ones on fewer ranks."""
        pooled = self.stride > fine.stride or self.rates.team is not fine.rates.team
        return pooled or self.rates.size < max(0.95 * fine.rates.size, min(fine.rates.size, 100))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.rates.indptr, self.rates.columns, self.rates.codes, self.rates.values


@kernel
def _parents(matrix: tuple[np.ndarray, ...], forward: bool, x: np.ndarray, exit_rates: np.ndarray) -> np.ndarray:
    """Each state's busier neighbour on this rank, or -1 if no strong flow joins it to one."""
    indptr, columns, codes, values = matrix
    n = len(exit_rates)
    parent, busy, upward, greatest = np.full(n, -1, np.int32), x[:n] * exit_rates, np.zeros(n), np.zeros(n)
    for i in range(uint64(n)):
        most = greatest[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + uint64(1)])):
            j = uint64(uint32(columns[k]))
            flow = values[codes[k]] * x[i if forward else j]
            most = max(most, flow)
            if j < n:
                greatest[j] = max(greatest[j], flow)
                low, high = (i, j) if (busy[i] < busy[j]) | ((busy[i] == busy[j]) & (i > j)) else (j, i)
                if flow > upward[low]:
                    upward[low], parent[low] = flow, high
        greatest[i] = most
    for i in range(n):
        if upward[i] < _STRONG * greatest[i]:
            parent[i] = -1
    return parent


@kernel
def _pieces(parent: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Cuts trees, from the leaves up, wherever `size` states hang together. Returns the pieces, and their number."""
    n = len(parent)
    waiting, below, order = np.zeros(n, np.int32), np.ones(n, np.int32), np.empty(n, np.int32)
    for above in parent:
        if above >= 0:
            waiting[above] += 1
    done = 0
    for leaf in range(n):
        i = leaf
        while i >= 0 and waiting[i] == 0:
            waiting[i], order[done], above = -1, i, parent[i]
            done += 1
            if above >= 0:
                waiting[above] -= 1
                if below[i] < size:
                    below[above] += below[i]
                else:
                    parent[i] = -1
            i = above
    piece, count = below, 0
    for i in range(n):
        if parent[i] < 0:
            piece[i] = count
            count += 1
    for i in order[::-1]:
        if parent[i] >= 0:
            piece[i] = piece[parent[i]]
    return piece, count


@kernel
def _by_piece(piece: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Piece p has the states order[bounds[p] : bounds[p + 1]]."""
    bounds, order = np.zeros(count + 2, np.int64), np.empty(len(piece), np.int32)
    for p in piece:
        bounds[p + 2] += 1
    bounds = np.cumsum(bounds)
    for i, p in enumerate(piece):
        order[bounds[p + 1]] = i
        bounds[p + 1] += 1
    return bounds[:-1], order


@kernel
def _sums(piece: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros(count)
    for i in range(len(piece)):
        sums[uint32(piece[i])] += x[i]
    return sums


@bare_kernel
def _merge(matrix: tuple[np.ndarray, ...], forward: bool, share: np.ndarray, pieces: tuple, out: tuple) -> None:
    """The rates between pieces. If `slots` has room, it gets 1 + the entry that each entry adds to, or 0 for none."""
    indptr, columns, codes, values = matrix
    piece, bounds, order, slot_of = pieces
    new_indptr, new_columns, new_values, slots = out
    end = 1
    for p in range(len(bounds) - 1):
        first, slot_of[p] = end, 0
        for i in order[bounds[p] : bounds[p + 1]]:
            for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
                j = uint32(columns[k])
                other = uint32(piece[j])
                if other != p and slot_of[other] < first:
                    slot_of[other], new_columns[end], new_values[end] = end, other, 0.0
                    end += 1
                slot = uint64(slot_of[other])
                new_values[slot] += values[codes[k]] * share[uint32(i) if forward else j]
                if len(slots):
                    slots[k] = slot
        new_indptr[p + 1] = end - 1


@bare_kernel
def _merge_again(matrix: tuple[np.ndarray, ...], share: np.ndarray, slots: np.ndarray, new_values: np.ndarray) -> None:
    _, columns, codes, values = matrix
    for k in range(len(slots)):
        if slots[k]:
            new_values[slots[k]] += values[codes[k]] * share[uint32(columns[k])]


class Merger:
    """The pieces of a level under the distribution x, each of about `size` states, and the chain between them.

    `coarse` is that chain, and `mass` is x summed over its states. Only a `reusable` merger, of a level that is not
    forward, can work them out `again`.
    """

    def __init__(self, fine: Level, x: np.ndarray, size: int, reusable: bool = False) -> None:
        rates, team = fine.rates, fine.rates.team
        parents = _parents(fine.arrays, fine.forward, rates.halo.extend(x), fine.exit_rates)
        self._piece, self._count = piece, count = _pieces(parents, size)
        del parents
        offsets = team.offsets(count)
        ghosts, ghost_of = np.unique(rates.halo.pull(piece + offsets[team.rank]), return_inverse=True)
        extended = np.concatenate([piece, (count + ghost_of).astype(np.int32)])
        pieces = extended, *_by_piece(piece, count), np.zeros(count + len(ghosts), np.int64)
        room, mass = len(rates.columns), self._sums(x)
        share = x / mass.take(piece)
        indptr, columns, values = np.zeros(count + 1, np.int64), np.empty(room + 1, np.int32), np.zeros(room + 1)
        self._slots = np.empty(room if reusable else 0, np.uint32)
        _merge(fine.arrays, fine.forward, rates.halo.extend(share), pieces, (indptr, columns, values, self._slots))
        self._entries = entries = int(indptr[-1])
        columns, values = columns[1 : entries + 1], values[1 : entries + 1]
        between = Rows(team, offsets, indptr, columns, np.arange(entries, dtype=np.uint32), values, ghosts)
        self._move = _move_for(fine, between)
        self._rates = self._move.rows(between)
        self._trickle = None if fine.trickle is None else self.totals(fine.trickle)
        self._update(fine, share, mass, values)

    def again(self, fine: Level, x: np.ndarray) -> None:
        """Brings `coarse` and `mass` up to date with new rates and a new x."""
        mass, values = self._sums(x), np.zeros(self._entries + 1)
        share = x / mass.take(self._piece)
        _merge_again(fine.arrays, fine.rates.halo.extend(share), self._slots, values)
        self._update(fine, share, mass, values[1:])

    def totals(self, x: np.ndarray) -> np.ndarray:
        """The sum of x over each piece, as a vector of the coarse level."""
        return self._move.forward(self._sums(x))

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """Each state's element of a vector of the coarse level."""
        return self._move.back(coarse).take(self._piece)

    def _sums(self, x: np.ndarray) -> np.ndarray:
        return _sums(self._piece, x, self._count)

    def _update(self, fine: Level, share: np.ndarray, mass: np.ndarray, values: np.ndarray) -> None:
        # The values change in place, so that the rows keep their halo.
        rates, self.mass = self._rates, self._move.forward(mass)
        rates.values[:] = self._move.forward(values)
        exit_rates = rates.sums() if fine.forward else rates.left_times(np.ones(rates.count))
        restart = fine.restart and Restart(self.totals(fine.restart.start), self.totals(share * fine.restart.leak))
        exit_rates = exit_rates + restart.leak if restart else exit_rates
        self.coarse = Level(rates, exit_rates, restart, fine.forward, self._move.stride, self._trickle)


@dataclass(frozen=True)
class _Move:
    """Takes the rows of a coarse chain to every `stride`-th rank, or the whole of them to every rank.

    They keep their order. Unless the move `folds` or `gathers`, they stay where they are.
    """

    team: Team
    offsets: np.ndarray
    stride: int
    folds: bool = False
    gathers: bool = False

    def forward(self, local: np.ndarray) -> np.ndarray:
        team = self.team
        if self.folds:
            keeper = team.rank - team.rank % self.stride
            return np.concatenate(team.alltoall([local if r == keeper else local[:0] for r in range(team.size)]))
        return np.concatenate(team.allgather(local)) if self.gathers else local

    def back(self, moved: np.ndarray) -> np.ndarray:
        team, first = self.team, self.offsets[self.team.rank]
        if self.folds:
            return np.concatenate(team.alltoall(np.split(moved, np.maximum(self.offsets[1:-1] - first, 0))))
        return moved[first : self.offsets[team.rank + 1]] if self.gathers else moved

    def rows(self, rates: Rows) -> Rows:
        if not (self.folds or self.gathers):
            return rates
        lengths, columns = self.forward(np.diff(rates.indptr)), self.forward(rates.global_indices()[rates.columns])
        indptr, entries = np.concatenate([[0], np.cumsum(lengths)]), len(columns)
        team = Team() if self.gathers else self.team
        pattern = from_global(team, indptr, columns, np.zeros(entries, np.uint8), np.ones(1))
        return replace(pattern, codes=np.arange(entries, dtype=np.uint32), values=np.empty(entries))


def _move_for(fine: Level, between: Rows) -> _Move:
    """Small chains are gathered. Where the strong flows run between ranks, pairs of ranks pool their rows."""
    team, stay = between.team, _Move(between.team, between.offsets, fine.stride)
    if team.size == 1:
        return stay
    if between.entries() <= _GATHERED_ENTRIES:
        return replace(stay, gathers=True)
    stalled = between.size > _STALLED * fine.rates.size and fine.stride < team.size
    if stalled and 2 * team.max(len(between.columns)) <= _MOST_POOLED_ENTRIES:
        return replace(stay, stride=2 * fine.stride, folds=True)
    return stay
