"""The walk of a model under a schedule: one model for all the rows, and the states and moments at which paths start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.spelling import option
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import var
from hydra_passage.model.model import Model, Time
from hydra_passage.model.timers import skeleton
from hydra_passage.problems.clocks import clock_of
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.results.report import Report
from hydra_passage.simulation.rows import by_row, merged, searchable
from hydra_passage.solvers.sampling import Sampler, Starts


def scheduled_sampler(run: Run, source: Source, question: Question) -> tuple[Sampler, Starts, Model]:
    """The sampler, its starts, and the model that it walks. It is collective."""
    schedule = question.schedule
    assert schedule is not None
    with run.team.together():
        models = _models(source, question, schedule)
        model = merged(models, repeats=schedule.period is not None)
        if question.clock is not None:
            clocks = [clock_of(own, question) for own in models]
            value = by_row(var(len(model.variables) - 1), [clock.value for clock in clocks])
            model = replace(model, measures=(replace(clocks[0], name=str(question.clock).strip(), value=value),))
        # The chain of all the rows tells only which states lead to no target, so it needs no weights.
        plain = replace(question, source="init", start=None, weighting=None)
        sampler = Sampler(run, source, searchable(skeleton(model)), plain, model)
        if not question.starts_initially(model):
            raise InputError(f"under {option('schedule')}, only a start in the initial state can be simulated")
    question.remark_on_no_source()
    moments = (0.0, schedule.period) if schedule.at is None else (schedule.at, schedule.at)
    weighting = "initial" if model.has_immediate else question.weighting or "stationary"
    sampler.report = Report(settings=question.settings(), weighting=weighting)
    return sampler, Starts(sampler.initial, np.ones(1), 0.0, 0.0, moments=np.array([moments], float)), model


def _models(source: Source, question: Question, schedule: Schedule) -> list[Model]:
    """The model of each row, once it is seen that one walk can go through them all."""
    sources, compiled = schedule.sources(source), dict[Source, Model]()
    for row, under in enumerate(sources):
        if under not in compiled:
            with schedule.within(row):
                question.require_target(under, under.model)
                compiled[under] = question.observed(under, under.model)
    models = [compiled[under] for under in sources]
    if what := _obstacle(models, question):
        raise InputError(f"{what} cannot be simulated under {option('schedule')}", Place(source.origin.name))
    return models


def _obstacle(models: Sequence[Model], question: Question) -> str | None:
    first = models[0]
    ends = {role: [question.condition(model, role)[0] for model in models] for role in ("target", "exclude")}
    if any(isinstance(own[0], np.ndarray) for own in ends.values()):
        return "a target or an exclusion that is given by state numbers"
    obstacles = {
        "a semi-Markov model": any(model.time is not Time.CONTINUOUS for model in models),
        "a chain that is listed state by state": any(model.listing is not None for model in models),
        "a queue with no limit": any(model.cut is not None for model in models),
        "a model whose variables change with the row": any(
            [item.name for item in model.variables] != [item.name for item in first.variables] for model in models
        ),
        "a target or an exclusion that changes with the row": any(len(set(own)) > 1 for own in ends.values()),
    }
    return next(filter(obstacles.get, obstacles), None)
