"""Derivatives from the answers at nearby values of a constant, for the passages that the adjoint does not serve."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import silence
from hydra_passage.languages.source import Source
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.studies.sensitivity.constants import Constant, NoDerivative
from hydra_passage.studies.sensitivity.figures import Figures, Slopes

# The range of the first step, as a share of the constant. Within it, the step is the fifth root of the answers' error.
_FIRST_STEPS = 2.0**-9, 2.0**-5
# How much each later step shrinks, and the error at which they stop.
_SHRINKING, _MOST_STEPS, _ENOUGH = 4, 7, 1e-8


def by_differences(figures: Figures, solve: Callable[[Source], PassageTime], constant: Constant) -> Slopes:
    """Central differences over shrinking steps, each pair of which is extrapolated to a step of 0 (Richardson).

    The error of the first extrapolation goes as the square of the correction that it makes, and that of a later one
    is taken as its distance from the one before. The steps shrink until that is small, or until the error of the
    answers themselves outweighs it. It is collective.
    """
    finite, bounds = np.isfinite(figures.values), [2.0**-50]

    def at(share: float) -> np.ndarray:
        with silence():
            values = figures.of(law := solve(constant.moved(share)))
        if np.any(np.isfinite(values) != finite):
            raise InputError("a figure becomes infinite, or finite, as it moves")
        bounds.append(law.error_bound)
        return np.where(finite, values, 0.0) / figures.units

    slopes, found, cause = list[np.ndarray](), list[Slopes](), ""
    for step in np.clip(figures.law.error_bound**0.2, *_FIRST_STEPS) / _SHRINKING ** np.arange(_MOST_STEPS):
        try:
            slopes.append((at(step) - at(-step)) / (2 * step))
        except InputError as refusal:
            # A queue may be unstable that far away.
            slopes, cause = [], refusal.message
        if len(slopes) < 2:
            continue
        corrections = np.diff(slopes, axis=0) / (_SHRINKING**2 - 1)
        values, change = slopes[1:] + corrections, float(abs(corrections[-1]).max())
        left = float(abs(values[-1] - values[-2]).max()) if len(values) > 1 else 100 * change * min(change, 0.1)
        # A rare event keeps the digits of its CDF, whatever the bound.
        noise = min(max(bounds) / figures.units[0], max(max(bounds), 1e-9)) / step
        found.append(Slopes(values[-1] * figures.units / constant.value, max(left + noise, _ENOUGH), "differences"))
        if left <= max(_ENOUGH, noise):
            return found[-1]
    if not found:
        raise NoDerivative.by(constant.name, cause)
    return min(found[1:] or found, key=lambda slopes: slopes.error)
