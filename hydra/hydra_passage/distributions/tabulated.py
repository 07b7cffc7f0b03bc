"""Distributions that are given by a table: of measured times, or of quantiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.distributions.distribution import Distribution, Parameter
from hydra_passage.distributions.families import Deterministic, Uniform

_BLOCK, _REMEMBERED = 1 << 16, 64


class Pieces(Distribution):
    """A mixture of uniform times from `low` to `high`, which follow one another. A piece of no width is an atom."""

    def __init__(self, low: np.ndarray, high: np.ndarray, weights: np.ndarray) -> None:
        self.low, self.high, self.weights = low, high, weights / weights.sum()
        self._known: dict[bytes, np.ndarray] = {}

    @cached_property
    def _content(self) -> bytes:
        return np.concatenate([self.low, self.high, self.weights]).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.low)} pieces with the mean {self.mean():.17g}>"

    @cached_property
    def _parts(self) -> Distribution:
        """All the pieces, as one law with vectors as its parameters."""
        return Uniform(self.low, self.high) if (self.low < self.high).any() else Deterministic(self.low)

    def _mixed(self, function: Callable[[np.ndarray], np.ndarray], s: np.ndarray) -> np.ndarray:
        blocks = np.array_split(np.ravel(s), s.size * len(self.low) // _BLOCK + 1)
        return np.concatenate([(function(block[:, None]) * self.weights).sum(1) for block in blocks]).reshape(s.shape)

    def transform(self, s: np.ndarray) -> np.ndarray:
        # An inversion asks for the same points again with each envelope.
        key = np.asarray(s, complex).tobytes()
        if (values := self._known.get(key)) is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            values = self._known[key] = self._mixed(self._parts.transform, np.asarray(s, complex))
        return values.reshape(s.shape).copy()

    def complement(self, s: np.ndarray) -> np.ndarray:
        values = 1 - self.transform(s)
        near = abs(values) < 0.1
        values[near] = self._mixed(self._parts.complement, s[near])
        return values

    def moment_series(self, order: int) -> np.ndarray:
        return (self._parts.moment_series(order) * self.weights).sum(axis=1)

    def mean(self) -> float:
        return float(((self.low + self.high) * self.weights).sum() / 2)

    def onset(self) -> np.ndarray:
        return self._parts.onset() @ self.weights

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        """Each piece has the envelope of a uniform time, whose atoms are at its two ends."""
        if (self.low == self.high).all():
            return 0.0, self
        kept = self.weights * np.exp(Uniform(self.low, self.high).envelope(frequency)[0])
        ends, which = np.unique(np.append(self.low, self.high), return_inverse=True)
        return np.log(min(kept.sum(), 1.0)), Pieces(ends, ends, np.bincount(which, np.append(kept, kept)))

    def durations(self) -> np.ndarray:
        return np.array([self.high[-1], 0.0, 0.0])

    @cached_property
    def _columns(self) -> np.ndarray:
        """Each piece's ends, its chance, and that of it or a later one. A column of zeros follows."""
        return np.pad([self.low, self.high, self.weights, np.cumsum(self.weights[::-1])[::-1]], ((0, 0), (0, 1)))

    def sf(self, t: np.ndarray) -> np.ndarray:
        low, high, weight, later = self._columns[:, np.searchsorted(self.high, t, side="right")]
        return later - weight * np.divide(t - low, high - low, out=0.0 * t, where=(low < t) & (t < high))

    def density(self, t: np.ndarray) -> np.ndarray:
        """It leaves out the atoms."""
        low, high, weight, _ = self._columns[:, np.searchsorted(self.high, t, side="right")]
        return np.divide(weight, high - low, out=0.0 * t, where=(low <= t) & (t < high))

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        piece = np.repeat(np.arange(len(self.low)), random.multinomial(count, self.weights))
        return random.permutation(self.low[piece] + (self.high - self.low)[piece] * random.random(count))

    def fixed_delays(self) -> list[Parameter]:
        return [np.where(self.low == self.high, self.low, np.nan)]

    def components(self) -> list[tuple[float, Distribution]]:
        fixed = self.low == self.high
        atoms = zip(self.weights[fixed].tolist(), map(Deterministic, self.low[fixed].tolist()), strict=True)
        if fixed.all():
            return [*atoms]
        return [*atoms, (self.weights[~fixed].sum(), Pieces(self.low[~fixed], self.high[~fixed], self.weights[~fixed]))]


class Empirical(Pieces):
    """One of the measured `values`, each with the same chance."""

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.sort(np.asarray(values, float))
        distinct, counts = np.unique(self.values, return_counts=True)
        super().__init__(distinct, distinct, counts)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.values[random.integers(len(self.values), size=count)]


def interpolated(times: ArrayLike, probabilities: ArrayLike) -> Pieces:
    """The law whose CDF goes straight from each of these points to the next. The probabilities run from 0 to 1."""
    edges, weights = np.asarray(times, float), np.diff(np.asarray(probabilities, float))
    return Pieces(edges[:-1][weights > 0], edges[1:][weights > 0], weights[weights > 0])
