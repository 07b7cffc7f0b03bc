"""Solves a `Course`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.equations.balance import Equations
from hydra_passage.problems.course import STRANDED, Course, Stage
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Setting
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.scheduled.cohorts import Moment
from hydra_passage.solvers.scheduled.law import Scheduled, Tail, WithHorizon
from hydra_passage.solvers.scheduled.march import March
from hydra_passage.solvers.solve import solve_passage
from hydra_passage.statespace.absorbing import AbsorbingChain, absorbing


def solve_course(course: Course, setting: Setting, again: Callable[[], PassageTime]) -> Scheduled:
    """The law of the passage, whose `tallies` are final. It is collective.

    A last row that holds for ever is an ordinary passage. A pickle of its law calls `again` if it needs more work.
    """
    pieces = {*course.weighing.timeline.pieces, *(stage.piece for stage in course.stages)}
    hops = sum(piece.hops for piece in pieces)
    with setting.run.timed("weights"):
        course.weighing.timeline.beginnings  # noqa: B018
    with setting.run.timed("iterate"):
        march = March(course, max(setting.tolerance, 1e-13) / 8)
        error, tail, more = march.start_error + Bound(march.error), None, np.zeros(0)
        if march.left is not None and (weight := float(course.team.sum(march.left.sum()))) > 0:
            (moment,), stage = march.cohorts, course.stages[-1]
            assert isinstance(moment, Moment)
            start = stage.placed(np.maximum(march.left, 0) / weight)
            system = absorbing(stage.rates, start, stage.targets, stage.excluded)[0]
            more = weight * _further_tallies(stage, start, setting)
            law = solve_passage(_problem(system), replace(setting, tolerance=setting.tolerance / 2))
            law._solve_again = again
            tail = Tail(law, weight, moment.delay(moment.end))
        if course.horizon < math.inf:
            result: Scheduled = WithHorizon(march.cohorts, error, course.horizon)
        else:
            result = Scheduled(march.cohorts, tail, error)
    result.tallies[STRANDED + 1 : STRANDED + 1 + len(more)] += more
    largest = max((stage.piece for stage in course.stages), key=lambda piece: piece.work)
    result.report = Report(
        rows=largest.inflow.size,
        nonzeros=largest.work,
        uniformization_rate=max(stage.piece.rate for stage in course.stages),
        iterations=sum(piece.hops for piece in pieces) - hops,
        weights_error=march.start_error.size or None,
        instant_probability=result.instant or None,
        atoms=[{"at": at, "probability": share} for at, share in result.atoms if share > error.size] or None,
    )
    return result


def _problem(system: AbsorbingChain) -> PassageProblem:
    size = system.inflow.size
    report = Report(rows=size, nonzeros=system.inflow.entries() + size, uniformization_rate=system.rate)
    return PassageProblem(system, report=report)


def _further_tallies(stage: Stage, start: np.ndarray, setting: Setting) -> np.ndarray:
    """What the caller's own tallies gain in a row that holds for ever, while the passage can still end or be lost."""
    rates = stage.placed(
        np.array(stage.tallies[STRANDED + 1 :]).reshape(len(stage.tallies) - STRANDED - 1, len(stage.tallies[0]))
    )
    if not stage.piece.team.any(rates.any()):
        return np.zeros(len(rates))
    system, live = absorbing(stage.rates, start, stage.targets | stage.excluded, np.zeros(len(start), bool))
    if not system.inflow.size:
        return np.zeros(len(rates))
    equations = Equations(
        system.inflow, system.exit_rates, system.arrive + system.lose, stage.piece.engine, setting.hints
    )
    return stage.piece.team.sum(rates[:, live] @ equations.occupancy(system.start, "losses").x)
