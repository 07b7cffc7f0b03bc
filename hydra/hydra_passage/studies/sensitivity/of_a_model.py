"""What a constant does to the passage of a model with transitions: to its rates, and to its source weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import silence
from hydra_passage.languages.source import Source
from hydra_passage.model import probes
from hydra_passage.model.derivative import derivative, rate_changes
from hydra_passage.model.expression import ZERO, Expr, all_of, any_of, apply
from hydra_passage.model.firing import enabled
from hydra_passage.model.model import Model, Time
from hydra_passage.problems.actions import MarkedChain
from hydra_passage.problems.exploration import explore, generated
from hydra_passage.problems.long_run import long_run, product_form, solved_before
from hydra_passage.problems.weights import start_of
from hydra_passage.solvers.adjoint.posed import Change, Moved, Posed, Steady, Unsuited, smooth_steady_state
from hydra_passage.sparse.rows import Rows
from hydra_passage.statespace import Chain
from hydra_passage.statespace.building import chain_between
from hydra_passage.statespace.reuse import Explored, moves_alike, rates_in
from hydra_passage.studies.chain_passage import compiled_for
from hydra_passage.studies.sensitivity.constants import Constant, NoDerivative
from hydra_passage.studies.ways import Request


@dataclass(frozen=True, eq=False)
class _Weights:
    """Unscaled source weights, which are linear in the steady state p, and in the rates R if they depend on those.

    They are `counted` times p ("stationary"), times p and the exit rates ("embedded"), or times the flux out of the
    states `before` ("entry").
    """

    weighting: str
    counted: np.ndarray
    before: np.ndarray

    def of(self, p: np.ndarray, rates: Rows) -> np.ndarray:
        if self.weighting == "entry":
            return rates.left_times(p * self.before) * self.counted
        return p * self.counted * (rates.sums() if self.weighting == "embedded" else 1.0)

    def pulled_back(self, values: np.ndarray, rates: Rows) -> np.ndarray:
        """The g with p @ g = weights @ values, for every p."""
        if self.weighting == "entry":
            return rates.times(values * self.counted) * self.before
        return self.of(values, rates)


class ModelChanges:
    """Raises `Unsuited` where the adjoint does not serve. Every method is collective."""

    def __init__(self, request: Request) -> None:
        self._run, self._source = request.run, request.source
        self._model, self._question = model, question = compiled_for(request)
        cut, probe = model.cut, question.actions
        if model.time is not Time.CONTINUOUS or not model.transitions or (cut and (cut.atom or not cut.edge)):
            raise Unsuited("its chain is not made of transitions with rates")
        if (question.counts_vanishing and model.has_immediate) or (probe and (probe.component or not probe.start)):
            raise Unsuited("its chain is not the model's own")
        # A chain file does not hold the vanishing states.
        chain = generated(self._run, model) if model.has_immediate else explore(self._run, self._source, model)
        self._chain, self._weights, ends = self._passage_in(chain)
        self._states, rates = Explored.of(self._chain), self._chain.rates
        start, steady = self._start()
        error = 2 * cut.truncation * cut.lost.size if cut else 0.0
        self.posed = Posed(rates, start, *ends, np.zeros(rates.count, bool), steady, error)

    def _passage_in(self, chain: Chain) -> tuple[Chain, _Weights | None, tuple[np.ndarray, np.ndarray]]:
        """The passage's own chain, how its start depends on any steady state, and the targets and exclusions."""
        question, excluded = self._question, self._question.mask(chain, "exclude")
        if (probe := question.actions) is not None:
            marked = MarkedChain(self._run, self._source, chain, probe)
            if chain.count(marked.instant):
                raise Unsuited("some passages take no time")
            weights = _Weights("entry", marked.starts.astype(float), np.ones(marked.chain.rates.count, bool))
            return marked.chain, weights, (marked.stopped, marked.on_every_copy(excluded))
        sources, ends = question.sources(chain), (question.mask(chain, "target"), excluded)
        is_given = question.is_distribution or question.starts_initially(chain.model)
        if is_given or question.weighting == "uniform" or chain.count(sources) == 1:
            return chain, None, ends
        return chain, _Weights(question.weighting or "stationary", 1.0 * sources, ~sources), ends

    def _start(self) -> tuple[np.ndarray, Steady | None]:
        """The unscaled weights, and the steady state that must be solved for their change."""
        run, chain, weights, rates = self._run, self._chain, self._weights, self._chain.rates
        if weights is None:
            return start_of(run, self._source, chain, self._question, self._question.sources(chain)).weights, None
        felt, steady = weights.pulled_back(np.ones(rates.count), rates) > 0, None
        if chain.model.log_stationary is not None:
            self._p = product_form(chain, felt).time
        else:
            solved = solved_before(run, chain)
            self._p = smooth_steady_state(rates, lambda: solved or long_run(run, chain, [felt]).solution)
            steady = Steady(rates, self._p, partial(weights.of, rates=rates), partial(weights.pulled_back, rates=rates))
        if not run.team.any((start := weights.of(self._p, rates)).any()):
            raise Unsuited("its start dies out")
        return start, steady

    def moved(self, constant: Constant) -> Moved:
        neighbours = [self._model_of(source, constant.name) for source in constant.neighbours]
        (change, initial), weights, rates = self._change(constant, neighbours), self._weights, self._chain.rates
        if weights is None:
            return Moved(change, initial * self._question.starts_initially(self._model))
        direct = np.zeros(rates.count)
        for sign, part in change if weights.weighting != "stationary" else ():
            direct += sign * weights.of(self._p, part)
        if self.posed.steady is None:
            above, below = (product_form(replace(self._chain, model=model), self._p > 0).time for model in neighbours)
            direct += weights.of((above - below) / constant.span, rates)
        return Moved(change, direct, change)

    def _model_of(self, source: Source, name: str) -> Model:
        """The model of the chain, at another value of a constant and with the same cut."""
        with self._run.team.together(), silence():
            cut = self._model.cut
            model = source.model if cut is None else source.truncated(cut.tolerance, cut.level)
            model = probes.marked(model, probe) if (probe := self._question.actions) else model
        if not moves_alike(self._chain.model, model):
            raise NoDerivative.by(name, "it changes the model's states")
        if not self._states.serves(model, self._run.team):
            raise NoDerivative.by(name, "some rate is 0, and becomes positive or negative as it moves")
        return model

    def _change(self, constant: Constant, neighbours: list[Model]) -> tuple[Change, np.ndarray]:
        """The derivative of the rates, and that of the initial distribution, which an immediate weight may move."""
        model, team, step = self._chain.model, self._run.team, constant.span
        slopes = list(_rate_slopes(model, constant, neighbours))
        timed = [not action.immediate for action in model.transitions for _ in rates_in([action])]
        if any(slope is not ZERO and not is_timed for slope, is_timed in zip(slopes, timed, strict=True)):
            above, below = (chain_between(self._states.under(each, team), team) for each in neighbours)
            return [(1 / step, above.rates), (-1 / step, below.rates)], (above.initial() - below.initial()) / step
        pairs = zip(rates_in(model.transitions), slopes, strict=True)
        doubts = (
            all_of([enabled(action), apply("ne", slope, slope)])
            for (action, _), slope in pairs
            if not slope.is_constant
        )
        try:
            if (doubt := any_of(doubts)) is not ZERO:
                self._chain.where(doubt, "the derivative of a rate")
        except InputError as error:
            raise NoDerivative.by(constant.name, error.message) from None
        parts, still = rate_changes(model, iter(slopes)), np.zeros(self._chain.rates.count)
        return [(sign, chain_between(self._states.under(part, team), team).rates) for sign, part in parts], still


def _rate_slopes(model: Model, constant: Constant, neighbours: list[Model]) -> Iterator[Expr]:
    """The derivative of each rate: by its formula if that names the constant, and else from the neighbours' rates."""
    for (_, rate), (_, above), (_, below) in zip(
        *(rates_in(each.transitions) for each in (model, *neighbours)), strict=True
    ):
        if constant.name in model.parameters:
            yield derivative(rate, constant.name)
        else:
            yield ZERO if above == below else apply("div", apply("sub", above, below), constant.span)
