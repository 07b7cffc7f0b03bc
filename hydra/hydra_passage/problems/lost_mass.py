"""What a question loses to the cut of a chain: the error of its start, and the chance that a path touches the cut."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, Place
from hydra_passage.equations.balance import Solution
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import Expr, walk
from hydra_passage.model.model import ROLES, Model
from hydra_passage.problems.actions import MarkedChain
from hydra_passage.problems.clocks import ends_only_at_horizon
from hydra_passage.problems.cuts import Unseen, numbers_in
from hydra_passage.problems.exploration import with_product_form
from hydra_passage.problems.long_run import LongRun, long_run, product_form
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.touching import chance_of_touching
from hydra_passage.problems.weights import feeding, no_weight, unscaled_weights
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain


def conditions_of(question: Question, model: Model) -> list[Expr]:
    return [states for role in ROLES if isinstance(states := question.condition(model, role)[0], Expr)]


def numbered(question: Question, model: Model) -> bool:
    """Whether some states are given by their numbers, which are those of one cut."""
    return any(isinstance(question.condition(model, role)[0], np.ndarray) for role in ROLES)


class CutChain:
    """A chain with the edge of its cut. Every method is collective."""

    def __init__(self, run: Run, source: Source, chain: Chain) -> None:
        cut = chain.model.cut
        assert cut is not None and cut.edge is not None
        self._run, self._source, self.chain = run, source, chain
        self._edge, self._top = cut.edge, cut.truncation
        self._at_edge = chain.where(cut.edge.condition, "the cut")

    def passage_loss(self, question: Question) -> Bound:
        """Bounds the total variation between the laws of the passage with the cut and without it."""
        chain, probe = self.chain, question.actions
        excluded = question.mask(chain, "exclude")
        if probe is None:
            (start, loss), cut, has_none = self.start(question), self, ends_only_at_horizon(question, chain.model)
            targets = np.zeros(len(start), bool) if has_none else self._seen(question, "target")
        else:
            marked = MarkedChain(self._run, self._source, chain, probe)
            if error := marked.absent():
                raise Unseen(error.message, error.place)
            start, loss = self._start_by_flux(marked) if probe.start else self.start(question)
            start = start if probe.start else marked.on_one_copy(start)
            targets, excluded = marked.stopped, marked.on_every_copy(excluded)
            cut = CutChain(self._run, self._source, marked.chain)
        start = start * ~excluded
        cut._refuse_fleeting(question, start > 0, targets)
        # A source that is a target is left first.
        rates, leaving = cut.chain.rates, start * targets
        jumps = np.divide(leaving, exit_rates := rates.sums(), out=np.zeros(len(start)), where=exit_rates > 0)
        at_edge = Bound(float(chain.team.sum(leaving[cut._at_edge].sum())))
        start = start - leaving + rates.left_times(jumps)
        if question.horizon is not None:
            # A path that can reach no target still goes on until the horizon.
            return loss + at_edge + Bound(cut.touching(start, targets | excluded, question.horizon))
        return loss + at_edge + cut.path_loss(start, targets, excluded, conditions_of(question, chain.model))

    def path_loss(self, start: np.ndarray, goal: np.ndarray, stops: np.ndarray, conditions: list[Expr]) -> Bound:
        """The loss of the paths from `start` to a `goal` or one of the `stops`, however long they take.

        A path that can reach no goal in this chain is taken to reach none beyond it either, once the cut is above all
        that the rules and the `conditions` mention.
        """
        ends = goal | stops
        if self._edge.horizon is not None and self._top > self._edge.horizon + sum(numbers_in(conditions)):
            hopeful = reached(transposed(self.chain.rates), goal & ~stops, ~stops)
            if self.chain.count(self._at_edge & ~hopeful & ~ends):
                return Bound(self.touching(start, ends | ~hopeful), "estimated")
        return Bound(self.touching(start, ends))

    @cached_property
    def long_run_loss(self) -> Bound:
        return self._share(self._steady(np.ones(len(self._at_edge), bool))[1], 1.0)

    def touching(self, start: np.ndarray, ends: np.ndarray, horizon: float = math.inf) -> float:
        return chance_of_touching(self.chain, start, self._at_edge, ends, self._run.engine, horizon)

    def start(self, question: Question) -> tuple[np.ndarray, Bound]:
        """The weights of the source states, and their distance from those that the unbounded system gives."""
        chain, weighting = self.chain, question.weighting or "stationary"
        condition, place = question.condition(chain.model, "source")
        if condition is None:
            return chain.initial(), Bound()
        if question.is_distribution:
            return question.distribution(chain), Bound()
        sources, listed = self._seen(question, "source"), not isinstance(condition, Expr)
        count = chain.count(sources)
        if weighting == "uniform" and not listed and chain.count(sources & self._at_edge):
            raise Unseen("the source states reach the cut, so they cannot have uniform weights", place)
        if weighting == "uniform" or (count == 1 and (listed or self._edge.log_beyond is None)):
            return sources / count, Bound() if listed else Bound(0.0, "estimated")
        steady, beyond, flow_beyond = self._steady(feeding(chain, sources) if weighting == "entry" else sources)
        weights = np.zeros(len(sources))
        weights[sources] = unscaled_weights(chain, sources, weighting, steady)
        if not (total := float(chain.team.sum(weights.sum()))) > 1e-280:
            raise Unseen(no_weight(count, weighting), place)
        if listed and weighting == "stationary" and self._edge.log_beyond is not None:
            return weights / total, Bound()
        return weights / total, self._share(beyond if weighting == "stationary" else flow_beyond, total)

    def _start_by_flux(self, marked: MarkedChain) -> tuple[np.ndarray, Bound]:
        chain, rates = self.chain, marked.chain.rates
        starting = marked.originals(rates.times(marked.starts > 0) > 0)
        steady, _, flow_beyond = self._steady(starting)
        flux = rates.left_times(marked.on_one_copy(steady.flow)) * marked.starts
        if (total := float(chain.team.sum(flux.sum()))) > 1e-280:
            return flux / total, self._share(flow_beyond, total)
        # The starts die out, so they are counted over the whole run from the initial state.
        over = ~reached(transposed(chain.rates), starting)
        return marked.start_flux(None)[0].x, Bound(self.touching(chain.initial(), over), "estimated")

    def _steady(self, needed: np.ndarray) -> tuple[LongRun, float, float]:
        """The steady state on the `needed` states, with the weight and the outflow of the states beyond the cut.

        Where no formula bounds these, they are estimated as those of the edge, once for each level of the tail.
        """
        chain, team, edge = self.chain, self.chain.team, self._edge
        if not chain.count(needed):
            return LongRun.of(Solution(np.zeros(len(needed)), "none")), 0.0, 0.0
        if edge.log_beyond is not None:
            assert chain.model.log_stationary is not None
            p = (steady := product_form(chain, needed)).time
            likeliest = np.flatnonzero(p == team.max(p.max(initial=0)))[:1]
            scales = chain.model.log_stationary(chain.values(likeliest)) - np.log(p[likeliest])
            scale = team.max(scales.max(initial=-math.inf))
            beyond, flow = (math.exp(min(logarithm - scale, 700.0)) for logarithm in edge.log_beyond())
            return steady, beyond, flow
        if (chain := with_product_form(self._source, chain, remark=False)).model.log_stationary is not None:
            steady = product_form(chain, needed | self._at_edge)
        else:
            steady = long_run(self._run, chain, [mask for mask in (needed, self._at_edge) if chain.count(mask)])
        at_edge = edge.depth * steady.time * self._at_edge
        return steady, float(team.sum(at_edge.sum())), float(team.sum(at_edge @ chain.rates.sums()))

    def _share(self, beyond: float, within: float) -> Bound:
        return Bound(min(beyond / within, 1e100), "estimated" if self._edge.log_beyond is None else "proven")

    def _seen(self, question: Question, role: str) -> np.ndarray:
        condition, place = question.condition(self.chain.model, role)
        mask = question.mask(self.chain, role, may_be_empty=isinstance(condition, Expr))
        if not self.chain.count(mask):
            cause = f"no {role} state: none of the {self.chain.rates.size:,} states meets the {role} condition"
            raise Unseen(cause, place)
        return mask

    def _refuse_fleeting(self, question: Question, sources: np.ndarray, targets: np.ndarray) -> None:
        """Refuses a question whose answer depends on how long a flag lasts, where the cut decides that."""
        if self._edge.fleeting is None:
            return
        (flag, action), chain, probe = self._edge.fleeting, self.chain, question.actions
        flagged = chain.where(flag, "the flag")
        sets = {role: question.condition(chain.model, role)[0] for role in ROLES}
        naming = {role for role, states in sets.items() if isinstance(states, Expr) and flag in walk(states)}
        weighs_it = not (probe and probe.start) and ("source" in naming or question.weighting == "embedded")
        if (
            naming - {"source"}
            or (probe and action in probe.start | probe.stop)
            or chain.count(sources & flagged & targets)
            or (weighs_it and chain.count(sources & ~flagged))
        ):
            name = chain.model.variables[int(flag.value)].name
            cause = (
                f"this question depends on how long {name} stays 1, and so on the cut at {self._top}; use {name} only "
                "in a source that requires it and holds no target, and give other sources stationary weights"
            )
            raise chain.team.failing(InputError(cause, Place(chain.model.origin.name)))
