"""How the start of a passage changes with the rates, as far as some figures of the source states can tell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hydra_passage.equations.deviation import Deviation
from hydra_passage.equations.refinement import RARE_SHARE, NoConvergence
from hydra_passage.problems.run import Run
from hydra_passage.sparse.rows import Rows

# What may be left out of a figure's spread over the sources, in that figure's unit.
_NEGLIGIBLE = 3e-8

# A signed sum of matrices of rates.
Change = Sequence[tuple[float, Rows]]


@dataclass(frozen=True, eq=False)
class Weights:
    """Unscaled source weights, which are linear in the steady state p, and in the rates R if they depend on those.

    They are `counted` times p ("stationary"), times p and the exit rates ("embedded"), or times the flux out of the
    states `before` ("entry").
    """

    weighting: str
    counted: np.ndarray
    before: np.ndarray

    def of(self, p: np.ndarray, rates: Rows) -> np.ndarray:
        if self.weighting == "entry":
            return rates.left_times(p * self.before) * self.counted
        return p * self.counted * (rates.sums() if self.weighting == "embedded" else 1.0)

    def pulled_back(self, values: np.ndarray, rates: Rows) -> np.ndarray:
        """The g with p @ g = weights @ values, for every p."""
        if self.weighting == "entry":
            return rates.times(values * self.counted) * self.before
        return self.of(values, rates)


class StartSlopes:
    """The figures of the source states are `vectors @ shares`, in units in which they matter alike.

    A change dQ moves the steady state by dp, with dp Q = -p dQ. That is one solve for each of the `changes` to come.
    The adjoint equation Q h = -g gives dp @ g as p dQ h, which is one solve for each way in which the figures differ
    between the sources. It takes whichever cost less. With a product form, 0 `changes` need a solve. Every method is
    collective.
    """

    def __init__(
        self,
        run: Run,
        rates: Rows,
        weights: Weights,
        steady: np.ndarray,
        figures: tuple[np.ndarray, np.ndarray],
        changes: int,
    ) -> None:
        self._team, self._rates, self._weights, self._steady = run.team, rates, weights, steady
        self._sources, unscaled = weights.counted > 0, weights.of(steady, rates)
        total = float(self._team.sum(unscaled.sum()))
        start, (vectors, self._shares) = unscaled[self._sources] / total, figures
        # The start sums to 1, so only the differences between the sources count.
        self._spread = (vectors - self._team.sum(start @ vectors)) / total
        self._deviation, self._adjoints = None, None
        if not changes:
            return
        self._deviation = Deviation(rates, steady, run.engine)
        felt = weights.pulled_back(1.0 * self._sources, rates) > 0
        if not self._deviation.eliminates and self._team.sum(steady[felt].sum()) < RARE_SHARE:
            raise NoConvergence("the source states are too rare")
        sizes, ways, shares = self._ways(start * total**2)
        # A solve costs as many iterations as it needs digits.
        if np.log(sizes / _NEGLIGIBLE).sum() < -changes * np.log(_NEGLIGIBLE):
            self._adjoints = [self._adjoint(way, size) for way, size in zip(ways.T, sizes, strict=True)], shares

    @property
    def error(self) -> float:
        """An estimate of what the solves leave in an elasticity."""
        is_exact = self._deviation is None or (self._deviation.eliminates and self._adjoints is None)
        return 0.0 if is_exact else 10 * _NEGLIGIBLE

    def _ways(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular values of the figures over the sources, with matrices whose product is about `shares`."""
        own = np.linalg.qr(self._spread * np.sqrt(weights)[:, None], mode="r") if len(weights) else self._spread
        stacked = np.vstack(self._team.allgather(own)) @ self._shares
        _, sizes, right = self._team.broadcast(np.linalg.svd(stacked, full_matrices=False))
        right = right[sizes > _NEGLIGIBLE]
        return sizes[: len(right)], self._shares @ right.T, right

    def _adjoint(self, way: np.ndarray, size: float) -> np.ndarray:
        assert self._deviation is not None
        values = np.zeros(len(self._sources))
        values[self._sources] = self._spread @ way
        supply = self._weights.pulled_back(values, self._rates)
        # What rounding leaves of p @ supply would make the equations inconsistent.
        supply -= self._team.sum(self._steady @ supply)
        return self._deviation.right(supply, min(_NEGLIGIBLE / size, 0.3))

    def __call__(self, change: Change, of_the_logs: Callable[[], np.ndarray] | None = None) -> np.ndarray:
        """The change in each figure that comes of the start. A product form gives the change `of_the_logs` of p."""
        p, weights, moved = self._steady, self._weights, np.zeros(len(self._steady))
        figures = np.zeros(self._shares.shape[1])
        if weights.weighting != "stationary":
            moved += sum(sign * weights.of(p, rates) for sign, rates in change)
        if of_the_logs is not None:
            moved += weights.of(p * of_the_logs(), self._rates)
        elif self._deviation is not None:
            push = sum((sign * (rates.left_times(p) - p * rates.sums()) for sign, rates in change), 0 * p)
            if self._adjoints is None:
                push -= p * self._team.sum(push.sum())
                moved += weights.of(self._deviation.left(push, _NEGLIGIBLE), self._rates)
            else:
                figures += self._team.sum(np.array([push @ h for h in self._adjoints[0]])) @ self._adjoints[1]
        return figures + self._team.sum(moved[self._sources] @ self._spread) @ self._shares
