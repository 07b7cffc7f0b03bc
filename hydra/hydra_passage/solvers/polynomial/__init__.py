"""Hops with momentum: a polynomial in P, between its powers and Chebyshev's, that needs far fewer products.

The vectors v(k+1) = (1 + b) P v(k) - b v(k-1) are the powers of P for b = 0, and Chebyshev's polynomials for b = 1.
Those reach n hops in about 7 sqrt(n) products, but grow without end unless the spectrum of P is real. So b is steered,
from the 1-norms of the vectors, to the most that the chain allows. `walk` turns the vectors back into hops, with a
bound.
"""

from __future__ import annotations

import math

from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.problems.transient import MarkovTransient
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.courses import watching
from hydra_passage.solvers.courses.passages import Followed
from hydra_passage.solvers.courses.transients import followed
from hydra_passage.solvers.markov import system_of
from hydra_passage.solvers.polynomial.series import USUAL_DRIFT, MomentumSeries, seconds_for
from hydra_passage.solvers.task import Task

_SECONDS_TO_START = 0.15


def cost(task: Task[Problem], within: float) -> float:
    if task.outlook.hops is None:
        return math.inf
    if (series := task.made(_series_of)) is not None:
        return _SECONDS_TO_START + series.seconds_to(task.outlook.hops / series.system.rate)
    passes = 2 if isinstance(task.problem, MarkovTransient) and task.problem.whole else 1
    return _SECONDS_TO_START + passes * seconds_for(task.shared(system_of), task.outlook.hops, USUAL_DRIFT)


def _series_of(task: Task[Problem]) -> MomentumSeries:
    series = MomentumSeries(watching(task), task.setting.tolerance, task.setting.snapshots)
    task.endings.append(series.finish)
    return series


def passage(task: Task[PassageProblem]) -> PassageTime:
    return Followed(task, task.shared(_series_of))


def transient(task: Task[MarkovTransient]) -> Transient:
    return followed(task, task.shared(_series_of))
