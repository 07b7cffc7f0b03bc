"""A question on a model with timers, as a question on the chain of its phases.

The model's skeleton has its states with no phases, and tells what the question needs and how large each level is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydra_passage.core.errors import InputError, Place, TooLarge, TooManyStates, Unbounded
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument, option
from hydra_passage.distributions.families import Deterministic
from hydra_passage.languages.dnamaca.phased import PhasedSource
from hydra_passage.languages.source import Source
from hydra_passage.model import timers
from hydra_passage.model.expression import Expr, apply
from hydra_passage.model.model import ROLES, Model
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.weights import feeding
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain, generate
from hydra_passage.statespace.exploration import watching
from hydra_passage.statespace.guided import nearest_states
from hydra_passage.store.stored_chain import StoredChain

# The most states of a chain with fitted phases, by default and where a tolerance asks for them.
MOST_STATES, MOST_STATES_ON_REQUEST = 1_000_000, 50_000_000
# In n periods, a clock of k Erlang stages drifts by sqrt(n / k) of a period. It keeps time if k is this times n.
_STAGES_A_PERIOD = 16
_STATES_OF_A_PART = 1 << 15


def as_written(source: Source) -> Source:
    """The source with its timers as they were written, for one that has them as phases."""
    return source.written if isinstance(source, PhasedSource | StoredChain) and source.has_timers else source


@contextmanager
def apart(run: Run, level: int) -> Iterator[Run]:
    """The run for one level of phases. It has a checkpoint folder of its own, and its time counts in `run`."""
    own = run.apart(f"phases-{level}")
    try:
        yield own
    finally:
        run.seconds = own.seconds


@dataclass(frozen=True)
class _InPhases(Question):
    """Narrows the source and the target, so that a step of a phase is no change of state."""

    def condition(self, model: Model, role: str) -> tuple[Expr | np.ndarray | None, Place | None]:
        (states, place), phasing = super().condition(model, role), model.phasing
        if phasing is None or not isinstance(states, Expr):
            return states, place
        if role == "source" and phasing.fresh:
            return apply("and", states, timers.all_new(phasing)), place
        # The flux out of the states that have just been entered is that of the changes of state.
        if role == "target" or (role == "source" and self.weighting == "embedded"):
            return apply("and", states, apply("not", timers.stayed(phasing))), place
        return states, place


def in_phases(question: Question) -> Question:
    """The question as it must be put to a chain of phases."""
    return _InPhases(**vars(question))


class Timers:
    """The levels of phases for one question. Every method is collective.

    `model` has the timers, and the defaults of the question, which is a passage unless it is `transient`. `laws` are
    those that need fitting, and a source that is in phases already has none.
    """

    def __init__(
        self, run: Run, source: Source, question: Question, tolerance: float | None = None, transient: bool = False
    ) -> None:
        self._run, self._question, self._transient = run, question, transient
        self._is_whole = True
        self._level = source.level if isinstance(source, PhasedSource) else None
        self.written = as_written(source)
        self.laws = self.written.fitted if self._level is None else ()
        model = self.written.model
        self.model = replace(model, passage=model.transient) if transient else model
        usual = MOST_STATES if tolerance is None else MOST_STATES_ON_REQUEST
        self._most_states = run.max_states or (usual if self.laws else None)
        with run.team.together():
            for role in ROLES:
                if not isinstance(getattr(question, role), str | None):
                    cause = "the states of a model with \\delay timers have no numbers; give a condition"
                    raise InputError(cause, argument(role))

    @cached_property
    def skeleton(self) -> Chain:
        """An unbounded model's has only the states nearest to its start, as does a large one's that is truncated."""
        model, team, truncates = timers.skeleton(self.model), self._run.team, self._question.truncate
        try:
            with self._run.timed("generate"), watching():
                return generate(model, team, _STATES_OF_A_PART if truncates else self._most_states)
        except (Unbounded, TooManyStates) as error:
            if truncates or isinstance(error, Unbounded):
                self._is_whole = False
                return nearest_states(model, team, _STATES_OF_A_PART)
            if self.laws:
                raise self._run.team.failing(TooLarge(error.message, error.place)) from None
            raise

    def states(self, level: int) -> float:
        """About how many states the chain of a level has, or 0 if it is truncated."""
        copies = self.skeleton.evaluate(timers.copies(self.model, level), "a timer's condition")
        return float(self._run.team.sum(copies.sum())) if self._is_whole else 0.0

    def at(self, level: int, long_run: bool = False) -> PhasedSource:
        """The source in phases. `long_run` says that its steady state will be needed, whatever the question is."""
        level = level if self._level is None else self._level
        if self.laws and (long_run or self.weighs):
            self._refuse_lockstep()
        # The first level is of no use without the second.
        if self.laws and self._most_states and (states := self.states(max(level, 1))) > self._most_states:
            cause = f"the phases of its timers would take about {states:,.0f} states, and the limit is"
            raise self._run.team.failing(TooLarge(f"{cause} {self._most_states:,}", Place(self.model.origin.name)))
        return PhasedSource(self.written.origin, self.written, level, self._marked, self.fresh)

    @property
    def _from_states(self) -> bool:
        return self._question.start is None and not self._question.starts_initially(self.model)

    @property
    def weighs(self) -> bool:
        """Whether the start, and the ages of the timers there, come from the long run."""
        return not self.fresh and not self._question.starts_initially(self.model)

    @cached_property
    def _classes(self) -> tuple[np.ndarray, int]:
        return closed_classes(self.skeleton.rates, transposed(self.skeleton.rates))

    @cached_property
    def fresh(self) -> bool:
        """Whether source states start with new timers: if they are weighted alike, or are one transient state."""
        if not self._from_states or self._question.weighting == "uniform":
            return self._from_states
        chain = self.skeleton
        sources = self._question.sources(chain)
        if chain.count(sources) > 1 or chain.count(sources & (self._classes[0] >= 0)):
            return False
        before = feeding(chain, sources)
        for timer in self.model.timers:
            holds = chain.where(timer.guard, f"the condition of '{timer.name}'", timer.place)
            if chain.count(holds & sources) and chain.count(holds & before):
                cause = (
                    "the source state has no steady state, so '%s' starts anew there, though it may have been running"
                )
                log.warning(
                    f"{cause}; to keep its age, name with %s the actions that lead there", timer.name, option("start")
                )
        return True

    @cached_property
    def _marked(self) -> bool:
        question = self._question
        if self._from_states and question.weighting == "embedded":
            return True
        if self._transient or question.actions or question.condition(self.model, "target")[0] is None:
            return False
        chain = self.skeleton
        return not self._is_whole or bool(
            chain.count(question.sources(chain) & question.mask(chain, "target", may_be_empty=True))
        )

    @cached_property
    def _running(self) -> np.ndarray:
        return self.skeleton.evaluate(timers.fixed_timers_running(self.model), "a timer's condition")

    def _for_ever(self, clocks: int) -> bool:
        """Whether some closed class always has so many fixed delays running."""
        if sum(isinstance(law, Deterministic) for law in self.laws) < clocks:
            return False
        member, classes = self._classes
        return not self._run.team.sum(np.bincount(member + 1, self._running < clocks, classes + 1))[1:].all()

    def _refuse_lockstep(self) -> None:
        if self._for_ever(2):
            cause = (
                "two fixed delays are always running side by side, so the long run may depend on the offset between "
                "them, which phases forget; drive both by one timer that counts its ticks, or make one a gamma delay"
            )
            raise self._run.team.failing(InputError(cause, Place(self.model.origin.name)))

    def drifts(self, level: int, horizon: float, passage: bool = False) -> bool:
        """Whether fixed delays that follow one another without a pause lose their beat by this time, at this level.

        Two levels that have both lost it agree, and are both wrong. A passage minds only one beat against another.
        """
        fixed = [float(law.value) for law in self.laws if isinstance(law, Deterministic)]
        if 4 ** (level + 1) >= _STAGES_A_PERIOD * horizon / min(fixed, default=math.inf):
            return False
        if not passage or len(fixed) < 2:
            return not passage and self._for_ever(1)
        chain, question = self.skeleton, self._question
        ended = question.mask(chain, "exclude") | question.mask(chain, "target", may_be_empty=True)
        return self._for_ever(2) or not chain.count(~ended & (chain.rates.sums() > 0) & (self._running < 2))
