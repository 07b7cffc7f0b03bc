"""A network's own chain under a schedule, with a cut that is raised until it loses little even at the peak.

Rows with the same servers and capacities share one set of states. A change of those maps one set into another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import TooLarge
from hydra_passage.core.snapshots import Section
from hydra_passage.equations.pieces import Piece
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.toml.scheduled import ScheduledNetwork
from hydra_passage.model.model import Listing, Model
from hydra_passage.problems.equilibrium import spread
from hydra_passage.problems.run import Run
from hydra_passage.problems.scheduled_chains import once_each
from hydra_passage.problems.timeline import Timeline
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.relevance import Relevance
from hydra_passage.results.report import Report
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain
from hydra_passage.statespace.generator import listed_chain
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.models import column_sums, variables_of, with_groups, without_diagonal
from hydra_passage.statespace.networks.search import OUTCOMES, Search, StateSet

CUT = ~state.CUT
_FIRST_LIMIT, _MOST_CUTS, _MOST_FUTILE_CUTS = 12, 24, 13


def gathered(rows: Rows, vectors: np.ndarray) -> np.ndarray:
    """Distributed vectors, one a row, on every rank."""
    return vectors if rows.team.size == 1 else np.hstack(rows.team.allgather(vectors))


def column(matrix: csr_array, index: int) -> np.ndarray:
    return matrix[:, [index]].toarray()[:, 0]


@dataclass(frozen=True, eq=False)
class NetworkChains:
    """The chains with one `level` of fits and one `limit` on the load. Every method is collective.

    States hold the `whole` network, or what matters to the passage. The search gives up beyond `most_states` in all.
    """

    run: Run
    schedule: Schedule
    network: ScheduledNetwork
    level: int
    limit: int | None
    whole: bool
    most_states: int

    @cached_property
    def _relevance(self) -> Relevance:
        return Relevance(self.network.whole, list({id(row): row for row in self.network.rows}.values()))

    def search_for(self, row: GeneralNetwork) -> Search:
        return Search(row, self.level, self.limit, self.whole, self.most_states, self._relevance)

    @cached_property
    def searches(self) -> list[Search]:
        return once_each(self.search_for, self.network.rows)

    def state_sets(self, first: StateSet) -> list[StateSet]:
        """A set for each row, of which all but the `first` are empty."""
        staffing = [tuple((node.servers, node.capacity) for node in row.nodes) for row in self.network.rows]
        sets = {own: StateSet() for own in staffing} | {staffing[0]: first}
        return [sets[own] for own in staffing]

    def _changed(self, sets: Sequence[StateSet]) -> list[int]:
        """The rows that begin with other states."""
        return [row for row in range(not self.schedule.period, len(sets)) if sets[row] is not sets[row - 1]]

    def close(self, sets: Sequence[StateSet]) -> list[csr_array | None]:
        """Adds all the states that these lead to. For each row, it gives what its beginning makes of the states."""
        done: dict[tuple[StateSet, StateSet], int] = {}
        changed, before = self._changed(sets), -1
        while (total := sum(map(len, set(sets)))) > before:
            before = total
            for row, (search, own) in enumerate(zip(self.searches, sets, strict=True)):
                if row in changed and (first := done.get((sets[row - 1], own), 0)) < len(sets[row - 1]):
                    search.changes(sets[row - 1], own, first)
                    done[sets[row - 1], own] = len(sets[row - 1])
                if (first := done.get((own, own), 0)) < len(own):
                    search.moves(own, first)
                    done[own, own] = len(own)
                if sum(map(len, set(sets))) > self.most_states:
                    raise TooLarge(f"the chains of the rows have more than {self.most_states:,} states")
        rows = {(sets[row - 1], sets[row]): row for row in changed}
        maps = {pair: self.searches[row].changes(*pair) for pair, row in rows.items()}
        return [maps[sets[row - 1], sets[row]] if row in changed else None for row in range(len(sets))]

    @cached_property
    def _found(self) -> tuple[list[StateSet], np.ndarray, list[csr_array | None]]:
        with self.run.timed("generate"), self.run.team.together():
            first, chances = self.searches[0].at_time_zero()
            sets = self.state_sets(first)
            return sets, chances, self.close(sets)

    @property
    def sets(self) -> list[StateSet]:
        return self._found[0]

    @cached_property
    def _moves(self) -> list[tuple[Piece, np.ndarray]]:
        """Each row's piece, and the rate at which the cut turns customers away in each state."""
        sets = dict(zip(self.searches, self.sets, strict=True))

        def moves(search: Search) -> tuple[Piece, np.ndarray]:
            with self.run.team.together():
                found = search.moves(sets[search])
            rates = spread(self.run, without_diagonal(found[:, OUTCOMES:]))
            return Piece(transposed(rates), rates.sums(), self.run.engine), rates.own_part(column(found, CUT))

        with self.run.timed("generate"):
            return once_each(moves, self.searches)

    @cached_property
    def timeline(self) -> Timeline:
        (sets, chances, maps), pieces = self._found, [piece for piece, _ in self._moves]
        changes = [
            None if own is None else partial(_mapped, pieces[row - 1].inflow, own[:, OUTCOMES:], pieces[row].inflow)
            for row, own in enumerate(maps)
        ]
        initial = pieces[0].inflow.own_part(np.append(chances, np.zeros(len(sets[0]) - len(chances))))
        return Timeline(self.schedule, pieces, changes, initial, self.snapshots(self.run))

    @cached_property
    def contents(self) -> list[csr_array]:
        """For each row, the CONTENTS of its states."""
        searches = dict(zip(self.sets, self.searches, strict=True))
        with self.run.timed("generate"), self.run.team.together():
            return once_each(lambda own: searches[own].tallies(own, state.CONTENTS), self.sets)

    @property
    def cut_rates(self) -> list[list[np.ndarray]]:
        """For each row, the one vector to watch for those who are turned away."""
        return [[rates] for _, rates in self._moves]

    def lengths(self) -> list[Chain]:
        """For each row, a chain of which only the states are of use. Their variables are the lengths of the nodes."""
        network, pieces = self.network.whole, dict(zip(self.sets, self.timeline.pieces, strict=True))
        names, contents = [node.name for node in network.nodes], dict(zip(self.sets, self.contents, strict=True))

        def chain(own: StateSet) -> Chain:
            values = with_groups(network, column_sums(network, contents[own], state.PRESENT)[:, 1:]).astype(np.int64)
            model = Model(network.origin, variables_of(names, values), (), Scope(names))
            return listed_chain(model, Listing(values, csr_array((0, 0)), start=np.zeros(len(own))), pieces[own].inflow)

        return once_each(chain, self.sets)

    def snapshots(self, run: Run) -> Section:
        return Section(run.snapshots, f"cut-{self.limit or 0}-")

    def turned_away(self, at: float | None) -> Bound:
        """The chance that the cut has changed the state `at` a moment or at any, or turns away one who comes then.

        It counts the mean number that are turned away by then, or within the time in which the chain forgets them.
        """
        if self.limit is None:
            return Bound()
        timeline, period = self.timeline, self.schedule.period
        with self.run.timed("weights"):
            count = max(float(timeline.totals(self.cut_rates, period or at or 0.0)[0]), 0.0)
            count *= 1 + timeline.memory
            if at is not None:
                row = self.schedule.row_at(at)
                loads = timeline.pieces[row].inflow.own_part(column(self.contents[row], state.PRESENT))
                count += float(self.run.team.sum(timeline.at(at)[0] @ (loads >= self.limit)))
        return Bound(min(count, 1.0), "estimated" if period else "proven")

    def report(self, lost: Bound) -> Report:
        entries = {own: piece.inflow.entries() for own, piece in zip(self.sets, self.timeline.pieces, strict=True)}
        sizes = Report(states=sum(map(len, entries)), transitions=sum(entries.values()))
        return sizes | Report(truncation=self.limit, lost_mass=lost.size if self.limit else None)


