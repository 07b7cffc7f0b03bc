"""What a constant does to the passage of a network's tagged customer, whose states are found by a search.

Each rate of such a chain is a polynomial in the weights of the network's steps. With those weights drawn at random,
two entries are equal only if they have the same polynomial. So one search sorts the entries into a few classes, and
from then on one state of each class tells all the rates, for any values of the constants.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from hydra_passage.equations.steady import steady_state
from hydra_passage.languages.source import Source
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.equilibrium import spread
from hydra_passage.queueing.size import Forecast
from hydra_passage.results.report import Report
from hydra_passage.solvers.adjoint.posed import Change, Moved, Posed, Steady, Unsuited, smooth_steady_state
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.models import without_diagonal
from hydra_passage.statespace.networks.search import OUTCOMES, Search, StateSet
from hydra_passage.studies.network_passage import most_states
from hydra_passage.studies.sensitivity.constants import Constant
from hydra_passage.studies.ways import Request

_MOST_CLASSES = 100_000


@dataclass(frozen=True, eq=False)
class _Classes:
    """The entries of one pass of the search, which leads from some states into `found`.

    Entry k of `pattern` is of the class members[k]. Class c is found at (rows[c], columns[c]) among the `samples`.
    """

    task: int
    found: StateSet
    pattern: csr_array
    members: np.ndarray
    samples: StateSet
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, random: Search, task: int, states: StateSet, found: StateSet) -> _Classes:
        pattern = random.matrix(task, states, found)
        _, firsts, members = np.unique(pattern.data, return_index=True, return_inverse=True)
        if len(firsts) > _MOST_CLASSES:
            raise Unsuited("its chain has too many different rates")
        sampled, rows = np.unique(np.searchsorted(pattern.indptr, firsts, side="right") - 1, return_inverse=True)
        samples = StateSet(*map(states.key, sampled.tolist()))
        return cls(task, found, pattern, members, samples, rows, pattern.indices[firsts])

    def values(self, search: Search) -> np.ndarray:
        """The rate of each class in a network that has the same steps."""
        return search.matrix(self.task, self.samples, self.found)[self.rows, self.columns]

    def filled(self, values: np.ndarray) -> csr_array:
        """The matrix with these rates for its classes, and no entry where that is 0."""
        kept = np.flatnonzero(values[self.members])
        arrays = values[self.members[kept]], self.pattern.indices[kept], np.searchsorted(kept, self.pattern.indptr)
        return csr_array(arrays, shape=self.pattern.shape)


class NetworkChanges:
    """The passage's states are the tagged ones, and then one for arriving and one for any loss.

    It has the cut of the chain that gave the `report`. Every method is collective.
    """

    def __init__(self, request: Request, report: Report) -> None:
        assert request.source.network is not None
        self._run, self._limit = request.run, report.truncation
        self._most = most_states(self._run, request.source.network, asked=True)
        with self._run.team.together():
            self._search = self._search_of(request.source)
            random, states, tagged = self._search.with_random_weights(), self._search.initial(), StateSet()
            passes = (state.MOVES, states, states), (state.TAGGINGS, states, tagged), (state.MOVES, tagged, tagged)
            self._classes, self._size = [_Classes.of(random, *each) for each in passes], len(tagged)
            untagged, starts, moves = self._matrices([each.values(self._search) for each in self._classes])
        own, rates = spread(self._run, untagged), spread(self._run, moves)
        first = own.own_part(np.arange(own.size) == 0) * 1.0
        p = smooth_steady_state(own, lambda: steady_state(own, first, self._run.engine, SolverHints()))
        steady = Steady(
            own,
            p,
            lambda p: rates.own_part(own.whole_vector(p) @ starts),
            lambda values: own.own_part(starts @ rates.whole_vector(values)),
        )
        arrived, lost = (rates.own_part(np.arange(rates.size) == self._size + k) for k in (0, 1))
        error = 2 * (report.truncation or 0) * (report.lost_mass or 0.0)
        self._p = own.whole_vector(p)
        self.posed = Posed(rates, steady.weights(p), arrived, lost, arrived, steady, error)

    def _search_of(self, source: Source) -> Search:
        assert source.network is not None
        return Search(Forecast.of_the_passage(source.network, 0, 1.0).network, 0, self._limit, False, self._most)

    def _matrices(self, values: list[np.ndarray]) -> tuple[csr_array, csr_array, csr_array]:
        """The rates between untagged states, from those into the passage's states, and between the latter."""
        untagged, starts, moves = (each.filled(own) for each, own in zip(self._classes, values, strict=True))
        # The first outcome is the arrival and the last is the cut's, which is counted beside another.
        ends = csr_array((np.ones(OUTCOMES - 1), ([*range(OUTCOMES - 1)], [0] + [1] * (OUTCOMES - 2))), (OUTCOMES, 2))
        for matrix in (starts, moves):
            matrix.resize(matrix.shape[0], OUTCOMES + self._size)
        starts, moves = (hstack([m[:, OUTCOMES:], m[:, :OUTCOMES] @ ends], format="csr") for m in (starts, moves))
        moves = vstack([moves, csr_array((2, self._size + 2))], format="csr")
        return without_diagonal(untagged[:, OUTCOMES:]), starts, without_diagonal(moves)

    def moved(self, constant: Constant) -> Moved:
        with self._run.team.together():
            above, below = map(self._search_of, constant.neighbours)
            if not (above.has_the_rules_of(self._search) and below.has_the_rules_of(self._search)):
                raise Unsuited("it tells apart what the chain treats alike")
            slopes = [(each.values(above) - each.values(below)) / constant.span for each in self._classes]
            untagged, starts, moves = self._matrices(slopes)
        changes: list[Change] = [[(1.0, spread(self._run, matrix))] for matrix in (moves, untagged)]
        return Moved(changes[0], self.posed.rates.own_part(self._p @ starts), changes[1])
