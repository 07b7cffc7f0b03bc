"""Shift and invert: the distribution is followed through windows of time, each many times as long as all before it.

In a window it lies in a Krylov space of (I - g A)^-1, where A is the transposed generator and g a share of the time so
far (Moret and Novati, 2004; Van den Eshof and Hochbruck, 2006). Fast rates cost nothing there, and once the chain has
settled a window takes a solve or two.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.problems.transient import MarkovTransient, least_memory
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.courses import watching
from hydra_passage.solvers.courses.passages import Followed
from hydra_passage.solvers.courses.transients import followed
from hydra_passage.solvers.markov import system_of
from hydra_passage.solvers.shift_invert.limits import geometric_tail, steady_limit
from hydra_passage.solvers.shift_invert.march import USUAL_PRODUCTS, Limit, March
from hydra_passage.solvers.shift_invert.window import MOST_SOLVES
from hydra_passage.solvers.task import NEEDS_PROOF, Task, solver

# Its solves may be slow, whereas the other methods know what they will cost. So it must promise a clear gain.
_SECONDS_TO_START, _MARGIN = 3.5, 3.0


def cost(task: Task[Problem], within: float) -> float:
    """It leaves a chain to elimination if that is as quick, since fast rates cost elimination no digits."""
    if task.outlook.hops is None:
        return math.inf
    system, march = task.shared(system_of), task.made(_march_of)
    if march is not None and march.time > 0:
        return march.seconds_to(task.outlook.hops / system.rate)
    seconds = _SECONDS_TO_START + _MARGIN * USUAL_PRODUCTS * system.seconds_a_product
    if seconds < within and system.team.any(16 * MOST_SOLVES * system.inflow.count > least_memory(system.team)):
        return math.inf
    if seconds >= within:
        return math.inf
    # A tight tolerance rules out a method with no proven bound.
    may_eliminate = task.setting.tolerance >= NEEDS_PROOF
    return math.inf if may_eliminate and solver("elimination").cost(task, 2 * seconds) <= seconds else seconds


def _march_of(task: Task[Problem]) -> March:
    problem = task.problem
    kept = problem.times if isinstance(problem, MarkovTransient) and problem.whole else np.empty(0)
    limit: Callable[..., Limit | None] = geometric_tail if isinstance(problem, PassageProblem) else steady_limit
    march = March(watching(task), task.setting, kept, partial(limit, task))
    task.endings.append(march.finish)
    return march


def passage(task: Task[PassageProblem]) -> PassageTime:
    return Followed(task, task.shared(_march_of))


def transient(task: Task[MarkovTransient]) -> Transient:
    # A march keeps the distributions of its own times, so it can serve no other request for them.
    return followed(task, _march_of(task) if task.problem.whole else task.shared(_march_of))
