"""Balance equations on the native engine: Gauss-Seidel sweeps over the sliced triangles of the local block.

Divided by the exit rates the matrix is I - L - U - G, with G the remote block. The Krylov methods work on
(I - L)^-1 (I - L - U - G) (I - U)^-1, whose product takes two sweeps and no further pass over the matrix
(Eisenstat, Efficient implementation of a class of preconditioned conjugate gradient methods).
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from hydra_passage.engines import NEGLIGIBLE, krylov, lanes
from hydra_passage.engines.lanes import WIDTH, padded_vector
from hydra_passage.engines.sliced import LOWER, UPPER, Sliced, add_remote, remote_block, slice_product, sliced
from hydra_passage.jit import bare_kernel
from hydra_passage.sparse.halo import Exchange
from hydra_passage.sparse.rows import Rows

_NOTHING = np.empty(0)


@bare_kernel
def _sweep(
    triangle: Sliced,
    backward: bool,
    hold: np.ndarray,
    plus: np.ndarray,
    minus: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """y = plus - minus + hold * (triangle @ x), row by row. Where y is x, that solves a triangular system."""
    slices = len(triangle.bounds) - 1
    for turn in range(slices):
        s = uint64(slices - 1 - turn if backward else turn)
        top = s * uint64(WIDTH)
        base = lanes.load(plus, top)
        if len(minus):
            base = lanes.subtract(base, lanes.load(minus, top))
        product = lanes.multiply(slice_product(triangle, s, x), lanes.load(hold, top))
        lanes.store(y, top, lanes.flushed(lanes.add(base, product), NEGLIGIBLE))
        for k in range(uint64(triangle.bounds[s, 2]), uint64(triangle.bounds[s + uint64(1), 2])):
            place = uint64(triangle.inner_place[k])
            row = top + (place >> uint64(3))
            y[row] += hold[row] * triangle.table[triangle.inner_code[k]] * x[top + (place & uint64(7))]


class Splitting:
    def __init__(self, inflow: Rows, exit_rates: np.ndarray) -> None:
        self._team, self._count = inflow.team, inflow.count
        self._lower, self._upper = sliced(inflow, LOWER), sliced(inflow, UPPER)
        self._hold = self._padded(1 / exit_rates)
        self._remote, self._exchange = remote_block(inflow), Exchange(inflow.halo)
        self._remote.value[:] *= self._hold[self._remote.row]
        self._remote_rows = np.unique(self._remote.row)

    def _padded(self, values: np.ndarray | None = None) -> np.ndarray:
        return padded_vector(self._count, values)

    def _from_outside(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        """supply / exit + G x."""
        with self._exchange.meanwhile(x):
            y = self._padded(supply)
            if supply is not None:
                y *= self._hold
        add_remote(self._remote, self._exchange.ghosts, 1.0, y)
        return y

    def defect(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        x = self._padded(x)
        y = self._from_outside(x, supply)
        _sweep(self._lower, False, self._hold, y, _NOTHING, x, y)
        _sweep(self._upper, False, self._hold, y, x, x, y)
        return y[: self._count]

    def sweep(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        x, y = self._padded(x), self._padded()
        outside = self._from_outside(x, supply)
        for backward, old, new in ((False, self._upper, self._lower), (True, self._lower, self._upper)):
            _sweep(old, False, self._hold, outside, _NOTHING, x, y)
            _sweep(new, backward, self._hold, y, _NOTHING, x, x)
        return x[: self._count]

    def correction(
        self, defect: np.ndarray, weight: np.ndarray | None, reduction: float, iterations: int, method: str
    ) -> tuple[np.ndarray, int]:
        def operator(v: np.ndarray, t: np.ndarray, out: np.ndarray) -> None:
            _sweep(self._upper, True, self._hold, v, _NOTHING, t, t)
            with self._exchange.meanwhile(t):
                kept = v[self._remote_rows]
            add_remote(self._remote, self._exchange.ghosts, -1.0, v)
            _sweep(self._lower, False, self._hold, v, t, out, out)
            v[self._remote_rows] = kept

        residual = self._padded(defect)
        del defect
        _sweep(self._lower, False, self._hold, residual, _NOTHING, residual, residual)
        system = krylov.System(self._team, operator, self._padded, _NOTHING if weight is None else self._padded(weight))
        step, taken = krylov.METHODS[method](system, residual, reduction, iterations)
        _sweep(self._upper, True, self._hold, step, _NOTHING, step, step)
        return step[: self._count], taken
