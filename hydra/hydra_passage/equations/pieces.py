"""A chain whose rates are constant for a while, and the vectors that uniformization carries through that time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.errors import TooLarge
from hydra_passage.core.jit import reducing_kernel
from hydra_passage.core.parallel import Team
from hydra_passage.core.spelling import option
from hydra_passage.engines import NEGLIGIBLE, Engine
from hydra_passage.sparse.rows import Rows, even_offsets, from_block

UNIT = 2.0**-53
# Up to this many states, the native engine's overhead would outweigh a hop, so all vectors hop in one kernel.
_FEW_STATES = 30_000
_FIRST_HOPS, _MOST_HOPS_A_CALL, _MOST_WORK_A_CALL = 128, 1 << 13, 2e8
# Vectors that have not settled after the trial are refused, if the rest would take more products or memory than this.
_TRIAL_HOPS, _MOST_WORK, _MOST_SEEN = 50_000, 2e12, 1e8
_SECONDS_AN_ENTRY = 1e-9


class Carried(NamedTuple):
    """Vectors after some time, one a row, with a bound on the 1-norm of the error that this has added to each.

    series[n, j] has the sum of vector j after n hops, and then its product with each watched vector. After the last
    hop it stays at `beyond`. totals[j] has the integrals of the same figures over the time.
    """

    vectors: np.ndarray
    errors: np.ndarray
    series: np.ndarray
    beyond: np.ndarray
    totals: np.ndarray


def hops_for(mean: float) -> int:
    """A count that a Poisson variable reaches with a probability below 1e-17."""
    return int(mean + 8.5 * math.sqrt(mean) + min(27, 13 + 14 * mean)) if mean else 1


class _Poisson:
    """The probabilities of a Poisson variable where they matter, built outwards from the mode."""

    def __init__(self, mean: float) -> None:
        self.mean, self.first, self.end = mean, max(int(mean - 9 * math.sqrt(mean)) - 1, 0), hops_for(mean)

    @cached_property
    def _window(self) -> np.ndarray:
        mode = int(self.mean)
        above = np.cumprod(self.mean / np.arange(mode + 1, self.end))
        below = np.cumprod(np.arange(mode, self.first, -1) / self.mean)[::-1]
        weights = np.concatenate([below, [1.0], above])
        return weights / weights.sum()

    def between(self, first: int, end: int) -> np.ndarray:
        """The probability of each count from `first` and below `end`."""
        weights, low, high = np.zeros(end - first), max(first, self.first), min(end, self.end)
        if low < high:
            weights[low - first : high - first] = self._window[low - self.first : high - self.first]
        return weights

    def at_least(self, count: int) -> float:
        return 1.0 if count <= self.first else float(self._window[count - self.first :].sum())


@reducing_kernel
def _hop_block(matrix: tuple, watched: np.ndarray, pair: tuple, weights: np.ndarray, out: tuple) -> None:
    """Takes a hop for each row of `weights`. The vectors are columns, and the two arrays of `pair` take turns."""
    indptr, columns, shares, stays = matrix
    (x, y), (sums, seen) = pair, out
    width = uint64(x.shape[1])
    for hop in range(len(weights)):
        for row in range(len(stays)):
            for j in range(width):
                sums[row, j] += weights[hop, j] * x[row, j]
                seen[hop, 0, j] += x[row, j]
                y[row, j] = stays[row] * x[row, j] if abs(x[row, j]) > NEGLIGIBLE else 0.0
            for k in range(watched.shape[1]):
                if watched[row, k]:
                    for j in range(width):
                        seen[hop, k + 1, j] += watched[row, k] * x[row, j]
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                share, column = shares[k], uint32(columns[k])
                for j in range(width):
                    y[row, j] += share * x[column, j]
        x, y = y, x


@reducing_kernel
def _hop_one(matrix: tuple, watched: np.ndarray, pair: tuple, weights: np.ndarray, out: tuple) -> None:
    """The same for one vector, for which the loops over the columns would cost more than the products."""
    indptr, columns, shares, stays = matrix
    (x, y), (sums, seen) = pair, out
    for hop in range(len(weights)):
        weight, mass = weights[hop, 0], 0.0
        for row in range(len(stays)):
            total = stays[row] * x[row, 0]
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                total += shares[k] * x[uint32(columns[k]), 0]
            y[row, 0] = total if abs(total) > NEGLIGIBLE else 0.0
            sums[row, 0] += weight * x[row, 0]
            mass += x[row, 0]
        seen[hop, 0, 0] = mass
        for k in range(watched.shape[1]):
            total = 0.0
            for row in range(len(stays)):
                total += watched[row, k] * x[row, 0]
            seen[hop, k + 1, 0] = total
        x, y = y, x


class _Block:
    """Vectors that hop together on one rank. `sums` adds up each of them with its weight at each hop."""

    def __init__(self, piece: Piece, vectors: np.ndarray, watched: Sequence[np.ndarray]) -> None:
        self._matrix, self._watched = piece.arrays, np.zeros((vectors.shape[1], len(watched)))
        self._watched.T[:] = np.reshape(watched, self._watched.T.shape)
        self._pair = np.array(vectors.T, order="C"), np.empty(vectors.T.shape)
        self.sums = np.zeros(vectors.T.shape).T

    def advance(self, weights: np.ndarray) -> np.ndarray:
        seen = np.zeros((len(weights), 1 + self._watched.shape[1], len(self.sums)))
        hop = _hop_one if len(self.sums) == 1 else _hop_block
        hop(self._matrix, self._watched, self._pair, weights, (self.sums.T, seen))
        self._pair = self._pair[::-1] if len(weights) & 1 else self._pair
        return seen.transpose(0, 2, 1)

    def last_two(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pair[1].T, self._pair[0].T


class _Stepped:
    """One vector that an engine multiplies."""

    def __init__(self, piece: Piece, vectors: np.ndarray, watched: Sequence[np.ndarray]) -> None:
        self._stepper = piece.engine.stepper(piece.inflow, piece.exit_rates, piece.rate, vectors[0], watched)
        self.sums, self._before = np.zeros(vectors.shape), vectors[0]

    def advance(self, weights: np.ndarray) -> np.ndarray:
        idle = int(np.append(weights[:-1, 0], 1.0).nonzero()[0][0])
        seen = [self._stepper.advance(idle)] if idle else []
        for weight in weights[idle:, 0]:
            self._before = self._stepper.vector()
            self.sums[0] += weight * self._before
            seen.append(self._stepper.advance(1))
        return np.concatenate(seen)[:, None]

    def last_two(self) -> tuple[np.ndarray, np.ndarray]:
        return self._before[None], self._stepper.vector()[None]


@dataclass(eq=False)
class Piece:
    """x' = inflow @ x - exit_rates * x, in which no mass is gained. Every method is collective.

    `hops` counts the products so far, one for each vector.
    """

    inflow: Rows
    exit_rates: np.ndarray
    engine: Engine
    hops: int = 0

    def __post_init__(self) -> None:
        # With some chance of staying in every state, the hops settle wherever the chain does.
        self.rate = 1.02 * float(self.team.max(self.exit_rates.max(initial=0)))
        self.work = self.inflow.entries() + self.inflow.size
        # A row's rounding is in proportion to its length, and so is that of the exit rate, which is a sum as well.
        self._rounding = UNIT * (2 * int(self.team.max(np.diff(self.inflow.indptr).max(initial=0))) + 4)

    @property
    def team(self) -> Team:
        return self.inflow.team

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        inflow = self.inflow
        shares = inflow.values[inflow.codes] / self.rate
        return inflow.indptr, inflow.columns, shares, (self.rate - self.exit_rates) / self.rate

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        return self.team.sum(np.abs(vectors).sum(axis=-1))

    def carry(
        self, vectors: np.ndarray, times: float | np.ndarray, watched: Sequence[np.ndarray] = (), until: float = 0.0
    ) -> Carried:
        """Each vector, of either sign, after its own time. The series serves those times, and any up to `until`."""
        times = np.broadcast_to(times, len(vectors))
        if not (self.rate and len(vectors)):
            figures = [vectors.sum(axis=1), *(vectors @ vector for vector in watched)]
            seen = self.team.sum(np.column_stack(figures))
            return Carried(vectors, np.zeros(len(vectors)), seen[None][:0], seen, seen * times[:, None])
        length = hops_for(self.rate * max(until, times.max()))
        if self.engine.name != "native" or self.inflow.size > _FEW_STATES:
            ones = [(vectors[j : j + 1], times[j : j + 1]) for j in range(len(vectors))]
            return _joined([self._carried(_Stepped(self, one, watched), one, time, length) for one, time in ones])
        if self.team.size == 1:
            return self._carried(_Block(self, vectors, watched), vectors, times, length)
        return self._shared_out(vectors, times, watched, max(until, times.max()))

    @cached_property
    def _whole(self) -> Piece:
        return Piece(from_block(Team(), self.inflow.whole()), self.inflow.whole_vector(self.exit_rates), self.engine)

    def _shared_out(
        self, vectors: np.ndarray, times: np.ndarray, watched: Sequence[np.ndarray], until: float
    ) -> Carried:
        """Each rank takes some of the vectors through the whole of a small chain, and so no hop needs a message."""
        team, whole, count = self.team, self._whole, len(vectors)
        both, hops = np.hstack(team.allgather(np.vstack([vectors, *watched]))), whole.hops
        own = slice(*even_offsets(team, count)[team.rank : team.rank + 2])
        with team.together():
            part = whole.carry(both[own], times[own], list(both[count:]), until)
        parts, counts = zip(*team.allgather((part, whole.hops - hops)), strict=True)
        self.hops += sum(counts)
        found = _joined(parts)
        return found._replace(vectors=self.inflow.own_part(found.vectors.T).T)

    def _carried(self, hopper: _Block | _Stepped, vectors: np.ndarray, times: np.ndarray, length: int) -> Carried:
        distinct, which = np.unique(self.rate * times, return_inverse=True)
        laws, means = [_Poisson(mean) for mean in distinct.tolist()], distinct[which]
        first = norms = self.norms(vectors)
        errors, totals, parts, done, settled = 20 * UNIT * first, np.zeros(()), [], 0, False
        most = int(np.clip(_MOST_WORK_A_CALL / (self.work * len(vectors)), _FIRST_HOPS, _MOST_HOPS_A_CALL))
        while done < length and not settled:
            end = min(done + min(max(done, _FIRST_HOPS), most), length)
            weights = np.ascontiguousarray(np.array([law.between(done, end) for law in laws]).T[:, which])
            parts.append(self.team.sum(np.ascontiguousarray(hopper.advance(weights))))
            later = np.array([law.at_least(end) for law in laws])[which]
            # Hop n holds for the mean time P(N > n) / rate.
            holds = later + np.cumsum(np.vstack([np.zeros(len(later)), weights[:0:-1]]), axis=0)[::-1]
            totals = totals + np.einsum("nj,njk->jk", holds, parts[-1]) / self.rate
            errors = errors + self._rounding * norms * holds.sum(axis=0)
            (before, now), done = hopper.last_two(), end
            if done < length:
                norms, change = self.norms(now), self.norms(now - before)
                is_gone = norms <= 1e-3 * UNIT * first
                settled = bool(np.all(is_gone | (change <= 2 * UNIT * norms)))
                if not settled and done >= _TRIAL_HOPS:
                    self._require_affordable(length, parts[-1][0].size, len(vectors))
        self.hops += done * len(vectors)
        series = np.concatenate(parts)
        if not settled:
            return Carried(hopper.sums, errors, series, np.zeros(series.shape[1:]), totals)
        # No later hop changes a vector by more than this one has.
        left = np.array([_hops_after(law, done) for law in laws])[which]
        errors += np.where(is_gone, norms, (change + 2 * UNIT * norms) * np.minimum(left + 1, means))
        beyond = series[-1] * ~is_gone[:, None]
        sums = hopper.sums + (later * ~is_gone)[:, None] * now
        return Carried(sums, errors, series, beyond, totals + beyond * left[:, None] / self.rate)

    def _require_affordable(self, hops: int, seen: int, vectors: int) -> None:
        if (work := hops * vectors * (self.work + 20.0)) > _MOST_WORK or hops * seen > _MOST_SEEN:
            cost = f"{hops:.1e} hops, about {work * _SECONDS_AN_ENTRY:,.0f} s and {hops * seen * 8e-9:.1f} GB"
            cause = f"the chain is too stiff for this schedule: one pass through one row would take {cost}"
            raise self.team.failing(
                TooLarge(f"{cause}; slow its fastest rates, or use {option('method', 'simulation')}")
            )


def _joined(parts: Sequence[Carried]) -> Carried:
    longest = max(len(part.series) for part in parts)
    series = [np.concatenate([p.series, np.repeat(p.beyond[None], longest - len(p.series), 0)]) for p in parts]
    vectors, errors, beyond, totals = (np.concatenate([part[k] for part in parts]) for k in (0, 1, 3, 4))
    return Carried(vectors, errors, np.concatenate(series, axis=1), beyond, totals)


def _hops_after(law: _Poisson, count: int) -> float:
    """The mean excess of the variable over a count."""
    if count <= law.first:
        return law.mean - count
    return float(law.between(count, max(law.end, count)) @ np.arange(max(law.end - count, 0)))
