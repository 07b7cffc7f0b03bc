"""Keeps more states for as long as a threshold lies between the lower and the upper value."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from hydra_passage.core.progress import log
from hydra_passage.results.report import Report

T = TypeVar("T")

_LEAST_TOLERANCE = 1e-100
# Rounding remains however many states are kept. It is taken for the cause after so many tries that gain nothing.
_MOST_STALLS = 2
# No further try is made from this many states on, unless that is fewer than so many times those of the first.
_MOST_STATES, _MOST_GROWTH = 1 << 20, 4


def refined(first: T, tolerance: float, solve: Callable[[float], T], doubt: Callable[[T], tuple[float, Report]]) -> T:
    """The first answer that leaves no doubt, or else the last that has lessened it.

    `doubt` gives the width of the widest interval that has a threshold in it, and the answer's report.
    """
    best, (width, report), stalls = first, doubt(first), 0
    most = max(_MOST_STATES, _MOST_GROWTH * (report.states or 0))
    while width and stalls < _MOST_STALLS and tolerance > _LEAST_TOLERANCE:
        if report.shortfall or (report.states or 0) >= most:
            break
        tolerance *= max(min(tolerance, 1e-2) ** 0.5 / 10, 1e-12)
        log.info("a threshold lies between the lower and the upper value, so the tolerance falls to %.1g", tolerance)
        narrower, report = doubt(found := solve(tolerance))
        stalls = 0 if narrower < width / 2 else stalls + 1
        if not narrower or (narrower <= width and not report.shortfall):
            best, width = found, narrower
    return best
