"""The source states of a question and their weights, found without the whole chain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.parallel import Team
from hydra_passage.core.spelling import argument, option
from hydra_passage.languages.source import Source
from hydra_passage.model import probes
from hydra_passage.model.expression import Expr, apply, value_of
from hydra_passage.model.firing import vanishing
from hydra_passage.model.model import ROLES, Model, Sources
from hydra_passage.problems.long_run import long_run
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.weights import default_weighting, start_of
from hydra_passage.projection.growth import Projection
from hydra_passage.projection.long_run import require_settled, settled
from hydra_passage.results.report import Report
from hydra_passage.statespace import Chain
from hydra_passage.statespace.guided import cutoff

_FROM_ONE_STATE = f"; start in a single state, as with {option('source', 'init')}"


@dataclass(frozen=True)
class Beginning:
    """Where a question starts: in the `sources`, or else in the initial state. A share `atom` ends at once."""

    sources: Sources | None = None
    report: Report = field(default_factory=Report)
    atom: float = 0.0

    @property
    def lost(self) -> Bound:
        return self.sources.lost if self.sources else Bound()


def require_conditions(question: Question, model: Model) -> None:
    """Refuses the state sets that mean something only in the whole chain."""
    for role in ROLES:
        if isinstance(question.condition(model, role)[0], np.ndarray) or (
            role == "source" and question.is_distribution
        ):
            cause = "the states of a truncated chain have no fixed numbers, and no share of a label's probability"
            raise InputError(f"{cause}; give the {role} as a condition", argument(role))


def beginning(
    run: Run, source: Source, model: Model, question: Question, allowed: float, identity: Mapping[str, object]
) -> Beginning:
    """The start of a question whose source is a set of states, to within a mass of about `allowed`."""
    team, (condition, place) = run.team, question.condition(model, "source")
    weighting = question.weighting or default_weighting(model)
    if not isinstance(condition, Expr):
        return Beginning()
    if model.likely_sources and condition is model.passage.source and weighting == "stationary":
        with run.timed("weights"), team.together():
            listed = model.likely_sources(allowed)
        report = Report(sources=len(listed.weights), weighting=weighting, weights_solver="product-form")
        return Beginning(_shared_out(team, listed), report)
    if (state := _only_state(condition, model)) is not None:
        report = Report(sources=1, weighting=weighting, weights_solver="none")
        return Beginning(_shared_out(team, Sources(state[None], np.ones(1))), report)

    def where(chain: Chain) -> np.ndarray:
        return chain.where(condition, "the source condition", place)

    with run.timed("weights", whole=True):
        found = settled(run, model, allowed / 2, identity, where)
        met = where(found.rimmed) & ~found.rimmed.on_rim
        count = _require_some(found, met, "meets the source condition", place)
        if count == 1 and (found.met or found.runaway):
            lost = Bound(0.0, "estimated" if found.rimmed.count(found.rimmed.on_rim) else "proven")
            report = Report(sources=1, weighting=weighting, weights_solver="none")
            return _weighed(found.rimmed, 1.0 * met, lost, 0.0, report)
        if weighting == "uniform":
            if found.rimmed.count(found.rimmed.on_rim):
                cause = "a truncated chain lacks the unlikely sources, so they cannot have uniform weights"
                raise team.failing(InputError(f"{cause}{_FROM_ONE_STATE}", argument("weighting")))
            return _weighed(found.rimmed, met / count, Bound(), 0.0, Report(weighting=weighting, weights_solver="none"))
        shortfall, chain = require_settled(found, _FROM_ONE_STATE), found.chain()
        if not chain.count(sources := where(chain)):
            cause = f"the {count:,} source states have no weight, since in the long run the chain does not visit them"
            raise team.failing(InputError(f"{cause}{_FROM_ONE_STATE}", place))
        start = start_of(run.unsaved(), source, chain, question, sources)
        return _weighed(
            chain, start.weights, found.trimmed()[1], allowed / 2, start.report | Report(shortfall=shortfall)
        )


def beginning_by_actions(
    run: Run, plain: Model, marked: Model, allowed: float, identity: Mapping[str, object]
) -> Beginning:
    """The start of a passage from actions, by their flux in the long run of the model with the probe's marks."""
    team, counts = run.team, (probes.starts(plain), probes.instant(plain))

    def where(chain: Chain) -> np.ndarray:
        return chain.where(apply("add", *counts), "the probe")

    with run.timed("weights", whole=True):
        found = settled(run, marked, allowed / 2, identity, where)
        shortfall = None if found.endless else require_settled(found, f"; give {option('source')} in their place")
        chain = found.chain()
        _require_some(found, where(chain), "follows a start action in the long run", argument("start"))
        steady = long_run(run.unsaved(), chain, [where(chain)])
        inflow = chain.moves.left_times(steady.flow)
        flux, instant = (inflow * chain.evaluate(count, "the probe") for count in counts)
        total, at_once = team.sum(np.array([flux.sum(), instant.sum()])).tolist()
        if not total > 0:
            cause = "the passage takes no time, since an immediate stop follows every start at once"
            raise team.failing(InputError(cause, argument("stop")))
        solved = steady.solution
        report = Report(weighting="entry", weights_solver=solved.method, weights_error=solved.error or None)
        begun = _weighed(chain, flux / total, found.trimmed()[1], allowed / 2, report | Report(shortfall=shortfall))
    return replace(begun, atom=at_once / (at_once + total))


def _require_some(found: Projection, mask: np.ndarray, does: str, place: Place | None) -> int:
    chain = found.rimmed
    if count := chain.count(mask):
        return count
    cause = f"no source state: none of the {chain.count(~chain.on_rim):,} likeliest states {does}"
    why = found.runaway or found.shortfall
    raise chain.team.failing(InputError(cause + (f", and {why}" if why else ""), place))


def _weighed(chain: Chain, weights: np.ndarray, lost: Bound, spare: float, report: Report) -> Beginning:
    """The states of a chain with these weights, less the unlikeliest, which may weigh up to `spare`."""
    team = chain.team
    rows = np.flatnonzero((weights > 0) & (weights >= (cutoff(team, weights, spare) if spare else 0.0)))
    total, count = team.sum(np.array([weights[rows].sum(), len(rows)])).tolist()
    dropped = Bound(float(team.sum(np.delete(weights, rows).sum())))
    estimated = ["weights"] if lost.kind != "proven" else None
    report |= Report(sources=int(count), estimated=estimated)
    return Beginning(Sources(chain.values(rows), weights[rows] / total, lost + dropped), report)


def _shared_out(team: Team, sources: Sources) -> Sources:
    own = slice(team.rank, None, team.size)
    return replace(sources, values=sources.values[own].copy(), weights=sources.weights[own].copy())


def _only_state(condition: Expr, model: Model) -> np.ndarray | None:
    """The tangible state that a condition names by giving every variable a value, if it does."""
    given, parts = {v: each.low for v, each in enumerate(model.variables) if each.low == each.high}, [condition]
    while parts:
        part = parts.pop()
        if part.op == "and":
            parts += part.args
        elif part.op == "eq" and {arg.op for arg in part.args} == {"var", "const"}:
            number, variable = sorted(part.args, key=lambda arg: arg.op)
            given[int(variable.value)] = int(number.value)
    if len(given) < len(model.variables) or any(not v.low <= given[k] <= v.high for k, v in enumerate(model.variables)):
        return None
    state = [given[v] for v in range(len(given))]
    try:
        return (
            np.array(state)
            if value_of(condition, state) and not value_of(vanishing(model.transitions), state)
            else None
        )
    except ArithmeticError:
        return None
