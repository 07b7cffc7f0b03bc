"""Whether uniformization should go on, once it can tell how many hops it needs."""

from __future__ import annotations

import math

from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.problems.problem import Problem
from hydra_passage.solvers.markov import System, roughly, system_of
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.uniformization.series import MOST_HOPS, HopSeries

# Before any hop is made, a question that allows more is taken to need this many.
USUAL_HOPS = 1024


def cost(task: Task[Problem], within: float) -> float:
    """At first, the time of the first stretch of hops. Only that shows how many are needed, and `rival` asks again."""
    return 0.5 if task.outlook.hops is None else _seconds(task.shared(system_of), task.outlook.hops)


def _seconds(system: System, hops: float, done: int = 0) -> float:
    return max(hops - done, 0) * system.seconds_a_product if hops <= MOST_HOPS else math.inf


def first_stretch(series: HopSeries) -> int:
    """The hops that are made before the first review."""
    return min(max(int(0.05 / series.seconds_a_hop), 256), 16384)


def rival(task: Task[Problem], series: HopSeries, hops: float) -> str | None:
    """The method that `auto` prefers to the rest of a series of `hops` terms, if there is one."""
    seconds = _seconds(task.shared(system_of), hops, len(series))
    better = task.rival("uniformization", hops, seconds)
    if better is None and len(series) and 600 < seconds < math.inf:
        log.info("uniformization needs about %.2g hops, which take roughly %s", hops, roughly(seconds))
    return better


def work_of(series: HopSeries, hops: float) -> str:
    """The length of a series that is refused, for a message."""
    return (
        f"about {hops:.1e} hops (roughly {roughly(hops * series.seconds_a_hop)})" if hops < 1e100 else "countless hops"
    )


def other_ways(task: Task[Problem]) -> str:
    return "no other method has succeeded" if task.automatic else f"try {option('method', 'auto')}"
