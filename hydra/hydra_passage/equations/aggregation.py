"""Nearly decomposable chains: blocks of states that are joined only by very small rates.

No residual can tell how the mass is split among such blocks. Iteration finds the shape within each block, and
the steady state of the smaller chain between the blocks finds the split (Koury, McAllister and Stewart).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hydra_passage.equations.refinement import NoConvergence, Refinement
from hydra_passage.sparse.graph import closed_classes, greatest_reaching
from hydra_passage.sparse.rows import Rows, even_offsets, from_block
from hydra_passage.sparse.transpose import transposed

# A rate is weak if it is less than this share of its state's exit rate.
_WEAK = 1e-6
_MOST_ROUNDS = 100

# The steady state of some rates, from a start distribution, with relative accuracy on a mask.
Steady = Callable[[Rows, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Blocks:
    """Each state's block, and the entries that cross between blocks: from which row, to which block, at what rate."""

    member: np.ndarray
    count: int
    row: np.ndarray
    into: np.ndarray
    rate: np.ndarray

    def settle(self, x: np.ndarray, refinement: Refinement, steady: Steady) -> None:
        """Alternates aggregation and iteration on x, in place, until the blocks' probabilities settle."""
        from scipy.sparse import coo_array

        team = refinement.team
        border = np.zeros(len(x), bool)
        border[self.row] = True
        # The shapes are wanted first, however far out of balance the weak rates still are.
        refinement.converge(x, _WEAK)
        for _ in range(_MOST_ROUNDS):
            mass = np.maximum(team.sum(np.bincount(self.member, x, self.count)), 1e-300)
            origin = self.member[self.row]
            flows = coo_array((x[self.row] / mass[origin] * self.rate, (origin, self.into)), (self.count, self.count))
            first, last = even_offsets(team, self.count)[team.rank : team.rank + 2]
            between = from_block(team, team.sum(flows.tocsr())[first:last])
            shares = steady(between, between.own_part(mass), between.own_part(mass == mass.min()))
            factor = between.whole_vector(shares) / mass
            before = x.copy()
            x *= factor[self.member]
            refinement.normalise(x)
            change = np.abs(x[border] - before[border]) / np.maximum(x[border], 1e-250)
            iterations = refinement.iterations
            # Relative accuracy down to the level of the rarest border states covers the whole border.
            least = -team.max(-x[border].min(initial=np.inf))
            refinement.converge(x, 100 * refinement.goal, [border & (x <= least)])
            if team.max(change.max(initial=0)) <= 1e4 * refinement.goal or refinement.iterations == iterations:
                return
        raise NoConvergence(f"{refinement.method}: the split among {self.count:,} weakly joined blocks does not settle")


def weak_blocks(rates: Rows, holding_times: np.ndarray, classes: int) -> Blocks | None:
    """The weakly joined blocks, if leaving out the weak rates gives more than `classes` closed classes."""
    team = rates.team
    if not team.any(rates.values.min(initial=np.inf) < _WEAK / holding_times.min(initial=np.inf)):
        return None
    row = np.repeat(np.arange(rates.count, dtype=np.int32), np.diff(rates.indptr))
    strong = rates.values[rates.codes] * holding_times[row] >= _WEAK
    indptr = np.concatenate([[0], np.cumsum(strong)])[rates.indptr]
    graph = replace(rates, indptr=indptr, columns=rates.columns[strong], codes=rates.codes[strong])
    member, count = closed_classes(graph, transposed(graph))
    if count == classes:
        return None
    # A state between the blocks joins one that feeds it, since its probability follows that block's.
    outside = member < 0
    fed_by = np.zeros(rates.count + len(rates.ghosts), np.int64)
    np.maximum.at(fed_by, rates.columns, member[row] + 1)
    np.maximum.at(fed_by, rates.halo.shared, rates.halo.push(fed_by[rates.count :]))
    member = np.where(outside, greatest_reaching(rates, fed_by[: rates.count] * outside, outside) - 1, member)
    into = rates.halo.extend(member)[rates.columns]
    crossing = np.flatnonzero(into != member[row])
    return Blocks(member, count, row[crossing], into[crossing], rates.values[rates.codes[crossing]])
