"""The passage of a network's tagged customer under a schedule: by its chains if they fit, and else by simulation."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, TooLarge
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.core.times import checked_times
from hydra_passage.equations.pieces import Piece, hops_for
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.toml.scheduled import ScheduledNetwork, scheduled_network
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.course import Course
from hydra_passage.problems.scheduled_chains import unstored
from hydra_passage.problems.scheduled_network import Cuts, NetworkChains
from hydra_passage.problems.scheduled_tagging import FIRST_CAUSE, TURNED_AWAY, customer_course, likely_tagged_states
from hydra_passage.problems.truncation import given_tolerance
from hydra_passage.queueing.general import CAUSES
from hydra_passage.queueing.loads import require_stable_nodes
from hydra_passage.queueing.size import about
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.studies.network_passage import most_states
from hydra_passage.studies.scheduled_passage import checked_schedule, finished, kept, saving, solved
from hydra_passage.studies.ways import Request

# What the chains of all the rows may have where the caller asks for no accuracy: states, and products of an entry.
_UNASKED_STATES, _UNASKED_WORK = 500_000, 6e10
# About how many vectors go through each row for the periodic steady state, for one moment, and for all the starts.
_FOR_THE_STATE, _FOR_A_MOMENT, _FOR_ALL_STARTS = 10, 2, 100
# A longer row is expected to settle.
_SETTLING_HOPS = 5000
# The network's own chains are solved at once, up to this size.
_FEW_STATES = 5000


def answer(request: Request) -> PassageTime:
    run, question = request.run, request.question.over(request.source)
    with run.team.together():
        request = replace(request, source=unstored(request.source), question=question)
        schedule = checked_schedule(request)
        network = scheduled_network(request.source, schedule)
    wanted = given_tolerance(request.tolerance)
    may_simulate = request.method == "auto" and wanted is None and run.max_states is None
    simulating = f"use {option('method', 'simulation')} with no tolerance, which gives intervals"
    reason = _beyond_chains(network, schedule)
    if reason and not may_simulate:
        raise run.team.failing(InputError(f"{reason}; {simulating}", network.whole.place))
    if may_simulate and network.whole.fitted:
        reason = reason or "some times have no exact phases"
    try:
        if reason is None:
            return _by_chains(request, network, may_simulate)
    except TooLarge as error:
        if not may_simulate:
            cause = f"the tolerance {request.tolerance:g} cannot be met: {error.message.split('; ')[0]}"
            raise run.team.failing(TooLarge(f"{request.source.origin.name}: {cause}; {simulating}")) from None
        reason = error.message.split("; ")[0]
    log.warning("%s, so the passage is simulated", reason)
    return request.simulated()


def _beyond_chains(network: ScheduledNetwork, schedule: Schedule) -> str | None:
    whole = network.whole
    if whole.path:
        return "under a schedule, no chain follows a 'path'"
    blocking = {index for index, node in enumerate(whole.nodes) if node.blocks}
    opens = any(len({row.nodes[index].capacity for row in network.rows}) > 1 for index in blocking)
    if opens and schedule.at is None and blocking & whole.serving(span.start for span in whole.spans if span):
        return "passages start at the very moment when a rise in capacity admits the blocked"
    return None


def _by_chains(request: Request, network: ScheduledNetwork, is_quick: bool) -> PassageTime:
    if not (laws := network.whole.fitted):
        return _solved(request, network, 0, is_quick)
    from hydra_passage.studies.fitted_passage import refined  # It needs scipy.

    wanted, digest = given_tolerance(request.tolerance), hashlib.sha256(pickle.dumps(laws)).hexdigest()[:12]

    def solve(level: int) -> PassageTime:
        own = request.run.apart(f"phases-{level}-{digest}")
        law = _solved(replace(request, run=own, tolerance=(wanted or 1e-3) / 100), network, level, is_quick)
        request.run.seconds = own.seconds
        return law

    result = refined(solve, laws, wanted)
    settings = (result.report.settings or {}) | {"tolerance": float(request.tolerance)}
    result.report |= request.run.report() | Report(settings=settings)
    return result


@dataclass(eq=False)
class _Work:
    """What the cases of a sweep share: the cut so far, its course, and why there is no chain, if there is none."""

    cuts: Cuts
    courses: dict[NetworkChains, Course] = field(default_factory=dict)
    failure: str | None = None


def _solved(request: Request, network: ScheduledNetwork, level: int, is_quick: bool) -> PassageTime:
    run, schedule = request.run, checked_schedule(request)
    most = most_states(run, network.whole, asked=True)
    most = min(most, _UNASKED_STATES) if is_quick else most
    work = kept(request, (level, most), lambda: _Work(Cuts.first(run, schedule, network, level, False, most)))
    if work.failure:
        raise run.team.failing(TooLarge(work.failure))
    try:
        with saving(request):
            return _with_a_cut(request, work, is_quick)
    except TooLarge as error:
        # With no period, another moment may need less.
        work.failure = error.message if schedule.period else None
        work.cuts, work.courses = Cuts.first(run, schedule, network, level, False, most), {}
        raise


def _with_a_cut(request: Request, work: _Work, is_quick: bool) -> PassageTime:
    """Raises the cut until the start loses little, and then until the passage does too."""
    run, question, schedule = request.run, request.question, checked_schedule(request)
    allowed, gain, during = max(request.tolerance, 1e-13) / 4, 1.0, math.inf
    while True:
        chains = work.cuts.chains
        chains.timeline.snapshots = chains.snapshots(run)
        if is_quick and chains not in work.courses:
            _require_quick(schedule, chains.timeline.pieces, _FOR_THE_STATE if schedule.period else 1)
            _require_few_tagged_states(chains)
        lost = chains.turned_away(schedule.at)
        if lost.size * gain <= allowed and chains not in work.courses:
            work.courses = {chains: customer_course(chains, schedule.at is not None, question.prune, question.horizon)}
        if (course := work.courses.get(chains)) and chains.limit:
            gain = course.weighing.gain(schedule.at)
        lost = Bound(lost.size * gain, lost.kind)
        if course and lost.size <= allowed:
            if is_quick:
                pieces = [stage.piece for stage in course.stages]
                _require_quick(schedule, pieces, _FOR_ALL_STARTS if schedule.at is None else _FOR_A_MOMENT)
            law = solved(request, course, SolverHints())
            before, during = during, max(float(law.tallies[TURNED_AWAY]), 0.0)
            if (lost := lost + Bound(during)).size <= 2 * allowed:
                break
            if not schedule.period and during > before / 2:
                with run.team.together(), schedule.within(len(schedule.rows) - 1):
                    require_stable_nodes(chains.network.rows[-1])
        work.cuts.raise_for(min(lost.size, 1.0), allowed)
    law.inherit(lost)
    losses = {
        cause: max(float(law.tallies[FIRST_CAUSE + CAUSES.index(cause)]), 0.0)
        for cause in chains.network.whole.causes()
    }
    report = chains.report(lost) | Report(weighting="stationary", losses=losses or None)
    with run.team.together():
        times = None if request.times is None else checked_times(request.times)
    return finished(request, law, times, report)


def _require_few_tagged_states(chains: NetworkChains) -> None:
    """Spares the solves under this cut and the higher ones, if the passage's own chains will not fit."""
    is_costly = chains.limit and sum(map(len, set(chains.sets))) > _FEW_STATES
    if is_costly and (states := likely_tagged_states(chains)) > chains.most_states:
        raise chains.run.team.failing(TooLarge(f"the chains would have {about(states)} states or more"))


def _require_quick(schedule: Schedule, pieces: Iterable[Piece], vectors: int) -> None:
    lengths = (min(length, schedule.at or 0.0) if math.isinf(length) else length for length in schedule.lengths)
    pairs = list(zip(pieces, lengths, strict=True))
    work = vectors * sum(piece.work * hops_for(min(piece.rate * length, _SETTLING_HOPS)) for piece, length in pairs)
    if work > _UNASKED_WORK:
        raise pairs[0][0].team.failing(TooLarge(f"the chains would take about {work * 1e-9:,.0f} s"))
