"""`info`: the sizes and structure of a model's chain."""

from __future__ import annotations

from typing import Unpack

from hydra_passage.api.loading import ModelLike, loaded
from hydra_passage.core.errors import TooLarge
from hydra_passage.core.progress import log
from hydra_passage.model.expression import Expr
from hydra_passage.output.records import Record
from hydra_passage.problems.cuts import warn_near_cut, with_cut
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.lumping import lumped_chain, require_lumpable
from hydra_passage.problems.question import Question, States
from hydra_passage.problems.rewards import reward_rates
from hydra_passage.problems.run import Run, RunOptions
from hydra_passage.problems.structure import structure_of
from hydra_passage.queueing.size import Forecast
from hydra_passage.results.report import Report
from hydra_passage.store.stored_chain import StoredChain
from hydra_passage.studies.network_passage import most_states, needs_tagging, tagged_source


def info(
    model: ModelLike,
    *,
    source: States = None,
    target: States = None,
    lump: bool = False,
    **options: Unpack[RunOptions],
) -> Record:
    """Generates the chain, and counts its states, transitions, sources, targets, deadlocks and closed classes.

    For a model with timers it is the chain of the coarsest fit, with `phases` for the longest timer. For a network
    that is not plain it is the tagged customer's, with the coarsest fits, or only `predicted_states` if that is large.
    """
    run = Run(**options)
    with run.team.together():
        written = loaded(model)
        written = written.with_phases(0) if written.has_timers else written
    if needs_tagging(written, Question(source, target)) and (network := written.network):
        try:
            written = tagged_source(run, written, 0, 1e-10, most_states(run, network, asked=False))
        except TooLarge as reason:
            log.warning("%s, so it is not generated", reason.message)
            predicted = Report(predicted_states=Forecast.of_the_passage(network, 0, 1e-10 / 4).states)
            return (predicted | written.origin.report() | run.report()).as_json()
    with run.team.together():
        question, compiled = Question(source, target).over(written), written.model
        compiled = written.stored_model if isinstance(written, StoredChain) else compiled
        require_lumpable(compiled, lump)
        sets = {role: question.condition(compiled, role) for role in ("source", "target")}
        given = (sets[role] for role in sets.keys() & question.texts())
        warn_near_cut(compiled, ((states, place) for states, place in given if isinstance(states, Expr)))
    compiled = with_cut(run, written, compiled, written.lost if isinstance(written, StoredChain) else None)
    chain = explore(run, written, compiled)
    masks = {role: question.mask(chain, role, may_be_empty=True) for role in sets if sets[role][0] is not None}
    counts = {role: chain.count(mask) for role, mask in masks.items()}
    report = chain.report() | Report(sources=counts.get("source"), targets=counts.get("target"))
    if lump:
        kept = [masks["target"]] if "target" in masks else (reward_rates(chain, item) for item in compiled.measures)
        report |= lumped_chain(run, chain, kept)[2]
    report |= structure_of(chain)
    if (phasing := compiled.phasing) is not None:
        own = len(phasing.timed.variables)
        phases = 1 + max(variable.high for variable in compiled.variables[own : own + len(phasing.timed.timers)])
        report |= Report(phases=phases, variables=(report.variables or [])[:own])
    return (report | compiled.report() | run.report()).as_json()
