"""Tags a customer of a network under a schedule: from what arrivals find at each moment to the passage's course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import block_array, csr_array, vstack

from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.problems.course import STRANDED, Course, Flow, Stage, Weighing
from hydra_passage.problems.equilibrium import spread
from hydra_passage.problems.scheduled_chains import once_each
from hydra_passage.problems.scheduled_course import live_states
from hydra_passage.problems.scheduled_network import CUT, NetworkChains, column, gathered
from hydra_passage.queueing.general import CAUSES, GeneralNetwork
from hydra_passage.sparse.rows import from_block
from hydra_passage.statespace.networks.models import without_diagonal
from hydra_passage.statespace.networks.search import OUTCOMES, Search, StateSet

# A customer's further tallies: each cause of loss, and then the others whom the cut turns away during the passage.
FIRST_CAUSE, TURNED_AWAY = STRANDED + 1, STRANDED + 1 + len(CAUSES)


def customer_course(chains: NetworkChains, for_a_moment: bool, prune: bool, horizon: float | None) -> Course:
    """The course of the tagged customer. The first states of each stage are the outcomes. It is collective."""
    run, timeline, sets = chains.run, chains.timeline, chains.state_sets(StateSet())
    row_of = {search: row for row, search in enumerate(chains.searches)}

    def taggings(search: Search) -> csr_array:
        pair = chains.sets[row_of[search]], sets[row_of[search]]
        found = _without_the_cut(search.taggings(*pair))
        if found.nnz or not for_a_moment:
            return found
        return _without_the_cut(chains.search_for(_with_mean_arrivals(search.network)).taggings(*pair))

    def moves(search: Search) -> tuple[csr_array, np.ndarray]:
        found = _with_outcomes(search.moves(sets[row_of[search]]))
        turned_away = column(found, CUT)
        return without_diagonal(_without_the_cut(found)), turned_away

    with run.timed("generate"), run.team.together():
        starts = once_each(taggings, chains.searches)
        maps = [None if own is None else _with_outcomes(own) for own in chains.close(sets)]
        found = dict(zip(chains.searches, once_each(moves, chains.searches), strict=True))
        live = _live(sets, [found[search][0] for search in chains.searches], maps)

    def stage(search: Search) -> Stage:
        (matrix, turned_away), own = found.pop(search), live[sets[row_of[search]]]
        rates = spread(run, matrix)
        numbers = rates.own_part(np.arange(rates.size))
        more = [*(rates.times(numbers == cause) for cause in range(1, CUT)), rates.own_part(turned_away)]
        ends = numbers == 0, (numbers > 0) & (numbers < OUTCOMES)
        return Stage.of(run.engine, rates, ends, rates.own_part(own), prune, more)

    with run.timed("prune"):
        stages = once_each(stage, chains.searches)
    entries = [_Entry(stage, live[own]) for stage, own in zip(stages, sets, strict=True)]

    def begin(row: int, x: np.ndarray) -> Flow:
        return entries[row](gathered(timeline.pieces[row].inflow, x) @ starts[row])

    def change(row: int, vectors: np.ndarray) -> Flow:
        return entries[row](gathered(stages[row - 1].rates, stages[row - 1].placed(vectors)) @ maps[row])

    when = "at that moment" if for_a_moment else "in the periodic steady state"
    refusal = InputError(f"no customer starts this passage {when}", chains.network.whole.place)
    weights = [piece.inflow.own_part(own.sum(axis=1)) for piece, own in zip(timeline.pieces, starts, strict=True)]
    changes = [None if own is None else partial(change, row) for row, own in enumerate(maps)]
    weighing = Weighing(timeline, weights, refusal)
    return Course(chains.schedule, stages, changes, weighing, begin, float(horizon or math.inf))


def likely_tagged_states(chains: NetworkChains) -> float:
    """About how many states the passage has in all the rows, from searches under two lower cuts."""
    assert chains.limit is not None
    counts = []
    for limit in (chains.limit // 4, chains.limit // 2):
        lower = replace(chains, limit=limit)
        found, sets = lower.sets, lower.state_sets(StateSet())
        with chains.run.timed("generate"), chains.run.team.together():
            for own, row in {own: row for row, own in enumerate(sets)}.items():
                lower.searches[row].taggings(found[row], own)
            lower.close(sets)
        counts.append(max(sum(map(len, set(sets))), 1))
    return counts[1] ** 2 / counts[0]


@dataclass(frozen=True, eq=False)
class _Entry:
    """Takes whole vectors over the outcomes and the states into a stage. Any states that they lack come last."""

    stage: Stage
    live: np.ndarray

    def __call__(self, vectors: np.ndarray) -> Flow:
        vectors = np.pad(vectors, ((0, 0), (0, len(self.live) - vectors.shape[1])))
        causes, stranded = vectors[:, 1:CUT], vectors[:, OUTCOMES:] @ ~self.live[OUTCOMES:]
        tallies = np.column_stack([vectors[:, 0], causes.sum(axis=1), stranded, causes, np.zeros(len(vectors))])
        return Flow(self.stage.taken(self.stage.rates.own_part(vectors.T).T), tallies)


def _with_outcomes(matrix: csr_array) -> csr_array:
    return vstack([csr_array((OUTCOMES, matrix.shape[1])), matrix], format="csr")


def _without_the_cut(matrix: csr_array) -> csr_array:
    matrix.data[matrix.indices == CUT] = 0
    matrix.eliminate_zeros()
    return matrix


def _with_mean_arrivals(row: GeneralNetwork) -> GeneralNetwork:
    """The row with the mean arrival rates. Where it has none itself, those tell what an arrival would find."""
    assert row.whole is not None
    nodes = []
    for node, mean in zip(row.nodes, row.whole.nodes, strict=True):
        visits = (replace(own, arrivals=other.arrivals) for own, other in zip(node.visits, mean.visits, strict=True))
        nodes.append(replace(node, visits=tuple(visits)))
    return replace(row, nodes=tuple(nodes))


def _live(
    sets: Sequence[StateSet], moves: Sequence[csr_array], maps: Sequence[csr_array | None]
) -> dict[StateSet, np.ndarray]:
    """For each set, the mask of the states from which the moves and the changes of all the rows lead to an outcome."""
    numbers = {own: number for number, own in enumerate(dict.fromkeys(sets))}
    sizes = [OUTCOMES + len(own) for own in numbers]
    blocks = [[csr_array((height, width), dtype=bool) for width in sizes] for height in sizes]
    for row, own in enumerate(sets):
        blocks[numbers[own]][numbers[own]] += moves[row].astype(bool)
        if (change := maps[row]) is not None:
            blocks[numbers[sets[row - 1]]][numbers[own]] += change.astype(bool)
    graph = from_block(Team(), block_array(blocks, format="csr", dtype=float))
    is_over = np.concatenate([np.arange(size) < OUTCOMES for size in sizes])
    return dict(
        zip(numbers, np.split(live_states(graph, ~is_over, is_over, is_over), np.cumsum(sizes)[:-1]), strict=True)
    )
