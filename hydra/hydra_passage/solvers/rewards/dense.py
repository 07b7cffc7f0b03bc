"""The exponential of a small generator by scaling and squaring, with an error that does not grow with the time."""

from __future__ import annotations

import math

import numpy as np

# The norm of the first step, and the terms of its series that leave less than rounding does.
_SMALL, _TERMS = 1 / 32, 9
# These give a state that is many moves away its digits, however short the time is.
_LEAST_SQUARINGS = 8
_SECONDS_A_MULTIPLICATION = 8e-11
MOST_ROWS = 3000


def _squarings(norm: float) -> int:
    return max(math.ceil(math.log2(max(norm, 1e-300) / _SMALL)), _LEAST_SQUARINGS)


def seconds(rows: int, hops: float) -> float:
    """The modelled time of one real exponential, for a chain that makes up to so many hops."""
    a_product = _SECONDS_A_MULTIPLICATION * rows**3 + 5e-9 * rows**2
    return (_squarings(2 * hops) + _TERMS) * a_product if rows <= MOST_ROWS else math.inf


def exponential(rates: np.ndarray, leaks: np.ndarray, time: float) -> np.ndarray:
    """exp((rates - diag(row sums + leak)) time), for each row of `leaks`, which may be complex or negative.

    Squaring doubles the error of a row's sum, where little has leaked. So what has leaked is summed apart, with no
    subtraction, and each such row is scaled to agree with it.
    """
    size, exit_rates = len(rates), rates.sum(axis=1)
    squarings = _squarings(time * float((2 * exit_rates + abs(leaks)).max(initial=0)))
    step, identity = math.ldexp(time, -squarings), np.eye(size)
    generator = step * (rates - (exit_rates + leaks)[:, :, None] * identity)
    series = identity + generator / _TERMS
    for k in range(_TERMS - 1, 1, -1):
        series = identity + generator @ series / k
    power, leaked = identity + generator @ series, series @ (step * leaks[:, :, None])
    for _ in range(squarings):
        leaked += power @ leaked
        power = power @ power
        sums = power.sum(axis=2, keepdims=True)
        power *= np.divide(1 - leaked, sums, out=np.ones_like(sums), where=abs(leaked) < 0.5)
        # Arithmetic on subnormal numbers is slow.
        parts = power.view(float)
        parts[abs(parts) < 1e-150] = 0
    return power
