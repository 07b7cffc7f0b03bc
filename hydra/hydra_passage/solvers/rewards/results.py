"""The results of a passage with a clock or a horizon: a method's law, seen with its atoms and in the user's units."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hydra_passage.core.accuracy import Bound, weakest
from hydra_passage.results.crossing import crossing
from hydra_passage.results.passage_time import Curves, Divided, PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.rewards.quadrature import Panels

# A value this near an atom, as a share of it, differs from it only by rounding.
_ROUNDING = 1e-15
# The share of the density that the default grid leaves out at each end, and the least probability that it can tell.
_LEFT_OUT, _LEAST_SEEN = 1e-3, 1e-9


class Clocked(PassageTime):
    """The `law` as it is, with the probability of each of the rising `places`.

    No finite value is below the first place. If it is `bounded`, none is above the last.
    """

    def __init__(self, law: PassageTime, places: np.ndarray, atoms: np.ndarray, bounded: bool = False) -> None:
        super().__init__(law.method)
        self._law, self._places, self._atoms, self._bounded = law, places, atoms, bounded
        self._own = Bound()
        self.reach_probability = law.reach_probability
        self._follow()

    def _follow(self) -> None:
        self.method = self._law.method
        self._cover(min(self._law.error_bound + self._own.size, 1.0), weakest(self._law.error_kind, self._own.kind))

    def atoms(self) -> Report:
        pairs = zip(self._places.tolist(), self._atoms.tolist(), strict=True)
        return Report(atoms=[{"at": at, "probability": min(chance, 1.0)} for at, chance in pairs if chance > 0])

    def _curves(self, t: np.ndarray) -> Curves:
        found = self._law.curves(t)
        self._follow()
        return found

    def _quantile(self, p: float) -> float:
        found = float(self._law.ppf(p))
        self._follow()
        return found

    def _isf(self, q: float) -> float:
        if self._bounded:
            return float(self._places[-1]) if q < self._atoms[-1] else super()._isf(q)
        found = float(self._law.isf(q))
        self._follow()
        return found

    def _moment(self, order: int) -> float:
        return self._law.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._law.lst(s)

    def _complete(self) -> None:
        self._law._complete()
        self._follow()

    def _given_end(self, brief: bool) -> PassageTime:
        return Clocked(self._law._given_end(brief), self._places, self._atoms / self.reach_probability)

    def _nearest(self, t: np.ndarray) -> np.ndarray:
        """The index of the place that is nearest to each value."""
        return np.searchsorted((self._places[1:] + self._places[:-1]) / 2, t)

    def _range(self) -> tuple[float, float]:
        """What holds nearly all of the density, however little that is, and the atoms that a plot would show."""
        mass, places, atoms = self._mass, self._places, self._atoms
        margin, ends = max(_LEFT_OUT * (mass - atoms.sum()), _LEAST_SEEN), places[atoms > _LEFT_OUT * mass].tolist()
        if mass - atoms.sum() > 4 * margin:
            ends += self.ppf([atoms[0] + margin, mass - atoms[-1] * self._bounded - margin]).tolist()
        low, high = min(ends, default=0.0), max(ends, default=0.0)
        return low if high / 2 < low < high else 0.0, high or float(places[-1]) or 1.0

    def grid(self) -> np.ndarray:
        """The times that were asked for, or else round ones over the density, with the atoms among them."""
        if self.times is not None:
            return self.times
        low, high = self._range()
        unit = 10.0 ** math.floor(math.log10((high - low) / 100))
        step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= (high - low) / 200)
        counts = range(10 * math.floor(low / step / 10), math.ceil(high / step) + 1)
        t = np.array([float(f"{k * step:.14g}") for k in counts])
        # The nearest time moves onto an atom, so that every tenth stays round.
        for place in self._places[(self._atoms > 0) & (self._places >= t[0]) & (self._places <= t[-1])]:
            t[abs(t - place).argmin()] = place
        return t


class Capped(Clocked):
    """`speed` times the least of a passage time and the `horizon`.

    `waiting` is the chance that the passage is still under way then, with its error. None says that none is excluded.
    """

    def __init__(self, law: PassageTime, horizon: float, speed: float, waiting: tuple[float, Bound] | None) -> None:
        _, cdf, sf = law.curves([0.0, horizon])
        atoms = np.array([cdf[0], sf[1] if waiting is None else waiting[0]])
        super().__init__(law, np.array([0.0, speed * horizon]), atoms, bounded=True)
        self._speed, self._before, self._own = speed, float(cdf[1]), waiting[1] if waiting else Bound()
        self.reach_probability = 1.0 if waiting is None else min(self._before + waiting[0], math.nextafter(1.0, 0.0))
        self._follow()

    def _curves(self, t: np.ndarray) -> Curves:
        found = np.outer([0.0, self.reach_probability, 1 - self.reach_probability], np.ones(len(t)))
        if (sooner := t < self._places[-1] * (1 - _ROUNDING)).any():
            found[:, sooner] = super()._curves(t[sooner] / self._speed)
            found[0] /= self._speed
        return Curves(*found)

    def _quantile(self, p: float) -> float:
        def excess(t: float) -> float:
            at = self._curves(np.array([t]))
            return float(at.cdf[0] - p if p <= 0.5 else (1 - p) - at.sf[0])

        if p <= self._atoms[0] or p > self.reach_probability:
            return 0.0 if p <= self._atoms[0] else math.inf
        low = high = float(self._places[-1]) * (1 - 2 * _ROUNDING)
        if p > self._before or p == self.reach_probability or excess(high) < 0:
            return float(self._places[-1])
        while low > 1e-300 and excess(low) >= 0:
            low, high = low / 2, low
        return crossing(excess, low, high) if low > 1e-300 else 0.0

    def _isf(self, q: float) -> float:
        if q < self._atoms[-1]:
            return float(self._places[-1])
        found = min(self._speed * float(self._law.isf(q)), float(self._places[-1]))
        self._follow()
        return found

    @cached_property
    def _panels(self) -> Panels:
        return Panels(self, self._places)

    def _moment(self, order: int) -> float:
        """Of the passages that end."""
        return self._panels.moment(order) / self.reach_probability

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._panels.transform(s)

    def _complete(self) -> None:
        self._panels  # noqa: B018

    def _given_end(self, brief: bool) -> PassageTime:
        return Clocked(Divided(self, self._moment), self._places, self._atoms / self.reach_probability, bounded=True)


class Shifted(Clocked):
    """A reward whose `law` is that of its distance from the first place, or from the last if it is `mirrored`.

    `distances` are the places as that law has them, in the order of the places.
    """

    def __init__(
        self, law: PassageTime, places: np.ndarray, atoms: np.ndarray, distances: np.ndarray, mirrored: bool
    ) -> None:
        super().__init__(law, places, atoms, bounded=True)
        self._distances, self._mirrored = distances, mirrored
        self._origin, self._sign = (float(places[-1]), -1.0) if mirrored else (float(places[0]), 1.0)

    def _curves(self, t: np.ndarray) -> Curves:
        nearest = self._nearest(t)
        is_on = abs(t - self._places[nearest]) <= _ROUNDING * t
        pdf, cdf, sf = super()._curves(np.where(is_on, self._distances[nearest], self._sign * (t - self._origin)))
        if not self._mirrored:
            return Curves(pdf, cdf, sf)
        atom, lost = is_on * self._atoms[nearest], 1 - self._mass
        within = t < self._places[-1] * (1 - _ROUNDING)
        lower = np.where(within, (self._mass - cdf if lost else sf) + atom, self._mass)
        return Curves(pdf, lower, lost + (cdf - atom) * within)

    def _quantile(self, p: float) -> float:
        mass = self._law.reach_probability
        if p == 0 or p >= mass:
            return 0.0 if p == 0 else float(self._places[-1]) if p == mass else math.inf
        found = self._origin + self._sign * super()._quantile(mass - p if self._mirrored else p)
        (nearest,) = self._nearest(np.array([found]))
        place, atom = float(self._places[nearest]), self._atoms[nearest]
        is_near = atom > 0 and abs(found - place) <= 1e-9 * self._places[-1]
        return place if is_near and -_ROUNDING <= self.cdf(place) - p <= atom else found

    def _moment(self, order: int) -> float:
        if not self._origin:
            return self._law.moment(order)
        terms = (math.comb(order, k) * self._origin ** (order - k) * self._sign**k for k in range(order + 1))
        return math.fsum(term * self._law.moment(k) for k, term in enumerate(terms))

    def var(self) -> float:
        """The variance."""
        return self._law.var()

    def _lst(self, s: np.ndarray) -> np.ndarray:
        if not self._mirrored:
            return np.exp(-s * self._origin) * self._law.lst(s)
        return Panels(self, np.union1d(0.0, self._places)).transform(s)

    def _given_end(self, brief: bool) -> PassageTime:
        atoms = self._atoms / self.reach_probability
        return Shifted(self._law._given_end(brief), self._places, atoms, self._distances, self._mirrored)
