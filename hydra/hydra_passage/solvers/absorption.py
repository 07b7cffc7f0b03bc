"""What linear solves tell of a passage: the chance that it ends, its moments and its Laplace transform."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.equations.balance import MOST_WORK, Equations
from hydra_passage.equations.elimination import Elimination, backward
from hydra_passage.laplace.detail import marks
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.solvers.task import Task
from hydra_passage.statespace.absorbing import AbsorbingChain


class PassageEquations:
    """With T the generator among the live states and a the start weights, a (sI - T)^-1 holds every answer."""

    def __init__(self, task: Task[Problem]) -> None:
        assert isinstance(task.problem, PassageProblem)
        passage = task.problem.system
        assert isinstance(passage, AbsorbingChain)
        self.rate, self._given, self._engine, self._team = passage.rate, passage, task.run.engine, passage.inflow.team
        self._moments: list[float] = []
        self._power = np.empty(0)
        self._known: dict[complex, complex] = {}
        self.can_fail = passage.can_fail
        # A bound on the absolute error of `reach_probability`, once that is known.
        self.reach_error = 0.0
        self.eliminations = 0
        self._ending_moments: list[float] = []
        self._ending_power = np.empty(0)

    @cached_property
    def _passage(self) -> AbsorbingChain:
        return self._given.pruned()

    @cached_property
    def _equations(self) -> Equations:
        passage = self._passage
        return Equations(passage.inflow, passage.exit_rates, passage.arrive + passage.lose, self._engine, SolverHints())

    @cached_property
    def reach_probability(self) -> float:
        """Exactly 1 if the graph has no way to fail, and below 1 otherwise."""
        if not self.can_fail:
            return 1.0
        if self._passage.inflow.size == 0:
            return 0.0
        arrive = self._passage.arrive
        solution = self._equations.occupancy(self._passage.start, "chance of arriving", [arrive > 0])
        self._ending_power = time_spent = solution.x
        self._moments = self._moments or [float(self._team.sum(time_spent.sum()))]
        reach = min(float(self._team.sum(time_spent @ arrive)), np.nextafter(1.0, 0.0))
        if solution.residual is None:
            self.reach_error = 2.0**-52 * (self._equations.size + 20) * reach
        elif solution.relative:
            self.reach_error = solution.error * reach
        else:
            # At most all the mass by which the equations are missed arrives.
            flow = float(self._team.sum(time_spent @ self._passage.exit_rates))
            self.reach_error = solution.residual + 2.0**-51 * flow
        return reach

    def moment_given_end(self, order: int) -> float:
        """k! a (-T)^-(k + 1) b over the reach probability, where b holds the rates of arrival."""
        arrive, moments = self._passage.arrive, self._ending_moments
        self.reach_probability  # noqa: B018
        while len(moments) < order:
            # Each power is scaled to sum to 1, so that only the moment itself can overflow.
            total = float(self._team.sum(self._ending_power.sum()))
            before = float(self._team.sum(self._ending_power @ arrive)) / total
            self._ending_power = self._equations.occupancy(self._ending_power / total, "moments", [arrive > 0]).x
            growth = float(self._team.sum(self._ending_power @ arrive)) / before
            moments.append((len(moments) + 1) * growth * (moments[-1] if moments else 1.0))
        return moments[order - 1]

    def moment(self, order: int) -> float:
        """k! a (-T)^-k 1: the raw moment of the time until the passage ends or fails."""
        while len(self._moments) < order:
            if len(self._moments) and not self._team.any(len(self._power)):
                self._moments = []
            known = len(self._moments)
            # Each power is scaled to sum to 1, so that only the moment itself can overflow.
            time_spent = self._equations.occupancy(self._power if known else self._passage.start, "moments").x
            total = float(self._team.sum(time_spent.sum()))
            self._moments.append((known + 1) * total * (self._moments[-1] if known else 1.0))
            self._power = time_spent / (total or 1.0)
        return self._moments[order - 1]

    def plan(self, most_work: float = MOST_WORK) -> Elimination | None:
        """The elimination that `transform` would use, if one is affordable. Later calls need no other rank."""
        plan = self._equations.plan(most_work)
        if plan is not None:
            self._vectors  # noqa: B018
        return plan

    @cached_property
    def _vectors(self) -> list[np.ndarray]:
        passage = self._passage
        return [self._equations.whole(vector) for vector in (passage.start, passage.arrive, passage.lose)]

    def transform(self, points: np.ndarray) -> np.ndarray:
        """E[exp(-s T)] at each complex point, by one elimination for each new one."""
        new = [s for s in points.tolist() if s not in self._known]
        self._known.update(zip(new, self._means(new), strict=True))
        return np.array([self._known[s] for s in points.tolist()], complex)

    def witness(self, points: np.ndarray) -> np.ndarray:
        """The transform of a fixed random mean over the live states. See `laplace.detail`."""
        return np.array(self._means(points.tolist(), marks(0, self._equations.size)))

    def witness_given_end(self, points: np.ndarray) -> np.ndarray:
        """The same over the paths that arrive, however few they are."""
        gauge = marks(0, self._equations.size) * self._chances / self.reach_probability
        return np.array(self._means(points.tolist(), gauge))

    @cached_property
    def _chances(self) -> np.ndarray:
        """Each state's chance of arriving."""
        plan, (_, arrive, lose) = self.plan(), self._vectors
        assert plan is not None
        return backward(plan.factor(arrive + lose), arrive)

    def reach_by_elimination(self) -> float:
        """The reach probability with all its digits, where there is a `plan`."""
        return float(self._vectors[0] @ self._chances)

    def _means(self, points: list[complex], gauge: np.ndarray | None = None) -> list[complex]:
        plan = self.plan()
        if plan is None:
            raise RunError(f"the transform needs an elimination, and {self._equations.size:,} states are too many")
        start, arrive, lose = self._vectors
        self.eliminations += len(points)
        gauge = arrive if gauge is None else gauge
        return [plan.factor(arrive + lose + s).occupancy(start) @ gauge for s in points]

    def density_at_zero(self) -> float:
        return float(self._team.sum(self._given.start @ self._given.arrive))
