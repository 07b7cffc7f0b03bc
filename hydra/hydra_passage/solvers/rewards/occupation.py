"""The distribution of a reward until a horizon, as Poisson sums of the coefficients in `coefficients`.

They are computed as far as the reward has any chance of reaching, or as far as is asked where that is much cheaper.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from hydra_passage.core.jit import reducing_kernel
from hydra_passage.core.resources import memory_limit
from hydra_passage.problems.earning import HorizonReward
from hydra_passage.results.passage_time import Curves, PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.rewards.accumulated import Accumulated
from hydra_passage.solvers.rewards.coefficients import Plan, Shape
from hydra_passage.solvers.rewards.expectations import expectations_of, poisson_weights
from hydra_passage.solvers.rewards.limits import MOST_SECONDS, refusal, require_time
from hydra_passage.solvers.task import Handover, Task

# The whole range is covered at once if that takes no longer. Otherwise the first plan leaves out this chance.
_QUICK_SECONDS, _FIRST_TAIL = 2.0, 5e-4
_GROWTH = 1.6
# The Poisson tails fall so steeply that a quick plan cuts them far below the tolerance.
_MARGIN, _LEAST_TAIL = 1e-4, 1e-18
_UNAFFORDABLE = 1e30


@reducing_kernel
def _sums(table: np.ndarray, shape: Shape, firsts: tuple, by_i: np.ndarray, by_j: np.ndarray, out: np.ndarray) -> None:
    """The sum of weight(i) weight(j) c(i, j), and its derivative. A row of weights is followed by their derivatives.

    `by_j` rises from j = firsts[1], and `by_i` falls from i = firsts[0].
    """
    most_i, least_j = firsts
    least_i, most_j = most_i + 1 - by_i.shape[1], min(least_j + by_j.shape[1], shape.width) - 1
    for n in range(max(shape.first, least_i + least_j), min(shape.last, most_i + most_j) + 1):
        stored = max(n - shape.most_i, 0)
        low, high = max(least_j, n - most_i, stored), min(most_j, n - least_i)
        cells, at_i, at_j = table[n - shape.first, low - stored :], uint64(most_i - n + low), uint64(low - least_j)
        value = slope = 0.0
        for k in range(uint64(max(high + 1 - low, 0))):
            value += cells[k] * by_i[0, at_i + k] * by_j[0, at_j + k]
            slope += cells[k] * (by_i[0, at_i + k] * by_j[1, at_j + k] - by_i[1, at_i + k] * by_j[0, at_j + k])
        out[0] += value
        out[1] += slope


def _weights(rate: float, time: float) -> tuple[int, np.ndarray]:
    """The first count of a Poisson process by this time that matters, and the probabilities with their derivatives."""
    first, weights = poisson_weights(rate * time)
    return first, np.array([weights, -rate * np.diff(weights, prepend=0.0)])


def _plan(task: Task[HorizonReward], wanted: float) -> Plan:
    """The plan for the whole range if that is quick, and else for the `wanted` reward and the usual quantiles."""
    problem, tolerance, guess = task.problem, task.setting.tolerance, task.shared(expectations_of).reach_of_tail
    tail, top = max(tolerance * _MARGIN, _LEAST_TAIL), float(problem.places[-1])
    for covered in (top, guess(tolerance * _MARGIN)):
        plan = Plan(problem, min(max(covered, wanted), top), tail)
        if _seconds(plan) <= (_QUICK_SECONDS / 100 if covered == top else _QUICK_SECONDS):
            return plan
    return Plan(problem, min(max(guess(_FIRST_TAIL), wanted), top), max(tolerance / 16, _LEAST_TAIL))


def _seconds(plan: Plan) -> float:
    team = plan.problem.rates.team
    fits = not team.any(plan.bytes_needed > memory_limit(team.ranks_on_this_node()) / 2)
    return min(plan.seconds, _UNAFFORDABLE) if fits else _UNAFFORDABLE


def cost(task: Task[HorizonReward], within: float) -> float:
    return _seconds(_plan(task, 0.0)) if len(task.problem.levels) > 1 else 0.0


def passage(task: Task[HorizonReward]) -> PassageTime:
    return _Occupation(task)


class _Occupation(Accumulated):
    _table: np.ndarray
    _shape: Shape
    _speeds: np.ndarray

    def __init__(self, task: Task[HorizonReward]) -> None:
        super().__init__(task, "uniformization")
        self._levels, self._horizon, self._tolerance = task.problem.levels, task.problem.horizon, task.setting.tolerance
        # The reward up to which the table serves, the chance of earning more, and whether that is negligible.
        self._covered, self._beyond, self._is_whole = -1.0, 1.0, False
        self._work = Report(iterations=0, resumed_from=0)
        task.endings.append(lambda: self._work)

    def _extend(self, wanted: float) -> None:
        """Computes the table anew, for at least the `wanted` reward and for much more than it has."""
        task, team = self.task, self.task.run.team
        plan = _plan(task, max(wanted, _GROWTH * self._covered))
        if better := task.rival("occupation", plan.shape.last, seconds := _seconds(plan)):
            raise Handover(better)
        work = f"{plan.products:.2g} products on {task.problem.rates.size:,} states"
        if seconds == _UNAFFORDABLE and plan.seconds <= MOST_SECONDS:
            raise refusal(team, f"the clock needs {work}, whose vectors do not fit in memory")
        require_time(team, plan.seconds, work)
        self._table, resumed = plan.table(task.setting.snapshots)
        self._shape, self._speeds, self._covered = plan.shape, plan.speeds, plan.covered
        self._work = Report(
            iterations=(self._work.iterations or 0) + plan.shape.last + 1,
            resumed_from=(self._work.resumed_from or 0) + resumed,
            uniformization_rate=float(plan.speeds.max()),
        )
        error, self._beyond = plan.error() + task.shared(expectations_of).rounding, 0.0
        if plan.covered < self._places[-1]:
            _, cdf, sf = self._at(plan.covered)
            self._beyond = sf if self.reach_probability == 1 else max(self.reach_probability - cdf, 0.0)
        # A difference cannot tell less than its rounding.
        least = max(self._tolerance / 2, error * (self.reach_probability < 1)) * self.reach_probability
        self._is_whole = self._beyond <= least
        self._cover(error + self._beyond * self._is_whole)

    def _at(self, y: float) -> tuple[float, float, float]:
        span = int(np.searchsorted(self._places, y, "right")) - 1
        gap = self._levels[span + 1] - self._levels[span]
        first_i, by_i = _weights(self._speeds[span], (self._places[span + 1] - y) / gap)
        first_j, by_j = _weights(self._speeds[span + 1], (y - self._places[span]) / gap)
        out, firsts = np.zeros(2), (first_i + by_i.shape[1] - 1, first_j)
        _sums(self._table[span], self._shape, firsts, by_i[:, ::-1].copy(), by_j, out)
        value, slope = out[0], out[1] / gap
        return (-slope, 1 - value, value) if self.reach_probability == 1 else (slope, value, 1 - value)

    def _inside(self, y: np.ndarray) -> Curves:
        while y.max() > self._covered and not self._is_whole:
            # A time far beyond the distribution needs only the proof that it is.
            far = self.task.shared(expectations_of).reach_of_tail(self._tolerance * _MARGIN)
            self._extend(min(float(y.max()), far))
        after = 0.0, self.reach_probability, 1 - self.reach_probability
        found = np.array([self._at(value) if value <= self._covered else after for value in y.tolist()]).T
        # The atom at zero is known with all its digits.
        found[1, y == 0] = self._atoms[0]
        return Curves(*found)

    def _quantile_guess(self, p: float) -> float:
        """A reward that is beyond the quantile, so that the search stays within the table."""
        while self._beyond > self.reach_probability - p and not self._is_whole:
            self._extend(0.0)
        return self._covered

    def _complete(self) -> None:
        if len(self._levels) > 1 and self.reach_probability:
            far = self.task.shared(expectations_of).reach_of_tail(self._tolerance * _MARGIN)
            self._inside(np.array([math.nextafter(self._places[-1], 0) if self._affords(far) else 0.0]))

    def _affords(self, wanted: float) -> bool:
        return _seconds(_plan(self.task, wanted)) <= MOST_SECONDS
