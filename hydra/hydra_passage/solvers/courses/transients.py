"""The state of a chain at given times, from a course."""

from __future__ import annotations

import numpy as np

from hydra_passage.problems.transient import MarkovTransient
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.courses import Course
from hydra_passage.solvers.courses.review import RARE, by_hops, rare_times, remark_on_rarity, review, stage
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.task import Task, transient_at

# More watched vectors than this are the values of a distribution, some of which are always rare.
_FEW_WATCHED = 8
# Hops may take this long over a measure that is rare at every time, as a property on failures is.
_SECONDS_FOR_DIGITS = 10.0


def followed(task: Task[MarkovTransient], course: Course) -> Transient:
    """Follows the course to the latest time, or until next to no mass can move."""
    problem, system, goal = task.problem, course.system, max(task.setting.tolerance / 4, 1e-18)
    count, latest, rest = len(problem.watched), float(problem.times.max()), 1.0
    first = course.reach(goal)
    while (reach := course.reach(goal)) < latest:
        if reach > 0 and len(system.watched) > count:
            rest = abs(course.seen(np.array([reach])).means[0, -1])
            if rest <= max(goal / 2, 1e-13):
                break
        if reach > first:
            review(task, course, latest, latest)
        stage(task, course, latest, goal)
    times = np.minimum(problem.times, reach)
    seen, over = course.seen(times), problem.times - times
    means, totals = seen.means[:, 1 : count + 1], seen.totals[:, 1 : count + 1]
    errors = seen.errors + (over > 0) * 2 * (rest + seen.errors)
    vectors = np.maximum(course.vectors(times), 0) if problem.whole else np.zeros((0, system.inflow.count))
    found = Transient(means, totals + over[:, None] * means, vectors, errors, course.method, seen.kind)
    if 0 < count <= _FEW_WATCHED:
        _keep_rare_values(task, system, found)
    return found


def _keep_rare_values(task: Task[MarkovTransient], system: System, found: Transient) -> None:
    """Leaves the times at which a mean is tiny to uniformization, and keeps the others within their vectors' ranges."""
    times = task.problem.times
    ends = [(-np.min(1.0 * v, initial=np.inf), np.max(1.0 * v, initial=-np.inf)) for v in task.problem.watched]
    below, above = system.team.max(np.array(ends)).T
    found.means, scales = np.clip(found.means, -below, above), np.maximum(below, above)
    sizes = (abs(found.means[:, scales > 0]) / scales[scales > 0]).min(axis=1, initial=1.0)
    if (rare := rare_times(task, system, times, sizes, _SECONDS_FOR_DIGITS)).any():
        other = transient_at(by_hops(task), rare, "uniformization")
        method = found.method if (~rare & (times > 0)).any() else other.method
        found.fill(rare, other)
        found.method = method
    elif times.max() > 0 and sizes[times > 0].max() < RARE:
        remark_on_rarity(found.method)
