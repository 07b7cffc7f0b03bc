"""Euler's method on the transform of a reward until a horizon, with one dense matrix exponential for each point.

E[exp(-s Y)] is a exp((Q - s R) H) 1, from which the atoms are taken out. Its cost grows only as the logarithm of the
horizon, so it takes the small chains that are too stiff to uniformize.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hydra_passage.laplace.euler import Inverter, budget_for
from hydra_passage.laplace.inverted import InvertedPassageTime
from hydra_passage.problems.earning import HorizonReward
from hydra_passage.results.passage_time import Curves, PassageTime
from hydra_passage.solvers.rewards import dense
from hydra_passage.solvers.rewards.accumulated import Accumulated
from hydra_passage.solvers.rewards.limits import refusal, require_time
from hydra_passage.solvers.task import Task

# Inversion takes about this many points, and a complex exponential costs so many real ones.
_POINTS, _COMPLEX = 1200, 4
# The numbers in the matrices that are squared together.
_BATCH = 1 << 16
# A line reaches every mode that has not faded away, if it has this many terms for each radian of `ringing`.
_TERMS_A_TURN = 25
# The absolute error of a value of the transform, and how much inversion may magnify it.
_ACCURACY, _MAGNIFIED = 2e-15, 1e5


@dataclass(frozen=True, eq=False)
class _Transform:
    """Of the reward without its atoms. Every rank has the whole chain, and needs no other."""

    rates: np.ndarray
    leak: np.ndarray
    start: np.ndarray
    reward: np.ndarray
    horizon: float
    places: np.ndarray
    atoms: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, min(len(points), math.ceil(len(points) * self.rates.size / _BATCH)))
        powers = (dense.exponential(self.rates, self.leak + np.outer(s, self.reward), self.horizon) for s in parts)
        whole = np.concatenate([power.sum(axis=2) @ self.start for power in powers])
        return whole - np.exp(-np.outer(points, self.places)) @ self.atoms

    def ringing(self) -> float:
        """The most radians that a mode turns through while it fades by e, in real time or in the clock's.

        A cycle of many stages puts a ripple on the curve, which a series that is too short would not see.
        """
        generator = self.rates - np.diag(self.rates.sum(axis=1) + self.leak + 1 / self.horizon)
        free, paid = self.reward == 0, self.reward > 0
        onward = np.linalg.solve(-generator[free][:, free], generator[free][:, paid])
        changed = (generator[paid][:, paid] + generator[paid][:, free] @ onward) / self.reward[paid, None]
        modes = np.concatenate([np.linalg.eigvals(generator), np.linalg.eigvals(changed)])
        # No chain of n states rings for longer than a cycle does, which is n / pi.
        return min(float((abs(modes.imag) / np.maximum(-modes.real, 1e-300)).max(initial=0)), len(generator) / math.pi)


def cost(task: Task[HorizonReward], within: float) -> float:
    problem = task.problem
    return _POINTS * _COMPLEX * dense.seconds(problem.rates.size, float(problem.fastest.max()) * problem.horizon)


def passage(task: Task[HorizonReward]) -> PassageTime:
    size = task.problem.rates.size
    if (seconds := cost(task, math.inf)) == math.inf:
        raise refusal(
            task.run.team, f"the transform of the clock needs dense matrices, and {size:,} states are too many"
        )
    require_time(task.run.team, seconds, f"{_POINTS:,} dense exponentials on {size:,} states")
    return _Squared(task, seconds / _POINTS)


def _no_moment(order: int) -> float:
    return math.inf


class _Squared(Accumulated):
    def __init__(self, task: Task[HorizonReward], seconds_a_point: float) -> None:
        super().__init__(task, "euler")
        problem, rates = task.problem, task.problem.rates
        leak, start, level = map(rates.whole_vector, (problem.leak, problem.start, problem.level))
        matrix, reward = rates.whole().toarray(), problem.levels[level]
        transform = _Transform(matrix, leak, start, reward, problem.horizon, self._places, self._atoms)
        budget = budget_for(1e9 * seconds_a_point)
        doublings = math.ceil(math.log2(max(_TERMS_A_TURN * transform.ringing() / budget.first_terms, 1)))
        first = budget.first_terms << doublings
        budget = budget._replace(first_terms=first, most_terms=max(budget.most_terms, first))
        inverter = Inverter(transform, task.setting.tolerance, _ACCURACY, budget)
        spread, density = max(self.reach_probability - float(self._atoms.sum()), 0.0), 0.0
        if len(problem.levels) > 1:
            # s times the transform tends to the density at zero, with an error that falls as 1 / s.
            s = 1e4 * (problem.fastest.max() + 1 / problem.horizon) / problem.levels[1] * np.array([1.0, 2.0])
            density = float((s * transform(s)) @ [-1, 2])
        self._spread = InvertedPassageTime(inverter, _no_moment, spread, density_at_zero=density)
        self._cover(_ACCURACY * _MAGNIFIED, "estimated")

    def _inside(self, y: np.ndarray) -> Curves:
        pdf, cdf, _ = self._spread.curves(y)
        cdf = cdf + np.cumsum(self._atoms)[np.searchsorted(self._places, y, "right") - 1]
        self._cover(self._spread.error_bound + _ACCURACY * _MAGNIFIED, "estimated")
        return Curves(pdf, cdf, 1 - cdf)

    def _quantile(self, p: float) -> float:
        # The errors at the rewards that the search only passes through are of no consequence.
        self._spread._searching = True
        try:
            quantile = super()._quantile(p)
        finally:
            self._spread._searching = False
        # On an atom the CDF steps over the level, whatever the density does there.
        if not np.isclose(quantile, self._places[self._atoms > 0], rtol=1e-9, atol=0).any():
            self.curves(quantile)
        return quantile

    def _complete(self) -> None:
        """No later question needs another rank."""
