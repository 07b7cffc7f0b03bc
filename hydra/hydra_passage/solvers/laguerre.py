"""Laguerre's method on the transform that the pool of workers computes. It suits a smooth density."""

from __future__ import annotations

import math

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.laplace.laguerre import LaguerrePassageTime, expand_passage, report_slow_series
from hydra_passage.model.model import Time
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.solvers.task import Handover, Task
from hydra_passage.solvers.transform.passage import PassageTransform
from hydra_passage.solvers.transform.workers import workers_of

# A series that needs more terms than the first costs more than Euler's method does.
_TERMS_IF_CHOSEN, _TERMS_IF_ASKED = 1024, 8192
_USUAL_POINTS = 256


def cost(task: Task[PassageProblem], within: float) -> float:
    if task.problem.time is Time.CONTINUOUS:
        return math.inf
    workers = task.shared(workers_of)
    return _USUAL_POINTS * workers.seconds_a_point if workers.solver.system.laws.smooth() else math.inf


def passage(task: Task[PassageProblem]) -> PassageTime:
    """Hands over to Euler's method if no passage takes time, or if `auto` chose this and the series is slow."""
    return _expanded(task.shared(PassageTransform), task.setting.tolerance, task.automatic)


def _expanded(transform: PassageTransform, tolerance: float, automatic: bool) -> PassageTime:
    if not (transform.reach > transform.atom and transform.moment(1) > 0):
        raise Handover("euler")
    if transform.moment(2) == math.inf:
        cause = "a Laguerre series is scaled by the variance, which is infinite here"
        raise InputError(f"{cause}; use {option('method', 'euler')}")
    terms, deviation = _TERMS_IF_CHOSEN if automatic else _TERMS_IF_ASKED, transform.deviation()
    accuracies = tolerance, transform.accuracy
    expansion = expand_passage(transform, transform.reach, transform.atom, deviation, *accuracies, terms)
    if not expansion.settled and automatic:
        log.info("the Laguerre series converges slowly here, so the transform is inverted by Euler's method")
        raise Handover("euler")
    if not expansion.settled:
        report_slow_series(expansion.errors[0])
    law = LaguerrePassageTime(expansion, deviation, transform.by_euler(transform.again), may_switch=automatic)
    law._ending = lambda brief: _expanded(transform.given_end(brief), tolerance, automatic)
    return law
