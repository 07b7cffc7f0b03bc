"""Balance equations on the native engine: Gauss-Seidel sweeps over the sliced triangles of the local block.

Divided by the exit rates the matrix is I - L - U - G, with G the remote block. The Krylov methods work on
(I - L)^-1 (I - L - U - G) (I - U)^-1, whose product takes two sweeps and no further pass over the matrix
(Eisenstat, Efficient implementation of a class of preconditioned conjugate gradient methods).
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from hydra_passage.core.jit import Numba, bare_kernel, inline_kernel
from hydra_passage.engines import NEGLIGIBLE, Proceed, lanes, unless_diverged
from hydra_passage.engines.krylov import METHODS, System, add_products
from hydra_passage.engines.lanes import WIDTH, padded_vector
from hydra_passage.engines.sliced import LOWER, REMOTE, UPPER, Sliced, add_remote, has_entries, slice_product, sliced
from hydra_passage.engines.threads import Threads
from hydra_passage.sparse.halo import Exchange
from hydra_passage.sparse.rows import Rows

_NOTHING = np.empty(0)
# A pass over the Krylov vectors costs as much as this many entries in each row.
_PASSES = 4
_SLICES_A_CHUNK = 64


@inline_kernel
def _finish_slice(triangle: Sliced, s: int, hold: np.ndarray, base: Numba, x: np.ndarray, y: np.ndarray) -> None:
    """y = base + hold * (triangle @ x) on one slice, row by row."""
    top = s * uint64(WIDTH)
    total = lanes.add_product(base, slice_product(triangle, s, x), lanes.load(hold, top))
    lanes.store(y, top, lanes.flushed(total, NEGLIGIBLE))
    for k in range(uint64(triangle.bounds[s, 2]), uint64(triangle.bounds[s + uint64(1), 2])):
        place = uint64(triangle.inner_place[k])
        row = top + (place >> uint64(3))
        y[row] += hold[row] * triangle.table[triangle.inner_code[k]] * x[top + (place & uint64(7))]


@bare_kernel
def _sweep(triangle: Sliced, backward: bool, hold: np.ndarray, plus: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y = plus + hold * (triangle @ x), row by row. Where y is x, that solves a triangular system."""
    slices = len(triangle.bounds) - 1
    for turn in range(slices):
        s = uint64(slices - 1 - turn if backward else turn)
        _finish_slice(triangle, s, hold, lanes.load(plus, s * uint64(WIDTH)), x, y)


@bare_kernel
def _second_sweep(
    lower: Sliced, remote: Sliced, ghosts: np.ndarray, hold: np.ndarray, vectors: tuple, sums: np.ndarray
) -> None:
    """out = (I - L)^-1 (v - t - G t). While a chunk is in cache, it is added to the Krylov method's inner products."""
    v, t, out, shadow, weight = vectors
    slices = len(lower.bounds) - 1
    for first in range(0, slices, _SLICES_A_CHUNK):
        last = min(first + _SLICES_A_CHUNK, slices)
        for s in range(uint64(first), uint64(last)):
            top = s * uint64(WIDTH)
            minus = lanes.load(t, top)
            if len(ghosts) and has_entries(remote, s):
                minus = lanes.add_product(minus, slice_product(remote, s, ghosts), lanes.load(hold, top))
            _finish_slice(lower, s, hold, lanes.subtract(lanes.load(v, top), minus), out, out)
        if len(shadow):
            rows = slice(first * WIDTH, last * WIDTH)
            add_products(v[rows], t[rows], out[rows], shadow[rows], weight[rows], sums)


class NativeBalance:
    def __init__(self, rates: Rows, exit_rates: np.ndarray, threads: int) -> None:
        self._team, self._count = rates.team, rates.count
        # A sweep that is split is a weaker one, so the threads share only the passes over the vectors.
        self._threads = Threads(threads, rates.count * _PASSES)
        self._lower, self._upper, self._remote = (sliced(rates, part) for part in (LOWER, UPPER, REMOTE))
        self._hold = self._padded()
        self.holding_times = np.divide(1, exit_rates, out=self._hold[: self._count])
        self._exchange = Exchange(rates.team, rates.halo, padded_vector(len(rates.ghosts)))

    def _padded(self, values: np.ndarray | None = None) -> np.ndarray:
        return padded_vector(self._count, values)

    def _from_outside(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        """supply / exit + G x."""
        with self._exchange.fetching(x):
            y = self._padded(supply)
        add_remote(self._remote, self._exchange.ghosts, y)
        y *= self._hold
        return y

    def defect(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        x = self._padded(x)
        y = self._from_outside(x, supply)
        for triangle in (self._lower, self._upper):
            _sweep(triangle, False, self._hold, y, x, y)
        y -= x
        return y[: self._count]

    def sweep(self, x: np.ndarray, supply: np.ndarray | None) -> np.ndarray:
        x, y = self._padded(x), self._padded()
        outside = self._from_outside(x, supply)
        for backward, old, new in ((False, self._upper, self._lower), (True, self._lower, self._upper)):
            _sweep(old, False, self._hold, outside, x, y)
            _sweep(new, backward, self._hold, y, x, x)
        return x[: self._count]

    def correction(
        self,
        defect: np.ndarray,
        weight: np.ndarray | None,
        reduction: float,
        iterations: int,
        method: str,
        proceed: Proceed = unless_diverged,
    ) -> tuple[np.ndarray, int]:
        scale = _NOTHING if weight is None else self._padded(weight)

        def operator(v: np.ndarray, t: np.ndarray, out: np.ndarray, shadow: np.ndarray) -> np.ndarray:
            _sweep(self._upper, True, self._hold, v, t, t)
            with self._exchange.fetching(t):
                sums = np.zeros(3)
            vectors = v, t, out, shadow, scale
            _second_sweep(self._lower, self._remote, self._exchange.ghosts, self._hold, vectors, sums)
            return sums

        residual = self._padded(defect)
        del defect
        _sweep(self._lower, False, self._hold, residual, residual, residual)
        system = System(self._team, operator, self._padded, scale, proceed, self._threads)
        step, taken = METHODS[method](system, residual, reduction, iterations)
        _sweep(self._upper, True, self._hold, step, step, step)
        return step[: self._count], taken
