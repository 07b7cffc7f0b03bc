"""The law of a passage under a schedule, from its cohorts and from the passage that goes on in a last row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import RunError
from hydra_passage.problems.course import ARRIVED, EXCLUDED, STRANDED
from hydra_passage.results.crossing import crossing
from hydra_passage.results.passage_time import Curves, Divided, PassageTime
from hydra_passage.solvers.scheduled.cohorts import Cohort, Moment
from hydra_passage.solvers.scheduled.functionals import Discount, Functional, Powers, gauss_between
from hydra_passage.solvers.scheduled.legs import CDF, DENSITY, MASS

# A smaller share cannot be told from the rounding.
_LEAST_SHARE = 1e-14
_TIMES_AT_ONCE, _MOST_STRETCHES = 512, 50_000


@dataclass(frozen=True)
class Tail:
    """The share `weight` of the passages lasts until the last row, which begins after the `delay`."""

    law: PassageTime
    weight: float
    delay: float


class Scheduled(PassageTime):
    """`tallies` has their final values, without the tail. The `error` is mostly proven, but for the interpolation."""

    def __init__(self, cohorts: Sequence[Cohort], tail: Tail | None, error: Bound) -> None:
        super().__init__("uniformization")
        self._cohorts, self._tail, self._error = cohorts, tail, error + Bound(0.0, "estimated")
        self._moments: dict[int, float] = {}
        self.tallies = np.sum([cohort.weights @ cohort.final for cohort in cohorts], axis=0)
        self.instant = float(sum(cohort.weights @ cohort.instant[:, ARRIVED] for cohort in cohorts))
        arrived, lost = self.tallies[ARRIVED], self.tallies[EXCLUDED] + self.tallies[STRANDED]
        if tail is not None:
            arrived += tail.weight * tail.law.reach_probability
            lost += tail.weight * (1 - tail.law.reach_probability)
        self.reach_probability = 1.0 if lost < _LEAST_SHARE else float(1 - lost if lost < 0.5 else max(arrived, 0.0))
        self.atoms = [(0.0, self.instant)] * (self.instant > 0)
        self.atoms += cohorts[0].atoms(_LEAST_SHARE) if isinstance(cohorts[0], Moment) else ()
        self._take_bound()

    @property
    def has_tail(self) -> bool:
        """Whether later questions may need more work."""
        return self._tail is not None

    def _take_bound(self) -> None:
        own = self._tail.weight * self._tail.law.error_bound if self._tail else 0.0
        self._cover(min(self._error.size + own, 1.0), self._error.kind)

    def inherit(self, error: Bound) -> None:
        self._error += error
        self._take_bound()

    def _figures(self, t: np.ndarray) -> np.ndarray:
        parts = np.array_split(t, math.ceil(len(t) / _TIMES_AT_ONCE))
        found = np.vstack([np.sum([cohort.figures(part) for cohort in self._cohorts], axis=0) for part in parts])
        found[t == 0, CDF] = self.instant
        if (tail := self._tail) is not None:
            moment = self._cohorts[0]
            assert isinstance(moment, Moment)
            if (late := moment.numbers_after(t) == moment.end).any():
                pdf, cdf, sf = tail.law.curves(np.maximum(t[late] - tail.delay, 0.0))
                found[np.ix_(late, [DENSITY, CDF, MASS])] += tail.weight * np.column_stack([pdf, cdf, sf])
                self._take_bound()
        return found

    def _curves(self, t: np.ndarray) -> Curves:
        found = self._figures(t)
        cdf = np.minimum(found[:, CDF], self.reach_probability)
        return Curves(found[:, DENSITY], cdf, found[:, MASS] if self.reach_probability == 1 else 1 - cdf)

    def _quantile(self, p: float) -> float:
        """The search keeps between two atoms, since it needs a continuous function."""
        if not self.atoms or p <= self.instant:
            return super()._quantile(p)
        times, shares = np.array(self.atoms).T
        if (k := int(np.searchsorted(self._at_atoms, p))) < len(times) and p >= self._at_atoms[k] - shares[k]:
            return float(times[k])
        if p >= self.reach_probability:
            return math.inf
        low, high = float(times[k - 1]) if k else 0.0, float(times[k]) if k < len(times) else math.inf
        if not low and math.isinf(high):
            return super()._quantile(p)

        def excess(t: float) -> float:
            return float(self._curves(np.array([t])).cdf[0] - p - (shares[k] if t >= high else 0.0))

        end = min(2 * low, high) if low else high
        while excess(end) < 0:
            if end > 1e300:
                raise RunError(f"the {p!r} quantile lies beyond the accuracy of the CDF; lower the tolerance")
            low, end = end, min(2 * end, high)
        return crossing(excess, low, end)

    @cached_property
    def _at_atoms(self) -> np.ndarray:
        return np.maximum.accumulate(self._curves(np.array([at for at, _ in self.atoms])).cdf)

    def _quantile_guess(self, p: float) -> float:
        """The mean would need a solve in the last row, which this quantile may never reach."""
        if self._tail is not None:
            return self._tail.delay or self._tail.law._quantile_guess(p)
        return (self._ended(1) / self.reach_probability) or 1.0

    def _expectation(self, functional: Functional) -> np.ndarray:
        known: dict[object, np.ndarray] = {}
        found = np.sum([cohort.expectation(functional, known) for cohort in self._cohorts], axis=0)
        if (tail := self._tail) is not None:
            found = found + tail.weight * functional.delayed(tail.delay) @ functional.of(tail.law)
        return found

    def _ended(self, order: int) -> float:
        """E[T ** order; T is finite]."""
        if order not in self._moments:
            self._moments[order] = max(float(self._expectation(Powers(order))[order]), 0.0)
        return self._moments[order]

    def _moment(self, order: int) -> float:
        return self._ended(order)

    def _given_moment(self, order: int) -> float:
        return self._ended(order) / self.reach_probability

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return np.array([self._expectation(Discount(point))[0] for point in s.tolist()])

    def _given_end(self, brief: bool) -> PassageTime:
        law = Divided(self, self._given_moment)
        law._follow()
        return law


class WithHorizon(Scheduled):
    """The passage, or the `horizon` if that comes first. Only those that are excluded before then never end."""

    def __init__(self, cohorts: Sequence[Cohort], error: Bound, horizon: float) -> None:
        super().__init__(cohorts, None, error)
        self._horizon, self.tallies = horizon, self._figures(np.array([horizon]))[0, CDF:]
        arrived, excluded = self.tallies[[ARRIVED, EXCLUDED]]
        self.reach_probability = 1.0 if excluded < _LEAST_SHARE else max(float(1 - excluded), 0.0)
        last = sum(share for at, share in self.atoms if abs(at - horizon) <= 1e-14 * horizon)
        last += float(self.reach_probability - arrived)
        self.atoms = [atom for atom in self.atoms if atom[0] < (1 - 1e-14) * horizon]
        self.atoms += [(horizon, last)] * (last > _LEAST_SHARE)

    def _curves(self, t: np.ndarray) -> Curves:
        found, is_over = self._figures(np.minimum(t, self._horizon)), t >= self._horizon
        cdf = np.where(is_over, self.reach_probability, found[:, CDF])
        return Curves(found[:, DENSITY] * ~is_over, cdf, 1 - cdf)

    def _quantile(self, p: float) -> float:
        return math.inf if p > self.reach_probability else min(super()._quantile(p), self._horizon)

    def _quantile_guess(self, p: float) -> float:
        return self._horizon

    def _expectation(self, functional: Functional) -> np.ndarray:
        """By parts, as f(0) and the integral of f' times the chance of ending later. Stretches are halved as needed."""
        first, horizon = self._cohorts[0], self._horizon
        changes = np.zeros(0)
        if isinstance(first, Moment):
            numbers = range(first.first, min(int(first.numbers_after(np.array([horizon]))[0]) + 1, _MOST_STRETCHES))
            changes = np.array([first.delay(number) for number in numbers])
        edges = np.union1d([0.0, *horizon / 4.0 ** np.arange(16)], changes[changes < horizon])
        lows, highs, count = edges[:-1], edges[1:], 0
        found = self.reach_probability * functional.values(np.zeros(1))[0]
        while len(lows):
            if (count := count + len(lows)) > _MOST_STRETCHES:
                refusal = RunError("the horizon spans too many rows of the schedule for a moment to be computed")
                refusal.on_all_ranks = True
                raise refusal
            nodes, weights = gauss_between(np.array([0.0, 0.5, 1.0]), 12)
            coarse = gauss_between(np.array([0.0, 1.0]), 12)
            times = lows[:, None] + (highs - lows)[:, None] * np.append(nodes, coarse[0])
            later = self.reach_probability - self._figures(times.ravel())[:, CDF]
            values = (later[:, None] * functional.slopes(times.ravel())).reshape(*times.shape, -1)
            fine, rough = weights @ values[:, :24], coarse[1] @ values[:, 24:]
            size = np.abs(functional.slopes(times.ravel())).reshape(values.shape).max(axis=1)
            is_done = np.all(np.abs(fine - rough) <= 1e-11 * size, axis=1) | (highs - lows < 1e-9 * highs)
            found = found + (highs - lows)[is_done] @ fine[is_done]
            middles = (lows + highs)[~is_done] / 2
            lows, highs = np.append(lows[~is_done], middles), np.append(middles, highs[~is_done])
        return found
