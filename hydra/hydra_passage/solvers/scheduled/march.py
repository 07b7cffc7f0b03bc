"""Carries the passages through the rows, until they have ended or what is left is a cycle or an ordinary passage."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.accuracy import Bound
from hydra_passage.equations.basis import Basis
from hydra_passage.problems.course import Course
from hydra_passage.problems.timeline import Panel, gauss
from hydra_passage.solvers.scheduled.cohorts import Cohort, Held, Moment, Spread
from hydra_passage.solvers.scheduled.cycle import cycle_of
from hydra_passage.solvers.scheduled.legs import through

# The periods that are followed row by row. Most passages end within them, and the others have few directions left.
_PERIODS = 3
# An error at the nodes may be this many times as large between them.
_BETWEEN_NODES = 3.0


@dataclass(eq=False)
class March:
    """Follows the passages of a course, with an error of about `aim`. It is collective.

    All the passages under way are combinations of a few `vectors`, so only those are multiplied. With no period, the
    one vector that is `left` as the last row begins is for another method. `error` is apart from `start_error`.
    """

    course: Course
    aim: float
    cohorts: list[Cohort] = field(default_factory=list)
    left: np.ndarray | None = None
    error: float = 0.0
    start_error: Bound = field(default_factory=Bound)

    def __post_init__(self) -> None:
        course, schedule = self.course, self.course.schedule
        self._active: list[Cohort] = []
        if schedule.at is None:
            self._total, self.start_error = course.weighing.over_a_period()
            first, self._vectors = 0, np.zeros((0, course.stages[0].piece.inflow.count))
        else:
            x, self.start_error = course.weighing.at_the_start(schedule.at)
            first = schedule.row_at(schedule.at)
            self._vectors, tallies = course.begin(first, x[None])
            moment = Moment(
                schedule=schedule,
                traced=course.traced,
                weights=np.ones(1),
                instant=tallies,
                first=first,
                coordinates=np.ones((1, 1)),
                tallies=tallies,
                at=schedule.at,
            )
            self.cohorts.append(moment)
            self._active += self.cohorts
        with progress.step("schedule", "rows"):
            for number in itertools.count(first):
                progress.report(number - first)
                if not self._goes_through(number):
                    break

    def _goes_through(self, number: int) -> bool:
        course, schedule = self.course, self.course.schedule
        period, row = divmod(number, len(course.stages))
        is_starting = schedule.at is None and not period
        if not (self._active or is_starting):
            return False
        if period == _PERIODS:
            self._close()
            return False
        start = max(schedule.times[row], 0.0 if period else schedule.at or 0.0)
        length = schedule.times[row] + schedule.lengths[row] - start
        if math.isinf(length) and math.isinf(self.course.horizon):
            self.left = self._vectors[0]
            return False
        if is_last := math.isinf(length):
            length = self.course.horizon
        leg, vectors = through(course, row, self._vectors, length, length)
        for cohort in self._active:
            cohort.held.append(Held(leg, cohort.coordinates, cohort.tallies))
            cohort.tallies = cohort.tallies + cohort.coordinates @ leg.tallies
            self.error += float(self._sizes(cohort) @ leg.errors)
        norms = course.stages[row].piece.norms(vectors)
        groups = [([cohort for cohort in self._active if self._goes_on(cohort, norms, number + 1)], vectors)]
        if is_starting:
            timeline = course.weighing.timeline
            rate = max(timeline.pieces[row].rate, course.stages[row].piece.rate)
            for cohort, own, error in timeline.panels(row, rate, self._attempt):
                self.cohorts.append(cohort)
                self.error += error
                if self._goes_on(cohort, course.stages[row].piece.norms(own), number + 1):
                    groups.append(([cohort], own))
        self._active, self._vectors = [cohort for cohorts, _ in groups for cohort in cohorts], vectors
        if schedule.at is None:
            self._compress(groups)
        return not is_last

    def _sizes(self, cohort: Cohort) -> np.ndarray:
        """How much of each vector a cohort has, whatever the signs."""
        return cohort.weights @ np.abs(cohort.coordinates) * (_BETWEEN_NODES if len(cohort.weights) > 1 else 1.0)

    def _goes_on(self, cohort: Cohort, norms: np.ndarray, number: int) -> bool:
        """Whether a cohort must be followed into a leg. If it is negligible, what is left of it becomes an error."""
        latest = cohort.high if isinstance(cohort, Spread) else self.course.schedule.at or 0.0
        if cohort.time_of(number) > (latest + self.course.horizon) * (1 + 1e-14):
            return False
        mass = float(self._sizes(cohort) @ norms)
        if mass > 1e-3 * self.aim / len(self.cohorts):
            return True
        self.error += mass
        return False

    def _attempt(self, panel: Panel) -> tuple[tuple[Spread, np.ndarray, float], bool]:
        """The cohort that starts in a panel, its vectors as the next row begins, and its error so far."""
        course, schedule, length = self.course, self.course.schedule, panel.end - panel.start
        end, count = schedule.times[panel.row] + schedule.lengths[panel.row], len(panel.times)
        vectors, instant = course.begin(panel.row, panel.vectors / self._total)
        leg, onward = through(course, panel.row, vectors, end - panel.times, end - panel.start)
        tallies, weights = instant + leg.tallies, gauss(count)[1] * length / 2
        common = np.column_stack([instant, tallies, leg.jump]) / course.team.size
        roughness = panel.roughness(course.team, np.hstack([vectors, onward, common]))
        cohort = Spread(
            schedule=schedule,
            traced=course.traced,
            weights=weights,
            instant=instant,
            first=panel.row + 1,
            coordinates=np.eye(count),
            tallies=tallies,
            low=panel.start,
            high=panel.end,
            own=leg,
        )
        error = roughness * length + _BETWEEN_NODES * float(weights @ leg.errors)
        assert schedule.period is not None
        return (cohort, onward, error), roughness <= max(self.aim / schedule.period, 8 * leg.errors.max())

    def _compress(self, groups: list[tuple[list[Cohort], np.ndarray]]) -> None:
        """Replaces the vectors of all the groups by as few as hold the cohorts, by a singular value decomposition."""
        team, basis = self.course.team, Basis(self.course.team, self._vectors.shape[1])
        for cohorts, vectors in groups:
            coordinates, left_out = basis.extend(vectors if cohorts else vectors[:0])
            for cohort in cohorts:
                self.error += float(self._sizes(cohort) @ left_out)
                cohort.coordinates = cohort.coordinates @ coordinates
        self._vectors = basis.vectors
        for cohort in self._active:
            cohort.coordinates = np.pad(cohort.coordinates, ((0, 0), (0, basis.size - cohort.coordinates.shape[1])))
        if not basis.size:
            return
        stacked = np.vstack([np.sqrt(cohort.weights)[:, None] * cohort.coordinates for cohort in self._active])
        directions = team.broadcast(np.linalg.svd(stacked, full_matrices=False)[2])
        vectors = directions @ basis.vectors
        for cohort in self._active:
            cohort.coordinates = cohort.coordinates @ directions.T
        masses = sum(map(self._sizes, self._active)) * team.sum(np.abs(vectors).sum(axis=1))
        dropped = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
        count = team.broadcast(int(np.argmax(dropped <= max(self.aim / (2 * len(self.course.stages)), 3e-14))))
        self._vectors, self.error = vectors[:count], self.error + float(dropped[count])
        for cohort in self._active:
            cohort.coordinates = cohort.coordinates[:, :count]

    def _close(self) -> None:
        weights = np.sum([self._sizes(cohort) for cohort in self._active], axis=0)
        cycle, coordinates = cycle_of(self.course, self._vectors, weights, self.aim)
        self.error += cycle.error
        for cohort in self._active:
            cohort.cycle, cohort.coordinates = cycle, cohort.coordinates @ coordinates
