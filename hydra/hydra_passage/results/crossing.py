"""Where a rising function reaches 0. Importing scipy.optimize for this would take a fifth of a small run."""

from __future__ import annotations

import math
from collections.abc import Callable

_NEWTON_STEPS = 8


def crossing_with_slopes(rising: Callable[[float], tuple[float, float]], low: float, high: float) -> float:
    """`crossing` for a function that also gives its slope: by Newton's method, for as long as that gains fast."""
    point = min(low, high, key=lambda end: abs(rising(end)[0]))
    before = math.inf
    for _ in range(_NEWTON_STEPS):
        value, slope = rising(point)
        low, high = (point, high) if value < 0 else (low, point)
        if not (0 < slope < math.inf and abs(value) < before / 2):
            break
        # A steep slope alone must not pass for the end.
        if abs(value) <= min(1e-13 * point * slope, 1e-3 * before) and before < math.inf:
            return point - value / slope
        point, before = point - value / slope, abs(value)
        if not low < point < high:
            break
    return crossing(lambda at: rising(at)[0], low, high)


def crossing(excess: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function reaches 0, given excess(low) < 0 <= excess(high), by Ridders' method."""
    below, above = excess(low), excess(high)
    previous = math.inf
    while high - low > 1e-13 * high:
        middle = (low + high) / 2
        there = excess(middle)
        spread = math.hypot(there, math.sqrt(-below) * math.sqrt(above))
        guess = middle - (middle - low) * there / spread if spread else middle
        if abs(guess - previous) <= 1e-13 * guess and low < guess < high:
            return guess
        for point, value in ((middle, there), (guess, excess(guess))):
            if low < point < high:
                low, below, high, above = (point, value, high, above) if value < 0 else (low, below, point, value)
        previous = guess
    return high
