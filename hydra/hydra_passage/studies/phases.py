"""The refinement of phases: one question is solved with ever finer fits, and their differences estimate the error.

An atom of mass m that Erlang stages smear has the error m / 2. The CDFs for k and for k / 4 stages then differ by
0.161 m at most, since one spreads twice as far as the other. SAFETY times that covers it, and all smoother cases.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hydra_passage.core.errors import RunError, TooLarge
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.fitting import approximation, is_fixed

T = TypeVar("T")

SAFETY = 3.5
# With no tolerance, a greater error than this is not worth keeping.
WORST_KEPT = 0.01
# The fit's share of a tolerance. The rest is for the solution of the chain.
_SHARE = 0.98
# The modelled seconds and the states that one level may take: by default, and to meet a tolerance.
_SECONDS, _SECONDS_ON_REQUEST, _STATES_ON_REQUEST = 2.5, 600.0, 5e7
# A tolerance that would take more seconds than this is refused sooner.
_HOPELESS = 1e6
# The first level gives no estimate, so the second is worth this much more than any other.
_SECOND_LEVEL = 4.0
# Only a fixed delay gains phases beyond the second level here, at which fitting any other law takes some seconds.
_LAST_LEVEL, _LAST_FITTED_LEVEL, _SECONDS_A_FIT = 11, 5, 2.0


@dataclass(frozen=True)
class Level(Generic[T]):
    """The answer at one level, its modelled cost, and its estimated `error`, which is infinite at the first level."""

    number: int
    answer: T
    phases: int
    states: float
    seconds: float
    error: float


class Unmet(RunError):
    """No level that can be afforded has the accuracy that is needed."""

    on_all_ranks = True


def distance_of(laws: Sequence[Distribution], level: int) -> float:
    """The sum of the Kolmogorov distances of the fits."""
    return sum(approximation(law, level).distance for law in laws)


def climb(
    solve: Callable[[int], T],
    laws: Sequence[Distribution],
    tolerance: float | None,
    cost: Callable[[T, int], tuple[float, float]],
    error: Callable[[T, T, int], float],
    otherwise: str,
    enough: float = 1e-6,
) -> Level[T]:
    """The first level that meets the tolerance, or with None the best that a few seconds allow. It raises Unmet.

    `cost(answer, level)` gives the states and the seconds, from a model and not from a clock, so that all ranks decide
    alike. `error(answer, coarser answer, level)` is the estimate. `otherwise` ends a refusal, with what else to try.
    With no tolerance, an error below `enough` is not worth lowering.
    """
    best: Level[T] | None = None
    sizes: list[Level[None]] = []
    obstacle = "the fits come no closer"
    with each_warning_once():
        for number in range(1 + (_LAST_LEVEL if any(map(is_fixed, laws)) else _LAST_FITTED_LEVEL)):
            if best is not None and best.error <= _SHARE * (tolerance or enough):
                break
            if sizes and (reason := _reason_to_stop(sizes, laws, tolerance)):
                obstacle = reason
                break
            if best is not None and _same_fits(laws, number, best.number):
                continue
            try:
                answer = solve(number)
                size, estimate = cost(answer, number), error(answer, best.answer, number) if best else math.inf
            except RunError as failure:
                if best is None and not isinstance(failure, TooLarge):
                    raise
                obstacle = re.split(r"[;.] ", failure.message)[0]
                break
            phases = max(len(approximation(law, number).rates) for law in laws)
            best = Level(number, answer, phases, *size, estimate)
            sizes.append(Level(number, None, phases, *size, estimate))
    if best is None or best.error == math.inf:
        raise Unmet(f"no two levels of phases fit, and their error needs two: {obstacle}; {otherwise}")
    if tolerance is not None and best.error > _SHARE * tolerance:
        reached = f"{best.phases:,} phases and {best.states:,.0f} states leave an error of about {best.error:.1e}"
        looser = f"use {option('tolerance', _rounded_up(best.error))}, or " if best.error < 0.5 else ""
        raise Unmet(f"the tolerance {tolerance:g} cannot be met: {reached}, and {obstacle}; {looser}{otherwise}")
    return best


def _rounded_up(error: float) -> float:
    unit = 10.0 ** math.floor(math.log10(error))
    return float(f"{math.ceil(1.05 * error / unit) * unit:.2g}")


def _same_fits(laws: Sequence[Distribution], level: int, other: int) -> bool:
    return all(np.array_equal(approximation(law, level).rates, approximation(law, other).rates) for law in laws)


def _reason_to_stop(levels: Sequence[Level[None]], laws: Sequence[Distribution], tolerance: float | None) -> str | None:
    """Why the next level is not solved. Its cost, and the levels that a tolerance needs, follow from the last two."""
    last, before = levels[-1], levels[max(len(levels) - 2, 0)]
    growth = max(last.states / before.states, 1.0) if last is not before else 4.0
    slowing = max(last.seconds / before.seconds, growth) if last is not before else 16.0
    slow_fits = len({law for law in laws if not is_fixed(law)}) * (last.number + 1 == _LAST_FITTED_LEVEL)
    following = last.seconds * slowing + slow_fits * _SECONDS_A_FIT
    affordable = following <= _SECONDS * (_SECOND_LEVEL if last is before else 1)
    if tolerance is None or last is before:
        allowed = affordable or (tolerance is not None and following <= _SECONDS_ON_REQUEST)
        return None if allowed else f"the next level would take {_size(last.states * growth, following)}"
    gain = min(before.error / last.error, 8.0) if before.error < math.inf else 4.0
    steps = min(math.ceil(math.log(last.error / tolerance / _SHARE) / math.log(max(gain, 1.9))), 40)
    states, seconds = last.states * growth**steps, last.seconds * slowing**steps
    # The early levels may not show how fast the error falls, so what costs little is tried whatever they say.
    if affordable and (seconds <= _HOPELESS or following <= _SECONDS / 5):
        return None
    if gain < 1.2 and len(levels) > 3:
        return "more phases hardly lower it, as happens where the answer has a jump"
    if seconds <= _SECONDS_ON_REQUEST and states <= _STATES_ON_REQUEST:
        return None
    return f"it would take {_size(states, seconds)}"


def _size(states: float, seconds: float) -> str:
    return f"about {states:.2g} states and {_duration(seconds)}"


def _duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.2g} {unit}"
    return f"{seconds:.0f} seconds"


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drops a remark that an earlier level has made, though with other numbers."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        text, count = re.sub(r"\d[\d,.e+-]*", "", record.getMessage()), len(seen)
        seen.add(text)
        return len(seen) > count

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
