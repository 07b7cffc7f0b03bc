"""Euler's method on the transform p(0) (sI - Q)^-1 of a Markov chain, with one sparse elimination for each point.

Its cost does not grow with the time or with the rates, so it takes the chains that are too stiff to uniformize.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, hstack, identity, vstack

from hydra_passage.core.errors import RunError
from hydra_passage.core.spelling import option
from hydra_passage.equations.balance import MOST_WORK, Equations
from hydra_passage.equations.elimination import Elimination
from hydra_passage.laplace.detail import Detail, Structure, marks
from hydra_passage.laplace.euler import Inverter, budget_for
from hydra_passage.laplace.inverted import InvertedPassageTime
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.problems.transient import MarkovTransient
from hydra_passage.results.passage_time import PassageTime, TooMuchWork
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.task import Task

# A greater estimated error is a failure.
_WORST_ERROR = 1e-6
# A line that holds more values than this stays as short as any other.
_MOST_VALUES = 4e6
_ROUNDING_A_STATE = 2.0**-53
# Inversion takes about this many complex eliminations, at about this many seconds a multiplication.
_POINTS, _SECONDS_A_MULTIPLICATION = 800, 2e-9
_SECONDS_A_CALL = 1e-4


def cost(task: Task[Problem], within: float) -> float:
    """The estimate is rough, so it is offered only if it is at most half of `within`."""
    most = MOST_WORK / 30
    if within < math.inf:
        most = min(2.0 ** math.floor(math.log2(within / (2 * _POINTS * _SECONDS_A_MULTIPLICATION))), most)
    equations = task.shared(PassageEquations) if isinstance(task.problem, PassageProblem) else task.shared(_Resolvent)
    plan = equations.plan(most)
    return math.inf if plan is None else plan.work * _POINTS * _SECONDS_A_MULTIPLICATION


class _Eliminated(InvertedPassageTime):
    def _quantile_guess(self, p: float) -> float:
        return self._moments(1) / self.reach_probability


def passage(task: Task[PassageProblem]) -> PassageTime:
    equations = task.shared(PassageEquations)
    plan = equations.plan()
    assert plan is not None
    budget = budget_for(plan.work + 30 * len(plan.order))
    structure = Structure(equations.witness, lambda s, _: equations.transform(s), equations.rate)
    inverter = Inverter(equations.transform, task.setting.tolerance, _accuracy_of(plan), budget, structure)
    reach, density = equations.reach_probability, equations.density_at_zero()

    def given_end(brief: bool) -> PassageTime:
        """Elimination keeps its relative accuracy, so the same points serve, divided by the reach probability."""
        share, seconds = equations.reach_by_elimination(), plan.work * _SECONDS_A_MULTIPLICATION + _SECONDS_A_CALL
        most = equations.eliminations + max(equations.eliminations / 2, _POINTS, 1 / seconds) if brief else math.inf

        def transform(s: np.ndarray) -> np.ndarray:
            if equations.eliminations > most:
                raise TooMuchWork
            return equations.transform(s) / share

        own = Structure(equations.witness_given_end, lambda s, _: transform(s), equations.rate)
        scaled = Inverter(transform, task.setting.tolerance, _accuracy_of(plan), budget, own)
        return _Eliminated(scaled, equations.moment_given_end, density_at_zero=density / share)

    law = _Eliminated(inverter, equations.moment, reach, density_at_zero=density)
    law._ending = given_end
    return law


def transient(task: Task[MarkovTransient]) -> Transient:
    problem, times = task.problem, task.problem.times
    at_zero = task.run.team.sum(np.array([problem.start @ vector for vector in problem.watched], float))
    means, vectors = np.tile(at_zero, (len(times), 1)), np.tile(problem.start, (len(times) * problem.whole, 1))
    rounding = _ROUNDING_A_STATE * (problem.inflow.size + 20)
    found = Transient(means, 0 * means, vectors, np.zeros(len(times)), "euler", rounding=rounding)
    if (later := times > 0).any():
        found.fill(later, task.shared(_Resolvent).invert(problem.watched, times[later], problem.whole))
    return found


def _accuracy_of(plan: Elimination) -> float:
    """The relative error to expect of a transform by this elimination. A path rounds once in each state on its way."""
    return 2.0**-52 * max(2.0, math.sqrt(len(plan.order)))


class _Resolvent:
    """The transform of a transient. The ranks share its points out."""

    def __init__(self, task: Task[Problem]) -> None:
        problem, setting = task.problem, task.setting
        assert isinstance(problem, MarkovTransient)
        self._equations = Equations(problem.inflow, problem.exit_rates, None, task.run.engine, setting.hints)
        self._team, self._start, self._tolerance = task.run.team, problem.start, setting.tolerance
        self._fastest = float(self._team.max(problem.exit_rates.max(initial=0))) or 1.0
        self.plan = self._equations.plan

    def invert(self, watched: Sequence[np.ndarray], times: np.ndarray, whole: bool) -> Transient:
        """The transient at times above 0."""
        team, size, count = self._team, self._equations.size, len(watched)
        if (plan := self.plan(MOST_WORK)) is None:
            raise team.failing(RunError(f"the transform needs an elimination, and {size:,} states are too many"))
        start = self._equations.whole(self._start)
        scales = team.max(np.array([np.abs(vector, dtype=float).max(initial=1e-300) for vector in watched]))
        own = [csr_array(vector[None, :] / scale) for vector, scale in zip(watched, scales, strict=True)]
        seen = hstack(team.allgather(vstack([csr_array((0, len(self._start))), *own])))
        seen = vstack([seen, identity(size)] if whole else [seen], format="csr")

        def transform(points: np.ndarray, gauges: csr_array = seen) -> np.ndarray:
            share = np.array_split(points, team.size)[team.rank]
            rows = [gauges @ plan.factor(np.full(size, s)).occupancy(start) for s in share]
            return np.concatenate(team.allgather(np.array(rows, complex).reshape(len(share), gauges.shape[0])))

        def with_integrals(s: np.ndarray, values: np.ndarray, window: float) -> np.ndarray:
            return np.column_stack([values[:, :count] / (s * window)[:, None], values])

        windows = Inverter.window(times)
        distinct = np.unique(windows)
        values, errors = np.empty((len(times), count + seen.shape[0])), np.empty(len(times))
        budget = budget_for(max(plan.work + 30 * size, 4e9 / _MOST_VALUES * seen.shape[0]))
        witness = csr_array(marks(0, size)[None])
        structure = Structure(lambda points: transform(points, witness), fastest=self._fastest)
        detail: Detail | None = None
        for window in distinct:
            # Each window's line is dropped after use, as it may hold every state. What is known of detail is kept.
            here = windows == window
            inverter = Inverter(transform, self._tolerance, _accuracy_of(plan), budget, structure)
            inverter.detail = detail = detail or inverter.detail
            inverse = inverter.invert(times[here], with_integrals)
            values[here], errors[here] = inverse.values, 2 * inverse.errors.max(axis=1) + inverse.unseen
        if not errors.max() <= max(_WORST_ERROR, self._tolerance):
            cause = f"at time {times[errors.argmax()]:g} the transform's inverse may be off by {errors.max():.1e}"
            raise team.failing(RunError(f"{cause}; try {option('method', 'uniformization')}, or earlier times"))
        totals, means, vectors = np.split(values, [count, 2 * count], axis=1)
        vectors = np.maximum(self._equations.own(vectors.T).T, 0)
        return Transient(means * scales, totals * scales * windows[:, None], vectors, errors, "euler", "estimated")
