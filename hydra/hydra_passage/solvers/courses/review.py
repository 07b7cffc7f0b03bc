"""Whether a course should go on, and which of its values uniformization should compute in its place."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.problems.problem import Problem
from hydra_passage.solvers.courses import Course, Stuck
from hydra_passage.solvers.markov import System, roughly
from hydra_passage.solvers.task import TURNS, Handover, P, Task

# An absolute bound leaves a probability below this with few digits that are sure.
RARE = 1e-7
# The time that `auto` gives to hops for the digits of rare values, and the tolerance of those hops.
_SECONDS_FOR_RARE, _RARE_TOLERANCE = 0.25, 1e-30
_PRODUCTS_A_STAGE, _SECONDS_A_STAGE = 96, 0.01


def stage(task: Task[Problem], course: Course, until: float, tolerance: float) -> None:
    """Doubles the work of a course. If it is stuck, another method takes over or the run fails."""
    least = max(_PRODUCTS_A_STAGE * course.system.seconds_a_product, _SECONDS_A_STAGE)
    try:
        course.advance(until, tolerance, course.seconds + max(course.seconds, least))
    except Stuck as stuck:
        task.outlook.left += [course.method] * TURNS
        _leave(task, course, until, math.inf)
        way_out = "ask for earlier times" if task.automatic else f"try {option('method', 'auto')}"
        raise task.run.team.failing(RunError(f"the method {course.method} {stuck}; {way_out}")) from None


def review(task: Task[Problem], course: Course, horizon: float, until: float) -> None:
    """Hands over to a method that should reach the horizon sooner. The question needs no time later than `until`."""
    if course.is_on_trial(until):
        return
    # What the method before it saw of the horizon still holds.
    horizon = max(horizon, min(until, (task.outlook.hops or 0.0) / course.system.rate))
    seconds = course.seconds_to(horizon)
    _leave(task, course, horizon, seconds)
    if 600 < seconds < math.inf:
        log.info("the method %s needs roughly %s more", course.method, roughly(seconds))


def _leave(task: Task[Problem], course: Course, horizon: float, seconds: float) -> None:
    if better := task.rival(course.method, horizon * course.system.rate, seconds):
        raise Handover(better)


def by_hops(task: Task[P]) -> Task[P]:
    """The same task, for uniformization with no rival, and with a tolerance that leaves rare values their digits."""
    tolerance = min(task.setting.tolerance, _RARE_TOLERANCE if task.problem.kind == "passage" else 1.0)
    return replace(task, setting=replace(task.setting, method="uniformization", tolerance=tolerance))


def seconds_of_hops(system: System, time: float) -> float:
    """With the set-up."""
    return (system.rate * time + 100) * system.seconds_a_product


def rare_times(
    task: Task[Problem], system: System, times: np.ndarray, sizes: np.ndarray, if_all: float = 0.0
) -> np.ndarray:
    """The mask of the times at which the probabilities `sizes` are rare, and hops can soon give their digits.

    The hops may take `if_all` seconds if no value is common.
    """
    rare = (times > 0) & (sizes < RARE)
    if not (task.automatic and rare.any()):
        return np.zeros(len(times), bool)
    allowed = max(_SECONDS_FOR_RARE, if_all * rare[times > 0].all())
    return rare & (times <= (allowed / system.seconds_a_product - 100) / system.rate)


def remark_on_rarity(method: str) -> None:
    advice = "a tolerance far below them gives their digits, where uniformization can be afforded"
    log.info("the probabilities are below %g, and the error of the method %s is absolute; %s", RARE, method, advice)
