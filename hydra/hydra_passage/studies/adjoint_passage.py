"""The derivatives of a Markov passage by the adjoint: each constant becomes a change of the chain's rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.languages.source import Source
from hydra_passage.model import probes
from hydra_passage.model.derivative import derivative, rate_changes
from hydra_passage.model.expression import ZERO, Expr, all_of, any_of, apply
from hydra_passage.model.firing import enabled
from hydra_passage.model.model import Model, Time
from hydra_passage.problems.actions import MarkedChain
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.long_run import long_run, product_form, solved_before
from hydra_passage.problems.passage import Passage
from hydra_passage.problems.start_slopes import Change, StartSlopes, Weights
from hydra_passage.problems.weights import start_of
from hydra_passage.results.report import Report
from hydra_passage.solvers.adjoint.basis import Unsuited
from hydra_passage.solvers.adjoint.series import Adjoint
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain
from hydra_passage.statespace.building import chain_between
from hydra_passage.statespace.reuse import Explored, moves_alike, rates_in
from hydra_passage.studies.chain_passage import compiled_for
from hydra_passage.studies.constants import STEP, Constant, NoDerivative, silence
from hydra_passage.studies.figures import Figures, Slopes
from hydra_passage.studies.ways import Request

# The hops that the adjoint may always take. It may take as many as a run for each constant would, if that is more.
_FEW_HOPS = 20_000
# The error that a check may show, and the least that is reported.
_MOST_ERROR, _LEAST_ERROR = 1e-7, 1e-8
# The CDF changes no more once this share of the passages is still to end.
_OVER = 1e-13


class AdjointPassage:
    """Raises `Unsuited` or `NoConvergence` where the adjoint does not serve. Every method is collective."""

    def __init__(self, request: Request, figures: Figures, constants: int) -> None:
        self._request, self._figures, self._run = request, figures, request.run
        self._model, self._question = compiled_for(request)
        cut, question = self._model.cut, self._question
        if (
            self._model.time is not Time.CONTINUOUS
            or not self._model.transitions
            or (cut and (cut.atom or not cut.edge))
        ):
            raise Unsuited("its chain is not made of transitions with rates")
        if (question.counts_vanishing and self._model.has_immediate) or (
            question.actions and question.actions.component
        ):
            raise Unsuited("its chain is not the model's own")
        passage, weights, self._steady = self._posed(explore(self._run, request.source, self._model))
        self._chain, self._states = passage.chain, Explored.of(passage.chain)

        self._quantiles = np.where(np.isfinite(figures.quantiles), figures.quantiles, 0.0)
        times = np.append(np.minimum(figures.times, self._last_time()), self._quantiles)
        most_hops = max(_FEW_HOPS, constants * (figures.law.report.iterations or 0))
        self._adjoint = Adjoint(passage, times, figures.with_mean, self._run.engine, most_hops)
        self._error = self._checked(times)

        # The figures from each state, in units in which they matter alike.
        self._units = np.concatenate(
            [
                figures.units[: len(figures.times)],
                (times * self._adjoint.density)[len(figures.times) :],
                figures.units[-2:],
            ]
        )
        self._units[-1] *= figures.units[-2]
        self._units[self._units <= 0] = 1.0
        self._begun = weights.counted > 0 if weights else passage.begun
        vectors, shares = self._adjoint.from_states(self._begun)
        self._from_states, self._start = (vectors, shares / self._units), None
        if weights and self._steady is not None:
            solves = constants if self._chain.model.log_stationary is None else 0
            self._start = StartSlopes(self._run, self._chain.rates, weights, self._steady, self._from_states, solves)
            self._error += self._start.error

    def _posed(self, chain: Chain) -> tuple[Passage, Weights | None, np.ndarray | None]:
        """The passage; and if its start depends on a steady state, how it does, and that steady state."""
        run, question, probe, weights = self._run, self._question, self._question.actions, None
        excluded = question.mask(chain, "exclude")
        if probe is not None and probe.start:
            marked = MarkedChain(run, self._request.source, chain, probe)
            if chain.count(marked.instant):
                raise Unsuited("some passages take no time")
            chain, targets, excluded = marked.chain, marked.stopped, marked.on_every_copy(excluded)
            weights = Weights("entry", marked.starts.astype(float), np.ones(chain.rates.count, bool))
        elif probe is not None:
            raise Unsuited("it runs from states to actions")
        else:
            sources, targets = question.sources(chain), question.mask(chain, "target")
            is_fixed = question.is_distribution or question.starts_initially(chain.model)
            if is_fixed or question.weighting == "uniform" or chain.count(sources) == 1:
                start = start_of(run, self._request.source, chain, question, sources).weights
                return Passage(chain, start, start > 0, targets, excluded, Report()), None, None
            weights = Weights(question.weighting or "stationary", 1.0 * sources, ~sources)
        steady = self._steady_state(chain, weights)
        start = weights.of(steady, chain.rates)
        if not (total := float(run.team.sum(start.sum()))) > 0:
            raise Unsuited("its start dies out")
        return Passage(chain, start / total, start > 0, targets, excluded, Report()), weights, steady

    def _steady_state(self, chain: Chain, weights: Weights) -> np.ndarray:
        felt = weights.pulled_back(np.ones(chain.rates.count), chain.rates) > 0
        if chain.model.log_stationary is not None:
            return product_form(chain, felt).time
        if closed_classes(chain.rates, transposed(chain.rates))[1] > 1:
            raise Unsuited("its chain has several closed classes")
        found = solved_before(self._run, chain) or long_run(self._run, chain, [felt]).solution
        if found.error > _LEAST_ERROR or found.method == "multilevel":
            raise Unsuited("its chain mixes slowly")
        return found.x

    def _last_time(self) -> float:
        """The last of the times, or an earlier one by which all is over."""
        law, last = self._figures.law, float(self._figures.times.max())
        while (
            last > self._quantiles.max(initial=1e-300)
            and law.sf(last / 2) - (1 - law.reach_probability) < _OVER * law.reach_probability
        ):
            last /= 2
        return last

    def _checked(self, times: np.ndarray) -> float:
        """Speeding up every rate alike changes the CDF by t f(t). How far the adjoint misses that is its error."""
        known, count = times * self._adjoint.density, len(self._figures.times)
        missed = abs(self._adjoint.by_rates([(1.0, self._chain.rates)])[:-2] - known)
        known[:count] = self._figures.units[0]
        if not (error := float(np.max(missed[known > 0] / known[known > 0]))) <= _MOST_ERROR:
            raise Unsuited(f"its check shows an error of {error:.0e}")
        cut = self._model.cut
        return max(10 * error, _LEAST_ERROR) + (2 * cut.truncation * cut.lost.size if cut else 0.0)

    def slopes(self, constant: Constant) -> Slopes:
        neighbours = [self._model_of(source, constant.name) for source in constant.neighbours]
        change, moved_start = self._change(constant, neighbours)
        found, step = self._adjoint.by_rates(change), 2 * STEP * constant.value
        if self._start is not None:
            logs = None if self._chain.model.log_stationary is None else lambda: self._log_change(neighbours) / step
            found += self._start(change, logs) * self._units
        elif moved_start is not None and self._question.starts_initially(self._model):
            vectors, shares = self._from_states
            found += self._run.team.sum(moved_start[self._begun] @ vectors) @ shares * self._units
        return Slopes(self._of_the_figures(found), self._error)

    def _of_the_figures(self, found: np.ndarray) -> np.ndarray:
        """A quantile moves by the CDF's change over the density. A conditional one's level moves with the reach."""
        figures, count = self._figures, len(self._figures.times)
        reach = found[-2] = found[-2] * figures.is_partial
        levels = np.append(0 * np.array(figures.levels), figures.levels if figures.is_partial else ())
        density = self._adjoint.density[count:]
        found[count:-2] = np.divide(
            levels * reach - found[count:-2], density, out=0 * density, where=self._quantiles * density > 0
        )
        found[-1] = (found[-1] - figures.units[-1] * reach) / figures.law.reach_probability
        return found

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

    def _change(self, constant: Constant, neighbours: list[Model]) -> tuple[Change, np.ndarray | None]:
        """The derivative of the rates, and that of the initial distribution if the constant is in immediate weights."""
        model, team, step = self._chain.model, self._run.team, 2 * STEP * constant.value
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
        parts = rate_changes(model, iter(slopes))
        return [(sign, chain_between(self._states.under(part, team), team).rates) for sign, part in parts], None

    def _log_change(self, neighbours: list[Model]) -> np.ndarray:
        """The rise in the logarithm of the product form between the neighbours, wherever the weights feel it."""
        assert self._steady is not None
        felt = self._steady > 0
        above, below = (product_form(replace(self._chain, model=model), felt).time for model in neighbours)
        return np.log(np.divide(above, below, out=np.ones(len(felt)), where=(above > 0) & (below > 0)))


def _rate_slopes(model: Model, constant: Constant, neighbours: list[Model]) -> Iterator[Expr]:
    """The derivative of each rate: by its formula if that names the constant, and else from the neighbours' rates."""
    for (_, rate), (_, above), (_, below) in zip(
        *(rates_in(each.transitions) for each in (model, *neighbours)), strict=True
    ):
        if constant.name in model.parameters:
            yield derivative(rate, constant.name)
        else:
            yield ZERO if above == below else apply("div", apply("sub", above, below), 2 * STEP * constant.value)
