"""The long run of a network's own chain, with a cut that is raised until it loses little enough."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import TooLarge
from hydra_passage.equations.balance import Solution
from hydra_passage.equations.steady import steady_state
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.run import Run
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.network import traffic
from hydra_passage.queueing.size import Forecast
from hydra_passage.results.report import Report
from hydra_passage.sparse.rows import Rows, even_offsets, from_block
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.models import column_sums, without_diagonal
from hydra_passage.statespace.networks.search import OUTCOMES, Search, StateSet

_MOST_CUTS = 6


@dataclass(frozen=True)
class Equilibrium:
    """Every rank has the `chances` of all the `states`. Arrivals are turned away at a load of `limit`, if any."""

    search: Search
    states: StateSet
    contents: csr_array
    chances: np.ndarray
    limit: int | None
    lost: Bound
    report: Report


def spread(run: Run, rates: csr_array) -> Rows:
    """A matrix that every rank has, in blocks of rows."""
    first, last = even_offsets(run.team, rates.shape[0])[run.team.rank : run.team.rank + 2]
    return from_block(run.team, rates[first:last])


def equilibrium(run: Run, forecast: Forecast, most_states: int) -> Equilibrium:
    """It is collective, and raises TooLarge where the chain passes `most_states`."""
    network, limit = forecast.network, forecast.limit
    for _ in range(_MOST_CUTS):
        with run.timed("generate"), run.team.together():
            search = Search(
                network, forecast.level, limit, not forecast.tagged, forecast.states_to_try(most_states, limit)
            )
            states = search.initial()
            moves = search.moves(states)
            contents = search.tallies(states, state.CONTENTS)
            present = column_sums(network, contents, state.PRESENT).astype(np.int64)
            is_cut = bool(moves[:, [~state.CUT]].nnz)
        report = Report(states=len(states), weights_solver="product-form")
        if forecast.proven_loss is not None:
            chances = _product_form(network, forecast.kept, present[:, 1:])
            return Equilibrium(search, states, contents, chances, limit, Bound(forecast.proven_loss), report)
        with run.timed("weights"):
            rates = spread(run, without_diagonal(moves[:, OUTCOMES:]))
            del moves
            bands = _bands(network, present[:, 0], limit) if is_cut and limit else []
            focus = [rates.own_part(band) for band in bands if band.any()]
            found = steady_state(
                rates, rates.own_part(np.arange(len(states)) == 0) * 1.0, run.engine, SolverHints(), focus
            )
            chances = rates.whole_vector(found.x)
        report |= _solve_report(found) | Report(transitions=rates.entries())
        if not (is_cut and limit):
            return Equilibrium(search, states, contents, chances, None, Bound(), report)
        lost, decay = _beyond(float(chances[bands[0]].sum()), float(chances[bands[1]].sum()), limit)
        if lost <= forecast.tolerance:
            return Equilibrium(search, states, contents, chances, limit, Bound(lost, "estimated"), report)
        limit += math.ceil(min(1.15 * math.log(2 * lost / forecast.tolerance) / decay + 1, 2 * limit))
    raise run.team.failing(TooLarge(f"the queues are still too long for a cut at {limit:,} customers"))


def _solve_report(found: Solution) -> Report:
    how = Report(weights_solver=found.method, weights_error=found.error or None)
    return how | Report(iterations=found.iterations, residual=found.residual)


def _depth(limit: int) -> int:
    return max(limit // 8, 2)


def _bands(network: GeneralNetwork, load: np.ndarray, limit: int) -> list[np.ndarray]:
    """The states at the cut, and those in a band that is as wide and somewhat below it."""
    width, lower = network.most_tasks, limit - _depth(limit)
    return [load >= limit, (load >= lower) & (load < min(lower + width, limit))]


def _beyond(at_the_cut: float, below: float, limit: int) -> tuple[float, float]:
    """Estimates what the cut loses, from a geometric tail; and gives the logarithm of that tail's fall for each level.

    A customer who is turned away would have changed the queues until they had drained, which takes about `limit` times
    as long as losing one level does.
    """
    if not at_the_cut:
        return 0.0, 1.0
    decay = max(math.log(max(below, 1e-300) / at_the_cut) / _depth(limit), 0.1 / limit)
    return min(at_the_cut * (limit + 1) / -math.expm1(-decay), 1.0), decay


def _product_form(network: GeneralNetwork, kept: Collection[int], lengths: np.ndarray) -> np.ndarray:
    """Jackson's, which also holds while arrivals are turned away at a total population."""
    assert network.plain is not None
    logs, flows = np.zeros(len(lengths)), traffic(network.plain)
    for index in kept:
        logs += network.plain.nodes[index].log_weights(flows[index], int(lengths[:, index].max()))[lengths[:, index]]
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
