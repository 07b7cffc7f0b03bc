"""The simulation of a model with timers. They are drawn from their true distributions.

Only a start in the long run needs phases: their chain gives the weights of the sources, and the ages of the timers
there. The same seed is then walked from the starts of two levels, and the difference estimates what the fit adds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.core.errors import TooLarge
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.languages.source import Source
from hydra_passage.model.timers import delays, skeleton, stages_of
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.passage import passage_in
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.timers import Timers, as_written, in_phases
from hydra_passage.results.report import Report
from hydra_passage.simulation.estimate import Simulated
from hydra_passage.simulation.timers import Ages
from hydra_passage.solvers.sampling import Sampler, Starts, law_of
from hydra_passage.studies.fitted_passage import Tails
from hydra_passage.studies.phases import SAFETY, distance_of, each_warning_once

# The start comes from the last level that is within these.
_MOST_STATES, _LAST_LEVEL, _LAST_FITTED_LEVEL = 50_000, 5, 3


class SimulatedTimers(Simulated):
    """Samples whose start may be off by `fit_error`. It widens the bound and every interval.

    `coarser` has the samples from the start of the level before, which tell how far a moment may be off.
    """

    def __init__(
        self,
        samples: np.ndarray,
        confidence: float,
        laws: Sequence[Distribution],
        fit_error: float = 0.0,
        coarser: np.ndarray | None = None,
    ) -> None:
        super().__init__(samples, confidence)
        self._laws, self._tails, self._fit_error, self._coarser = laws, Tails(laws), fit_error, coarser
        self.error_bound = min(self.error_bound + fit_error, 1.0)

    def _of_those_that_end(self) -> Simulated:
        ended, error = self.samples[np.isfinite(self.samples)], min(2 * self._fit_error / self.reach_probability, 1.0)
        return SimulatedTimers(ended, self.confidence, self._laws, error, self._coarser)

    def _moment(self, order: int) -> float:
        self._tails.check(order)
        return super()._moment(order)

    def cdf_interval(self, t: ArrayLike) -> tuple[float | np.ndarray, float | np.ndarray]:
        low, high = super().cdf_interval(t)
        return np.maximum(low - self._fit_error, 0.0), np.minimum(high + self._fit_error, 1.0)

    def ppf_interval(self, p: float) -> tuple[float, float]:
        low, high = super().ppf_interval(p)
        if self._fit_error:
            low = super().ppf_interval(max(p - self._fit_error, 0.0))[0]
            high = super().ppf_interval(min(p + self._fit_error, 1.0))[1]
        return low, high

    def moment_interval(self, order: int) -> tuple[float, float]:
        low, high = super().moment_interval(order)
        if self._coarser is None or not high < math.inf or not len(ended := self._coarser[np.isfinite(self._coarser)]):
            return low, high
        shift = SAFETY * abs(self.moment(order) - float(np.mean(ended**order)))
        return max(low - shift, 0.0), high + shift


def timed_simulation(
    run: Run, source: Source, question: Question, samples: int, seed: int, confidence: float, max_steps: int
) -> Simulated:
    """Independent samples of the passage. It is collective."""
    written, question = as_written(source), replace(question, lump=False)
    timers, laws = Timers(run, written, question), written.fitted
    with run.team.together():
        question.require_target(written, timers.model)

    def drawn(starts: Starts | None) -> tuple[np.ndarray, Report]:
        # The skeleton tells only which states lead to no target, so it needs no steady state.
        plain = question if starts is None or question.start is not None else replace(question, weighting="uniform")
        sampler = Sampler(run, written, skeleton(timers.model), plain, timers.model)
        times = sampler.draw(samples, seed, max_steps, starts)
        return times, Report(weighting=sampler.report.weighting, settings=question.settings())

    with each_warning_once():
        if not timers.weighs:
            times, report = drawn(None)
            return law_with_timers(question, times, confidence, laws, report)
        starts, report = _starts(run, timers, question, 0)
        states = starts.states[:, : len(timers.model.variables)]
        # No fit can matter to a start that is one state, with new timers.
        if not laws or not ((states != states[:1]).any() or starts.ages.phases.any() or starts.atom or starts.lost):
            return law_with_timers(question, drawn(starts)[0], confidence, laws, report)
    return from_two_levels(timers, question, confidence, partial(_starts, run, timers, question), lambda s: drawn(s)[0])


def from_two_levels(
    timers: Timers,
    question: Question,
    confidence: float,
    starts_at: Callable[[int], tuple[Starts, Report]],
    drawn: Callable[[Starts], np.ndarray],
) -> Simulated:
    """The law from the starts of the finest level that is affordable, with the error that the one before shows."""
    laws, level = timers.laws, _finest(timers)
    with each_warning_once():
        coarser = drawn(starts_at(level - 1)[0])
        starts, report = starts_at(level)
        times = drawn(starts)
    error = min(SAFETY * _gap(times, coarser) + distance_of(laws, level), 1.0)
    log.info("the start comes from the steady state of a chain with phases, which adds an error of about %.1e", error)
    report |= Report(phases=max(len(stages_of(law, level)[0]) for law in laws), fit_error=error)
    return law_with_timers(question, times, confidence, laws, report, coarser)


def law_with_timers(
    question: Question,
    times: np.ndarray,
    confidence: float,
    laws: Sequence[Distribution],
    report: Report,
    coarser: np.ndarray | None = None,
) -> Simulated:
    """The law of samples, with the `fit_error` of the report. A horizon cuts off any heavy tail of the `laws`."""
    law = partial(SimulatedTimers, confidence=confidence, laws=() if question.horizon else laws, coarser=coarser)
    return law_of(question, times, partial(law, fit_error=report.fit_error or 0.0), report)


def _finest(timers: Timers) -> int:
    last = _LAST_FITTED_LEVEL if distance_of(timers.laws, 0) else _LAST_LEVEL
    return next((level for level in range(1, last) if timers.states(level + 1) > _MOST_STATES), last)


def _starts(run: Run, timers: Timers, question: Question, level: int) -> tuple[Starts, Report]:
    """Where the passages begin in the chain of one level, with the phases apart from the other variables."""
    try:
        source = timers.at(level)
    except TooLarge as error:
        way_out = f"use {option('source', 'init')} or {option('weighting', 'uniform')}, which start with new timers"
        cause = f"the ages of the timers at the start need a steady state, but {error.message.split('; ')[0]}"
        raise run.team.failing(TooLarge(f"{cause}; {way_out}", error.place)) from None
    chain = explore(run, source, source.model)
    passage = passage_in(run, source, chain, in_phases(question))
    states, weights = (
        np.concatenate(run.team.allgather(part))
        for part in (passage.chain.values(passage.begun), passage.start[passage.begun])
    )
    starts = Starts(states, weights / ((1 - passage.lost) or 1.0), passage.atom, passage.lost)
    report = Report(weighting=passage.report.weighting, instant_probability=passage.atom or None)
    return without_phases(starts, timers, source, level), report | Report(settings=question.settings())


def without_phases(starts: Starts, timers: Timers, source: Source, level: int) -> Starts:
    """The starts in the chain of a source that is in phases, with those as the ages of the timers."""
    first, hidden = len(timers.model.variables), len(source.model.variables)
    stages = [stages_of(law, level) for law in delays(timers.model)]
    ages = Ages.of(starts.states[:, first : first + len(stages)], stages)
    return starts._replace(states=np.delete(starts.states, np.s_[first:hidden], axis=1).astype(float), ages=ages)


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """The greatest difference between the CDFs of two sets of as many samples."""
    first, second, both = np.sort(first), np.sort(second), np.append(first, second) * (1 + 1e-12)
    return float(abs(np.searchsorted(first, both, "right") - np.searchsorted(second, both, "right")).max() / len(first))
