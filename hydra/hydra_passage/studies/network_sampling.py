"""The simulation of a network's passage, for as many samples as the caller asks or as its figures need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from hydra_passage.core.errors import InputError, RunError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.output.records import QUANTILES
from hydra_passage.problems.run import Run
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.simulation.events.observe import Simulator
from hydra_passage.simulation.replicated import Replicated
from hydra_passage.studies.fitted_passage import Tails
from hydra_passage.studies.ways import Request

# Unless told otherwise, a simulation goes on until the interval of each quantile reaches this far to either side.
_PRECISION = 0.01
_CDF_ERROR, _SAMPLES_NEAR_THE_END = 0.01, 2_000_000


def simulator_for(request: Request) -> Simulator:
    """The simulator of the passage of a network's tagged customer."""
    run, question = request.run, request.question
    if question.clock is not None:
        cause = f"a network's customer cannot be simulated with {option('clock')}"
        raise InputError(f"{cause}, unless the network is plain and closed and has no schedule; leave it out")
    horizon = float(question.horizon or math.inf)
    settings = run.team, run.threads, request.seed, request.confidence, request.max_steps, horizon
    if (schedule := question.schedule) is None:
        assert request.source.network is not None
        return Simulator(request.source.network, *settings)
    from hydra_passage.languages.toml.scheduled import scheduled_network
    from hydra_passage.problems.scheduled_chains import unstored
    from hydra_passage.simulation.events.scheduled import AtAMoment, OverPeriods

    network, kind = (
        scheduled_network(unstored(request.source), schedule),
        OverPeriods if schedule.at is None else AtAMoment,
    )
    return kind(network.whole, *settings, rows=network.rows, schedule=schedule)


def sampled(
    run: Run,
    simulator: Simulator,
    samples: int | None,
    tolerance: float | None = None,
    quantiles: Sequence[float] | None = None,
) -> Replicated:
    """With a `tolerance`, the bound on the whole CDF must meet it. It is collective."""
    if simulator.horizon == math.inf:
        warn_of_heavy_tails(simulator.network)
    if run.checkpoint_folder is not None:
        log.warning("the simulation of a network keeps no checkpoint")
    with run.timed("simulate"):
        if samples is not None:
            result = simulator.passage(samples)
        elif tolerance is not None:
            result = simulator.passage_until(lambda law: law.error_bound / tolerance)
        else:
            result = simulator.passage_until(partial(_shortfall, quantiles or QUANTILES))
            if _shortfall(quantiles or QUANTILES, result) > 1:
                cause = "%s samples leave some quantile less sure than 1%%; see its interval, and raise %s"
                log.warning(cause, f"{len(result.samples):,}", option("samples"))
    if tolerance is not None and result.error_bound > tolerance:
        needed = 1.2 * len(result.samples) * (result.error_bound / tolerance) ** 2
        cause = f"{len(result.samples):,} samples leave an error of {result.error_bound:.1e}"
        way_out = f"the tolerance {tolerance:g} needs about {needed:.1e}; set {option('samples')}, or loosen it"
        raise run.team.failing(RunError(f"{cause}, since successive customers are correlated, and {way_out}"))
    return result


def _shortfall(quantiles: Sequence[float], law: Replicated) -> float:
    """The widest interval of a quantile, over the width that is wanted. Low quantiles are judged against the mean."""
    if not law.reach_probability:
        return 0.0
    ending = law if law.reach_probability == 1 else law._of_those_that_end()
    widths = [law.error_bound * _PRECISION / _CDF_ERROR]
    for each in {id(law): law, id(ending): ending}.values():
        for level in (level for level in quantiles if 0 < level < each.reach_probability):
            (low, high), scale = each.ppf_interval(level), max(each.ppf(level), ending.mean())
            if high == math.inf and each is not ending:
                # A level so near the reach probability may stay open whatever is spent on it.
                widths.append(2 * _PRECISION * (len(law.samples) < _SAMPLES_NEAR_THE_END))
            elif scale:
                widths.append((high - low) / 2 / scale)
    return max(widths) / _PRECISION


def warn_of_heavy_tails(network: GeneralNetwork) -> None:
    """A queue loses one moment of its service, since an arrival is likely to find a long one under way."""
    services = [
        visit.service for node in network.nodes for visit in node.visits if visit.service and node.discipline != "delay"
    ]
    if (shape := Tails(services).shape) <= 3:
        cause = "with a Pareto service of shape %g, the moments of a wait from order %d on may be infinite"
        log.warning(f"{cause}, though numbers are given for them", shape, max(math.ceil(shape - 1), 1))
