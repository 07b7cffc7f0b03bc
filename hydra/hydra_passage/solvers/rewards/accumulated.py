"""What the methods for a reward until a horizon share: its atoms, its moments and the ends of its range."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from hydra_passage.problems.earning import HorizonReward
from hydra_passage.results.passage_time import Curves, Divided, PassageTime
from hydra_passage.solvers.rewards.expectations import expectations_of
from hydra_passage.solvers.rewards.quadrature import Panels
from hydra_passage.solvers.task import Handover, Task


class Accumulated(PassageTime):
    """The law of a `HorizonReward`. A copy for a pickle has no task, and hands over what it does not know."""

    def __init__(self, task: Task[HorizonReward], method: str) -> None:
        super().__init__(method)
        expectations = task.shared(expectations_of)
        self._task: Task[HorizonReward] | None = task
        self._places, self._atoms = task.problem.places, expectations.atoms
        self.reach_probability = expectations.reach_probability
        self._moments = {order: expectations.moment(order) for order in (1, 2, 3)}
        self._cover(expectations.rounding)

    @property
    def task(self) -> Task[HorizonReward]:
        if self._task is None:
            raise Handover
        return self._task

    @abstractmethod
    def _inside(self, y: np.ndarray) -> Curves:
        """The curves at rewards below the most that can be earned."""

    def _curves(self, t: np.ndarray) -> Curves:
        found = np.outer([0.0, self.reach_probability, 1 - self.reach_probability], np.ones(len(t)))
        if self.reach_probability and (inside := t < self._places[-1]).any():
            found[:, inside] = self._inside(t[inside])
        return Curves(*found)

    def _quantile(self, p: float) -> float:
        if p and p == self.reach_probability:
            return float(self._places[-1])
        return min(super()._quantile(p), float(self._places[-1]) if p < self.reach_probability else np.inf)

    def _quantile_guess(self, p: float) -> float:
        return self._moments[2] / self._moments[1] if self._moments[1] else 1.0

    def _moment(self, order: int) -> float:
        """Of the paths that are not lost."""
        if order not in self._moments:
            self._moments[order] = self.task.shared(expectations_of).moment(order)
        return self._moments[order]

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return Panels(self, self._places).transform(s)

    def _given_end(self, brief: bool) -> PassageTime:
        return Divided(self, self._moment)

    def _portable(self) -> Self:
        twin = copy.copy(self)
        twin._task = None
        return twin
