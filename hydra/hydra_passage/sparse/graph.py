"""Reachability and closed classes of a distributed graph, whose edges run from each row to its columns."""

from __future__ import annotations

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel, kernel
from hydra_passage.sparse.rows import Rows

_MOST_SWEEPS, _LEAST_SWEEPS = 24, 4


@bare_kernel
def _sweep(
    indptr: np.ndarray, columns: np.ndarray, passable: np.ndarray, labels: np.ndarray, passed: np.ndarray
) -> int:
    """Passes on the labels that are above those `passed` on before, up the rows and then down. Returns their number.

    Reading the rows in order is ten times as fast as following edges, and a few sweeps finish most graphs.
    """
    n, work = len(passable), 0
    for turn in range(2 * n):
        row = uint64(turn if turn < n else 2 * n - 1 - turn)
        if labels[row] > passed[row] and passable[row]:
            label = passed[row] = labels[row]
            work += 1
            for k in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                labels[uint32(columns[k])] = max(labels[uint32(columns[k])], label)
    return work


@kernel
def _flood(
    indptr: np.ndarray, columns: np.ndarray, passable: np.ndarray, labels: np.ndarray, seeds: np.ndarray
) -> None:
    """Raises every label that a seed reaches to the seed's. With seeds in falling order, each is raised once."""
    queue = np.empty(len(passable) + 1, np.int32)
    for seed in seeds:
        label, queue[0], head, tail = labels[seed], seed, 0, 1
        while head < tail:
            row = uint32(queue[head])
            head += 1
            if passable[row]:
                for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                    column = uint32(columns[k])
                    if labels[column] < label:
                        labels[column] = label
                        if column < len(passable):
                            queue[tail] = column
                            tail += 1


def greatest_reaching(graph: Rows, labels: np.ndarray, passable: np.ndarray | None = None) -> np.ndarray:
    """For each state, the greatest label among the states that reach it. Paths go on only from `passable` states."""
    n, halo = graph.count, graph.halo
    passable = np.ones(n, bool) if passable is None else passable
    labels = np.concatenate([labels, halo.pull(labels)])
    seeds, sweeps, work = np.flatnonzero(labels[:n]), 0, 0
    # The labels go to neighbours alone. All ranks agree only on whether any has more to do.
    while graph.team.any(len(seeds)):
        if len(seeds) and sweeps < _MOST_SWEEPS and (sweeps < _LEAST_SWEEPS or max(work, len(seeds)) > n // 128):
            passed = labels[:n].copy()
            passed[seeds] = 0
            work, sweeps = _sweep(graph.indptr, graph.columns, passable, labels, passed), sweeps + 2
            seeds = np.flatnonzero((labels[:n] > passed) & passable)
        else:
            falling = seeds[np.argsort(labels[seeds], kind="stable")[::-1]]
            _flood(graph.indptr, graph.columns, passable, labels, falling)
            seeds, work = seeds[:0], 0
        offered = halo.push(labels[n:])
        higher = np.flatnonzero(offered > labels[halo.shared])
        np.maximum.at(labels, raised := halo.shared[higher], offered[higher])
        seeds = np.concatenate([seeds, raised])
    return labels[:n]


def reached(graph: Rows, start: np.ndarray, passable: np.ndarray | None = None) -> np.ndarray:
    """The mask of the states in `start` or reachable from it."""
    return greatest_reaching(graph, start.view(np.uint8), passable).view(bool)


def closed_classes(forward: Rows, backward: Rows) -> tuple[np.ndarray, int]:
    """The bottom strongly connected components: each state's class, or -1 if it is transient, and their number.

    `backward` is the transpose of `forward`. Label each state with the highest state that it reaches. A state that
    labels itself is the highest of a closed class exactly if it can reach no other label.
    """
    team, n = forward.team, forward.count
    anchor = np.zeros(n, bool)
    anchor[:1] = forward.first == 0
    if not team.any(not reached(backward, anchor).all()):
        return reached(forward, anchor).astype(np.int64) - 1, 1
    own = np.arange(forward.first + 1, forward.first + n + 1)
    highest = greatest_reaching(backward, own)
    lowest_label = forward.size + 1 - greatest_reaching(backward, forward.size + 1 - highest)
    roots = np.flatnonzero((highest == own) & (lowest_label == own))
    offsets = team.offsets(len(roots))
    labels = np.zeros(n, np.int64)
    labels[roots] = offsets[team.rank] + 1 + np.arange(len(roots))
    return greatest_reaching(forward, labels) - 1, int(offsets[-1])
