"""The graph or hypergraph of groups of rows. Each rank builds its share, and rank 0 gathers them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hydra_partition.jit import kernel
from hydra_partition.pattern import Halo, Pattern, Ranks, distinct, scrambled

_MOST_EDGES = 128


@dataclass(frozen=True)
class Groups:
    """The global group of each local column, and the non-zeros in every group."""

    of_column: np.ndarray
    weights: np.ndarray


def numbered(group: np.ndarray, pattern: Pattern, team: Ranks) -> Groups:
    """Joins every rank's groups, each numbered from 0, into one numbering."""
    weights = team.allgather(weigh(pattern.indptr, group, int(group.max(initial=-1)) + 1))
    first = sum(map(len, weights[: team.rank]))
    of_column = Halo(team, pattern.offsets, pattern.ghosts).extend(group + np.int32(first))
    return Groups(of_column, np.concatenate(weights))


@kernel
def weigh(indptr: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The non-zeros that this rank has in each group."""
    weights = np.zeros(groups, np.int64)
    for row in range(len(group)):
        weights[group[row]] += indptr[row + 1] - indptr[row] + 1
    return weights


def graph(pattern: Pattern, groups: Groups, team: Ranks) -> sparse.csr_array | None:
    """On rank 0, the symmetric matrix that counts the non-zeros between each two groups."""
    own = groups.of_column[: pattern.rows]
    size = len(groups.weights)
    # Members are visited a stretch of consecutive rows at a time, so runs need no sorting of single rows.
    bounds = np.flatnonzero(np.concatenate([[True], own[1:] != own[:-1], [True]]))[: pattern.rows + 1]
    order = np.argsort(own[bounds[:-1]], kind="stable")
    starts, ends = pattern.indptr[bounds[:-1]][order], pattern.indptr[bounds[1:]][order]
    shares = team.gather(_edges(own[bounds[:-1]][order], starts, ends, pattern.columns, groups.of_column, size))
    if not shares:
        return None
    tails, heads, counts = np.concatenate(shares).T
    directed = sparse.csr_array((counts, (tails, heads)), (size, size))
    return directed + directed.T


@kernel
def _edges(
    tails: np.ndarray, starts: np.ndarray, ends: np.ndarray, columns: np.ndarray, group: np.ndarray, size: int
) -> np.ndarray:
    """Rows of (group, other group, non-zeros), from stretches of `columns` that are sorted by their group `tails`.

    An edge with under 1 / _MOST_EDGES of its group's outside non-zeros is dropped, which bounds the graph's size.
    """
    spread = tails[-1] - tails[0] + 1 if len(tails) else 0
    edges = np.empty((min(len(columns), spread * _MOST_EDGES), 3), np.int64)
    count = np.zeros(size, np.int64)
    heads = np.empty(size, np.int32)
    found, met, total = 0, 0, 0
    for stretch in range(len(tails)):
        tail = tails[stretch]
        for at in range(np.uint64(starts[stretch]), np.uint64(ends[stretch])):
            head = np.uint32(group[np.uint32(columns[at])])
            if count[head] == 0:
                heads[met] = head
                met += 1
            count[head] += 1
        total += ends[stretch] - starts[stretch]
        if stretch + 1 == len(tails) or tails[stretch + 1] != tail:
            outside = total - count[tail]
            for other in heads[:met]:
                if other != tail and count[other] * _MOST_EDGES >= outside:
                    edges[found, 0], edges[found, 1], edges[found, 2] = tail, other, count[other]
                    found += 1
                count[other] = 0
            met, total = 0, 0
    return edges[:found]


def nets(pattern: Pattern, groups: Groups, pins: int, team: Ranks) -> sparse.csr_array | None:
    """On rank 0, the column-net hypergraph: a row for each column of the pattern, marking the groups that use it.

    If there would be more than about `pins` marks, a random sample of the columns stands for them all.
    """
    size = len(groups.weights)
    one_in = -(-int(groups.weights.sum()) // pins)
    ids = np.concatenate([np.arange(*pattern.offsets[team.rank : team.rank + 2]), pattern.ghosts])
    is_sampled = scrambled(ids) % one_in == 0
    listed = np.flatnonzero(is_sampled[pattern.columns])
    diagonal = np.flatnonzero(is_sampled[: pattern.rows])
    rows = np.concatenate([np.searchsorted(pattern.indptr, listed, "right") - 1, diagonal])
    columns = np.concatenate([pattern.columns[listed], diagonal])
    shares = team.gather(distinct(ids[columns] * size + groups.of_column[rows]))
    if not shares:
        return None
    net, member = np.divmod(distinct(np.concatenate(shares)), size)
    indptr = np.flatnonzero(np.diff(net, prepend=-1, append=-2)) if len(net) else np.zeros(1, np.int64)
    return sparse.csr_array((np.ones(len(member), np.int8), member, indptr), (len(indptr) - 1, size))
