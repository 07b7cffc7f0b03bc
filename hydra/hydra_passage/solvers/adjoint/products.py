"""The products x dT v of many forward and backward vectors, with the change dT that some rates make to a passage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core.jit import bare_kernel
from hydra_passage.engines.threads import Threads
from hydra_passage.sparse.halo import pieces
from hydra_passage.sparse.rows import Rows

_ROWS_A_BLOCK = 2048
# What stands in the place of a row's number for a state that ends the passage, or that it never comes back from.
ARRIVED, LOST = -1, -2


class Vectors(NamedTuple):
    """The vectors stand side by side, with a row for each live state of this rank.

    `leaving` has that row for each of the chain's states, or LOST. `entering` has it for a move into the state, or
    ARRIVED or LOST. The two differ in a source that is a target.
    """

    forward: np.ndarray
    backward: np.ndarray
    leaving: np.ndarray
    entering: np.ndarray


@bare_kernel
def _gather(matrix: tuple, vectors: Vectors, ghosts: tuple, span: tuple, left: np.ndarray, right: np.ndarray) -> tuple:
    """Fills `left` and `right` from the span's live rows with entries. Returns the next row, and how many it filled."""
    (indptr, columns, codes, values), (ghost_rows, ghost_values), (row, end) = matrix, ghosts, span
    n, width, filled = len(vectors.leaving), vectors.backward.shape[1], 0
    while row < end and filled < len(left):
        own = vectors.leaving[row]
        if own >= 0 and indptr[row + 1] > indptr[row]:
            out, here = right[filled], vectors.backward[own]
            for j in range(width + 1):
                out[j] = 0.0
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                column, rate = uint32(columns[k]), values[codes[k]]
                to = vectors.entering[column] if column < n else ghost_rows[column - n]
                if to >= 0:
                    there = vectors.backward[to] if column < n else ghost_values[column - n]
                    for j in range(width):
                        out[j] += rate * (there[j] - here[j])
                else:
                    out[width] += rate * (to == ARRIVED)
                    for j in range(width):
                        out[j] -= rate * here[j]
            for j in range(left.shape[1]):
                left[filled, j] = vectors.forward[own, j]
            filled += 1
        row += 1
    return row, filled


def products(rates: Rows, vectors: Vectors, threads: Threads) -> np.ndarray:
    """Entry (i, j) is x_i T v_j, where T is the generator that `rates` give the live states. It is collective.

    One more column has x_i a, with a their rates of arrival.
    """
    team, halo, width = rates.team, rates.halo, vectors.backward.shape[1]
    sent = np.zeros((len(halo.shared), width))
    rows = vectors.entering[halo.shared]
    sent[rows >= 0] = vectors.backward[rows[rows >= 0]]
    arrived = team.exchange(pieces(sent, halo.send_bounds), halo.owners)
    ghosts = halo.pull(vectors.entering), np.concatenate([sent[:0], *arrived.values()])
    matrix = rates.indptr, rates.columns, rates.codes, rates.values

    def over(rows: slice) -> np.ndarray:
        left, right = np.empty((_ROWS_A_BLOCK, vectors.forward.shape[1])), np.empty((_ROWS_A_BLOCK, width + 1))
        total, row = np.zeros((left.shape[1], width + 1)), rows.start
        while row < rows.stop:
            row, filled = _gather(matrix, vectors, ghosts, (row, rows.stop), left, right)
            total += left[:filled].T @ right[:filled]
        return total

    return team.sum(np.sum(threads.map(over, threads.stretches(rates.count)), axis=0))
