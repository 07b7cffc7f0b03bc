"""Chooses how many phases a sample deserves."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.distributions.fitting import Coxian, fitted
from hydra_passage.distributions.tabulated import Empirical

_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32)
# Chance explains a Kolmogorov distance of so much over the root of the sample's size, once parameters are fitted.
_DISTANCE = 1.0
# It explains so many standard deviations in the number of times beyond a high one, if at least _FEWEST are.
_DEVIATIONS, _FEWEST = 3.0, 10


def simplest_fit(data: Empirical) -> tuple[Coxian, bool]:
    """The fit with the fewest phases that the sample cannot tell from its own law, and whether there is one.

    If there is none, it is the one with the fewest phases whose area between the CDFs is nearly the least.
    """
    tried, grid = [], np.linspace(0, 4 * data.mean(), 1000)
    for count in _COUNTS:
        coxian = fitted(data, count)
        if _misfit(data, coxian) <= 1:
            return coxian, True
        tried.append((abs(coxian.law().sf(grid) - data.sf(grid)).mean(), coxian))
    best = min(score for score, _ in tried)
    return next(coxian for score, coxian in tried if score <= 1.05 * best), False


def _misfit(data: Empirical, coxian: Coxian) -> float:
    """The greatest gap, in the body or in the tail, over what chance explains.

    Equal times are taken to be rounded, so the fit need only pass through the step that they make.
    """
    size = len(data.values)
    ranks = np.append(np.linspace(0, size - 1, 2000), size - np.geomspace(1, size, 200))
    times = np.unique(data.values[ranks.round().astype(int)])
    after, before = (1 - np.searchsorted(data.values, times, side) / size for side in ("right", "left"))
    own = coxian.law().sf(times)
    gaps = abs(own - own.clip(after, before))
    tail = (after * size >= _FEWEST) & (after <= 0.1)
    in_tail = gaps[tail] / np.sqrt(after[tail] / size) / _DEVIATIONS
    return float(max(gaps.max() * math.sqrt(size) / _DISTANCE, in_tail.max(initial=0.0)))
