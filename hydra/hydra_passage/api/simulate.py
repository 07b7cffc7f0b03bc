"""`simulate`: a passage time by Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from hydra_passage.api.arguments import check_sampling, times_for
from hydra_passage.api.loading import File, loaded
from hydra_passage.core.errors import RunError
from hydra_passage.core.spelling import option
from hydra_passage.core.times import checked_times
from hydra_passage.languages.source import Source
from hydra_passage.model.probes import Actions
from hydra_passage.problems.question import Question, States
from hydra_passage.problems.run import Run, RunOptions
from hydra_passage.problems.truncation import compile_passage
from hydra_passage.results.report import Report
from hydra_passage.simulation.estimate import Simulated
from hydra_passage.solvers.sampling import Sampler
from hydra_passage.studies.network_passage import has_small_model

SAMPLES, _MOST_SAMPLES_UNASKED, _MOST_STEPS = 100_000, 10**8, 10_000_000
_TRUNCATION = 1e-10


def simulate(
    model: Source | File,
    *,
    source: States = None,
    target: States = None,
    exclude: States = None,
    weighting: str | None = None,
    start: Actions = None,
    stop: Actions = None,
    probe: str | None = None,
    vanishing: str | None = None,
    times: ArrayLike | None = None,
    samples: int = SAMPLES,
    seed: int = 0,
    confidence: float = 0.95,
    max_steps: int = _MOST_STEPS,
    **options: Unpack[RunOptions],
) -> Simulated:
    """The empirical distribution of independent samples of the passage that `passage` computes.

    A seed gives the same samples on any number of ranks. The result has them as `samples`, and has `cdf_interval`,
    `ppf_interval` and `moment_interval`. From the initial state no state space is built. The run fails if a path takes
    `max_steps` steps and cannot be shown never to arrive. Timers are drawn from their true distributions.

    The passage of a network comes from long runs of the event simulator, unless it is a small and plain one. Its
    samples are then correlated, and the intervals allow for that.
    """
    run = Run(**options)
    with run.team.together():
        check_sampling(samples, seed, confidence, max_steps)
        written = loaded(model)
        asked = Question(source, target, exclude, weighting, start=start, stop=stop, probe=probe, vanishing=vanishing)
        by_events = asked.follows_a_customer(written) and not has_small_model(written)
    if by_events:
        return simulated_network(run, written, times, samples, seed, confidence, max_steps=max_steps)
    return simulated(run, written, asked, times, samples, seed, confidence, max_steps)


def simulated_network(
    run: Run,
    written: Source,
    times: ArrayLike | None,
    samples: int | None,
    seed: int,
    confidence: float,
    tolerance: float | None = None,
    quantiles: Sequence[float] | None = None,
    max_steps: int = _MOST_STEPS,
) -> Simulated:
    """A network's own passage, by the event simulator. It is collective."""
    from hydra_passage.studies.network_sampling import Simulator, sampled  # It has kernels of its own.

    assert written.network is not None
    with run.team.together():
        points = None if times is None else checked_times(times)
    simulator = Simulator(written.network, run.team, run.threads, seed, confidence, max_steps)
    result = sampled(run, simulator, samples, tolerance, quantiles)
    own = Report(weighting="stationary", settings=Question().settings())
    result.times, result.report = points, result.report | own | written.origin.report() | run.report()
    return result


def simulated(
    run: Run,
    written: Source,
    asked: Question,
    times: ArrayLike | None,
    samples: int,
    seed: int,
    confidence: float,
    max_steps: int = _MOST_STEPS,
) -> Simulated:
    """`simulate`, once its arguments are checked. It is collective."""
    with run.team.together():
        question = asked.over(written)
    compiled = compile_passage(run, written, question, _TRUNCATION, walking=True)
    with run.team.together():
        question.require_target(written, compiled)
        points = times_for(compiled, times)
        sampler = None if written.has_timers else Sampler(run, written, question.observed(written, compiled), question)
    if sampler is None:
        from hydra_passage.studies.timed_simulation import timed_simulation

        result = timed_simulation(run, written, question, samples, seed, confidence, max_steps)
    else:
        with run.saving(written.origin, {"command": "simulate", **question.settings()}):
            result = Simulated(sampler.draw(samples, seed, max_steps), confidence)
        result.report = sampler.report

    result.times, report = points, result.report | Report(samples=samples, seed=seed, confidence=confidence)
    result.report = report | compiled.report() | run.report()
    return result


def samples_for(tolerance: float | None, samples: int | None, confidence: float) -> int:
    """The number of samples. A tolerance bounds the error of the whole CDF, which takes a known number of them."""
    if tolerance is None:
        return SAMPLES if samples is None else samples
    needed = math.log(2 / (1 - confidence)) / 2 / max(tolerance, 1e-100) ** 2
    if needed > (samples or _MOST_SAMPLES_UNASKED):
        cause = f"simulation needs {needed:.2g} samples to meet the tolerance {tolerance:g}"
        raise RunError(f"{cause}; loosen {option('tolerance')}, or leave it out and set {option('samples')}")
    return samples or max(math.ceil(needed), SAMPLES)
