"""Time points as files and flags give them."""

from __future__ import annotations

import math
from decimal import Decimal

from hydra_passage.errors import InputError, Place

MOST_TIME_POINTS = 1_000_000


def time_range(start: float, stop: float, step: float, place: Place | None = None) -> tuple[float, ...]:
    """start, start + step, ... up to and including stop. Decimal steps give decimal points: 0.3, not 0.30000000004."""
    if not all(map(math.isfinite, (start, stop, step))):
        raise InputError("the start, stop and step of a time range must be finite", place)
    if start < 0 or stop < start or step <= 0:
        raise InputError(f"the time range {start:g}:{stop:g}:{step:g} needs 0 <= start <= stop and step > 0", place)
    steps = (stop - start) / step
    if steps >= MOST_TIME_POINTS:
        raise InputError(f"the time range has more than {MOST_TIME_POINTS:,} points; take a longer step", place)
    first, stride = Decimal(repr(float(start))), Decimal(repr(float(step)))
    return tuple(min(float(first + k * stride), float(stop)) for k in range(math.floor(steps + 1e-9) + 1))
