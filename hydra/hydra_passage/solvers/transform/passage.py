"""The transform of a passage time, as the methods that invert it see it."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.laplace.detail import Transform
from hydra_passage.laplace.discontinuous import DiscontinuousPassageTime
from hydra_passage.laplace.euler import Inverter
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.results.passage_time import PassageTime, TooMuchWork
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.transform.series import onset, passage_term
from hydra_passage.solvers.transform.workers import Workers, lone_worker, workers_of

# Values are divided by a reach probability down to the first figure, or the second where nobody asked for them.
_FAIR_REACH, _FAIR_REACH_IF_BRIEF = 1 / 16, 1e-4
# The multiplications of the one elimination that finds each state's chance of arriving, in the same two cases.
_MOST_WORK, _MOST_WORK_IF_BRIEF = 3e10, 3e8
# Planning it takes long too, on more entries than this.
_MOST_ENTRIES_IF_BRIEF = 200_000
_WORST_ACCURACY = 1e-6


class PassageTransform:
    """The transform of a passage, and what linear solves tell of it. The workers' values are divided by `_share`."""

    def __init__(self, task: Task[PassageProblem]) -> None:
        self._tolerance, self._share, self._most_points = task.setting.tolerance, 1.0, math.inf
        self._use(task.shared(workers_of))
        can_fail = task.problem.system.can_fail
        with task.run.timed("moments"), task.run.team.together():
            self.reach = min(self.moment(0), np.nextafter(1.0, 0.0)) if can_fail else 1.0
            self.atom, self.density_at_zero = onset(self._solver)
            if self.reach == 1:
                self.moment(2)

    def _use(self, workers: Workers) -> None:
        self.workers, self._solver, self._terms = workers, workers.solver, [workers.visits]
        self._moments: dict[int, float] = {}

    @property
    def accuracy(self) -> float:
        """The absolute error to expect of the values."""
        return self.workers.accuracy / self._share

    def given_end(self, brief: bool, anew: bool = False) -> PassageTransform:
        """The transform of the passages that end.

        The values so far serve, divided by the reach probability, if that loses few digits. Otherwise, or with `anew`,
        the chain is conditioned on arriving and solved afresh, wherever one elimination is affordable.
        """
        ending, pool, chances = copy.copy(self), self.workers.pool, None
        wanted = anew or self.reach < (_FAIR_REACH_IF_BRIEF if brief else _FAIR_REACH)
        if wanted and not (brief and self._solver.entries > _MOST_ENTRIES_IF_BRIEF):
            chances = self._solver.chances_of_arriving(_MOST_WORK_IF_BRIEF if brief else _MOST_WORK)
        if chances is None:
            ending._share, ending._moments = self.reach, {}
            ending.atom, ending.density_at_zero = self.atom / self.reach, self.density_at_zero / self.reach
        else:
            ending._use(lone_worker(self._solver.system.given_end(chances), pool.threads))
            ending.atom, ending.density_at_zero = onset(ending._solver)
        if ending.accuracy > _WORST_ACCURACY:
            cause = f"only {self.reach:.1e} of the passages end, which is too few for the digits of the transform"
            raise RunError(f"{cause}, and the chain is too large to eliminate on one rank")
        ending.reach = 1.0
        if brief:
            # The pool has dissolved, so one worker does it all.
            points = max(pool.computed / 2, 0.25 / self.workers.seconds_a_point) / len(pool.by_worker)
            ending._most_points = ending.workers.pool.computed + points
        return ending

    def __call__(self, s: np.ndarray) -> np.ndarray:
        if self.workers.pool.computed > self._most_points:
            raise TooMuchWork
        return self.workers.pool(s)[:, 0] / self._share if len(s) else np.zeros(0, complex)

    def again(self, s: np.ndarray) -> np.ndarray:
        """The same values, for checking another inversion. They count as probes."""
        return self.workers.pool.probe("check", self._solver.answers, s)[:, 0] / self._share

    def moment(self, order: int) -> float:
        """E[T^order; T finite]."""
        if order not in self._moments:
            term = passage_term(self._solver, self._solver.system.laws.moment_series(order), self._terms, order)
            self._moments[order] = math.prod(range(1, order + 1), start=term / self._share)
        return self._moments[order]

    def deviation(self) -> float:
        """The standard deviation of the passages that take time and end, but at least a thousandth of their mean."""
        mean, square = (self.moment(order) / (self.reach - self.atom) for order in (1, 2))
        return math.sqrt(max(square - mean**2, 1e-6 * mean**2))

    def by_euler(self, values: Transform) -> DiscontinuousPassageTime:
        """The law by Euler's method, from `values`: this transform, or `again`."""
        workers, structure, share = self.workers, self.workers.structure, self._share
        if share < 1 and (envelope := structure.envelope) is not None:
            structure = replace(structure, envelope=lambda s, w: envelope(s, w) / share, magnified=1 / share)
        # The points depend on the accuracy, so a small loss of it is kept apart, and the known values serve again.
        loss = 1 / share if share >= _FAIR_REACH else 1.0
        accuracy = workers.accuracy if share >= _FAIR_REACH else self.accuracy
        inverter = Inverter(values, self._tolerance, accuracy, workers.budget, structure, loss)
        may_jump = workers.solver.system.laws.have_edges()
        law = DiscontinuousPassageTime(inverter, self.moment, self.reach, self.atom, self.density_at_zero, may_jump)
        law._ending = self._ending_by_euler
        return law

    def _ending_by_euler(self, brief: bool) -> PassageTime:
        ending = self.given_end(brief)
        return ending.by_euler(ending)
