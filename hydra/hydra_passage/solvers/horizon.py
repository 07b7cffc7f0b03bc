"""How long a passage will last, from how it has begun. The choice of a method rests on this, and no answer does."""

from __future__ import annotations

import math

# With nothing to go by, a passage is taken to last this many times as long as it has.
_BLIND = 16.0


def hazard_of(gone: float, left: float) -> float:
    """The cumulative hazard -log(left), from whichever of the two shares has more digits."""
    return -math.log1p(-max(gone, 0.0)) if gone < 0.5 else -math.log(max(left, 1e-300))


def stretch(half: float, now: float, goal: float, noise: float = 0.0) -> float:
    """How many times the time so far a cumulative hazard needs to reach `goal`, from its values halfway and now.

    It is taken to rise as a power of the time. That power falls to 1 as the chain settles, so the guess errs early.
    """
    if now <= noise:
        return _BLIND
    power = math.log2(now / half) if half > noise else 4.0
    return max(math.exp(min(math.log(goal / now) / max(power, 1.0), 600.0)), 1.0)
