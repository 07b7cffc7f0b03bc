"""Uniformization in the clock's time, with a linear solve in each hop to pass the states that earn nothing."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshot
from hydra_passage.problems.time_change import PassageReward
from hydra_passage.results.passage_time import Curves, Divided, PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.rewards.limits import refuse_long, require_time
from hydra_passage.solvers.rewards.passing import Passing
from hydra_passage.solvers.rewards.quadrature import Panels
from hydra_passage.solvers.task import Handover, Task
from hydra_passage.solvers.uniformization.poisson import poisson_mix, terms_for
from hydra_passage.solvers.uniformization.rounding import rounding_of_sums

_NAME = "censoring"
# The Poisson tail falls so steeply that it can be cut far below the tolerance.
_MARGIN = 1e-4
_HOPS_A_REVIEW = 64
# A stiff passage is given this long to settle to one rate of decay.
_PATIENT_HOPS, _PATIENT_SECONDS = 1000, 5.0
# Iterative solves tell the moments no better than this.
_SOLVED = 1e-9


def _expected_hops(passing: Passing, done: int = 0) -> float:
    """A guess from two moments: a normal body, and then an exponential tail. At first, that should settle early."""
    mean = passing.moment(1)
    variance = max(passing.moment(2) - mean**2, 0.0)
    hops = 30 + (mean and passing.rate * (mean + 7 * math.sqrt(variance) + 16 * variance / mean))
    patience = max(_PATIENT_HOPS, _PATIENT_SECONDS / passing.seconds_a_hop)
    return min(hops, patience) if done < patience else max(hops, 2 * done)


def cost(task: Task[PassageReward], within: float) -> float:
    passing = task.shared(Passing)
    return min(_expected_hops(passing) * passing.seconds_a_hop, 1e30)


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
        self._tail_error: float | None = None
        if saved := task.setting.snapshots.restore(_NAME, len(system.start)):
            self._x, self._terms = saved.vector, list(saved.common.reshape(-1, 4))
        else:
            self._keep(*self._passing.through(system.start))
        resumed = len(self._terms) - 1
        task.endings.append(lambda: Report(iterations=len(self._terms) - 1, resumed_from=resumed))

    def _keep(self, x: np.ndarray, sums: np.ndarray) -> None:
        self._x = x
        self._terms.append(np.append(sums, self._team.sum(x.sum())))

    @property
    def _is_done(self) -> bool:
        return self._terms[-1][-1] <= self._enough or self._tail_error is not None

    def _extend(self, hops: float) -> None:
        """Makes so many hops, or fewer if they leave too little under way to matter or have settled to one decay."""
        if len(self._terms) > hops or self._is_done:
            return
        terms, snapshots, expected = self._terms, self._task.setting.snapshots, self._review(hops, first=True)
        with progress.step(_NAME, "hops"), snapshots.offering():
            while len(terms) <= hops and not self._is_done:
                self._keep(*self._passing.hop(self._x))
                progress.report(len(terms), expected)
                if len(terms) % _HOPS_A_REVIEW == 0:
                    self._tail_error = self._geometric_error()
                    expected = expected if self._is_done else self._review(hops)
                is_last = len(terms) > hops or self._is_done
                snapshots.offer(_NAME, lambda: Snapshot(self._x, np.ravel(terms)), final=is_last)

    def _review(self, hops: float, first: bool = False) -> float:
        """The hops to expect in all. It hands over, or refuses, where they are too many."""
        passing, done = self._passing, len(self._terms)
        expected = min(hops, _expected_hops(passing, done))
        seconds = max(expected - done, 1) * passing.seconds_a_hop
        if better := self._task.rival(_NAME, expected, seconds):
            raise Handover(better)
        check = require_time if first else refuse_long
        check(self._team, seconds, f"{expected:.2g} hops with a linear solve in each")
        return expected

    def _geometric_error(self) -> float | None:
        """An estimate of the error if every later hop takes the same shares as the last did, or None if it is large.

        Those shares must have settled, and must give the two moments that linear solves do.
        """
        arrived, lost, _, left = np.array(self._terms).T
        count, passing = len(left), self._passing
        if not 0 < arrived[-1] <= arrived[-1] + lost[-1] < left[-2] / count:
            return None
        late, early = (np.array([arrived[n], lost[n]]) / left[n - 1] for n in (count - 1, count * 3 // 4))
        n, leaving = np.arange(count), late.sum()
        # The rest arrives after a geometric number of further hops, and n hops take an Erlang time.
        rest, mean = left[-1] * late[0] / leaving, count - 1 + 1 / leaving
        square = mean * (mean + 1) + (1 - leaving) / leaving**2
        found = np.array([arrived.sum() + rest, arrived @ n + rest * mean, arrived @ (n * (n + 1)) + rest * square])
        exact = self.reach_probability * np.array([passing.moment(k) * passing.rate**k for k in range(3)])
        error = 2 * max(abs(late - early).sum() / leaving, abs(found / exact - 1).max() * self.reach_probability)
        return float(error) if error <= max(self._task.setting.tolerance / 2, _SOLVED) else None

    def _curves(self, t: np.ndarray) -> Curves:
        rate, reach, tail = self._passing.rate, self.reach_probability, max(self._enough * _MARGIN, 1e-300)
        with np.errstate(over="ignore"):
            means = np.minimum(rate * t, 1e300)
        self._extend(terms_for(float(means.max()), tail) + 1)
        arrived, lost, misplaced, left = np.array(self._terms).T
        gone = self._task.problem.system.lost_at_start + np.cumsum(lost)
        series = np.column_stack([rate * np.append(arrived[1:], 0.0), np.cumsum(arrived), gone + left])
        rounding = misplaced.sum() + rounding_of_sums(self._task.problem.system.inflow.size, len(left))
        error, limit = tail + rounding + self._passing.reach_error, np.array([0.0, reach, 1 - reach])
        if self._tail_error is None:
            self._cover(error + min(left[-1], self._enough))
            return Curves(*poisson_mix(series, limit, means).T)
        # Past the last hop, the series differs from its limit by a geometric term, whose Poisson sum is exponential.
        self._cover(error + self._tail_error, "estimated")
        arriving, leaving = arrived[-1] / left[-2], (arrived[-1] + lost[-1]) / left[-2]
        term = left[-1] * arriving * np.array([rate, -1 / leaving, 1 / leaving])
        fading = np.exp(math.log1p(-leaving) * np.arange(1 - len(left), 1))
        early = poisson_mix((series - np.outer(fading, term))[:-1], limit, means)
        return Curves(*(early + np.outer(fading[0] * np.exp(-leaving * means), term)).T)

    def _quantile_guess(self, p: float) -> float:
        return self._passing.moment(1) or 1.0

    def _moment(self, order: int) -> float:
        return self._passing.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        self._complete()
        end = terms_for(len(self._terms), 1e-18) / self._passing.rate
        end += 0.0 if self._tail_error is None else 25 * self._passing.moment(2) / self._passing.moment(1)
        return Panels(self, np.array([0.0, end])).transform(s)

    def _complete(self) -> None:
        self._extend(math.inf)
        self._passing.moment(2)

    def _given_end(self, brief: bool) -> PassageTime:
        return Divided(self, self._passing.moment)
