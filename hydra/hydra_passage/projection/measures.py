"""The truncated chains on which measures are taken, in the long run or at given times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import FALSE, ZERO, Expr, is_condition
from hydra_passage.model.model import Measure, Model
from hydra_passage.output.records import Record
from hydra_passage.problems.exploration import Opened
from hydra_passage.problems.question import Question
from hydra_passage.problems.rewards import greatest_near
from hydra_passage.problems.run import Run
from hydra_passage.projection.growth import Goal, Growth, run_for, shortfall_of
from hydra_passage.projection.horizon import within_time
from hydra_passage.projection.leaks import Leak
from hydra_passage.projection.long_run import require_settled, settled
from hydra_passage.projection.sources import beginning, require_conditions
from hydra_passage.results.report import Report
from hydra_passage.results.transient import Transient
from hydra_passage.statespace import Chain
from hydra_passage.statespace.growth import far_value
from hydra_passage.statespace.guided import Guide

# A mean whose estimated error is above this share of it gets a warning.
_DOUBTFUL = 1e-3


@contextmanager
def _opened(run: Run, chain: Chain, report: Report, identity: Mapping[str, object]) -> Iterator[Opened]:
    if report.shortfall:
        log.warning("%s", report.shortfall)
    with (own := run_for(run, chain)).saving(chain.model.origin, identity):
        yield Opened(own, chain, report)


@contextmanager
def for_the_long_run(allowed: float, run: Run, model: Model, identity: Mapping[str, object]) -> Iterator[Opened]:
    """The states that hold all but a mass of about `allowed`, under the checkpoint."""
    found = settled(run, model, allowed, identity := {**identity, "tolerance": allowed})
    report, chain = Report(shortfall=require_settled(found), estimated=["measures"]), found.chain()
    found.release()
    with _opened(run, chain, report, identity) as opened:
        yield opened


@contextmanager
def until(
    source: Source,
    question: Question,
    limits: tuple[float, float],
    run: Run,
    model: Model,
    identity: Mapping[str, object],
) -> Iterator[Opened]:
    """The states of a transient, which start with the source weights. `limits` are its last time and its loss."""
    horizon, allowed = limits
    with run.team.together():
        require_conditions(question, model)
        exclude, place = question.condition(model, "exclude")
    begun = beginning(run, source, model, question, allowed / 4, identity := {**identity, "truncate": True})
    ends, allowed = exclude if isinstance(exclude, Expr) else FALSE, allowed - min(begun.lost.size, allowed / 2)

    def gauge(run: Run, chain: Chain) -> Leak:
        stops = chain.where(ends, "the exclude condition", place)
        return within_time(run, chain, chain.initial(), stops, horizon, allowed)

    goal = Goal(gauge, allowed, Guide(ends, 1 / horizon if horizon else 0.0), [ends], "horizon")
    found = Growth(run, model, "until", identity, begun.sources).until(goal)
    report = begun.report | Report(shortfall=None if found.met else shortfall_of(found, found.leak.lost.size))
    chain = found.chain(begun.lost)
    found.release()
    with _opened(run, chain, report, identity) as opened:
        yield opened


def _known_range(model: Model, measure: Measure) -> tuple[int, int] | None:
    """The least and the greatest value of a measure in any state, kept or not, where its form tells them."""
    value = measure.value
    if measure.flow != ZERO:
        return None
    if value.op == "var" and all(far_value(model, int(value.value), side) is None for side in (-1, 1)):
        return model.variables[int(value.value)].low, model.variables[int(value.value)].high
    return (0, 1) if is_condition(value) or value == ZERO else None


def bracketed(
    chain: Chain, measures: Sequence[Measure], rows: Sequence[Record], found: Transient, report: Report
) -> tuple[list[Record], Report]:
    """The measures with lower and upper values where they have known ranges, and the report that names the others."""
    assert chain.model.cut is not None
    lost, own, unbounded = chain.model.cut.lost.size, [], []
    for measure, row in zip(measures, rows, strict=True):
        if (limits := _known_range(chain.model, measure)) is not None:
            own.append(row | _ends(row["mean"], limits, found, lost))
            continue
        error = max(row["error_bound"], float(found.bounds.max()), 2 * lost * greatest_near(chain, measure))
        if error > max(_DOUBTFUL, 1e3 * float(found.bounds.max())) * max(float(np.abs(row["mean"]).max()), 1.0):
            cause = "the mean of '%s' depends on the states that are left out, and may be off by %.2g or more; lower %s"
            log.warning(cause, measure.name, error, option("tolerance"))
        own.append(row | {"error_bound": error, "error_kind": "estimated" if lost else found.kind})
        unbounded += [measure.name] * bool(lost)
    if unbounded:
        report |= Report(estimated=[*(report.estimated or ()), *unbounded], error_kind="estimated")
    return own, report


def _ends(mean: np.ndarray, limits: tuple[int, int], found: Transient, lost: float) -> Record:
    size = max(map(abs, limits))
    # The errors count the lost mass twice, and it moves the mean by no more than its share of the range.
    margin = size * (found.errors - 2 * lost) + (limits[1] - limits[0]) * lost
    margin += found.rounding * (mean if limits[0] >= 0 else size)
    ends = {"low": np.maximum(mean - margin, limits[0]), "high": np.minimum(mean + margin, limits[1])}
    return ends | {"error_bound": float(margin.max()), "error_kind": found.kind}
