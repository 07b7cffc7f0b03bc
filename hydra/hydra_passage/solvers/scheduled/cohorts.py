"""The passages that start at one moment, or over a stretch of one row, and their share of the curves."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebint

from hydra_passage.languages.schedule import ROUNDING, Schedule
from hydra_passage.problems.course import ARRIVED
from hydra_passage.problems.timeline import gauss
from hydra_passage.solvers.scheduled.cycle import Cycle
from hydra_passage.solvers.scheduled.functionals import Functional
from hydra_passage.solvers.scheduled.legs import CDF, DENSITY, TERMS, Leg, chebyshev

_MOST_LEGS_WITH_ATOMS = 20_000


class Held(NamedTuple):
    """As a leg begins: the coordinates of each node's passages in that leg's vectors, and their tallies so far."""

    leg: Leg
    coordinates: np.ndarray
    tallies: np.ndarray


@dataclass(eq=False, kw_only=True)
class Cohort(ABC):
    """Passages from some nodes in time, whose `weights` sum them up. `instant` has their tallies as they start.

    The rows of all the periods are numbered in one sequence. The passages are `held` in the legs from number `first`
    on, and then have the `coordinates` and the `tallies`. They go on in the `cycle`, if they have one. Curves have
    the first `traced` tallies.
    """

    schedule: Schedule
    traced: int
    weights: np.ndarray
    instant: np.ndarray
    first: int
    coordinates: np.ndarray
    tallies: np.ndarray
    held: list[Held] = field(default_factory=list)
    cycle: Cycle | None = None

    @abstractmethod
    def figures(self, t: np.ndarray) -> np.ndarray:
        """Its share of the figures of a curve, one row a time."""

    @abstractmethod
    def expectation(self, functional: Functional, known: dict[object, np.ndarray]) -> np.ndarray:
        """Its share of the functional's mean over the passages that arrive. `known` keeps that of each leg."""

    def time_of(self, number: int) -> float:
        """When a leg begins."""
        period, row = divmod(number, len(self.schedule.times))
        if not self.schedule.period:
            return math.inf if period else self.schedule.times[row]
        return period * self.schedule.period + self.schedule.times[row]

    @property
    def end(self) -> int:
        """The first leg in which nothing is followed any more."""
        return self.first + len(self.held) + (self.cycle.periods * len(self.cycle.legs) if self.cycle else 0)

    def numbers_at(self, times: np.ndarray) -> np.ndarray:
        """The leg that each time lies in, up to the `end`."""
        period, count = self.schedule.period, len(self.schedule.times)
        periods, within = np.divmod(times, period) if period else (np.zeros(len(times)), times)
        numbers = periods * count + np.searchsorted(self.schedule.times, within, side="right") - 1
        return np.minimum(numbers, self.end).astype(np.int64)

    def in_leg(self, number: int) -> Held:
        if number < self.first + len(self.held):
            return self.held[number - self.first]
        assert self.cycle is not None
        periods, row = divmod(number - self.first - len(self.held), len(self.cycle.legs))
        onward, tallied = self.cycle.after(periods)
        now = self.coordinates @ onward
        tallies = self.tallies + self.coordinates @ tallied + now @ self.cycle.before[row]
        return Held(self.cycle.legs[row], now, tallies)

    @cached_property
    def final(self) -> np.ndarray:
        """The tallies of each node at the `end`."""
        return self.tallies + (self.coordinates @ self.cycle.after(self.cycle.periods)[1] if self.cycle else 0.0)

    def _later(self, functional: Functional, known: dict[object, np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        """Each leg's number, and for each node the functional of the time from its start, over the arrivals in it."""
        parts = [(held.leg, held.coordinates) for held in self.held]
        for number, (part, coordinates) in enumerate([*parts, (self.cycle, self.coordinates)], self.first):
            if part is not None:
                if part not in known:
                    known[part] = part.expectation(functional)
                yield number, coordinates @ known[part]


@dataclass(eq=False, kw_only=True)
class Moment(Cohort):
    """The passages that start `at` one time. Their first leg begins then."""

    at: float

    def delay(self, number: int) -> float:
        """The time from the start until a leg begins."""
        return max(self.time_of(number) - self.at, 0.0)

    def numbers_after(self, t: np.ndarray) -> np.ndarray:
        return self.numbers_at((self.at + t) * (1 + ROUNDING))

    def figures(self, t: np.ndarray) -> np.ndarray:
        found, numbers = np.zeros((len(t), CDF + self.traced)), self.numbers_after(t)
        for number in np.unique(numbers).tolist():
            own = numbers == number
            if number == self.end:
                found[own, CDF:] = self.final[0, : self.traced]
                continue
            leg, coordinates, tallies = self.in_leg(number)
            found[own] = coordinates[0] @ leg.curve(t[own] - self.delay(number))
            found[own, CDF:] += tallies[0, : self.traced]
        return found

    def expectation(self, functional: Functional, known: dict[object, np.ndarray]) -> np.ndarray:
        parts = (functional.delayed(self.delay(number)) @ own[0] for number, own in self._later(functional, known))
        return sum(parts, self.instant[0, ARRIVED] * functional.values(np.zeros(1))[0])

    def atoms(self, least: float) -> Iterator[tuple[float, float]]:
        """The times of the changes at which more than the `least` share of the passages arrive, with those shares."""
        has_jumps = self.cycle is not None and any(leg.jump.any() for leg in self.cycle.legs)
        end = min(self.end, _MOST_LEGS_WITH_ATOMS) if has_jumps else self.first + len(self.held)
        for number in range(self.first, end):
            leg, coordinates, _ = self.in_leg(number)
            if (share := float(coordinates[0] @ leg.jump)) > least:
                yield self.delay(number + 1), share


@dataclass(eq=False, kw_only=True)
class Spread(Cohort):
    """The passages that start from `low` to `high`. What they do is a polynomial in that time, through Gauss' nodes.

    `own` is the leg of the nodes in the row in which they start. Its curve is in the time since each node's start.
    """

    low: float
    high: float
    own: Leg

    @cached_property
    def _fit(self) -> np.ndarray:
        """From the values at the nodes to Chebyshev coefficients."""
        return np.linalg.inv(chebyshev(gauss(len(self.weights))[0], len(self.weights)))

    @cached_property
    def _integrated(self) -> np.ndarray:
        return chebint(self._fit, lbnd=-1, scl=(self.high - self.low) / 2)

    def _terms(self, starts: np.ndarray, more: int = 0) -> np.ndarray:
        return chebyshev(2 * (starts - self.low) / (self.high - self.low) - 1, len(self.weights) + more)

    def _before(self, starts: np.ndarray) -> np.ndarray:
        """The weight of each node among the passages that start before each time."""
        return (self._terms(starts, 1) @ self._integrated) * (starts > self.low)[:, None]

    def _jumps(self, found: np.ndarray, starts: np.ndarray, jump: np.ndarray) -> None:
        """Those that arrive at a change have started at all times, so they have a density."""
        if jump.any() and (inside := (self.low < starts) & (starts <= self.high)).any():
            found[inside, DENSITY] += self._terms(starts[inside]) @ (self._fit @ jump)

    def figures(self, t: np.ndarray) -> np.ndarray:
        found, latest = np.zeros((len(t), CDF + self.traced)), self.time_of(self.first) - t
        if (own := latest > self.low).any():
            curves = self.own.curve(t[own])
            curves[..., CDF:] += self.instant[:, : self.traced]
            found[own] = np.einsum("tn,tnk->tk", self._before(latest[own]), curves)
            self._jumps(found, latest, self.own.jump)
        found[:, CDF:] += (self.weights - self._before(self.time_of(self.end) - t)) @ self.final[:, : self.traced]
        lows, highs = np.maximum(self.numbers_at(self.low + t), self.first), self.numbers_at(self.high + t)
        ranges = set(zip(lows.tolist(), np.minimum(highs + 1, self.end).tolist(), strict=True))
        for number in {number for low, high in ranges for number in range(low, high)}:
            self._add_leg(found, t, number)
        return found

    def _add_leg(self, found: np.ndarray, t: np.ndarray, number: int) -> None:
        """Adds the integral over the starts whose passages are in one leg at each time. It is of two polynomials."""
        (leg, coordinates, tallies), entering = self.in_leg(number), self.time_of(number) - t
        nodes, weights, _ = gauss((len(self.weights) + TERMS) // 2)
        for first, last, terms in leg.curve.stretches():
            lows, highs = np.maximum(entering + first, self.low), np.minimum(entering + last, self.high)
            if (own := lows < highs).any():
                halves = (highs - lows)[own, None] / 2
                starts = lows[own, None] + halves * (nodes + 1)
                shares = (self._terms(starts) * (halves * weights)[..., None]).transpose(0, 2, 1)
                both = shares @ chebyshev(2 * (starts - entering[own, None] - first) / (last - first) - 1, TERMS)
                joint = self._fit @ coordinates @ terms
                joint[0, :, CDF:] += self._fit @ tallies[:, : self.traced]
                found[own] += np.tensordot(both, joint, ((2, 1), (0, 1)))
        self._jumps(found, self.time_of(number + 1) - t, coordinates @ leg.jump)

    def expectation(self, functional: Functional, known: dict[object, np.ndarray]) -> np.ndarray:
        end, count = self.time_of(self.first), len(self.weights)
        edges = np.union1d(self.own.curve.edges, [max(end - self.high, 0.0)])
        times, weights = functional.quadrature(edges, TERMS + count)
        density = (self._before(end - times) * self.own.curve(times)[..., DENSITY]).sum(axis=1)
        found = (weights * density) @ functional.values(times)
        found += self.weights @ self.instant[:, ARRIVED] * functional.values(np.zeros(1))[0]
        # All that arrive later have first waited for the end of this row.
        later = np.outer(self.own.jump, functional.values(np.zeros(1)))
        for number, own in self._later(functional, known):
            later = later + own @ functional.delayed(self.time_of(number) - end).T
        starts, weights = functional.quadrature([self.low, self.high], count)
        at_starts = self._terms(starts) @ self._fit @ later
        return found + np.einsum("s,sij,sj->i", weights, functional.delayed(end - starts), at_starts)
