"""The truncated chains on which measures are taken, in the long run or at given times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from hydra_passage.core.progress import log
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import FALSE, ZERO, Expr, is_condition
from hydra_passage.model.model import Measure, Model
from hydra_passage.output.records import Record
from hydra_passage.problems.exploration import Opened
from hydra_passage.problems.question import Question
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
    model: Model, measures: Sequence[Measure], rows: Sequence[Record], found: Transient, report: Report
) -> tuple[list[Record], Report]:
    """The measures with lower and upper values where they have known ranges, and the report that names the others."""
    assert model.cut is not None
    ranges = [_known_range(model, measure) for measure in measures]
    unbounded = [row["name"] for row, limits in zip(rows, ranges, strict=True) if limits is None]
    if unbounded and found.errors.any():
        report |= Report(estimated=[*(report.estimated or ()), *unbounded], error_kind="estimated")
    return [
        _bracketed(row, limits, found, model.cut.lost.size) for row, limits in zip(rows, ranges, strict=True)
    ], report


def _bracketed(row: Record, limits: tuple[int, int] | None, found: Transient, lost: float) -> Record:
    if limits is None:
        return row | {"error_bound": max(row["error_bound"], float(found.bounds.max())), "error_kind": "estimated"}
    size, mean = max(map(abs, limits)), row["mean"]
    # The errors count the lost mass twice, and it moves the mean by no more than its share of the range.
    margin = size * (found.errors - 2 * lost) + (limits[1] - limits[0]) * lost
    margin += found.rounding * (mean if limits[0] >= 0 else size)
    ends = {"low": np.maximum(mean - margin, limits[0]), "high": np.minimum(mean + margin, limits[1])}
    return row | ends | {"error_bound": float(margin.max()), "error_kind": found.kind}
