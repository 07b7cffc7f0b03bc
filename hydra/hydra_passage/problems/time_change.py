"""A clock with no horizon, as a change of time: each state's rates are divided by what it earns.

The states that earn nothing are passed through in no time. They are eliminated, if that adds few entries.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from hydra_partition.pattern import scrambled
from scipy.sparse import csr_array, diags_array, vstack

from hydra_passage.problems.earning import EarningChain
from hydra_passage.problems.problem import Problem
from hydra_passage.sparse.rows import even_offsets, from_block
from hydra_passage.statespace.absorbing import AbsorbingChain, absorbing

# Elimination gathers the matrix, and may add as many entries as it has, and so many more.
_MOST_ENTRIES, MOST_FILL = 12_000_000, 500_000
# The entries that all its rounds may read beside ten passes over the matrix, and what a round costs beside its entries.
_MOST_WORK, _WORK_A_ROUND = 3e7, 1e4


@dataclass(eq=False)
class PassageReward(Problem):
    """What the passage of `system` earns, where some of its states have a `reward` of 0.

    With probability `atom` there is no passage, and nothing is earned.
    """

    kind = "passage reward"
    system: AbsorbingChain
    reward: np.ndarray
    atom: float


def passage_reward(chain: EarningChain, instant: float) -> PassageReward:
    system, rows = absorbing(chain.rates, chain.start, chain.ended, chain.lost)
    return PassageReward(system, chain.reward[rows], instant)


def time_changed(chain: EarningChain, prune: bool = True) -> tuple[AbsorbingChain, float] | None:
    """The passage in the clock's time of the paths that earn something or never end, and the share of the others.

    It is None if the states that earn nothing are too costly to eliminate.
    """
    team, free = chain.team, chain.under_way & (chain.reward == 0)
    vectors = [chain.reward, chain.start, chain.ended, chain.lost]
    if not team.any(free.any()):
        block = chain.rates.block()
    else:
        if chain.rates.entries() > _MOST_ENTRIES:
            return None
        reward, start, ended, lost, free = map(chain.rates.whole_vector, (*vectors, free))
        if (found := _eliminated(chain.rates.whole(), start, free)) is None:
            return None
        own = slice(*even_offsets(team, int(np.count_nonzero(~free)))[team.rank : team.rank + 2])
        block, vectors = found[0][own], [x[own] for x in (reward[~free], found[1], ended[~free], lost[~free])]
    reward, start, ended, lost = vectors
    block.data /= np.repeat(reward, np.diff(block.indptr))
    at_once, rest = map(float, team.sum(np.array([start @ ended, start @ ~ended])))
    start = start * ~ended / rest if rest else 1.0 * lost
    return absorbing(from_block(team, block), start, ended, lost, prune)[0], at_once / (at_once + rest)


def _eliminated(rates: csr_array, start: np.ndarray, free: np.ndarray) -> tuple[csr_array, np.ndarray] | None:
    """The rates and the start on the states outside the mask `free`, or None if that takes too much fill or work.

    Each round eliminates states of which no two are neighbours. The flow into each goes to its successors, in the
    shares of its rates, so nothing is subtracted. The start is one more state, which nothing enters.
    """
    matrix, free = vstack([rates, csr_array(start[None])], format="csr"), np.append(free, False)
    matrix.resize(len(free), len(free))
    most_entries, work = 2 * matrix.nnz + MOST_FILL, _MOST_WORK + 10 * matrix.nnz
    while free.any():
        chosen, fill = _round(matrix, free)
        work -= matrix.nnz + fill + _WORK_A_ROUND
        if work < 0 or fill > 4 * most_entries:
            return None
        staying, leaving = matrix[~chosen], matrix[chosen]
        jumps = diags_array(1 / leaving.sum(axis=1)) @ leaving[:, ~chosen]
        matrix, free = staying[:, ~chosen] + staying[:, chosen] @ jumps, free[~chosen]
        matrix.data[matrix.indices == np.repeat(np.arange(len(free)), np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
        if matrix.nnz > most_entries:
            return None
    return matrix[:-1, :-1], matrix[[-1]].toarray()[0, :-1]


def _round(matrix: csr_array, free: np.ndarray) -> tuple[np.ndarray, float]:
    """The free states that add fewer entries than any free neighbour would, and the most that they add together."""
    size, successors = len(free), np.diff(matrix.indptr)
    fill = successors * np.bincount(matrix.indices, minlength=size).astype(float)
    turn = np.empty(size, np.int64)
    turn[np.lexsort((scrambled(np.arange(size)), fill))] = np.arange(size)
    rows, columns = np.repeat(np.arange(size), successors), matrix.indices
    between = free[rows] & free[columns]
    rows, columns, chosen = rows[between], columns[between], free.copy()
    chosen[np.where(turn[rows] > turn[columns], rows, columns)] = False
    return chosen, float(fill[chosen].sum())
