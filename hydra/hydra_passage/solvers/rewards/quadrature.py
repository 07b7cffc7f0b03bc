"""The moments and the transform of a bounded distribution, as integrals of its tail to the accuracy of its CDF."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre

from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.results.passage_time import PassageTime

_DEGREE = 24
# The nodes include both ends. The tail only falls, so nothing can then hide between them.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_GAUSS = legendre.leggauss(32)
# A panel may miss by this share of the whole integral.
_SHARE = 1e-12
_MOST_PANELS, _MOST_PIECES = 2000, 100_000


class Panels:
    """P(t < Y < infinity) as a Chebyshev series on each of some panels. It is smooth between the `edges`.

    No finite value is beyond the last edge, and none is below the first, which is 0.
    """

    def __init__(self, law: PassageTime, edges: np.ndarray) -> None:
        self._mass, self._ends, self._series = law._mass, np.zeros((0, 2)), np.zeros((0, _DEGREE + 1))
        ends = np.column_stack([edges[:-1], edges[1:]])
        while len(ends):
            # An atom at the right end belongs to the next panel.
            t = np.minimum(_points(ends, _NODES), ends[:, 1:] * (1 - 1e-14))
            _, cdf, sf = law.curves(t)
            tail, noise = sf if self._mass == 1 else self._mass - cdf, max(law.error_bound * self._mass, 1e-14)
            # What the method has left out must not be multiplied by a long time.
            tail[tail.max(axis=1) <= min(noise, 1e-9 * self._mass)] = 0
            series, widths = chebyshev.chebfit(_NODES, tail.T, _DEGREE).T, ends[:, 1] - ends[:, 0]
            whole = max(self.moment(1), float((t * tail).max()))
            misses = abs(series[:, -4:]).max(axis=1)
            done = (misses <= min(noise / 10, 1e-9)) | (misses * widths <= _SHARE * whole)
            if len(self._ends) + 2 * len(ends) > _MOST_PANELS and not done.all():
                log.warning("the mean has not settled, and may be off by %.1g", misses @ widths)
                done[:] = True
            self._ends, self._series = np.vstack([self._ends, ends[done]]), np.vstack([self._series, series[done]])
            low, high = ends[~done].T
            ends = np.concatenate([np.column_stack([low, (low + high) / 2]), np.column_stack([(low + high) / 2, high])])

    def moment(self, order: int) -> float:
        """E[Y ** order; Y is finite]."""
        nodes, weights = legendre.leggauss((order + _DEGREE) // 2 + 1)
        values = chebyshev.chebval(nodes, self._series.T) * order * _points(self._ends, nodes) ** (order - 1)
        return float(np.diff(self._ends)[:, 0] / 2 @ values @ weights)

    def transform(self, points: np.ndarray) -> np.ndarray:
        """E[exp(-s Y)] at each point."""
        return np.array([self._mass - s * sum(self._part(s, k) for k in range(len(self._ends))) for s in points])

    def _part(self, s: complex, panel: int) -> complex:
        low, high = self._ends[panel]
        last = min(high, 50 / s.real) if s.real else high
        if last <= low:
            return 0.0
        if (pieces := 1 + math.floor(abs(s) * (last - low) / 16)) > _MOST_PIECES:
            raise RunError(f"the transform at s = {s:.6g} swings too often to be integrated")
        cuts = np.linspace(low, last, pieces + 1)
        t = _points(np.column_stack([cuts[:-1], cuts[1:]]), _GAUSS[0])
        tail = chebyshev.chebval((2 * t - low - high) / (high - low), self._series[panel])
        return complex(((tail * np.exp(-s * t)) @ _GAUSS[1]).sum() * (last - low) / (2 * pieces))


def _points(ends: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * (1 + nodes) / 2
