"""The passage of a model with timers, from the chain of its phases."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from hydra_passage.core.progress import log
from hydra_passage.languages.dnamaca.phased import PhasedSource
from hydra_passage.languages.source import Source
from hydra_passage.model.timers import stages_of
from hydra_passage.problems.timers import Timers, apart, as_written
from hydra_passage.problems.truncation import given_tolerance
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.store.stored_chain import StoredChain
from hydra_passage.studies.fitted_passage import Fitted, chain_tolerance, for_phases, horizon_of, refined
from hydra_passage.studies.phases import each_warning_once
from hydra_passage.studies.ways import Request


def _solved(request: Request) -> PassageTime:
    """The passage in one chain of phases. If those are exact, it has the whole tolerance."""
    if not as_written(request.source).fitted:
        return request.on_chain()
    return replace(request, tolerance=chain_tolerance(given_tolerance(request.tolerance)), choose=for_phases).on_chain()


def answer(request: Request) -> PassageTime:
    return in_phases(request, request.simulated if request.method == "auto" else None)


def in_phases(request: Request, simulate: Callable[[], PassageTime] | None = None) -> PassageTime:
    """The passage, with the error of its phases. That of a stored chain is known only for the passage in its file."""
    source, asked, wanted = request.source, request.question, given_tolerance(request.tolerance)
    if isinstance(source, StoredChain) and source.phases is not None and source.passage is not None:
        fit_error = source.phases.fit_error
        if asked.adds_nothing_to(source.passage) and (fit_error or 0.0) <= (wanted or 1.0):
            laws, law = source.written.fitted, _solved(request)
            if fit_error is not None:
                law = Fitted(law, fit_error, laws)
                law.report |= Report(phases=max(len(stages_of(fit, source.phases.level)[0]) for fit in laws))
            return law
        log.info("the stored phases serve only the stored passage and its accuracy, so the model is solved again")
    return _in_levels(replace(request, question=asked.over(source)), simulate)[0]


def phases_to_store(request: Request) -> tuple[Source, Report]:
    """The source in the phases that the passage needs, with their error, and the report on them."""
    law, phased = _in_levels(request)
    assert phased is not None
    fit_error = law.report.fit_error
    report = Report(
        phases=law.report.phases, fit_error=fit_error, error_kind=None if fit_error is None else "estimated"
    )
    return replace(phased, fit_error=fit_error), report


def _in_levels(
    request: Request, simulate: Callable[[], PassageTime] | None = None
) -> tuple[PassageTime, PhasedSource | None]:
    """The passage, and the source in the phases that gave it, unless it was simulated."""
    run, question, tolerance = request.run, request.question, request.tolerance
    wanted = given_tolerance(tolerance)
    timers, solved = Timers(run, request.source, question, wanted), {}
    with run.team.together():
        question.require_target(timers.written, timers.model)

    def solve(level: int) -> PassageTime:
        phased = timers.at(level)
        with apart(run, level) as own:
            law = _solved(replace(request, run=own, source=phased))
        solved[id(law)] = phased
        return law

    def doubt(law: PassageTime, level: int) -> float:
        # A clock tells nothing of the real time, and until a horizon it sees the beat of even one timer.
        lasting = horizon_of(law) if question.clock is None else question.horizon or math.inf
        return float(timers.drifts(level, lasting, passage=question.clock is None or question.horizon is None))

    with each_warning_once():
        result = refined(solve, timers.laws, wanted, simulate, doubt)
    if result.method == "simulation":
        return result, None
    result.report |= run.report() | Report(settings=(result.report.settings or {}) | {"tolerance": float(tolerance)})
    return result, solved[id(result._law if isinstance(result, Fitted) else result)]
