"""A passage in a chain, between states or between actions: where it starts, and the states that end it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hydra_passage.core.progress import log
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import FALSE
from hydra_passage.model.probes import Probe
from hydra_passage.problems.actions import MarkedChain
from hydra_passage.problems.clocks import ends_only_at_horizon
from hydra_passage.problems.exploration import file_of
from hydra_passage.problems.lumping import LumpedPassage
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.weights import Start, start_of
from hydra_passage.results.report import Report
from hydra_passage.statespace import Chain, SemiMarkovChain
from hydra_passage.statespace.interception import Ends
from hydra_passage.store.chain_file import read_start


@dataclass(frozen=True, eq=False)
class Passage:
    """This rank's part of a passage: its start distribution, and the masks of the states that begin and end it.

    Between actions, `chain` has a probe's marks. Under lumping, one of the `begun` states has its block's weight.
    """

    chain: Chain
    start: np.ndarray
    begun: np.ndarray
    targets: np.ndarray
    excluded: np.ndarray
    report: Report
    # The conditions as a vanishing state meets them. None if vanishing states make no difference.
    ends: Ends | None = None
    lumped: LumpedPassage | None = None
    # Whether `start` is the chain's own, so that the passage runs through any vanishing states that lead to it.
    from_initial: bool = False
    # The share of the passages that take no time, and that of the others which are excluded before time passes.
    # `start` leaves out both.
    atom: float = 0.0
    lost: float = 0.0


def passage_in(run: Run, source: Source, chain: Chain, question: Question) -> Passage:
    """The passage that a question names, in the chain of the model that `question.observed` gives."""
    probe = question.actions
    if probe is None:
        passage = _between_states(run, source, chain, question)
    else:
        passage = _between_actions(run, source, chain, question, probe)
    solver = passage.report.weights_solver
    if (asked := chain.model.solver.asked) not in (None, "automatic") and solver not in ("none", "product-form"):
        log.info("the model asks for the method %s; the steady state was found by %s", asked, solver)
    return passage


def _between_states(run: Run, source: Source, chain: Chain, question: Question) -> Passage:
    model, sources = chain.model, question.sources(chain)
    targets = question.mask(chain, "target", may_be_empty=ends_only_at_horizon(question, model))
    excluded = question.mask(chain, "exclude")
    lumped, stored = _lumped(run, question, chain, sources, targets, excluded), file_of(source, model)
    saved = stored.passage if stored and isinstance(chain, SemiMarkovChain) else None
    if stored and saved and saved.settings == question.settings():
        with run.timed("weights"):
            start = Start(read_start(stored.path, chain), saved)
    else:
        start = start_of(run, source, chain, question, sources, lumped.weights if lumped else None)
    report, begun = start.report | Report(targets=chain.count(targets)), sources if lumped else start.weights > 0
    ends, from_initial = question.ends(model) if model.has_immediate else None, question.starts_initially(model)
    return Passage(chain, start.weights, begun, targets, excluded, report, ends, lumped, from_initial)


def _between_actions(run: Run, source: Source, chain: Chain, question: Question, probe: Probe) -> Passage:
    model, excluded = chain.model, question.mask(chain, "exclude")
    exclude, ends = question.condition(model, "exclude")[0], question.ends(model)
    marked = MarkedChain(run, source, chain, probe, ends.exclude if question.counts_vanishing else FALSE)
    if error := marked.absent():
        raise run.team.failing(error)
    targets, excluded = marked.stopped, marked.on_every_copy(excluded)
    sources = marked.originals(marked.starts > 0) if probe.start else question.sources(chain)
    begun = marked.starts > 0 if probe.start else marked.on_one_copy(sources)
    lumped, lost, atom = _lumped(run, question, marked.chain, begun, targets, excluded), 0.0, 0.0
    if probe.start:
        with run.timed("weights"):
            flux, lost, atom = marked.start_flux(lumped)
        start = Start.of(flux, "entry", chain.count(sources))
    else:
        start = start_of(run, source, chain, question, sources)
        start = start._replace(weights=marked.on_one_copy(start.weights))
    return Passage(
        marked.chain,
        start.weights,
        begun if lumped else start.weights > 0,
        targets,
        excluded,
        start.report | Report(targets=chain.count(marked.originals(targets))),
        # A stop is seen wherever it leads, so only an exclusion tells the vanishing states from those that follow.
        ends if model.has_immediate and exclude is not None else None,
        lumped,
        question.starts_initially(model),
        atom,
        lost,
    )


def _lumped(run: Run, question: Question, chain: Chain, *masks: np.ndarray) -> LumpedPassage | None:
    """The lumping that serves both the weights and the passage. Counted vanishing states part the two chains."""
    shared = question.lump and not (question.counts_vanishing and chain.model.has_immediate)
    return LumpedPassage(run, chain, *masks) if shared else None
