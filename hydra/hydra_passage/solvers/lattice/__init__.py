"""Exact steps through a semi-Markov chain whose delays lie on a lattice. Euler's method takes the far times."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from hydra_passage.core import progress
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.problems.transient import TransientProblem
from hydra_passage.results.passage_time import Divided, PassageTime
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.lattice.staircase import Staircase
from hydra_passage.solvers.lattice.stepping import Stalled, Stepping, stepping_for
from hydra_passage.solvers.task import Handover, Task, transient_at
from hydra_passage.solvers.transform.passage import PassageTransform
from hydra_passage.solvers.transform.workers import workers_of


def _stepping(task: Task[Problem]) -> Stepping | None:
    return stepping_for(task.shared(workers_of).solver.system)


def cost(task: Task[Problem], within: float) -> float:
    """Inversion cannot resolve a staircase at any cost, so steps are preferred wherever they can be made."""
    return math.inf if task.shared(_stepping) is None else 0.0


def passage(task: Task[PassageProblem]) -> PassageTime:
    transform, stepping = task.shared(PassageTransform), task.shared(_stepping)
    if stepping is None or transform.reach == 0:
        raise Handover("euler")
    law = Staircase(stepping, transform.by_euler(transform), task.setting.tolerance)

    def given_end(brief: bool) -> PassageTime:
        """The steps of the chain that is conditioned on arriving, whose tail is then a sum and no difference."""
        ending = transform.given_end(brief, anew=True)
        if ending.workers is transform.workers:
            return Divided(law, ending.moment, law.arrived if brief else 1.0)
        own = Stepping(ending.workers.solver.system, stepping.lattice)
        if brief:
            own.most = min(own.most, max(2 * stepping.made, own.most // 8))
        return Staircase(own, ending.by_euler(ending), task.setting.tolerance)

    law._ending = given_end
    return law


def transient(task: Task[TransientProblem]) -> Transient:
    times, stepping = task.problem.times, task.shared(_stepping)
    assert stepping is not None
    means, totals = np.zeros((2, len(times), task.shared(workers_of).solver.system.gauges.shape[1]))
    found, left = Transient(means, totals, np.empty(0), np.zeros(len(times)), "lattice"), np.ones(len(times), bool)
    with suppress(Stalled), progress.step("iterate", "steps"):
        left = ~_step_to(stepping, times, found)
    if left.any():
        found.fill(left, transient_at(task, left, "euler"))
    return found


def _step_to(stepping: Stepping, times: np.ndarray, found: Transient) -> np.ndarray:
    """Fills in the times that are not too many steps away, and returns their mask."""
    steps, length = stepping.lattice.steps_by(times), stepping.lattice.step
    near = steps < stepping.most
    end, (mean, total) = int(steps.max(initial=-1, where=near)) + 1, np.zeros((2, found.means.shape[1]))
    while (first := stepping.made) < end:
        flows = stepping.advance(end)
        means = mean + np.cumsum(flows[:, 0] - flows[:, 1], axis=0)
        totals = total + length * np.cumsum(np.vstack([0 * mean, means]), axis=0)
        here = np.flatnonzero((first <= steps) & (steps < stepping.made))
        found.means[here] = means[steps[here] - first]
        found.totals[here] = totals[steps[here] - first] + (times - steps * length)[here, None] * found.means[here]
        found.errors[here], mean, total = 2 * stepping.rounding, means[-1], totals[-1]
    return near
