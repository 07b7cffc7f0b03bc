"""Fourier-series inversion of Laplace transforms, with Euler summation.

The trapezoidal rule on the line Re s = a gives, for a half period H and z = exp(i pi t / H),

    f(t) = exp(a t) / H * Re(F(a) / 2 + sum over k >= 1 of F(a + i pi k / H) z^k) - exp(-2 a H) f(t + 2 H) - ...

(Abate and Whitt, Numerical Inversion of Laplace Transforms of Probability Distributions, 1995). They take H = t. Here
all times in (T / 2, T], for a power of two T, share one line, so a curve and its quantiles need few points.

The series is summed in three ways, and each time takes the one that has settled best:

- Euler's transformation at z, which needs the fewest terms where f is smooth everywhere;
- a smooth cut-off, the limit of binomial averaging, which converges quickly at any distance from a kink or jump;
- Richardson's extrapolation of that cut-off, for a time that lies exactly on a kink.

A settled series says nothing of the frequencies beyond its last term. `laplace.detail` looks for those.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import comb, erfc

from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.laplace.detail import Detail, Structure, Transform, octave_of

ROUNDING = 4e-16
_EULER_ORDER = 14
_BLOCK = 1 << 17
# The shares of a line's terms at which the series is cut off.
_LENGTHS = (1, 0.85, 0.5, 0.25, 0.75, 0.375, 0.1875)
# The shares of a line's terms in which the cut-off and Euler's transformation are sure to show any detail.
_SEEN, _SEEN_BY_EULER = 0.375, 0.75
# Doubling a line this short costs less than measuring the one octave that it lacks.
_FEW_TERMS = 192
# Outside these times, the points of the line or their squares would not be finite numbers.
_EARLIEST, _LATEST = 1e-140, 1e140


class Budget(NamedTuple):
    """The half period in units of T, and the first and the greatest number of terms on a line.

    Times that have not settled by then start again with the budget `then`, if there is one.
    """

    stretch: int
    first_terms: int
    most_terms: int
    then: Budget | None = None

    @property
    def resolution(self) -> float:
        """The most terms for a half period of T. Details much finer than T over this number cannot be seen."""
        return self.then.resolution if self.then else self.most_terms / self.stretch


# For a transform that costs a linear solve at each point.
FRUGAL = Budget(1, 48, 1536)
# For a formula. The longer period amplifies rounding less, which leaves about 13 digits. Near a kink,
# a short period gets further with the same number of terms.
THOROUGH = Budget(4, 384, 768, then=Budget(1, 384, 6144))


def budget_for(work: float) -> Budget:
    """For points that take so many multiplications each: as many as a few seconds allow, and at least FRUGAL's."""
    affordable = min(4e9 / (work + 3e4), 1e5) / FRUGAL.most_terms
    return FRUGAL._replace(most_terms=FRUGAL.most_terms << max(int(affordable).bit_length() - 1, 0))


class Inverse(NamedTuple):
    """Values at times, an estimate of their absolute errors, and whether each met the tolerance.

    `unseen` is the size of any detail beyond the last term, for a function of size 1. It is not part of `errors`.
    """

    values: np.ndarray
    errors: np.ndarray
    settled: np.ndarray
    unseen: np.ndarray


