"""A few of the vectors of a hop series, of which all the others are combinations.

One pass takes a short random sketch of each vector, and a pivoted QR of the sketches chooses among them: the
interpolative decomposition of Cheng, Gimbutas, Martinsson and Rokhlin (2005). A second pass collects those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numba import uint64

from hydra_passage.core import progress
from hydra_passage.core.jit import bare_kernel
from hydra_passage.engines import Stepper
from hydra_passage.solvers.adjoint.posed import Unsuited
from hydra_passage.sparse.rows import Rows

# A state falls in one bucket of each of two rings. Two states that share both lie their product apart.
_RINGS = (509, 521)
_WIDTH = sum(_RINGS)
# What a combination may miss of a vector's length.
_MISSED = 1e-12
# A sketch vouches for no more vectors than this. Where a series is no longer than that, it is kept whole.
_MOST_SKETCHED, _MOST_WHOLE = _WIDTH // 3, 700
_MOST_NUMBERS = 40_000_000


@bare_kernel
def _sketch(x: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(x), len(out)):
        for k in range(uint64(min(len(out), len(x) - first))):
            out[k] += signs[uint64(first) + k] * x[uint64(first) + k]


@dataclass(frozen=True)
class Basis:
    """Vector k of the series is about the sum over j of shares[k, j] times the vector after hops[j] hops.

    `seen` has the rows of `Stepper.advance`, summed over the ranks.
    """

    hops: np.ndarray
    shares: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, stepper: Stepper, rows: Rows, length: int) -> Basis:
        """The basis of the first `length` vectors, which have the rows of that matrix. It is collective."""
        team, is_whole = rows.team, rows.size <= _WIDTH
        if length * min(rows.size, _WIDTH) > _MOST_NUMBERS:
            raise Unsuited(f"it would need {length:,} hops")
        sketches, seen = np.zeros((length, min(rows.size, _WIDTH))), []
        signs = np.random.default_rng(team.rank).integers(2, size=(2, rows.count), dtype=np.int8) * 2 - 1
        with progress.step("derivatives", "hops"):
            for hop, sketch in enumerate(sketches):
                x = stepper.vector()
                if is_whole:
                    rows.own_part(sketch)[:] = x
                else:
                    _sketch(x, signs[0], sketch[: _RINGS[0]])
                    _sketch(x, signs[1], sketch[_RINGS[0] :])
                seen.append(stepper.advance(1))
                progress.report(hop + 1, length)
        sketches = team.sum(sketches)
        # One rank chooses, since another processor might round otherwise.
        hops, shares = team.broadcast(_chosen(sketches, is_whole) if team.rank == 0 else (sketches[:0], sketches[:0]))
        if len(hops) > _MOST_SKETCHED and not is_whole:
            if length > _MOST_WHOLE:
                raise Unsuited("its hops have no short basis")
            hops, shares = np.arange(length), np.eye(length)
        return cls(hops, shares, team.sum(np.concatenate(seen)))

    def collect(self, stepper: Stepper, keep: Callable[[int, np.ndarray], None]) -> None:
        """Takes a new stepper through the series again, and hands over each chosen vector with its number."""
        with progress.step("derivatives", "hops"):
            for number, (hop, stride) in enumerate(zip(self.hops, np.diff(self.hops, prepend=0), strict=True)):
                stepper.advance(int(stride))
                keep(number, stepper.vector())
                progress.report(hop, self.hops[-1])


def _chosen(sketches: np.ndarray, is_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Every hop counts alike, however little mass it has left. So does every state, where the sketch is the vector."""
    if is_whole:
        sketches /= np.maximum(sketches.max(axis=0), 1e-250)
    lengths = np.maximum(np.abs(sketches).max(axis=1), 1e-250)
    sketches /= lengths[:, None]
    triangle, order = scipy.linalg.qr(sketches.T, overwrite_a=True, mode="r", pivoting=True)
    count = max(int(np.sum(np.abs(triangle.diagonal()) > _MISSED * abs(triangle[0, 0]))), 1)
    shares = np.empty((len(lengths), count))
    shares[order] = scipy.linalg.solve_triangular(triangle[:count, :count], triangle[:count]).T
    shares *= lengths[:, None] / lengths[order[:count]]
    rising = np.argsort(order[:count])
    return order[:count][rising], shares[:, rising]
