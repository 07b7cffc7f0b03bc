"""The measures and properties of a model with timers, each with the error of its phases.

At the very time of a jump, all levels give its middle and so agree. Where there are fixed delays, the levels are
therefore also compared a little before each time, about where a jump at that time would part them most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_passage.checking.paths import Answer
from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.distributions.fitting import is_fixed
from hydra_passage.languages.source import Source
from hydra_passage.model import properties
from hydra_passage.model.model import HIDDEN, Model
from hydra_passage.model.properties import Operator, Property
from hydra_passage.model.timers import delays, stages_of
from hydra_passage.output.records import Record
from hydra_passage.problems.measures import Texts
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.timers import Timers, apart, as_written
from hydra_passage.results.report import Report, report_in
from hydra_passage.studies.fitted_passage import chain_tolerance
from hydra_passage.studies.phases import SAFETY, WORST_KEPT, climb, distance_of

# The modelled seconds for a state: to generate it and solve a linear system, and to invert a transform by elimination.
_A_STATE, _AN_INVERSION = 1e-5, 3e-4
_AN_ENTRY, _A_HOP = 1e-9, 5e-8
_EARLIER_TIMES = 4
_ENOUGH = 1e-9
_OTHERWISE = "give the timers fewer phases, with erlang or exp delays"


class _Solved(NamedTuple):
    """One level's record. For each of its measures, the figures that must agree with the level before and the next."""

    record: Record
    to_coarser: Sequence[np.ndarray]
    to_finer: Sequence[np.ndarray]


def own_variables(source: Source, measures: Texts) -> Texts:
    """The measures, or else those that a model with none of its own has by default, which leave out the phases."""
    model = as_written(source).model
    return measures or (None if model.measures else [variable.name for variable in model.variables])


def _refined(
    run: Run,
    timers: Timers,
    solve: Callable[[int], _Solved],
    tolerance: float | None,
    horizon: float = 0.0,
    solves: int = 1,
) -> tuple[Record, list[float]]:
    """The record of the chosen level, and the error of each measure.

    The `fit_error` is the greatest of those, with any measure that exceeds 1 taken as a share of its size.
    """
    if not timers.laws:
        return (only := solve(0)).record | run.report().as_json(), [0.0] * len(only.to_finer)
    found: dict[int, list[float]] = {}

    def error(fine: _Solved, coarse: _Solved, level: int) -> float:
        own = distance_of(timers.laws, level) + timers.drifts(level, horizon)
        sizes = [float(np.max(abs(values), initial=0, where=np.isfinite(values))) for values in fine.to_coarser]
        gaps = map(_gap, fine.to_coarser, coarse.to_finer)
        found[level] = [SAFETY * gap + own * max(size, horizon > 0) for gap, size in zip(gaps, sizes, strict=True)]
        return max((error / max(size, 1) for error, size in zip(found[level], sizes, strict=True)), default=0.0)

    def cost(solved: _Solved, level: int) -> tuple[float, float]:
        states, entries = solved.record["states"], solved.record["transitions"]
        hops = horizon * sum(float(stages_of(law, level)[0].max()) for law in delays(timers.model))
        hops = max(hops, solved.record.get("iterations", 0) * (solved.record.get("method") == "uniformization"))
        return states, _A_STATE * states + solves * min(hops * (_A_HOP + _AN_ENTRY * entries), _AN_INVERSION * states)

    best = climb(solve, timers.laws, tolerance, cost, error, _OTHERWISE, _ENOUGH)
    if timers.drifts(best.number, horizon):
        log.warning("a fixed delay repeats so often by time %g that its phases lose the beat; see the bound", horizon)
    elif best.error > WORST_KEPT and tolerance is None:
        log.warning("%s phases leave an error of about %.2g; see the bounds", f"{best.phases:,}", best.error)
    report = Report(phases=best.phases, fit_error=best.error, error_kind="estimated") | run.report()
    return best.answer.record | report.as_json(), found[best.number]


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    if first.shape != second.shape:
        return float(abs(first).max())
    return float(abs(np.subtract(first, second, out=np.zeros(first.shape), where=first != second)).max(initial=0))


def _factors(timers: Timers, level: int) -> np.ndarray:
    """What the times are multiplied by: 1, and some that rise towards it. The next level has all but the second."""
    if not any(map(is_fixed, timers.laws)):
        return np.ones(1)
    return np.append(1.0, 1 - 1.4 * 0.5 ** (level + 1 + np.arange(_EARLIER_TIMES + 1)))


def _solved(record: Record, figures: Sequence[np.ndarray]) -> _Solved:
    """`figures` have a row for each of the `_factors`."""
    if all(len(rows) == 1 for rows in figures):
        return _Solved(record, figures, figures)
    return _Solved(record, [rows[:-1] for rows in figures], [np.delete(rows, 1, axis=0) for rows in figures])


