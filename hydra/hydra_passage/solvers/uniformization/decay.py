"""The geometric tail of a passage's hops, and the moments that it bounds.

No entry of P is negative. So if a block of hops takes every element of x to between `low` and `high` times itself,
every later block does too (Collatz and Wielandt), and the terms to come lie between two geometric series.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hydra_passage.solvers.uniformization.series import HopSeries

# Smaller elements have lost digits to underflow, and hold no mass that any tolerance could see.
_TINY = 1e-280
# A smaller chain's hops cost no more than the terms of a tail would.
_LEAST_STATES = 2000
_FIRST_HOPS = 128
# The longest series that a geometric tail may give.
MOST_TERMS = 10_000_000
# As shares of a moment: how far apart its two series may be, and the most that the bound on rounding may be.
_MOST_APART, _MOST_ROUNDING = 1e-10, 1e-9


class Decay(NamedTuple):
    """The hops from `first` up to `last` multiplied the mass alive by `ratio`, and each element by `low` to `high`."""

    first: int
    last: int
    ratio: float
    low: float
    high: float

    @property
    def doubt_a_hop(self) -> float:
        """What each hop of the continued series adds to the relative error of its terms."""
        return math.log(self.high / self.low) / (self.last - self.first) if self.low > 0 else math.inf

    def hops_to_fall(self, factor: float, ratio: float) -> float:
        """The length of the series whose last block is below the measured one by this factor."""
        blocks = math.log(factor) / math.log(ratio) if 0 < ratio < 1 else 0 if ratio == 0 else math.inf
        return self.last + (max(blocks, 0) + 1) * (self.last - self.first)

    def continued(self, terms: np.ndarray, length: float, ratio: float) -> np.ndarray:
        """The terms, with the block repeated at this ratio up to at least that length."""
        block = terms[self.first : self.last]
        factors = ratio ** np.arange(1.0, math.ceil((length - self.last) / len(block)) + 1)
        return np.concatenate([terms[: self.last], np.multiply.outer(factors, block).reshape(-1, *terms.shape[1:])])

    def moment(self, alive: np.ndarray, rate: float, order: int, rounding_a_hop: float) -> float | None:
        """The raw moment of a passage that is sure to end, or None unless the two series agree closely on it.

        With a(n) alive after n hops, it is the sum of a(n) k (n + 1) ... (n + k - 1) / rate^k, for order k.
        """
        length, sums = self.hops_to_fall(1e-20 * 0.01**order, self.high), []
        if not length <= MOST_TERMS:
            return None
        for ratio in (self.low, self.high):
            terms = self.continued(alive, length, ratio) * (order / rate)
            for k in range(1, order):
                terms *= np.arange(k, len(terms) + k) / rate
            sums.append(float(terms.sum()))
        rounding = rounding_a_hop * float(terms @ np.arange(len(terms)))
        is_close = sums[1] - sums[0] <= _MOST_APART * sums[0] and rounding <= _MOST_ROUNDING * sums[0] < math.inf
        return sum(sums) / 2 if is_close else None


class DecayGauge:
    """Measures a series' decay over the states in the mask `live`, each time that it has grown by an eighth."""

    def __init__(self, series: HopSeries, live: np.ndarray | None) -> None:
        self._series, self._live = series, slice(None) if live is None else live
        self._hops, self._x = 0, np.empty(0)
        self.latest: Decay | None = None

    def look(self) -> None:
        """It is collective."""
        series, hops = self._series, len(self._series)
        if series.states < _LEAST_STATES or hops < max(_FIRST_HOPS, self._hops + self._hops // 8):
            return
        x, y, first = self._x, series.vector()[self._live], self._hops
        self._hops, self._x = hops, y
        if first:
            before, after = series.team.sum(np.array([x.sum(), y.sum()]))
            seen = (x > _TINY) | (y > _TINY)
            with np.errstate(all="ignore"):
                ratios = np.divide(y, x, out=x)
            ends = -ratios.min(where=seen, initial=np.inf), ratios.max(where=seen, initial=0)
            low, high = series.team.max(np.array(ends))
            self.latest = Decay(first, hops, after / before, -low, high) if after > 1e-200 else self.latest
