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
from hydra_passage.solvers.task import Handover, P, Task

# An absolute bound leaves a probability below this with few digits that are sure.
RARE = 1e-7
# The hops that `auto` spends on the digits of rare values: if all values are rare, and if only the earliest are.
_SECONDS_FOR_ALL, _SECONDS_FOR_SOME = 10.0, 1.0
_PRODUCTS_A_STAGE, _SECONDS_A_STAGE = 96, 0.05


def stage(task: Task[Problem], course: Course, until: float, tolerance: float) -> None:
    """Advances the course by as much work as it has done. If it is stuck, another method takes over or the run fails."""
    least = max(_PRODUCTS_A_STAGE * course.system.seconds_a_product, _SECONDS_A_STAGE)
    try:
        course.advance(until, tolerance, course.seconds + max(course.seconds, least))
    except Stuck as stuck:
        task.outlook.left.append(course.method)
        _leave(task, course, until, math.inf)
        way_out = "ask for earlier times" if task.automatic else f"try {option('method', 'auto')}"
        raise task.run.team.failing(RunError(f"the method {course.method} {stuck}; {way_out}")) from None


def review(task: Task[Problem], course: Course, horizon: float) -> None:
    """Hands over to a method that should reach the horizon in less time than the course still needs."""
    seconds = course.seconds_to(horizon)
    _leave(task, course, horizon, seconds)
    if 600 < seconds < math.inf:
        log.info("the method %s needs roughly %s more", course.method, roughly(seconds))


def _leave(task: Task[Problem], course: Course, horizon: float, seconds: float) -> None:
    if better := task.rival(course.method, horizon * course.system.rate, seconds):
        raise Handover(better)


def by_hops(task: Task[P]) -> Task[P]:
    """The same task, for uniformization with no rival."""
    return replace(task, setting=replace(task.setting, method="uniformization"))


def seconds_of_hops(system: System, time: float) -> float:
    """With the set-up."""
    return (system.rate * time + 100) * system.seconds_a_product


def rare_times(task: Task[Problem], system: System, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The mask of the times at which a probability of these `sizes` is rare, and hops can give its digits in good time."""
    rare = (times > 0) & (sizes < RARE)
    if not (task.automatic and rare.any()):
        return np.zeros(len(times), bool)
    all_are = rare[times > 0].all()
    allowed = _SECONDS_FOR_ALL if all_are else _SECONDS_FOR_SOME
    return rare & (times <= (allowed / system.seconds_a_product - 100) / system.rate)


def remark_on_rarity(method: str) -> None:
    advice = f"{option('method', 'uniformization')} keeps their digits, and takes longer"
    log.info("some probabilities are below %g, and the error of the method %s is absolute; %s", RARE, method, advice)
