"""Solves (I - g A) w = v for vectors of either sign, and tells by how much each solution misses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hydra_passage.equations.balance import CHEAP_WORK, MOST_WORK, Equations
from hydra_passage.equations.elimination import Factors
from hydra_passage.model.model import SolverHints
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.shift_invert.compensated import net_inflow
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop

_ITERATIONS_A_ROUND, _MOST_ROUNDS = 100, 12
# A solve that takes this many iterations has the later ones made by elimination, if that costs no more than this.
_SLOW, _WORK_TO_ELIMINATE = 100, MOST_WORK / 30
# In the time of one product: an iteration, a residual with its norms, and the set-up for a new g.
_AN_ITERATION, _A_RESIDUAL, _A_SET_UP = 5.0, 5.0, 40.0
# A residual in twice the precision takes this many, and is made once rounding is this many times a solve's goal.
_A_COMPENSATED_RESIDUAL, _WORTH_COMPENSATING = 20.0, 400.0


class Solution(NamedTuple):
    """The 1-norm of the residual is at most `missed` plus `rounding`. More work would lessen only the first."""

    w: np.ndarray
    missed: float
    rounding: float


class Resolvent:
    def __init__(self, system: System) -> None:
        self._system, self._rounding = system, rounding_a_hop(system.inflow)
        self._whole = Equations(system.inflow, system.exit_rates, None, system.engine, SolverHints())
        self._plan, self._shift = self._whole.plan(min(1e7 + 300 * system.inflow.entries(), CHEAP_WORK)), 0.0
        self._factors: Factors | None = None
        self._compensates = True
        # The work so far, also in the time of one product.
        self.solves, self.products = 0, 0.0

    def use(self, step: float) -> None:
        """Sets g. It is a power of two, so that its inverse is exact."""
        if 1 / step != self._shift:
            system, self._shift, self._factors = self._system, 1 / step, None
            self._exits = system.exit_rates + self._shift
            self._balance = system.engine.balance(system.inflow, self._exits)
            self.products += _A_SET_UP

    def solve(self, v: np.ndarray, guess: np.ndarray, goal: float) -> Solution:
        """Improves the `guess` until the residual is within the goal, or is as small as it will get.

        Where the rounding of fast flows hides far more than that, the residual is found in twice the precision, and
        solved for in turn. The bound is then that of the exact sum of the two solutions, and `w` is that sum rounded.
        """
        system, first = self._system, self._iterated(v, guess, goal)
        self.solves += 1
        if system.leak is None or not self._compensates or first.rounding <= _WORTH_COMPENSATING * goal:
            return first
        w, leaving = first.w, first.w * sum(system.leak) / self._shift
        net = net_inflow(system.inflow, w) / self._shift
        second = self._iterated((v - w) + (net - leaving), np.zeros(len(w)), goal)
        self.products += _A_COMPENSATED_RESIDUAL
        slow = float(system.team.sum(sum(np.abs(part).sum() for part in (v - w, net, leaving))))
        total = second.missed + second.rounding + self._rounding * (slow + first.rounding)
        self._compensates = total < (first.missed + first.rounding) / 4
        return Solution(w + second.w, 0.0, total) if self._compensates else first

    def _iterated(self, v: np.ndarray, guess: np.ndarray, goal: float) -> Solution:
        team, supply, w, best, stalls = self._system.team, self._shift * v, guess, None, 0
        for _ in range(_MOST_ROUNDS):
            defect = self._balance.defect(w, supply)
            sums = np.abs(defect) @ self._exits, np.abs(w) @ self._exits, np.abs(supply).sum()
            missed, flow, supplied = team.sum(np.array(sums)) / self._shift
            self.products += _A_RESIDUAL
            stalls = 0 if best is None or missed < best.missed / 2 else stalls + 1
            if best is None or missed < best.missed:
                best = Solution(w, float(missed), self._rounding * float(2 * flow + supplied))
            floor = max(goal, best.rounding / 8)
            if best.missed <= floor or stalls > (0 if best.missed <= best.rounding else 2):
                break
            if w is not best.w:
                w, defect = best.w, self._balance.defect(best.w, supply)
            w = w + self._correction(defect, 0.2 * floor / best.missed, stalls)
        assert best is not None
        # No solve can do without a residual of the size of rounding.
        unavoidable = min(best.missed, best.rounding)
        return Solution(best.w, best.missed - unavoidable, best.rounding + unavoidable)

    def _correction(self, defect: np.ndarray, reduction: float, stalls: int) -> np.ndarray:
        if self._plan is None:
            method = "gmres" if stalls % 2 else "bicgstab"
            step, taken = self._balance.correction(defect, None, max(reduction, 1e-14), _ITERATIONS_A_ROUND, method)
            self.products += _AN_ITERATION * taken
            if taken >= _SLOW:
                self._plan = self._whole.plan(_WORK_TO_ELIMINATE)
            return step
        whole, a_product = self._whole, self._system.seconds_a_product
        if self._factors is None:
            system = self._system
            ones = np.ones(system.inflow.count)
            known = system.leak if system.leak is not None else [system.exit_rates - system.inflow.left_times(ones)]
            leak = np.maximum(sum(known, 0 * ones), 0)
            self._factors = self._plan.factor(whole.whole(leak + self._shift))
            self.products += 1e-9 * self._plan.work / a_product
        self.products += 3e-9 * len(self._plan.fill.later) / a_product
        return whole.own(self._factors.occupancy(whole.whole(defect * self._exits)))
