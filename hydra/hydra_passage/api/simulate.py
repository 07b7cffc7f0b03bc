"""`simulate`: a passage time by Monte Carlo."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

from numpy.typing import ArrayLike

from hydra_passage.api.arguments import check_sampling
from hydra_passage.api.loading import ModelLike, ScheduleLike, loaded_for
from hydra_passage.model.probes import Actions
from hydra_passage.model.terms import Term
from hydra_passage.problems.question import Question, States
from hydra_passage.problems.run import Run, RunOptions
from hydra_passage.simulation.estimate import Simulated
from hydra_passage.studies.network_passage import has_small_model
from hydra_passage.studies.simulated_passage import by_events, by_walking, has_events
from hydra_passage.studies.ways import MOST_STEPS, SAMPLES, Request


class _Unasked(int):
    """A number of samples that the caller did not give."""


_USUAL = _Unasked(SAMPLES)


def simulate(
    model: ModelLike,
    *,
    source: States = None,
    target: States = None,
    exclude: States = None,
    weighting: str | None = None,
    start: Actions = None,
    stop: Actions = None,
    probe: str | None = None,
    vanishing: str | None = None,
    clock: str | Term | None = None,
    horizon: float | None = None,
    schedule: ScheduleLike = None,
    period: float | None = None,
    at: float | None = None,
    times: ArrayLike | None = None,
    samples: int = _USUAL,
    seed: int = 0,
    confidence: float = 0.95,
    max_steps: int = MOST_STEPS,
    **options: Unpack[RunOptions],
) -> Simulated:
    """The empirical distribution of independent samples of the passage that `passage` computes.

    A seed gives the same samples on any number of ranks. The result has them as `samples`, and has `cdf_interval`,
    `ppf_interval` and `moment_interval`. From the initial state no state space is built. The run fails if a path takes
    `max_steps` steps and cannot be shown never to arrive. Timers are drawn from their true distributions.

    The passage of a network comes from long runs of the event simulator, unless it is a small and plain one. Its
    samples are then correlated, and the intervals allow for that.

    There are 100,000 `samples` by default. But under a schedule, each sample of a network's customer who arrives `at` a
    moment takes a whole period, so the default is then that of `passage`: as many as 1% needs, within a limit of work.
    """
    run = Run(**options)
    with run.team.together():
        check_sampling(samples, seed, confidence, max_steps)
        written, changes = loaded_for(model, schedule, period, at)
        states = source, target, exclude, weighting
        asked = Question(*states, True, start, stop, probe, False, vanishing, clock, horizon, changes)
        request = Request(
            run, written, asked, times=times, samples=samples, seed=seed, confidence=confidence, max_steps=max_steps
        )
        is_large = has_events(request) and (asked.is_retimed or not has_small_model(written))
    if samples is _USUAL:
        request = replace(request, samples=None if is_large and changes and changes.at is not None else SAMPLES)
    return by_events(request) if is_large else by_walking(request)
