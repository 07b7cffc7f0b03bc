"""Euler's method on the transform of a passage's reward, with one sparse elimination for each point.

A state that earns r leaks at the rate s r, so one that earns nothing needs no treatment of its own.
"""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.equations.balance import MOST_WORK
from hydra_passage.laplace.detail import Structure, marks
from hydra_passage.laplace.euler import Inverter, budget_for
from hydra_passage.laplace.inverted import InvertedPassageTime
from hydra_passage.problems.time_change import PassageReward
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.solvers.absorption import backward
from hydra_passage.solvers.rewards.limits import refusal, require_time
from hydra_passage.solvers.rewards.passing import Passing
from hydra_passage.solvers.task import Task

_POINTS, _SECONDS_A_MULTIPLICATION, _SECONDS_A_STATE = 800, 2e-9, 3e-7


def cost(task: Task[PassageReward], within: float) -> float:
    plan = task.shared(Passing).equations.plan(MOST_WORK / 30)
    return _POINTS * (plan.work * _SECONDS_A_MULTIPLICATION + len(plan.order) * _SECONDS_A_STATE) if plan else math.inf


class _Inverted(InvertedPassageTime):
    def _quantile_guess(self, p: float) -> float:
        return self._moments(1) or 1.0


def passage(task: Task[PassageReward]) -> PassageTime:
    passing, system, team = task.shared(Passing), task.problem.system, task.run.team
    size, plan = system.inflow.size, passing.equations.plan(MOST_WORK / 30)
    if plan is None:
        raise refusal(team, f"the transform of the clock needs an elimination, and {size:,} states are too many")
    require_time(team, cost(task, math.inf), f"{_POINTS} eliminations of {size:,} states")
    vectors = system.start, system.arrive, system.arrive + system.lose, task.problem.reward
    start, arrive, leak, reward = map(passing.equations.whole, vectors)
    x, (atom, _, _) = passing.through(system.start)
    density = passing.rate * passing.hop(x)[1][0]
    # A random mean over the states that earn shows any detail that the inversion would miss.
    chances = backward(plan.factor(leak), arrive)
    gauges = np.column_stack([arrive, marks(0, size) * reward * chances])
    known: dict[complex, np.ndarray] = {}

    def means(points: np.ndarray) -> np.ndarray:
        for s in set(points.tolist()) - known.keys():
            known[s] = plan.factor(leak + s * reward).occupancy(start) @ gauges
        return np.array([known[s] for s in points.tolist()], complex).reshape(-1, 2)

    def law(share: float, reach: float) -> PassageTime:
        """Elimination keeps its relative accuracy, so the same points serve for the `share` of passages that end."""

        def transform(points: np.ndarray) -> np.ndarray:
            return means(points)[:, 0] / share

        structure = Structure(lambda s: means(s)[:, 1] / share, lambda s, _: transform(s), passing.rate)
        accuracy, budget = 2.0**-52 * max(2.0, math.sqrt(size)), budget_for(plan.work + 30 * size)
        inverter = Inverter(transform, task.setting.tolerance, accuracy, budget, structure)
        return _Inverted(inverter, passing.moment, reach, atom / share, density / share)

    whole = law(1.0, passing.reach_probability)
    whole._ending = lambda brief: law(float(start @ chances), 1.0)
    return whole
