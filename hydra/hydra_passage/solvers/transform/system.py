"""A group's own copy of the equations, with each rank's states in the order of their strongly connected components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hydra_passage.core.jit import kernel
from hydra_passage.core.parallel import Team
from hydra_passage.distributions.table import Laws
from hydra_passage.laplace.detail import marks
from hydra_passage.problems.renewal import Jumps, Renewal
from hydra_passage.sparse.halo import Halo
from hydra_passage.sparse.rows import check_local_size


class Lists(NamedTuple):
    """The jumps of state i are those from indptr[i] up to indptr[i + 1], and `origin` says where each comes from."""

    indptr: np.ndarray
    origin: np.ndarray
    chance: np.ndarray
    law: np.ndarray

    def states(self) -> np.ndarray:
        """The state under which each jump is listed."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))


@dataclass(frozen=True, eq=False)
class System:
    """`Renewal`, on the ranks of one group. Origins past this rank's states are the halo's ghosts.

    Component c is the states from bounds[c] up to bounds[c + 1]. None of this rank's later states leads to it.
    `inflow` has the jumps from other states, `loops` those from the state itself, and `leave` the chance of no loop.
    `marks` are the states' weights in the witness of `laplace.detail`.
    """

    group: Team
    halo: Halo
    ghosts: int
    laws: Laws
    bounds: np.ndarray
    inflow: Lists
    loops: Lists
    outlets: Lists
    start: np.ndarray
    escape: np.ndarray
    leave: np.ndarray
    gauges: np.ndarray
    holding: np.ndarray
    marks: np.ndarray
    waiting: bool

    @property
    def count(self) -> int:
        return len(self.start)

    def given_end(self, chances: np.ndarray) -> System:
        """The equations of the passages that end, from each state's chance of arriving, on a group of one.

        This is Doob's transform: a jump from i to j is made chances[j] / chances[i] times as often, and takes as long.
        """
        # A chance that has underflowed is of a state that these passages do not visit.
        hopeless = chances < 1e-300
        inverse = ~hopeless / np.maximum(chances, 1e-300)
        inflow, outlets = self.inflow, self.outlets
        inflow = inflow._replace(chance=inflow.chance * (chances[inflow.states()] * inverse[inflow.origin]))
        outlets = outlets._replace(chance=outlets.chance * (self.gauges[:, 0] * inverse)[outlets.origin])
        escape = np.bincount(outlets.origin, outlets.chance, self.count) + hopeless * self.leave
        leave = escape + np.bincount(inflow.origin, inflow.chance, self.count)
        start, gauges = self.start * chances / (self.start @ chances), np.ones_like(self.gauges)
        return replace(self, inflow=inflow, outlets=outlets, start=start, escape=escape, leave=leave, gauges=gauges)


@kernel
def _group_by(key: np.ndarray, count: int, jumps: tuple) -> tuple:
    origin, chance, law = jumps
    indptr = np.zeros(count + 2, np.int64)
    for k in range(len(key)):
        indptr[uint32(key[k] + 2)] += 1
    indptr = np.cumsum(indptr)
    origins, chances, laws = np.empty(len(key), np.int32), np.empty(len(key)), np.empty(len(key), np.int32)
    for k in range(len(key)):
        at = uint64(indptr[uint32(key[k] + 1)])
        indptr[uint32(key[k] + 1)] += 1
        origins[at], chances[at], laws[at] = origin[k], chance[k], law[k]
    return indptr[:-1], origins, chances, laws


def _lists(jumps: Jumps, count: int) -> Lists:
    to, origin = (ends.astype(np.int32, copy=False) for ends in (jumps.to, jumps.origin))
    return Lists(*_group_by(to, count, (origin, jumps.chance, jumps.law)))


