"""Tags a customer of a network: from what arrivals find in the long run to the chain of one passage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError
from hydra_passage.equations.balance import Equations
from hydra_passage.languages.source import Source
from hydra_passage.model.cut import Cut
from hydra_passage.model.model import Listing, Model, SolverHints
from hydra_passage.problems.equilibrium import equilibrium, spread
from hydra_passage.problems.run import Run
from hydra_passage.queueing import outcomes
from hydra_passage.queueing.general import CAUSES
from hydra_passage.queueing.size import Forecast
from hydra_passage.statespace.absorbing import absorbing
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.models import variables_of, without_diagonal
from hydra_passage.statespace.networks.search import OUTCOMES, StateSet

_CUT = ~state.CUT


@dataclass(frozen=True, eq=False, repr=False)
class Tagged(Source):
    """The network of a `written` source, as the chain of its tagged customer. A pickle leaves that chain out."""

    written: Source
    level: int
    tolerance: float
    most_states: int

    def __reduce__(self) -> tuple[object, ...]:
        return Tagged, (self.origin, self.written, self.level, self.tolerance, self.most_states)

    def compile(self) -> Model:
        return self.built(Run.alone()).model

    def built(self, run: Run) -> Tagged:
        """The same source, with its model made by all the ranks of a run."""
        assert self.written.network is not None
        forecast = Forecast.of_the_passage(self.written.network, self.level, self.tolerance)
        model, turned_away = _model(run, forecast, self.most_states)
        if turned_away > self.tolerance:
            # A long passage meets the cut more often than the long run does.
            tighter = replace(forecast, tolerance=self.tolerance**2 / turned_away / 100)
            model = _model(run, tighter, self.most_states)[0]
        vars(self)["model"] = model
        return self


def _model(run: Run, forecast: Forecast, most_states: int) -> tuple[Model, float]:
    """The model, and the mean number that its cut turns away during a passage, where no proof covers those."""
    network, found = forecast.network, equilibrium(run, forecast, most_states)
    with run.timed("generate"), run.team.together():
        tagged = StateSet()
        flux = found.chances @ found.search.taggings(found.states, tagged)
        moves = found.search.moves(tagged)
        flux[_CUT] = 0.0
        if not flux.sum() > 0:
            raise InputError(
                "in the long run no customer starts this passage, since others always go first", network.place
            )
        flux = np.append(flux, np.zeros(moves.shape[1] - len(flux))) / flux.sum()
        size, atom, ends = len(tagged), min(float(flux[0]), 1.0), moves[:, :OUTCOMES]
        # The outcomes become two states, which follow the others.
        merged = ends @ csr_array((np.ones(_CUT), (np.arange(_CUT), np.minimum(np.arange(_CUT), 1))), (OUTCOMES, 2))
        rates = vstack([hstack([moves[:, OUTCOMES:], merged]), csr_array((2, size + 2))], format="csr")
        rates, start = without_diagonal(rates), np.append(flux[OUTCOMES:], [0.0, flux[1:_CUT].sum()])
        del moves
    met, lost = flux[:OUTCOMES], found.lost
    is_unproven = forecast.proven_loss is None
    if network.causes() or (is_unproven and ends[:, [_CUT]].nnz):
        with run.timed("weights"):
            met = met + _time_spent(run, rates, start)[:size] @ ends
    if is_unproven and (met[_CUT] or found.report.weights_error):
        lost += Bound(float(met[_CUT]) + (found.report.weights_error or 0.0), "estimated")
    losses = {cause: float(met[1 + CAUSES.index(cause)]) for cause in network.causes()}
    if not start.any():
        # Every passage takes no time, so what follows has no weight.
        rates, start = csr_array(([1.0], ([0], [1])), (3, 3)), np.array([1.0, 0.0, 0.0])
    elif not size:
        rates, start = csr_array(([1.0], ([0], [1])), (3, 3)), np.array([0.0, 0.0, 1.0])
    values = np.zeros((len(start), 2), np.int64)
    values[:, 0], values[-2:, 1] = np.arange(len(start)), (outcomes.ENDED, outcomes.LOST)
    cut = Cut(found.limit or 0, lost, tolerance=forecast.tolerance, atom=atom, losses=losses or None)
    listing = Listing(values, rates, start=start / start.sum())
    return outcomes.tagged_model(network, variables_of(outcomes.NAMES, values), cut, listing), met[_CUT] * is_unproven


def _time_spent(run: Run, rates: csr_array, start: np.ndarray) -> np.ndarray:
    """The mean time that the passage spends in each state from which it can end or be lost."""
    rows, is_over = spread(run, rates), np.arange(len(start)) >= len(start) - 2
    system, live = absorbing(rows, rows.own_part(start * ~is_over), rows.own_part(is_over), np.zeros(rows.count, bool))
    time_spent = np.zeros(rows.count)
    if system.inflow.size:
        equations = Equations(system.inflow, system.exit_rates, system.arrive + system.lose, run.engine, SolverHints())
        time_spent[live] = equations.occupancy(system.start, "losses").x
    return rows.whole_vector(time_spent)
