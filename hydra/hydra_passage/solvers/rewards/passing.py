"""What linear solves tell of a passage's reward, where the states that earn nothing have not been eliminated."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hydra_passage.equations.balance import MOST_WORK, Equations
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.time_change import PassageReward
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop
from hydra_passage.sparse.transpose import transposed


class Passing:
    """With T the generator, R the rewards, a the start and b the rates of arrival, the transform is a (s R - T)^-1 b.

    Make it through `Task.shared`. Every method is collective.
    """

    def __init__(self, task: Task[PassageReward]) -> None:
        system, self._reward, self._engine = task.problem.system, task.problem.reward, task.run.engine
        self._system, self._team, self.free = system, task.run.team, task.problem.reward == 0
        self.equations = Equations(
            system.inflow, system.exit_rates, system.arrive + system.lose, self._engine, SolverHints()
        )
        plain = PassageEquations(Task(PassageProblem(system), task.setting))
        self.reach_probability, self.reach_error = plain.reach_probability, plain.reach_error
        # The mean time in each state for each unit of reward.
        self.slowness = np.divide(1.0, self._reward, out=np.zeros(len(self.free)), where=~self.free)
        self.rate = float(self._team.max((system.exit_rates * self.slowness).max(initial=0))) or 1.0
        self._rounding = rounding_a_hop(system.inflow)
        # Rare arrivals need their relative accuracy.
        arriving = system.arrive[self.free] > 0
        self._focus = [arriving] if self._team.any(arriving.any()) else []
        self._moments: list[float] = [1.0]
        self._power: np.ndarray | None = None

    def moment(self, order: int) -> float:
        """k! a ((-T)^-1 R)^k (-T)^-1 b over the reach probability: the moment of the passages that end."""
        arrive = self._system.arrive

        def solved(supply: np.ndarray) -> np.ndarray:
            return self.equations.occupancy(supply, "moments", [arrive > 0]).x

        while len(self._moments) <= order:
            power = solved(self._system.start) if self._power is None else self._power
            # Each power is scaled to arrive with chance 1, so that only the moment itself can overflow.
            self._power = solved(self._reward * power / (float(self._team.sum(power @ arrive)) or 1.0))
            self._moments.append(len(self._moments) * self._moments[-1] * float(self._team.sum(self._power @ arrive)))
        return self._moments[order]

    @cached_property
    def _among_the_free(self) -> Equations:
        system, rates = self._system, transposed(self._system.inflow)
        leak = (rates.times(~self.free) + system.arrive + system.lose)[self.free]
        equations = Equations(
            transposed(rates, self.free), system.exit_rates[self.free], leak, self._engine, SolverHints()
        )
        # One elimination serves every hop, so it is worth far more than for a single solve.
        if equations.plan(MOST_WORK / 30):
            equations.hints = SolverHints("direct")
        return equations

    @cached_property
    def seconds_a_hop(self) -> float:
        plan, entries = self._among_the_free.plan(MOST_WORK / 30), self._system.inflow.entries() / self._team.size
        return 3e-4 + 1e-8 * entries + (4e-9 * len(plan.fill.later) if plan else 2e-7 * entries)

    def through(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the mass that flows into each state first earns; and how much arrives, is lost, and may be misplaced.

        The residual of the solve is mass that has been created or destroyed, so its sum bounds the error.
        """
        system, free, stay = self._system, self.free, np.zeros(len(flow))
        stay[free] = self._among_the_free.occupancy(flow[free], "states that earn nothing", self._focus).x
        flow, leaving = flow + system.inflow.times(stay), system.exit_rates * stay
        misplaced = abs(flow - leaving)[free].sum() + self._rounding * (flow.sum() + leaving.sum())
        return flow * ~free, self._team.sum(np.array([stay @ system.arrive, stay @ system.lose, misplaced]))

    def hop(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`through`, for one hop of the chain that is uniformized in the clock's time."""
        system, stay = self._system, x * self.slowness / self.rate
        entering, sums = self.through(system.inflow.times(stay))
        sums += self._team.sum(np.array([stay @ system.arrive, stay @ system.lose, self._rounding * x.sum()]))
        return np.maximum(x - stay * system.exit_rates, 0.0) + entering, sums