def _components(origin: np.ndarray, to: np.ndarray, chance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the states in which every jump between two components goes forward, and the components' bounds.

    Within a component the states rise or fall, whichever way more of the probability goes.
    """
    graph = csr_array((np.ones(len(to), bool), (to, origin)), shape=(count, count))
    label = connected_components(graph, connection="strong")[1] if count else np.zeros(0, np.int32)
    # scipy numbers a component after all that it reaches, but does not promise to, and the error bound rests on it.
    if (label[origin] > label[to]).any():
        label[:] = 0
    inside = label[origin] == label[to]
    falling = chance.sum(where=inside & (to < origin)) > chance.sum(where=inside & (to > origin))
    order = count - 1 - np.argsort(label[::-1], kind="stable") if falling else np.argsort(label, kind="stable")
    return order, np.concatenate([[0], np.cumsum(np.bincount(label))]).astype(np.int64)


def share(paths: Renewal, group: Team, member: np.ndarray) -> System:
    """Gives every group a copy of the equations. Rank r of the whole team is member r % group.size of its group.

    `member` says which member holds each of this rank's states.
    """
    graph, team, size = paths.graph, paths.graph.team, group.size
    member = np.where(paths.live, member, -1).astype(np.int32)
    counts = np.bincount(member[paths.live], minlength=size)
    offsets, before = np.concatenate([[0], np.cumsum(team.sum(counts))]), team.before(counts)
    # A member holds its group's share of the jumps, at 20 bytes each, and of the states' six vectors.
    share_of_all = (20 * team.sum(len(paths.inner.law)) + 48 * offsets[-1]) / size
    team.require_memory(0.9 * share_of_all, "each group's copy of the equations")
    index = np.full(graph.count, -1, np.int32 if offsets[-1] < 2**31 else np.int64)
    for m in range(size):
        index[member == m] = offsets[m] + before[m] + np.arange(counts[m])
    index, holder = graph.halo.extend(index), graph.halo.extend(member)

    def received(parcels: list[list[np.ndarray]]) -> list[np.ndarray]:
        arrived = team.alltoall([parcels[rank % size] for rank in range(team.size)])
        return [np.concatenate(parts) if team.size > 1 else parts[0] for parts in zip(*arrived, strict=True)]

    def delivered(jumps: Jumps) -> Jumps:
        parts = [jumps] if size == 1 else [jumps.part(holder[jumps.to] == m) for m in range(size)]
        return Jumps(*received([[index[part.origin], index[part.to], part.chance, part.law] for part in parts]))

    inner = paths.inner
    onward = np.where(inner.origin == inner.to, 0.0, inner.chance)
    leave = np.bincount(inner.origin, onward, len(index))
    del onward
    np.add.at(leave, graph.halo.shared, graph.halo.push(leave[graph.count :]))
    vectors = [paths.start, paths.escape, paths.escape + leave[: graph.count], paths.gauges, paths.holding]
    vectors.append(marks(graph.first, graph.count))
    states = received([[vector[member == m] for vector in vectors] for m in range(size)])
    outlets = delivered(paths.outlets._replace(to=paths.outlets.origin))
    return _ordered(paths, group, offsets, delivered(inner), outlets, states)


def _ordered(
    paths: Renewal, group: Team, offsets: np.ndarray, inner: Jumps, outlets: Jumps, vectors: list[np.ndarray]
) -> System:
    first, count = int(offsets[group.rank]), len(vectors[0])
    origin, to = inner.origin - first, inner.to - first
    remote = np.flatnonzero((origin < 0) | (origin >= count))
    ghosts, ghost_of = np.unique(inner.origin[remote], return_inverse=True)
    with paths.graph.team.together():
        check_local_size(count + len(ghosts))
    origin[remote] = count + ghost_of
    local = origin < count if len(remote) else slice(None)
    order, bounds = _components(origin[local], to[local], inner.chance[local], count)
    new = np.arange(count + len(ghosts), dtype=np.int32)
    new[order] = np.arange(count)
    inner = Jumps(new[origin], new[to], inner.chance, inner.law)
    del origin, to
    looping = inner.origin == inner.to
    inflow, loops = _lists(inner.part(~looping) if looping.any() else inner, count), _lists(inner.part(looping), count)
    rows = new[outlets.to - first]
    halo = Halo(group, offsets, ghosts.astype(np.int64))
    halo.shared = new[halo.shared]
    start, escape, leave, gauges, holding, marked = (vector[order] for vector in vectors)
    lists = inflow, loops, _lists(outlets._replace(origin=rows, to=rows), count)
    states = start, escape, leave, gauges, holding, marked
    return System(group, halo, len(ghosts), paths.laws, bounds, *lists, *states, paths.waiting)
