"""The functions of a passage's time whose means are wanted. A delay changes each of them by a matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.problems.timeline import gauss
from hydra_passage.results.passage_time import PassageTime

_MOST_STRETCHES = 4000


class Functional(ABC):
    """A vector f(t) for which f(d + t) = delayed(d) @ f(t), where that matrix is lower triangular."""

    @abstractmethod
    def values(self, times: np.ndarray) -> np.ndarray:
        """f at each time, one a row."""

    @abstractmethod
    def slopes(self, times: np.ndarray) -> np.ndarray:
        """Its derivative at each time."""

    @abstractmethod
    def delayed(self, delays: np.ndarray | float) -> np.ndarray:
        """The matrix of each delay."""

    @abstractmethod
    def of(self, law: PassageTime) -> np.ndarray:
        """The mean of f over the passages of a law that end, times their probability."""

    @abstractmethod
    def quadrature(self, edges: Sequence[float] | np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights for f times a function that is a polynomial between the edges."""


def gauss_between(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    (nodes, weights, _), halves = gauss(count), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


@dataclass(frozen=True)
class Powers(Functional):
    """1, t, t ** 2, ... up to an order."""

    order: int

    def values(self, times: np.ndarray) -> np.ndarray:
        return times[:, None] ** np.arange(self.order + 1)

    def slopes(self, times: np.ndarray) -> np.ndarray:
        return np.roll(self.values(times), 1, axis=1) * np.arange(self.order + 1)

    def delayed(self, delays: np.ndarray | float) -> np.ndarray:
        orders = np.arange(self.order + 1)
        pascal = np.array([[math.comb(n, k) for k in orders.tolist()] for n in orders.tolist()], float)
        return pascal * np.asarray(delays, float)[..., None, None] ** np.maximum(orders[:, None] - orders, 0)

    def of(self, law: PassageTime) -> np.ndarray:
        if not law.reach_probability:
            return np.zeros(self.order + 1)
        ending = law.conditional() if self.order else law
        return law.reach_probability * np.array([ending.moment(order) for order in range(self.order + 1)])

    def quadrature(self, edges: Sequence[float] | np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_between(np.asarray(edges), (degree + self.order) // 2 + 1)


@dataclass(frozen=True)
class Discount(Functional):
    """exp(-s t)."""

    s: complex

    def values(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.s * times)[:, None]

    def slopes(self, times: np.ndarray) -> np.ndarray:
        return -self.s * self.values(times)

    def delayed(self, delays: np.ndarray | float) -> np.ndarray:
        return np.exp(-self.s * np.asarray(delays))[..., None, None]

    def of(self, law: PassageTime) -> np.ndarray:
        return np.array([law.lst(self.s)])

    def quadrature(self, edges: Sequence[float] | np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        if abs(self.s) * (edges[-1] - edges[0]) > 16 * _MOST_STRETCHES:
            refusal = RunError(f"the transform at {self.s:g} changes too fast for the length of the schedule's rows")
            refusal.on_all_ranks = True
            raise refusal
        parts = (np.linspace(low, high, 2 + int(abs(self.s) * (high - low) / 16))[1:] for low, high in pairwise(edges))
        return gauss_between(np.concatenate([[edges[0]], *parts]), degree // 2 + 16)
