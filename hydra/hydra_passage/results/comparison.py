"""Measured times beside a predicted distribution: their Kolmogorov distance, quantiles and means."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.core.errors import InputError
from hydra_passage.output.records import Record

# A measured time within this share of an atom lies on it, since a change of unit rounds.
_ROUNDING = 1e-10
# The search for the distance looks at this many times in its first round, and at most this many in each later one.
_FIRST_TIMES, _LATER_TIMES, _MOST_ROUNDS = 512, 1024, 24
# The empirical curve is kept at this many even levels, and as many again that close in on the greatest time.
_KEPT = 120


def checked_samples(samples: ArrayLike) -> np.ndarray:
    """Measured times as a sorted vector."""
    try:
        times = np.asarray(samples, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the measured times must be numbers, in a list or an array") from None
    if times.ndim != 1 or not len(times):
        raise InputError(
            f"the measured times must be one list of at least one number, and have the shape {times.shape}"
        )
    if len(bad := np.flatnonzero(~(np.isfinite(times) & (times >= 0)))):
        cause = f"measured time {bad[0] + 1:,} is {times[bad[0]]:g}"
        raise InputError(f"{cause}; give finite times from 0 up, and leave out the passages that did not end")
    return np.sort(times)


def kolmogorov_distance(times: np.ndarray, cdf: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float, float]:
    """The greatest gap between the CDF of sorted `times` and `cdf`, where it is, and how much greater it may be.

    The gap is greatest at a measured time or just before one, and both are tried, so either side may have atoms. Both
    curves rise, so the values at two times bound the gap between them. Only the stretches that could beat the best gap
    so far are halved, which takes some thousands of values of `cdf` for any number of times.
    """
    distinct, count = times[np.append(True, times[1:] > times[:-1])], len(times)
    # For each time that was tried: its place in `distinct`, and both curves just before it and at it.
    tried, measured, predicted = np.zeros(0, int), np.zeros((0, 2)), np.zeros((0, 2))
    places = np.searchsorted(distinct, times[np.linspace(0, count - 1, _FIRST_TIMES).round().astype(int)])
    for _ in range(_MOST_ROUNDS):
        places = np.unique(places)
        t = np.outer(distinct[places], [1 - _ROUNDING, 1 + _ROUNDING])
        t[t[:, 0] == 0, 0] = -1.0
        order = np.argsort(tried := np.append(tried, places))
        tried = tried[order]
        measured = np.vstack([measured, np.searchsorted(times, t, side="right") / count])[order]
        predicted = np.vstack([predicted, cdf(t)])[order]
        gaps = abs(measured - predicted).max(axis=1)
        possible = np.maximum(measured[1:, 0] - predicted[:-1, 1], predicted[1:, 0] - measured[:-1, 1])
        excess = np.where(np.diff(tried) > 1, possible - gaps.max(), 0.0)
        doubted = np.argsort(-excess, kind="stable")[: min(np.count_nonzero(excess > 0), _LATER_TIMES)]
        if not len(doubted):
            break
        places = (tried[doubted] + tried[doubted + 1]) // 2
    return float(gaps.max()), float(distinct[tried[gaps.argmax()]]), float(excess.max(initial=0.0))


def empirical_quantile(times: np.ndarray, p: float) -> float:
    """The least of the sorted `times` that has a share p of them at or below it."""
    return float(times[max(math.ceil(p * len(times) * (1 - 1e-12)), 1) - 1])


def empirical_curve(times: np.ndarray) -> Record:
    """The CDF of sorted `times` at a few hundred of them, which serve a linear scale and a logarithmic tail."""
    count = len(times)
    places = np.append(np.linspace(0, count - 1, _KEPT), count - np.geomspace(1, count, _KEPT))
    t = np.unique(times[places.round().astype(int)])
    below = np.searchsorted(times, t, side="right")
    return {"t": t, "cdf": below / count, "sf": (count - below) / count}
