"""How the start of a passage changes with the rates, as far as some figures of the source states can tell."""

from __future__ import annotations

import numpy as np

from hydra_passage.equations.deviation import Deviation
from hydra_passage.equations.refinement import RARE_SHARE, NoConvergence
from hydra_passage.problems.run import Run
from hydra_passage.solvers.adjoint.posed import Moved, Posed

# What may be left out of a figure's spread over the sources, in that figure's unit.
_NEGLIGIBLE = 1e-8
# The accuracy of a solve for one change, which nothing scales to the figures.
_FORWARD = 2e-10


class StartSlopes:
    """The figures of the source states are `vectors @ shares`, in units in which they matter alike.

    A change dQ moves the steady state by dp, with dp Q = -p dQ. That is one solve for each of the `changes` to come.
    The adjoint equation Q h = -g gives dp @ g as p dQ h, which is one solve for each way in which the figures differ
    between the sources. It takes whichever cost less. Every method is collective.
    """

    def __init__(self, run: Run, posed: Posed, figures: tuple[np.ndarray, np.ndarray], changes: int) -> None:
        self._team, self._sources, self._steady = run.team, posed.weights > 0, posed.steady
        total = float(self._team.sum(posed.weights.sum()))
        start, (vectors, self._shares) = posed.weights[self._sources] / total, figures
        # The start sums to 1, so only the differences between the sources count.
        self._spread = (vectors - self._team.sum(start @ vectors)) / total
        self._deviation, self._adjoints = None, None
        if (steady := posed.steady) is None:
            return
        self._deviation = Deviation(steady.rates, steady.p, run.engine)
        felt = steady.pulled_back(1.0 * self._sources) > 0
        if not self._deviation.eliminates and self._team.sum(steady.p[felt].sum()) < RARE_SHARE:
            raise NoConvergence("the source states are too rare")
        sizes, ways, shares = self._ways(start * total**2)
        # A solve costs as many iterations as it needs digits.
        if not self._deviation.eliminates and np.log(sizes / _NEGLIGIBLE).sum() < -changes * np.log(_FORWARD):
            self._adjoints = [self._adjoint(way, size) for way, size in zip(ways.T, sizes, strict=True)], shares

    @property
    def error(self) -> float:
        """An estimate of what the solves leave in an elasticity."""
        return 0.0 if self._deviation is None or self._deviation.eliminates else 30 * _NEGLIGIBLE

    def _ways(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular values of the figures over the sources, with matrices whose product is about `shares`."""
        own = np.linalg.qr(self._spread * np.sqrt(weights)[:, None], mode="r") if len(weights) else self._spread
        stacked = np.vstack(self._team.allgather(own)) @ self._shares
        _, sizes, right = self._team.broadcast(np.linalg.svd(stacked, full_matrices=False))
        right = right[sizes > _NEGLIGIBLE]
        return sizes[: len(right)], self._shares @ right.T, right

    def _adjoint(self, way: np.ndarray, size: float) -> np.ndarray:
        assert self._deviation is not None and self._steady is not None
        values = np.zeros(len(self._sources))
        values[self._sources] = self._spread @ way
        supply = self._steady.pulled_back(values)
        # What rounding leaves of p @ supply would make the equations inconsistent.
        supply -= self._team.sum(self._steady.p @ supply)
        return self._deviation.right(supply, min(_NEGLIGIBLE / size, 0.3))

    def __call__(self, moved: Moved) -> np.ndarray:
        """The change in each figure that comes of the start."""
        weights, figures = moved.weights, np.zeros(self._shares.shape[1])
        if self._deviation is not None and self._steady is not None:
            p = self._steady.p
            push = sum((sign * (rates.left_times(p) - p * rates.sums()) for sign, rates in moved.steady), 0 * p)
            if self._adjoints is None:
                push -= p * self._team.sum(push.sum())
                weights = weights + self._steady.weights(self._deviation.left(push, _FORWARD))
            else:
                figures += self._team.sum(np.array([push @ h for h in self._adjoints[0]])) @ self._adjoints[1]
        return figures + self._team.sum(weights[self._sources] @ self._spread) @ self._shares