def _mapped(before: Rows, chances: csr_array, after: Rows, vectors: np.ndarray) -> np.ndarray:
    return after.own_part((gathered(before, vectors) @ chances).T).T


@dataclass(eq=False)
class Cuts:
    """The `chains` at the present limit, and what the earlier limits have lost."""

    chains: NetworkChains
    tried: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def first(
        cls, run: Run, schedule: Schedule, network: ScheduledNetwork, level: int, whole: bool, most_states: int
    ) -> Cuts:
        relevance = Relevance(network.whole, network.rows)
        kept = set(range(len(network.whole.nodes))) if whole else relevance.before_tagging()
        if not whole and relevance.of_one_copy() is not network.whole:
            one = relevance.of_one_copy()
            rows = once_each(lambda row: replace(Relevance(row).of_one_copy(), whole=one), network.rows)
            network = ScheduledNetwork(tuple(rows), one)
        is_cut = any(kept & set(row.unbounded()) for row in network.rows)
        return cls(NetworkChains(run, schedule, network, level, _FIRST_LIMIT if is_cut else None, whole, most_states))

    def raise_for(self, lost: float, allowed: float) -> None:
        """Goes on to the limit at which the loss should be `allowed`, if it keeps falling as it has."""
        limit = self.chains.limit
        assert limit is not None
        earlier, before = next(((low, own) for low, own in reversed(self.tried) if own > 2 * lost), (0, 0.0))
        self.tried.append((limit, lost))
        if len(self.tried) > (_MOST_CUTS if earlier else _MOST_FUTILE_CUTS):
            raise self.chains.run.team.failing(TooLarge(f"the queues are still too long for a cut at {limit:,}"))
        step = limit if lost > 0.5 else limit // 2
        if earlier and before < 1:
            decay = math.log(before / lost) / (limit - earlier)
            step = min(math.ceil(math.log(3 * lost / allowed) / decay) + 1, limit)
        self.chains = replace(self.chains, limit=limit + step)