class Inverter:
    """Inverts the transform of one function, or of several at once, and remembers every value of the transform.

    `transform` maps a vector of complex points to a vector, or to a matrix with one column for each function.
    `tolerance` is absolute for a function of size 1 or less, and relative for a larger one. `accuracy` is the relative
    error of the transform's values, which limits what any number of terms can reach. With no `structure`, the caller
    vouches that the functions have no ripple. Values that are `loss` times less accurate are taken at the same points.
    """

    def __init__(
        self,
        transform: Transform,
        tolerance: float = 1e-10,
        accuracy: float = ROUNDING,
        budget: Budget = FRUGAL,
        structure: Structure | None = None,
        loss: float = 1.0,
    ) -> None:
        self.transform, self._accuracy, self.budget = transform, max(accuracy, ROUNDING), budget
        # The damping 2 a H balances aliasing, exp(-2 a H), against the amplified errors of the transform.
        best = -math.log(self._accuracy) / (1 + 0.5 / budget.stretch)
        self._damping = min(best, max(math.log(4 / tolerance), 20.0))
        self.tolerance = max(tolerance, math.exp(-self._damping))
        self._accuracy *= loss
        self._lines: dict[int, np.ndarray] = {}
        self._warned = False
        self._fallback = Inverter(transform, tolerance, accuracy, budget.then, loss=loss) if budget.then else None
        self.detail: Detail | None = None
        if structure is not None:
            self.detail = Detail(structure, self.tolerance, self._accuracy, int(budget.resolution))
        if self._fallback:
            self._fallback.detail = self.detail

    @staticmethod
    def window(t: np.ndarray) -> np.ndarray:
        """The power of two T whose line serves each time."""
        return 2.0 ** np.ceil(np.log2(np.clip(t, _EARLIEST, _LATEST)))

    def invert(self, t: np.ndarray, derive: Callable[[np.ndarray, np.ndarray, float], np.ndarray]) -> Inverse:
        """Inverts derive(s, the transform's columns at s, T), whose columns are the transforms of related functions.

        `t` is a non-empty vector of times above 0. The answer has one row a time, and one column a function.
        """
        t = np.clip(t, _EARLIEST, _LATEST)
        windows = np.log2(self.window(t)).round().astype(int)
        terms, settled = self.budget.first_terms, np.zeros(len(t), bool)
        values = errors = np.zeros(0)
        unseen = np.zeros(len(t))
        while not settled.all() and terms <= self.budget.most_terms:
            wanted = np.unique(windows[~settled]).tolist()
            self._extend(wanted, terms)
            for window in wanted:
                series = derive(self._line(window, 0, terms), self._lines[window][:terms], 2.0**window)
                if not values.size:
                    values, errors = np.zeros((2, len(t), series.shape[1]))
                here = np.flatnonzero(~settled & (windows == window))
                for rows in np.array_split(here, min(len(here), math.ceil(len(here) * terms / _BLOCK))):
                    values[rows], errors[rows], settled[rows], unseen[rows] = self._sum(series, t[rows], window)
            terms *= 2
        if self._fallback and len(rest := np.flatnonzero(~settled)):
            values[rest], errors[rest], settled[rest], unseen[rest] = self._fallback.invert(t[rest], derive)
        return Inverse(values, errors, settled, unseen)

    def warn(self, t: np.ndarray, inverse: Inverse) -> None:
        """Says, once, that a time has missed both the tolerance and eight digits."""
        errors = np.where(inverse.settled, 0.0, inverse.errors.max(axis=1))
        if errors.max() > max(self.tolerance, 1e-8) and not self._warned:
            self._warned = True
            log.warning(
                "transform inversion converges slowly at t = %.6g, which is near a kink, a jump or an atom, or on a "
                "fine ripple; the error there may be %.1g",
                t[errors.argmax()],
                errors.max(),
            )

    def _line(self, window: int, first: int, last: int) -> np.ndarray:
        return (self._damping / 2 + 1j * math.pi * np.arange(first, last)) / (self.budget.stretch * 2.0**window)

    def _extend(self, windows: list[int], terms: int) -> None:
        """Evaluates, in one batch, what these lines lack of `terms` points."""
        missing = {window: self._line(window, len(self._lines.get(window, ())), terms) for window in windows}
        points = np.concatenate(list(missing.values()))
        if not len(points):
            return
        values = np.asarray(self.transform(points), complex).reshape(len(points), -1)
        if not np.isfinite(values).all():
            raise RunError(f"the transform is not finite at s = {points[~np.isfinite(values).all(axis=1)][0]:.6g}")
        parts = np.split(values, np.cumsum([len(line) for line in missing.values()])[:-1])
        for window, part in zip(windows, parts, strict=True):
            self._lines[window] = np.concatenate([self._lines.get(window, part[:0]), part])

    def _sum(self, series: np.ndarray, t: np.ndarray, window: int) -> Inverse:
        """Sums one line's series at some of its times."""
        stretch, terms, fraction = self.budget.stretch, len(series), t / 2.0**window
        series = np.concatenate([series[:1] / 2, series[1:]]) / (stretch * 2.0**window)
        angles = math.pi * fraction / stretch
        powers = _powers(angles, terms)
        growth = np.exp(self._damping * fraction / (2 * stretch))[:, None]

        def extrapolate(fine: np.ndarray, middle: np.ndarray, coarse: np.ndarray) -> np.ndarray:
            # On a kink the error of the cut-off is a series in the odd powers of 1 / terms.
            return (16 * fine - 10 * middle + coarse) / 7

        # A change is the size of a complex difference, since the real part alone passes through 0 at some times.
        weighted = (_cut_offs(terms)[:, :, None] * series[:, None, :]).reshape(terms, -1)
        sums = (powers @ weighted).reshape(len(fraction), len(_LENGTHS), -1).transpose(1, 0, 2) * growth
        full, _, half, quarter, *shorter = sums.real
        ways = [(sums[0], sums[1], sums[4]), (extrapolate(full, half, quarter), extrapolate(*shorter), 2 * full - half)]
        if stretch == 1:
            first, second, third = (
                _euler(series[:length], powers[:, :length]) * growth for length in (terms, terms - 5, terms * 3 // 4)
            )
            ways.append((first, second, third))
        values = np.array([way[0].real for way in ways])
        changes = np.array([np.maximum(abs(way[0] - way[1]), abs(way[0] - way[2])) for way in ways])
        # On a kink the limit lies three changes from the cut-off. A way that strays further has settled by chance.
        changes = np.maximum(changes, abs(values - full) - 6 * changes[0])
        best = changes.argmin(axis=0)[None]
        value, change = np.take_along_axis(values, best, 0)[0], np.take_along_axis(changes, best, 0)[0]
        noise = 2 * self._accuracy * growth * np.linalg.norm(series, axis=0)
        size = np.maximum(abs(value), 1.0)
        allowed = np.maximum(self.tolerance * size, 4 * noise)
        settled, seen = (change <= allowed).all(axis=1), np.full(len(t), _SEEN)
        if stretch == 1:
            by_euler = np.maximum(changes[-1], abs(values[-1] - value))
            confirmed = (by_euler <= allowed).all(axis=1)
            change[confirmed], seen[confirmed] = by_euler[confirmed], _SEEN_BY_EULER
        # An error that falls as 1 / terms is three times its change over the last quarter of them. Until a sum has
        # settled, only the cut-off's change can be trusted at all.
        by_cut_off = abs(value - full) + 2 * changes[0]
        change = np.where(settled[:, None], np.minimum(3 * change, by_cut_off + change), by_cut_off)
        unseen = self._unseen(t, window, powers, seen, settled)
        settled &= unseen <= np.maximum(self.tolerance, 4 * noise.min(axis=1))
        return Inverse(value, change + noise + 1.5 * math.exp(-self._damping) * size, settled, unseen)

    def _unseen(
        self, t: np.ndarray, window: int, powers: np.ndarray, seen: np.ndarray, settled: np.ndarray
    ) -> np.ndarray:
        """The detail beyond the share `seen` of the terms, at the times whose sums have settled or are final."""
        terms, unseen = powers.shape[1], np.zeros(len(t))
        if self.detail is None:
            return unseen
        line, final = self._line(window, 0, terms), 2 * terms > self.budget.most_terms and not self._fallback
        for share in np.unique(seen[settled | final]):
            octave = octave_of(share * terms * line[1].imag)
            here = np.flatnonzero((settled | final) & (seen == share))
            short = terms <= _FEW_TERMS and not final
            if short and not self.detail.ends_below(octave, window) and self.detail.ends_below(octave + 1, window):
                unseen[here] = math.inf
                continue
            unseen[here] = self.detail.beyond(octave, window)
            if math.isinf(unseen[here[0]]):
                mass, off_centre = self.detail.near(octave, line, t[here], powers[here])
                if (exactly := settled[here] & (off_centre < 1) & (mass > self.tolerance / 100)).any():
                    # A sum that has settled exactly on a kink has been extrapolated to its limit, but not so on an
                    # atom. A kink's mass halves with each octave, and an atom's stays.
                    atom = abs(2 * self.detail.near(octave + 1, line, t[here], powers[here])[0] - mass)
                    mass = np.where(exactly, np.minimum(mass * off_centre + atom, mass), mass)
                unseen[here] = np.minimum(mass, 1.0)
        return unseen


@functools.cache
def _cut_offs(terms: int) -> np.ndarray:
    """The weight of each term, one column for each of _LENGTHS. They fall from 1 to 0, to rounding at both ends."""
    return erfc(11.4 * (np.arange(terms)[:, None] / (terms * np.array(_LENGTHS)) - 0.5).clip(max=2)) / 2


def _powers(angles: np.ndarray, terms: int) -> np.ndarray:
    """exp(i k angle) for k below `terms`, as products from two short tables."""
    width = math.isqrt(terms) + 1
    low, high = (np.exp(1j * np.outer(angles, np.arange(width) * step)) for step in (1, width))
    return (high[:, :, None] * low[:, None, :]).reshape(len(angles), -1)[:, :terms]


def _euler(series: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The last partial sums, averaged with the coefficients of ((x - z) / (1 - z))^order: binomial ones at z = -1."""
    z, j = powers[:, 1:2], np.arange(_EULER_ORDER + 1)
    weights = comb(_EULER_ORDER, j) * (-z) ** (_EULER_ORDER - j) / (1 - z) ** _EULER_ORDER
    kept = powers.copy()
    kept[:, -_EULER_ORDER:] *= np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
    return kept @ series
