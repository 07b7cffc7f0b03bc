"""The law of a passage, from a course that is followed as far as each question needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.core.spelling import option
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.results.passage_time import Curves, Divided, PassageTime, TooMuchWork
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.courses import Course
from hydra_passage.solvers.courses.review import (
    RARE,
    by_hops,
    rare_times,
    remark_on_rarity,
    review,
    seconds_of_hops,
    stage,
)
from hydra_passage.solvers.horizon import stretch
from hydra_passage.solvers.task import LEAST_DIVISOR, SECONDS_FOR_DIGITS, THIN_TAIL, Handover, Task, solver
from hydra_passage.statespace.absorbing import AbsorbingChain

# Rounding hides a mass below this.
_NOISE = 1e-13
# A quantile's tail must be this many times the bound, where hops cannot compute it.
_CLEAR = 1e3


class Followed(PassageTime):
    def __init__(self, task: Task[PassageProblem], course: Course) -> None:
        super().__init__(course.method)
        chain = task.problem.system
        assert isinstance(chain, AbsorbingChain)
        with task.run.timed("moments"):
            self.reach_probability = task.shared(PassageEquations).reach_probability
        self._task, self._course = task, course
        self._lost_at_start, self._can_lose = chain.lost_at_start, course.system.team.any(chain.lose.any())
        self._alive_column = 0 if chain.live is None else 3
        # The density's error is at most the CDF's times the greatest rate of arrival.
        self._steepest = min(max(1.0, float(course.system.team.max(chain.arrive.max(initial=0)))), 1e3)
        self._tolerance = task.setting.tolerance
        # From this time on, no more than this mass is alive.
        self._end, self._rest = math.inf, 1.0
        self._completed = self._searching = self._answered = self._remarked = self._has_worked = False
        self._most_seconds = math.inf

    @property
    def _goal(self) -> float:
        return max(self._tolerance / 4 / self._steepest, 1e-18)

    def _follow(self, until: float, level: float | None = None) -> None:
        """Follows the course to a time, or until the CDF passes the `level`, or until next to no mass is alive."""
        course, goal = self._course, self._goal
        negligible = max(goal, _NOISE)
        while not self._completed and self._rest > negligible and (reach := course.reach(goal)) < until:
            # A look at the course has its price, which the last stretch of the way does not repay.
            if reach == 0 or self._is_near(until):
                self._has_worked = True
                stage(self._task, course, until if reach else min(until, 64 / course.system.rate), goal)
                continue
            seen = course.seen(np.array([reach / 2, reach]))
            alive, gone = seen.means[:, self._alive_column], seen.totals[:, 1:3].sum(axis=1) + self._lost_at_start
            if alive[1] <= negligible:
                self._end, self._rest = reach, max(alive[1], 0.0)
                return
            factor = stretch(gone, alive, negligible, _NOISE)
            if level is not None:
                share, wanted = seen.totals[:, 1] / self.reach_probability, level / self.reach_probability
                if share[1] > wanted:
                    return
                factor = min(factor, stretch(share, 1 - share, max(1 - wanted, 1e-16), _NOISE))
            horizon = min(until, reach * max(1.05 * factor, 1.1), 1e300)
            if self._most_seconds < math.inf and course.seconds + course.seconds_to(horizon) > self._most_seconds:
                raise TooMuchWork
            # A method that takes over, perhaps for the second time, works before it is judged.
            if self._has_worked:
                review(self._task, course, horizon, until)
            self._has_worked = True
            stage(self._task, course, horizon, goal)

    def _is_near(self, until: float) -> bool:
        course = self._course
        return until < math.inf and self._most_seconds == math.inf and course.seconds_to(until) <= 2 * course.seconds

    def _complete(self) -> None:
        usual, self._tolerance = self._tolerance, self._tolerance / 100
        self._follow(math.inf)
        self._tolerance, self._completed = usual, True
        self._own_curves(np.array([1e300]), cover=True)

    def _own_curves(self, t: np.ndarray, cover: bool) -> np.ndarray:
        """The three curves, and then the bound."""
        seen = self._course.seen(np.minimum(t, self._end))
        alive, (arrived, lost) = seen.means[:, self._alive_column], seen.totals[:, 1:3].T
        survived, over = alive + lost + self._lost_at_start, t > self._end
        # Where nothing is lost, the survival function is free of the stray rounding, and shows what it has been.
        stray = seen.stray if self._can_lose else np.minimum(seen.stray, abs(arrived + survived - 1) + 2.0**-51)
        bounds = seen.errors + stray + over * self._rest
        if cover:
            self._cover(bounds.max(), seen.kind)
            self.method, self._answered = self._course.method, True
        return np.array([seen.means[:, 1] * ~over, arrived + over * alive, survived - over * alive, bounds])

    def _curves(self, t: np.ndarray) -> Curves:
        self._follow(float(t.max()))
        found, may_hop = self._own_curves(t, cover=False)[:3], not (self._searching or self._completed)
        rare = rare_times(self._task, self._course.system, t, found[1]) if may_hop else np.zeros(len(t), bool)
        if rare.any():
            found[:, rare] = self._from_hops(lambda law: law.curves(t[rare]))
        if (own := ~rare & ((t > 0) | ~rare.any())).any():
            self._own_curves(t[own], cover=True)
            if (
                not (self._searching or self._remarked)
                and 0 < t.max() < self._course.digits_from
                and found[1].max() < RARE
            ):
                self._remarked = True
                remark_on_rarity(self.method)
        return Curves(*found)

    @cached_property
    def _hops(self) -> PassageTime:
        return solver("uniformization").passage(by_hops(self._task))

    def _from_hops(self, question: Callable[[PassageTime], Curves | float]) -> np.ndarray:
        answer = question(self._hops)
        self._cover(self._hops.error_bound)
        self.method = self.method if self._answered else self._hops.method
        return np.array(answer)

    def _quantile(self, p: float) -> float:
        if not 0 < p < self.reach_probability:
            return math.inf if p else 0.0
        tail, usual = min(p, self.reach_probability - p), self._tolerance
        # An error in the CDF moves a quantile by that error over the density, which shrinks with the tail.
        self._tolerance, self._searching = usual * tail, True
        try:
            if tail < THIN_TAIL:
                guess = np.array([self._quantile_guess(p)])
                if not self._completed and seconds_of_hops(self._course.system, guess[0]) <= SECONDS_FOR_DIGITS:
                    return float(self._from_hops(lambda law: law.ppf(p)))
                if tail < _CLEAR * (bound := self._own_curves(guess, cover=False)[3, 0]):
                    cause = f"the {p!r} quantile lies too far in the tail for an error bound of {bound:.1e}"
                    raise self._task.run.team.failing(RunError(f"{cause}; try {option('method', 'uniformization')}"))
            return super()._quantile(p)
        finally:
            self._tolerance, self._searching = usual, False

    def _isf(self, q: float) -> float:
        if q < THIN_TAIL and not self._completed:
            # An exponential tail would take this long.
            guess = self.ppf(0.999) * math.log(q) / math.log(0.001)
            if seconds_of_hops(self._course.system, guess) <= SECONDS_FOR_DIGITS:
                return float(self._from_hops(lambda law: law.isf(q)))
        return super()._isf(q)

    def _quantile_guess(self, p: float) -> float:
        """A time just before the quantile, so that the search needs no later time than it must."""
        self._follow(math.inf, p)
        low, high = 0.0, min(self._course.reach(self._goal), self._end, 1e300)
        for _ in range(3):
            times = np.geomspace(max(low, 1e-9 / self._course.system.rate), high, 40)
            passed = np.append(self._own_curves(times[1:-1], cover=False)[1] >= p, True)
            low, high = times[np.argmax(passed) :][:2]
        return float(low)

    def _given_end(self, brief: bool) -> PassageTime:
        if self.reach_probability < LEAST_DIVISOR and self._task.automatic and not self._completed:
            reach = min(self._course.reach(self._goal), self._end)
            if not self._task.outlook.relative and seconds_of_hops(self._course.system, reach) <= SECONDS_FOR_DIGITS:
                self._task.outlook.relative = True
                raise Handover("uniformization")
        moments = self._task.shared(PassageEquations).moment_given_end
        return _Brief(self, moments) if brief else Divided(self, moments)

    def _moment(self, order: int) -> float:
        return self._task.shared(PassageEquations).moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._task.shared(PassageEquations).transform(s) if self.reach_probability else np.zeros(len(s), complex)


class _Brief(Divided):
    """The passages that end, for a summary that nobody asked for. It may add half to the work, or a few seconds."""

    def __init__(self, law: Followed, moments: Callable[[int], float]) -> None:
        super().__init__(law, moments)
        self._followed, self._most_seconds = law, law._course.seconds + max(law._course.seconds / 2, 2.0)

    def _quantile(self, p: float) -> float:
        self._followed._most_seconds = self._most_seconds
        try:
            return super()._quantile(p)
        finally:
            self._followed._most_seconds = math.inf
