"""Hops from the vectors of a recurrence with momentum.

With up = 1 / (1 + b) and down = b / (1 + b), the recurrence reads P v(k) = up v(k+1) + down v(k-1). So P^n v(0) is the
mean of v(K), where K is the place after n steps of a random walk from 0. No weight is negative.

If the computed vectors miss that equation by f(k), then since P lengthens no vector in the 1-norm, hop n is off by at
most the expected sum of |f(K)| over the steps so far. At the last vector the walk ends, and f is that whole vector.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hydra_passage.core.jit import bare_kernel, inline_kernel, reducing_kernel

# The walk's weights are dropped below this. Each step drops two at the most, on average.
DROPPED = 1e-24
# The points of the transform that bound the time in which the walk first comes to its end.
_POINTS = 2.0 ** np.arange(-32, 30, 0.25)


class Walk(NamedTuple):
    """Step n is at a place k of n's parity. The arrays have that parity as their first index, and k // 2 + 1 last."""

    up: np.ndarray
    down: np.ndarray

    @classmethod
    def of(cls, momenta: np.ndarray) -> Walk:
        goes_on = np.arange(len(momenta)) < len(momenta) - 1
        return cls(by_parity(goes_on / (1 + momenta)), by_parity(goes_on * momenta / (1 + momenta)))


def by_parity(values: np.ndarray) -> np.ndarray:
    """Values whose last index is the place, in the layout of a `Walk`."""
    laid = np.zeros((2, *values.shape[:-1], values.shape[-1] // 2 + 4))
    for parity in range(2):
        part = values[..., parity::2]
        laid[parity, ..., 1 : 1 + part.shape[-1]] = part
    return laid


@inline_kernel
def _step(walk: Walk, weights: np.ndarray, parity: int, low: int, high: int) -> tuple[int, int]:
    """Moves the weights at low:high one step on, and returns their new range."""
    old, new = weights[parity], weights[1 - parity]
    old[low - 1] = old[high] = 0.0
    up, down, was = walk.up[parity, low - 1 : high + 1], walk.down[parity, low - 1 : high + 1], old[low - 1 : high + 1]
    low, high = low - 1 + parity, high + parity
    now = new[low:high]
    for j in range(len(now)):
        now[j] = up[j] * was[j] + down[j + 1] * was[j + 1]
    while low < high and new[low] < DROPPED:
        low += 1
    while low < high and new[high - 1] < DROPPED:
        high -= 1
    return low, high


@reducing_kernel
def _means(walk: Walk, columns: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    low, high, weights[0, 1] = 1, 2, 1.0
    for n in range(len(out)):
        if low >= high:
            return
        here = weights[n & 1, low:high]
        for column in range(out.shape[1]):
            values, total = columns[n & 1, column, low:high], 0.0
            for j in range(len(here)):
                total += here[j] * values[j]
            out[n, column] = total
        low, high = _step(walk, weights, n & 1, low, high)


def hop_terms(momenta: np.ndarray, rows: np.ndarray, hops: int) -> np.ndarray:
    """Row n is the mean of rows[K] after n steps. A walk that has ended counts for 0."""
    walk, used = Walk.of(momenta), rows.any(axis=0)
    out, terms = np.zeros((hops, np.count_nonzero(used))), np.zeros((hops, rows.shape[1]))
    _means(walk, by_parity(rows.T[used]), np.zeros_like(walk.up), out)
    terms[:, used] = out
    return terms


@bare_kernel
def _mixed(walk: Walk, chances: np.ndarray, first: int, weights: np.ndarray, out: np.ndarray) -> None:
    low, high, weights[0, 1] = 1, 2, 1.0
    for n in range(first + len(chances)):
        if low >= high:
            return
        if n >= first:
            for j in range(low, high):
                out[2 * (j - 1) + (n & 1)] += chances[n - first] * weights[n & 1, j]
        low, high = _step(walk, weights, n & 1, low, high)


def places(momenta: np.ndarray, chances: np.ndarray, first: int) -> np.ndarray:
    """The walk's distribution after a number of steps that is first + i with chances[i]."""
    walk, out = Walk.of(momenta), np.zeros(len(momenta))
    _mixed(walk, chances, first, np.zeros_like(walk.up), out)
    return out


@bare_kernel
def _climb(momenta: np.ndarray, points: np.ndarray, short: np.ndarray, logs: np.ndarray) -> None:
    for b in momenta:
        for i in range(len(points)):
            excess = (1 + b) * points[i] + b * short[i]
            short[i] = excess / (1 + excess)
            logs[i] += math.log1p(excess)


class Climb:
    """The time that the walk takes to a place, with a step at each event of a Poisson process of rate 1."""

    def __init__(self) -> None:
        # At each point: 1 less the transform of the last step up, and minus the logarithm of that of them all.
        self._short, self._logs = np.zeros((2, len(_POINTS)))

    def add(self, momenta: np.ndarray) -> None:
        _climb(np.ascontiguousarray(momenta), _POINTS, self._short, self._logs)

    def least_time(self, chance: float) -> float:
        """It takes less than this with no more than that chance, by Chernoff's bound."""
        return max(float(((self._logs + math.log(chance)) / _POINTS).max()), 0.0)
