"""Compiles the model for a question. An unbounded queue is cut where that question loses at most the tolerance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.core.times import checked_times
from hydra_passage.languages.source import Source
from hydra_passage.model.cut import Cut
from hydra_passage.model.model import Model
from hydra_passage.problems.cuts import high_enough, with_cut
from hydra_passage.problems.lost_mass import CutChain, conditions_of, numbered
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.queueing import Network
from hydra_passage.statespace import Chain
from hydra_passage.store.stored_chain import StoredChain

_MOST_STATES_TO_TEST = 1_000_000


class Default(float):
    """A tolerance that the caller did not give."""


def given_tolerance(tolerance: float) -> float | None:
    """The tolerance, if it is the caller's own."""
    return None if isinstance(tolerance, Default) else tolerance


def cut_tolerance(source: Source, tolerance: float) -> float:
    """A cut gets half of a passage's tolerance. By default, a stored one may lose as much as it was generated to."""
    stored = source.model.cut if isinstance(source, StoredChain) and isinstance(tolerance, Default) else None
    return max(tolerance / 2, stored.tolerance if stored else 0.0)


def method_tolerance(source: Source, model: Model, question: Question, tolerance: float) -> float:
    """The tolerance that a passage's method is given. Each aims at half of it, which leaves room for any cut.

    A checkpoint names this figure, so the cases in which it is halved once more are part of that format.
    """
    halved = model.cut and not isinstance(source, StoredChain) and not (source.system and question.names_a_passage)
    return tolerance / 2 if halved else float(tolerance)


def question_for(source: Source, question: Question) -> Question:
    """The question as it is put to the source's chain, in which a step of a timer's phase must change nothing."""
    if not source.has_timers:
        return question
    from hydra_passage.problems.timers import in_phases  # It needs scipy.

    return in_phases(question)


def times_for(model: Model, times: ArrayLike | None) -> np.ndarray | None:
    """The times that the caller gives, or else the model's file."""
    wanted = model.passage.times if times is None else times
    return None if wanted is None else checked_times(wanted)


def first_model(source: Source, question: Question, tolerance: float) -> Model:
    """The model with the cut that a question starts from, which is found with no chain."""
    return source.model if isinstance(source, StoredChain) else source.truncated(tolerance, asked=question.texts())


def compile_passage(run: Run, source: Source, question: Question, tolerance: float, walking: bool = False) -> Model:
    """The model for a passage. It is collective.

    Paths that are simulated from the initial state need no chain, so with `walking` a large one is not built to test
    the cut. A path that is short enough to simulate meets the cut about as seldom as the steady state does.
    """
    with run.timed("cut", whole=True):
        with run.team.together():
            model = first_model(source, question, tolerance)
            cut = model.cut
            asks = cut is not None and (question.has_target(source, model) or question.horizon is not None)
            large = cut is not None and cut.states > _MOST_STATES_TO_TEST and not isinstance(source, StoredChain)
            untested = walking and large and question.starts_initially(model)
            if cut is not None and cut.edge is None and not _is_own(question, cut):
                cause = (
                    f"the states of this chain are numbered by its cut at {cut.truncation}, so it answers only the "
                    f"file's own passage; leave out {option('source')}, {option('target')} and {option('exclude')}"
                    ', or describe the queue with kind = "network" or "automata"'
                )
                raise InputError(cause, Place(source.origin.name))
        if cut is not None and asks and not untested:
            return _cut_for_passage(run, source, model, cut, question, tolerance)
    if cut is None:
        del run.seconds["cut"]
    return with_cut(run, source, model)


def compile_for_file(run: Run, source: Source, question: Question, tolerance: float) -> Model:
    """`compile_passage` for a chain that is to be stored. Its checkpoint is of one cut, which the tolerance decides."""
    model = compile_passage(run, source, question, tolerance)
    with run.team.together():
        if model.cut and model.cut.truncation != (source.model.cut and source.model.cut.truncation):
            run.save_apart(model.cut)
    return model


def _cut_for_passage(run: Run, source: Source, model: Model, cut: Cut, question: Question, tolerance: float) -> Model:
    if not _is_own(question, cut) and isinstance(source.system, Network):
        log.warning(
            "the chain of an open network always holds the tagged customer, who comes back as soon as it leaves; so "
            'these states are of a network that is never empty. For queue lengths without it, use kind = "automata"'
        )
    stored = source if isinstance(source, StoredChain) else None
    if (
        stored
        and stored.passage
        and stored.lost
        and question.adds_nothing_to(stored.passage)
        and stored.lost.size <= tolerance
    ):
        return with_cut(run, source, model, stored.lost)
    # A clock may read customers that have no bearing on the passage's time, and so none on the cut's own lost mass.
    if _is_own(question, cut) and (question.clock is None or cut.edge is None):
        # The stored chain of a network's tagged customer cannot be cut again from the network's own model.
        if stored is None or cut.lost.size <= tolerance or (source.network and not model.transitions):
            return with_cut(run, source, model)
        with run.team.together():
            model = source.truncated(tolerance)
        return with_cut(run, source, model, raised=True)

    def loss_on(chain: Chain) -> Bound:
        return CutChain(run, source, chain).passage_loss(question)

    # State numbers are those of one chain, so with them the cut stays where it is, whatever it loses.
    return high_enough(
        run, source, model, tolerance, conditions_of(question, model), loss_on, numbered(question, model)
    )


def _is_own(question: Question, cut: Cut) -> bool:
    """Whether this is the passage that the cut's own lost mass is of. That of automata is of no passage."""
    if question.actions or question.target is not None or question.exclude is not None:
        return False
    if cut.edge is None:
        # Such a chain has one source, which is its initial state.
        return question.source is None or str(question.source).strip() == "init"
    return question.source is None and question.weighting in (None, "stationary") and cut.edge.horizon is None


def for_transients(model: Model) -> Model:
    """The model with the conditions of its transient block as the defaults of a question."""
    return replace(model, passage=model.transient)


def compile_transient(run: Run, source: Source, question: Question, horizon: float, tolerance: float) -> Model:
    """The model for a transient. A cut moves the distribution by at most `tolerance`, up to the time `horizon`."""
    model = for_transients(source.model)
    if model.cut is None:
        return model

    def loss_on(chain: Chain) -> Bound:
        seen = CutChain(run, source, chain := replace(chain, model=for_transients(chain.model)))
        start, loss = seen.start(question)
        return loss + Bound(seen.touching(start, question.mask(chain, "exclude"), horizon))

    with run.timed("cut", whole=True):
        conditions, fixed = conditions_of(question, model), numbered(question, model)
        return for_transients(high_enough(run, source, model, tolerance, conditions, loss_on, fixed))
