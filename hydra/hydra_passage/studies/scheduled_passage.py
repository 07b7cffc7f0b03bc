"""The passage of a model under a schedule, and the steps that it shares with that of a network's customer."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.source import Source
from hydra_passage.model.model import Model, SolverHints
from hydra_passage.output.records import Record
from hydra_passage.problems.course import Course
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.scheduled_chains import require_uniformization, unstored
from hydra_passage.problems.scheduled_course import model_course
from hydra_passage.problems.scheduled_start import ScheduledStart, chains_for, require_true_ages
from hydra_passage.problems.truncation import question_for, times_for
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.scheduled.law import Scheduled
from hydra_passage.solvers.scheduled.solve import solve_course
from hydra_passage.studies.ways import Request

T = TypeVar("T")


def answer(request: Request) -> PassageTime:
    run, question = request.run, request.question.over(request.source)
    with run.team.together():
        request = replace(request, source=unstored(request.source), question=question)
        schedule = checked_schedule(request)

    def posed() -> tuple[Course, Report, Model]:
        asked = question_for(request.source, question)
        start = ScheduledStart(chains_for(run, request.source, asked), asked, schedule.at is not None)
        require_true_ages(start.rows, start.fixed is None, start.weighting != "uniform")
        return *model_course(start), start.rows.chains[0].model

    with saving(request):
        course, report, model = kept(request, getattr(request.source, "level", None), posed)
        course.weighing.timeline.snapshots = run.snapshots
        with run.team.together():
            times = times_for(model, request.times)
        return finished(request, solved(request, course, model.solver), times, report)


def checked_schedule(request: Request) -> Schedule:
    """The request's schedule, once it is seen that a chain can answer under it."""
    question = request.question
    if question.clock is not None:
        cause = f"on a chain, {option('clock')} does not go with {option('schedule')}"
        raise InputError(f"{cause}; use {option('method', 'simulation')}")
    require_uniformization(request.method, question.lump, simulates=True)
    assert question.schedule is not None
    return question.schedule


@contextmanager
def saving(request: Request) -> Iterator[None]:
    identity = {"command": "passage", **request.question.settings(), "tolerance": float(request.tolerance)}
    with request.run.saving(request.source.origin, identity):
        yield


def kept(request: Request, name: object, make: Callable[[], T]) -> T:
    """What `make` gives, which must serve any moment of starting. The cases of a sweep over `at` share it."""
    run, schedule = request.run, request.question.schedule
    if run.kept is None:
        return make()
    assert schedule is not None
    question = replace(request.question, schedule=replace(schedule, at=None if schedule.at is None else 0.0))
    identity = request.source.origin.digest, json.dumps(question.settings(), default=str), float(request.tolerance)
    earlier = cast("tuple[object, T] | None", run.kept.pop(("schedule", name), None))
    if earlier is None or earlier[0] != identity:
        del earlier
        earlier = identity, make()
    run.kept["schedule", name] = earlier
    return earlier[1]


def solved(request: Request, course: Course, hints: SolverHints) -> Scheduled:
    """The law of a course from the moment that the request names."""
    run, asked = request.run, request.question
    assert asked.schedule is not None
    keywords = asked.settings() | {"vanishing": asked.vanishing}
    again = partial(last_row_again, request.source, keywords, float(request.tolerance), request.method)
    setting = Setting(run, hints, request.tolerance, request.method)
    return solve_course(replace(course, schedule=asked.schedule), setting, again)


def finished(request: Request, law: Scheduled, times: np.ndarray | None, report: Report) -> Scheduled:
    """Computes what the request asks for, and completes the report."""
    run, law.times = request.run, times
    with run.timed("iterate"):
        if times is not None and law.has_tail:
            law.curves(times)
        if request.quantiles is not None:
            law.ppf(np.array(request.quantiles, float))
    with run.timed("moments"):
        for order in range(1, (request.moments or 0) + 1):
            law.moment(order)
    if law.error_bound > 100 * request.tolerance:
        log.warning("under this schedule the error may be %.1e, which misses the tolerance", law.error_bound)
    settings = request.question.settings() | {"tolerance": float(request.tolerance), "method": request.method}
    law.report = report | law.report | request.source.origin.report() | run.report() | Report(settings=settings)
    return law


def last_row_again(source: Source, keywords: Record, tolerance: float, method: str) -> PassageTime:
    """The law of the passages that last until the last row, on this rank alone. Pickled results name this function."""
    request = Request(Run.alone(), source, Question(**keywords), tolerance, method)
    law = request.on_chain() if source.has_timers else request.answer()
    assert isinstance(law, Scheduled) and law._tail is not None
    return law._tail.law
