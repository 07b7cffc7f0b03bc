"""The net flow into each state, in twice the usual precision.

Fast rates make flows that nearly cancel, so a plain product loses the slow rates among them. Here each flow is added to
one state and taken from another with no rounding to speak of (Dekker, 1971; Ogita, Rump and Oishi, 2005).
"""

from __future__ import annotations

import numpy as np
from numba import uint32

from hydra_passage.core.jit import bare_kernel, inline_kernel
from hydra_passage.sparse.rows import Rows

_SPLITTER = 2.0**27 + 1


@inline_kernel
def _halves(value: float) -> tuple[float, float]:
    scaled = _SPLITTER * value
    high = scaled - (scaled - value)
    return high, value - high


@inline_kernel
def _product(a: float, b: float) -> tuple[float, float]:
    """The rounded product, and what it lacks."""
    (a_high, a_low), (b_high, b_low), rounded = _halves(a), _halves(b), a * b
    return rounded, a_low * b_low - (((rounded - a_high * b_high) - a_low * b_high) - a_high * b_low)


@inline_kernel
def _add(sums: np.ndarray, i: int, high: float, low: float) -> None:
    before = sums[i, 0]
    after = before + high
    taken = after - before
    sums[i, 0] = after
    sums[i, 1] += ((before - (after - taken)) + (high - taken)) + low


@bare_kernel
def _flows(matrix: tuple[np.ndarray, ...], x: np.ndarray, sums: np.ndarray) -> None:
    indptr, columns, codes, values = matrix
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            origin = uint32(columns[k])
            high, low = _product(values[codes[k]], x[origin])
            _add(sums, row, high, low)
            _add(sums, origin, -high, -low)


@bare_kernel
def _add_all(sums: np.ndarray, rows: np.ndarray, high: np.ndarray, low: np.ndarray) -> None:
    for k in range(len(rows)):
        _add(sums, rows[k], high[k], low[k])


def net_inflow(inflow: Rows, x: np.ndarray) -> np.ndarray:
    """What flows into each state from the others, less what flows to them. Only the result is rounded."""
    count, halo = inflow.count, inflow.halo
    sums = np.zeros((count + len(inflow.ghosts), 2))
    _flows((inflow.indptr, inflow.columns, inflow.codes, inflow.values), halo.extend(np.ascontiguousarray(x)), sums)
    _add_all(sums, halo.shared, *(halo.push(np.ascontiguousarray(part)) for part in sums[count:].T))
    return sums[:count].sum(axis=1)
