"""Inverts a distribution function at many levels at once, for random draws and for thin tails."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hydra_passage.core.errors import InputError

Seed = int | np.integer | np.random.Generator | np.random.RandomState | None
# The density, the CDF and the survival function at some times.
CurvesAt = Callable[[np.ndarray], Sequence[np.ndarray]]

# The CDF of the draws is the law's to within this, and to within a share of the mass in each cell of its table.
_FINENESS, _SHARE = 1e-7, 1e-3
# A law's own error excuses a cell only up to here, since a bound may be far above the error.
_MOST_NOISE = 1e-4
# A time that is this close to a short decimal, in proportion, is that decimal but for rounding.
_ROUNDING = 2e-14


def uniforms(size: int | Sequence[int] | None, seed: Seed) -> np.ndarray:
    """Numbers in (0, 1], from the generator that scipy.stats would take for this `random_state`."""
    shape = () if size is None else tuple(np.ravel(size).tolist())
    if not all(type(length) is int and length >= 0 for length in shape):
        raise InputError(f"the size must be a whole number or a tuple of them, not {size!r:.60}")
    if isinstance(seed, int | np.integer) and 0 <= seed < 2**32:
        seed = np.random.RandomState(seed)
    if not isinstance(seed, np.random.Generator | np.random.RandomState | None):
        raise InputError(f"random_state must be a whole number below 2**32 or a numpy generator, not {seed!r:.60}")
    return np.asarray(1 - (seed or np.random).random(shape))


def times_at(levels: np.ndarray, curves: CurvesAt, error: Callable[[], float], end: float, mass: float) -> np.ndarray:
    """The least times at which the CDF reaches the levels, and infinity above its limit `mass`.

    The CDF is tabulated from 0 to beyond `end`. Each cell that holds a level is halved until Hermite's cubic has the
    CDF and the density at its middle. One with an atom never does, so it closes in on that. `error` is the law's own.
    """
    found, ends = np.full(len(levels), np.inf), levels <= mass
    if not ends.any():
        return found
    wanted, growth = np.sort(levels[ends]), 1.1
    while end < 1e300 and curves(np.array([end]))[1][0] < min(wanted[-1], mass - min(error(), _FINENESS * mass)):
        end, growth = end * growth, min(growth**1.5, 16.0)
    t = np.linspace(0, end, 33)
    table, unsettled = np.array([t, *curves(t)[:2]]), np.ones(len(t) - 1, bool)
    while True:
        t, pdf, cdf = table
        cdf[:] = np.maximum.accumulate(cdf)
        unsettled &= (np.diff(np.searchsorted(wanted, cdf, side="right")) > 0) & _is_wide(t)
        if not len(left := np.flatnonzero(unsettled)):
            break
        middle = (t[left] + t[left + 1]) / 2
        density, there = curves(middle)[:2]
        width, rise = np.diff(t)[left], np.diff(cdf)[left]
        with np.errstate(invalid="ignore"):
            area = width * (pdf[left] + 4 * density + pdf[left + 1]) / 6
            cubic = cdf[left] + rise / 2 + width * (pdf[left] - pdf[left + 1]) / 8
        allowed = np.maximum(np.minimum(_FINENESS, _SHARE * rise), min(error(), _MOST_NOISE))
        is_smooth = (area > 0) & (np.maximum(abs(there - cubic), abs(area - rise)) <= allowed)
        unsettled[left] = ~is_smooth
        table = np.insert(table, left + 1, [middle, density, np.clip(there, cdf[left], cdf[left + 1])], axis=1)
        unsettled = np.insert(unsettled, left + 1, ~is_smooth)
    found[ends] = _interpolated(np.minimum(levels[ends], cdf[-1]), *table)
    return found


def _is_wide(t: np.ndarray) -> np.ndarray:
    """Whether each cell has a number within it."""
    return np.diff(t) > np.maximum(np.spacing(t[:-1]), 1e-300)


def _interpolated(levels: np.ndarray, t: np.ndarray, pdf: np.ndarray, cdf: np.ndarray) -> np.ndarray:
    right = np.searchsorted(cdf, levels)
    # The first cell is the atom at 0.
    is_atom, places = ~np.append(False, _is_wide(t)), t.copy()
    places[is_atom] = list(map(unrounded, t[is_atom].tolist()))
    found, within = places[right], ~is_atom[right]
    right, wanted = right[within], levels[within] - cdf[right[within] - 1]
    width, rise = t[right] - t[right - 1], cdf[right] - cdf[right - 1]
    first, last = width * pdf[right - 1], width * pdf[right]
    square, cube, x = 3 * rise - 2 * first - last, first + last - 2 * rise, np.full(len(right), 0.5)
    for step in 0.5 ** np.arange(2, 36):
        x += np.copysign(step, wanted - x * (first + x * (square + x * cube)))
    found[within] = t[right - 1] + x * width
    return found


def unrounded(time: float) -> float:
    """The place of an atom. A method counts one a little early, since a sum of fixed delays is rounded."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= _ROUNDING * time else time


def tail_time(sf: Callable[[float], float], chance: float, start: float) -> float:
    """The least time at which `sf` is down to `chance`, which is not before `start`. Infinity if it never is."""
    # A step that meets the chance but for rounding meets it.
    chance *= 1 + _ROUNDING
    if sf(start) <= chance:
        return start
    # Later times can cost more, so the bracket grows slowly at first.
    low, growth = start, 1.2
    while sf(high := max(low * growth, 1e-300)) > chance:
        low, growth = high, growth**1.2
        if growth > 1e100 or high > 1e200:
            return np.inf
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if sf(middle) > chance else (low, middle)
    return unrounded(high)
