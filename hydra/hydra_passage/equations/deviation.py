"""Poisson's equation of a chain with one closed class, from which the change in its steady state follows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hydra_passage.core import progress
from hydra_passage.engines import Balance, Engine
from hydra_passage.equations.balance import CHEAP_WORK, Equations
from hydra_passage.equations.elimination import Factors, backward
from hydra_passage.equations.refinement import NoConvergence
from hydra_passage.model.model import SolverHints
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed

_ITERATIONS_A_ROUND, _MOST_ROUNDS = 400, 8
# A round goes by another norm, so it may miss its goal by this factor.
_SLACK = 4
# The iterations for a digit on a chain that mixes quickly, and the share of the supply at which rounding sets in.
_QUICK, _LEAST_SHARE = 8, 1e-13


class Deviation:
    """Solves singular systems in the generator Q, whose `steady` state p is known. Every method is collective.

    An elimination pins the likeliest state at 0. A Krylov method needs no pin, since each system is consistent.
    """

    def __init__(self, rates: Rows, steady: np.ndarray, engine: Engine) -> None:
        self._rates, self._steady, self._engine, self._team = rates, steady, engine, rates.team
        best = int(np.argmax(self._team.allgather(float(steady.max(initial=0)))))
        self._free = np.ones(rates.count, bool)
        if self._team.rank == best:
            self._free[steady.argmax()] = False
        pinned = Equations.within(rates, self._free, engine, SolverHints())
        self._pinned = pinned if pinned.plan(CHEAP_WORK) else None
        self._exits, self._iterations, self._digits = rates.sums(), 0, 0.0

    @property
    def eliminates(self) -> bool:
        """Whether each element of a solution has its own digits, however small it is."""
        return self._pinned is not None

    def left(self, supply: np.ndarray, accuracy: float) -> np.ndarray:
        """An x with x Q = -supply, where the supply sums to 0. Any multiple of p may be added to it."""
        if self._pinned is not None:
            return self._eliminated(Factors.occupancy, supply)
        return self._iterated(self._forward, supply, accuracy, None)

    def right(self, supply: np.ndarray, accuracy: float) -> np.ndarray:
        """An h with Q h = -supply, where p @ supply is 0. Any constant may be added to it."""
        if self._pinned is not None:
            return self._eliminated(backward, supply)
        return self._iterated(self._backward, supply, accuracy, self._steady)

    def _eliminated(self, solve: Callable[[Factors, np.ndarray], np.ndarray], supply: np.ndarray) -> np.ndarray:
        assert self._pinned is not None
        x = np.zeros(len(supply))
        x[self._free] = self._pinned.own(solve(self._pinned.factors, self._pinned.whole(supply[self._free])))
        return x

    @property
    def _amplification(self) -> float:
        """The error that a unit of residual hides. It goes as the square of the iterations that a digit has taken."""
        return max(self._iterations / max(self._digits, 1.0) / _QUICK, 1.0) ** 2

    @cached_property
    def _forward(self) -> Balance:
        return self._engine.balance(transposed(self._rates), self._exits)

    @cached_property
    def _backward(self) -> Balance:
        return self._engine.balance(self._rates, self._exits)

    def _iterated(self, balance: Balance, supply: np.ndarray, accuracy: float, p: np.ndarray | None) -> np.ndarray:
        """Goes on until the equations miss the supply by about the share `accuracy`. Each counts by any `p`."""
        x, weight = np.zeros(len(supply)), np.ones(len(supply)) if p is None else p
        size, scale = float(self._team.sum(np.abs(supply) @ weight)), None if p is None else np.sqrt(p) * self._exits
        with progress.step("derivatives of the steady state"):
            for number in range(_MOST_ROUNDS):
                defect = balance.defect(x, supply)
                missed = float(self._team.sum(np.abs(defect * self._exits) @ weight))
                goal = size * max(accuracy / self._amplification, _LEAST_SHARE)
                if missed <= goal * (_SLACK if number else 1):
                    return x
                if not np.isfinite(missed):
                    break
                method, reduction = "gmres" if number % 3 == 2 else "bicgstab", goal / missed
                step, taken = balance.correction(defect, scale, reduction, _ITERATIONS_A_ROUND, method)
                x += step
                self._iterations += taken
                self._digits += -math.log10(reduction) * (taken < _ITERATIONS_A_ROUND)
        raise NoConvergence("the derivative of the steady state does not converge")
