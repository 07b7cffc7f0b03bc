"""How long a passage will last, from how it has begun. The choice of a method rests on this, and no answer does."""

from __future__ import annotations

import math

import numpy as np

# With nothing to go by, a passage is taken to last this many times as long as it has.
_BLIND = 16.0


def _hazard(gone: float, left: float) -> float:
    """The cumulative hazard -log(left), from whichever of the two shares has more digits."""
    return -math.log1p(-max(gone, 0.0)) if gone < 0.5 else -math.log(max(left, 1e-300))


def stretch(gone: np.ndarray, left: np.ndarray, wanted: float, noise: float = 0.0) -> float:
    """How many times the time so far it takes until the `wanted` share is left, from the shares halfway and now.

    The cumulative hazard is taken to rise as a power of the time. That power falls to 1 as the chain settles, so the
    guess errs early.
    """
    (half, now), goal = map(_hazard, gone, left), max(-math.log(wanted), 1e-15)
    if now <= noise:
        return _BLIND
    power = math.log2(now / half) if half > noise else 4.0
    return max(math.exp(min(math.log(goal / now) / max(power, 1.0), 600.0)), 1.0)
