"""The empirical law of independent runs, within each of which successive samples are correlated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from hydra_passage.core.errors import InputError
from hydra_passage.simulation.estimate import Simulated

# The correlation in a tail is known once the tail holds as much as this many independent samples.
_ENOUGH = 100


def student(runs: int, confidence: float) -> float:
    return float(scipy.special.stdtrit(runs - 1, (1 + confidence) / 2)) if runs > 1 else math.inf


def ratio_interval(totals: np.ndarray, sizes: np.ndarray, confidence: float) -> tuple[float, float]:
    """The limits of sum(totals) / sum(sizes), from the spread between runs.

    They are Student's, widened on the side to which the runs are skewed, by Willink's transformation (2005).
    """
    runs, centre = len(totals), totals.sum() / sizes.sum()
    if runs < 3:
        return 0.0, math.inf
    residuals = (totals - centre * sizes) / sizes.mean()
    if not (spread := float(residuals.std(ddof=1))):
        return float(centre), float(centre)
    skew = np.sum((residuals / spread) ** 3) * math.sqrt(runs) / ((runs - 1) * (runs - 2)) / 6
    t = student(runs, confidence) * np.array([1.0, -1.0])
    bent = (np.cbrt(1 + 6 * skew * (t - skew)) - 1) / (2 * skew) if abs(skew) > 1e-9 else t
    error = spread / math.sqrt(runs)
    low, high = float(centre - error * max(t[0], bent[0])), float(centre - error * min(t[1], bent[1]))
    return max(low, 0.0) if totals.min() >= 0 else low, high


def share_interval(share: ArrayLike, effective: ArrayLike, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's limits for a share of so many `effective` samples, as Korn and Graubard (1998) use them."""
    hits, misses = np.multiply(share, effective), np.multiply(np.subtract(1, share), effective)
    low = scipy.special.betaincinv(np.maximum(hits, 1e-9), misses + 1, (1 - confidence) / 2)
    high = scipy.special.betaincinv(hits + 1, np.maximum(misses, 1e-9), (1 + confidence) / 2)
    return np.where(hits > 0, low, 0.0), np.where(misses > 0, high, 1.0)


class Replicated(Simulated):
    """`samples` holds one run after another. The intervals come from the differences between the runs.

    The variance of a share is that of independent samples times a design effect. A far tail has too few excursions to
    show its own, so it takes the greatest on the way to the median. Times within `resolution` count as equal.
    The arrays of the `runs` are taken over.
    """

    def __init__(self, runs: Sequence[np.ndarray], confidence: float, resolution: float = 0.0) -> None:
        runs = [run for run in runs if len(run)]
        super().__init__(np.concatenate(runs), confidence)
        self._runs, self._sizes = runs, np.array([len(run) for run in runs])
        for run in runs:
            run.sort()
        self._resolution = resolution
        # A variance from few runs is itself uncertain.
        self._doubt = (student(len(runs), confidence) / scipy.special.ndtri((1 + confidence) / 2)) ** 2
        shares, effects = self._measured(self._sorted[np.linspace(0, len(self._sorted) - 1, 21).astype(int)])
        worst = max(float(np.max(4 * shares * (1 - shares) * effects)), 1.0)
        self.error_bound = min(self.error_bound * math.sqrt(worst * self._doubt), 1.0)

    def _of_those_that_end(self) -> Replicated:
        runs = np.split(self.samples, self._sizes.cumsum()[:-1])
        return Replicated([run[np.isfinite(run)] for run in runs], self.confidence, self._resolution)

    def _count(self, t: ArrayLike) -> np.ndarray:
        return super()._count(np.add(t, self._resolution))

    def _measured(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the samples up to each time, and its design effect."""
        limits = np.minimum(t + self._resolution, np.finfo(float).max)
        return self.design_effects(np.array([np.searchsorted(run, limits, side="right") for run in self._runs]))

    def design_effects(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share and the design effect of each event, from its count in each run."""
        runs, total = len(self._sizes), len(self._sorted)
        shares = counts.sum(axis=0) / total
        variance = np.sum((counts - np.outer(self._sizes, shares)) ** 2, axis=0) * runs / max(runs - 1, 1)
        return shares, np.maximum(variance / np.maximum(total * shares * (1 - shares), 1e-300), 1.0)

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising shares, which double in each tail, and the design effect to use at each."""
        total = len(self._sorted)
        tails, sides = 0.5 ** np.arange(1, total.bit_length() + 1), []
        for levels in (tails, 1 - tails):
            effects = self._measured(self._sorted[np.minimum(levels * total, total - 1).astype(int)])[1]
            for k in range(1, len(tails)):
                effects[k] = max(effects[k], effects[k - 1] * (total * tails[k] < _ENOUGH * effects[k - 1]))
            sides.append(effects)
        return np.concatenate([tails[::-1], 1 - tails[1:]]), np.concatenate([sides[0][::-1], sides[1][1:]])

    def share_limits(self, shares: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        effective = len(self._sorted) / np.maximum(effects, np.interp(shares, *self._tails)) / self._doubt
        return share_interval(shares, np.maximum(effective, 1e-6), self.confidence)

    def cdf_interval(self, t: ArrayLike) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The lower and upper limits of cdf(t). An infinite t gives the reach probability's."""
        times = np.asarray(t, float)
        low, high = self.share_limits(*self._measured(times.ravel()))
        return low.reshape(times.shape)[()], high.reshape(times.shape)[()]

    def ppf_interval(self, p: float) -> tuple[float, float]:
        """The sample quantiles at the limits of the share p.

        An upper tail that was met in few excursions is likely to be too short. It is taken to go on exponentially, at
        the rate that it has just below p, which gives a later limit.
        """
        if not 0 <= p <= 1:
            raise InputError("a quantile needs a probability between 0 and 1")
        estimate, total = self._quantile(p), len(self._sorted)
        least, most = (
            float(limit[0]) for limit in self.share_limits(np.array([p]), self._measured(np.array([estimate]))[1])
        )
        low, high = self._order_statistic(math.floor(least * total)), self._order_statistic(math.ceil(most * total) + 1)
        if 0.75 < p < self.reach_probability:
            tail = self.reach_probability - p
            wider = min(8 * tail, tail + 0.5)
            scale = (estimate - self._quantile(max(p + tail - wider, 0.0))) / math.log(wider / tail)
            reached = math.inf if super().ppf_interval(p)[1] == math.inf else self._finite[-1]
            high = min(high, reached) if self.reach_probability == 1 else high
            # The rate is as uncertain as the tail's share, so the step is lengthened by up to a half.
            excess = (p - least) / tail
            high = max(high, estimate + scale * math.log1p(excess) * (1 + min(excess, 0.5)))
        return low, min(high, self._ceiling) if self.reach_probability == 1 else high

    def moment_interval(self, order: int) -> tuple[float, float]:
        """The limits of a raw moment."""
        if limits := self._limits_if_all_equal(centre := self.moment(order), order):
            return limits
        if not 0 < centre < math.inf:
            return centre, centre
        totals = np.array([np.sum(run**order / centre) for run in self._runs])
        low, high = ratio_interval(totals, self._sizes, self.confidence)
        return low * centre, high * centre
