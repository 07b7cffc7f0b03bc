"""Uniformization in the clock's time, with a linear solve in each hop to pass the states that earn nothing."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshot
from hydra_passage.problems.time_change import PassageReward
from hydra_passage.results.passage_time import Curves, Divided, PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.rewards.limits import require_time
from hydra_passage.solvers.rewards.passing import Passing
from hydra_passage.solvers.rewards.quadrature import Panels
from hydra_passage.solvers.task import Handover, Task
from hydra_passage.solvers.uniformization.poisson import poisson_mix, terms_for
from hydra_passage.solvers.uniformization.rounding import rounding_of_sums

_NAME = "censoring"
# The Poisson tail falls so steeply that it can be cut far below the tolerance.
_MARGIN = 1e-4


def _hops_to_the_end(passing: Passing) -> float:
    """A guess from two moments: a normal body, and then an exponential tail."""
    mean = passing.moment(1)
    variance = max(passing.moment(2) - mean**2, 0.0)
    return 30 + (mean and passing.rate * (mean + 7 * math.sqrt(variance) + 16 * variance / mean))


def cost(task: Task[PassageReward], within: float) -> float:
    passing = task.shared(Passing)
    return min(_hops_to_the_end(passing) * passing.seconds_a_hop, 1e30)


def passage(task: Task[PassageReward]) -> PassageTime:
    return _Censored(task)


class _Censored(PassageTime):
    def __init__(self, task: Task[PassageReward]) -> None:
        super().__init__("uniformization")
        self._task, self._passing, self._team = task, task.shared(Passing), task.run.team
        self.reach_probability, system = self._passing.reach_probability, task.problem.system
        self._enough = task.setting.tolerance * self.reach_probability / 4
        # For each hop, the mass that arrives, is lost and may be misplaced in it, and the mass that is left after it.
        self._terms: list[np.ndarray] = []
        if saved := task.setting.snapshots.restore(_NAME, len(system.start)):
            self._x, self._terms = saved.vector, list(saved.common.reshape(-1, 4))
        else:
            self._keep(*self._passing.through(system.start))
        resumed = len(self._terms) - 1
        task.endings.append(lambda: Report(iterations=len(self._terms) - 1, resumed_from=resumed))

    def _keep(self, x: np.ndarray, sums: np.ndarray) -> None:
        self._x = x
        self._terms.append(np.append(sums, self._team.sum(x.sum())))

    def _extend(self, hops: float) -> None:
        """Makes so many hops, or fewer if they leave too little under way to matter."""
        task, passing, terms, snapshots = self._task, self._passing, self._terms, self._task.setting.snapshots
        if len(terms) > hops or terms[-1][-1] <= self._enough:
            return
        review = 0
        with progress.step(_NAME, "hops"), snapshots.offering():
            while len(terms) <= hops and terms[-1][-1] > self._enough:
                if len(terms) >= review:
                    review, expected = 2 * len(terms) + 64, min(hops, max(_hops_to_the_end(passing), 2 * len(terms)))
                    seconds = max(expected - len(terms), 1) * passing.seconds_a_hop
                    if better := task.rival(_NAME, expected, seconds):
                        raise Handover(better)
                    require_time(self._team, seconds, f"{expected:.2g} hops with a linear solve in each")
                self._keep(*passing.hop(self._x))
                progress.report(len(terms), expected)
                is_last = len(terms) > hops or terms[-1][-1] <= self._enough
                snapshots.offer(_NAME, lambda: Snapshot(self._x, np.ravel(terms)), final=is_last)

    def _curves(self, t: np.ndarray) -> Curves:
        rate, reach, tail = self._passing.rate, self.reach_probability, max(self._enough * _MARGIN, 1e-300)
        with np.errstate(over="ignore"):
            means = np.minimum(rate * t, 1e300)
        self._extend(terms_for(float(means.max()), tail))
        arrived, lost, misplaced, left = np.array(self._terms).T
        lost = self._task.problem.system.lost_at_start + np.cumsum(lost)
        series = np.column_stack([rate * np.append(arrived[1:], 0.0), np.cumsum(arrived), lost + left])
        rounding = misplaced.sum() + rounding_of_sums(self._task.problem.system.inflow.size, len(left))
        self._cover(min(left[-1], self._enough) + tail + rounding + self._passing.reach_error)
        return Curves(*poisson_mix(series, np.array([0.0, reach, 1 - reach]), means).T)

    def _quantile_guess(self, p: float) -> float:
        return self._passing.moment(1) or 1.0

    def _moment(self, order: int) -> float:
        return self._passing.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        self._complete()
        end = terms_for(len(self._terms), 1e-18) / self._passing.rate
        return Panels(self, np.array([0.0, end])).transform(s)

    def _complete(self) -> None:
        self._extend(math.inf)
        self._passing.moment(2)

    def _given_end(self, brief: bool) -> PassageTime:
        return Divided(self, self._passing.moment)