def _without_phases(states: Record) -> Record:
    """A distribution over all states, summed over the hidden variables. They come last, so copies are neighbours."""
    names = [name for name in states["variables"] if not name.startswith(HIDDEN)]
    values = states["states"][:, : len(names)]
    firsts = np.flatnonzero(np.append(True, (values[1:] != values[:-1]).any(axis=1)))
    chances = np.add.reduceat(states["probability"], firsts, axis=-1)
    return {"variables": names, "states": values[firsts], "probability": chances}


def timed_steady(run: Run, source: Source, solve: Callable[[Run, Source], Record]) -> Record:
    """The record of `steady`, which `solve` gives for a Markov model."""
    timers = Timers(run, source, Question("init"), transient=True)

    def at(level: int) -> _Solved:
        phased = timers.at(level, long_run=True)
        with apart(run, level) as own:
            record = solve(own, phased)
        figures = [np.array([[row["mean"]]]) for row in record["measures"]]
        figures += [row["distribution"]["probability"][None] for row in record["measures"] if "distribution" in row]
        if "distribution" in record:
            record["distribution"] = _without_phases(record["distribution"])
            figures.append(record["distribution"]["probability"][None])
        return _solved(record, figures)

    record, errors = _refined(run, timers, at, None)
    for row, error in zip(record["measures"] if timers.laws else (), errors, strict=False):
        row["error_bound"] = error
    return record


def timed_transient(
    run: Run,
    source: Source,
    question: Question,
    times: np.ndarray,
    tolerance: float | None,
    solve: Callable[[Run, Source, np.ndarray, float], Record],
) -> Record:
    """The record of `transient`, which `solve` gives for a Markov model at some times and to a tolerance."""
    timers = Timers(run, source, question, tolerance, transient=True)

    def at(level: int) -> _Solved:
        phased, wanted = timers.at(level), np.outer(_factors(timers, level), times)
        points = np.unique(wanted)
        with apart(run, level) as own:
            record = solve(own, phased, points, _for_the_chain(timers, tolerance))
        index, measures = np.searchsorted(points, wanted), record["measures"]
        figures = [
            np.hstack([row["mean"][index], row.get("accumulated", 0 * points)[index] / np.where(wanted, wanted, 1)])
            for row in measures
        ]
        spreads = [row["distribution"] for row in measures if "distribution" in row]
        if "distribution" in record:
            record["distribution"] = _without_phases(record["distribution"])
            spreads.append(record["distribution"])
        for spread in spreads:
            figures.append(spread["probability"][index])
            spread["probability"] = spread["probability"][index[0]]
        for row in measures:
            row |= {key: row[key][index[0]] for key in row.keys() & {"mean", "variance", "stddev", "accumulated"}}
        return _solved(record | {"t": times}, figures)

    record, errors = _refined(run, timers, at, tolerance, float(times.max()))
    for row, error in zip(record["measures"], errors, strict=False):
        row["error_bound"] += error
    return record | {"error_bound": record["error_bound"] + record.get("fit_error", 0.0)}


def _for_the_chain(timers: Timers, tolerance: float | None) -> float:
    return chain_tolerance(tolerance) if timers.laws else tolerance or 1e-10


def timed_answers(
    run: Run,
    source: Source,
    bind: Callable[[Model], list[Property]],
    tolerance: float | None,
    solve: Callable[[Run, Source, list[Property], float], tuple[list[Answer], Report]],
) -> tuple[list[Answer], Report]:
    """The answers to the properties that `bind` gives for a model, and the report on their chain."""
    timers = Timers(run, source, Question("init"), tolerance, transient=True)
    with run.team.together():
        asked = bind(timers.written.with_phases(0).model)
        for item in asked:
            if isinstance(item.query, properties.Next):
                cause = "X is not supported for a model with \\delay timers, whose next step may be that of a phase"
                raise InputError(f"{cause}; say it with U", item.place)
    long_run = any(isinstance(item.query, properties.LongRun | properties.LongRunReward) for item in asked)
    horizon = max(time for item in asked for time in (0.0, *_times_in(item.query).values()) if time < math.inf)

    def at(level: int) -> _Solved:
        phased, factors = timers.at(level, long_run), _factors(timers, level)
        bound = bind(phased.model)
        items = [replace(item, query=_scaled(item.query, factor)) for factor in factors.tolist() for item in bound]
        with apart(run, level) as own:
            found, report = solve(own, phased, items, _for_the_chain(timers, tolerance))
        values = np.reshape([answer.value for answer in found], (len(factors), len(bound), 1))
        return _solved(report.as_json(answers=found[: len(bound)]), list(values.swapaxes(0, 1)))

    record, errors = _refined(run, timers, at, tolerance, horizon, len(asked))
    found = record.pop("answers")
    if timers.laws:
        pairs = zip(found, errors, strict=True)
        found = [answer._replace(error=(answer.error or 0.0) + error, kind="estimated") for answer, error in pairs]
    return found, report_in(record)


def _times_in(query: Operator) -> dict[str, float]:
    return {name: value for name, value in vars(query).items() if name in ("low", "high", "time")}


def _scaled(query: Operator, factor: float) -> Operator:
    scaled: Record = {name: factor * time for name, time in _times_in(query).items()}
    return replace(query, **scaled)
