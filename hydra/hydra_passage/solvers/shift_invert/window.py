"""One window of time: Arnoldi's method on the resolvent, until the curve over the window is within its share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hydra_passage.core import progress
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.shift_invert.projected import Arnoldi, Pieces, pieces_of
from hydra_passage.solvers.shift_invert.resolvent import Resolvent

MOST_SOLVES = 40
# The work of orthogonalising against one vector, in the time of a product with one entry in each row.
_A_PROJECTION = 2.0


class Window(NamedTuple):
    """The basis and its 1-norms, and the first `count` of the `pieces`, which are those within the share."""

    basis: np.ndarray
    norms: np.ndarray
    pieces: Pieces
    count: int


def window_from(
    system: System, resolvent: Resolvent, x: np.ndarray, lengths: np.ndarray, share: float, noise: float
) -> Window:
    """The curve from x. Later solves count for less and less in it, so they are made less and less exactly.

    The error of x itself, at most `noise`, may lie in modes too fast for any piece. That part is charged once more.
    """
    team, basis = system.team, np.empty((MOST_SOLVES + 1, len(x)))
    hessenberg, norms = np.zeros((MOST_SOLVES + 1, MOST_SOLVES)), np.zeros(MOST_SOLVES + 1)
    missed, hidden = np.zeros((2, MOST_SOLVES))
    a_projection = _A_PROJECTION * 4e-10 * system.inflow.size / team.size / system.seconds_a_product

    def enter(j: int, vector: np.ndarray) -> float:
        squares, norm = team.sum(np.array([vector @ vector, np.abs(vector).sum()]))
        length = float(np.sqrt(squares))
        np.divide(vector, length or 1.0, out=basis[j])
        # What is left where the square underflows is in the basis as it is.
        norms[j] = norm / (length or 1.0) * (1 + 1e-9)
        return length or 1.0

    start = enter(0, x)
    needs, best, at_first = start * lengths.sum(), None, [np.inf] * 3
    for j in range(MOST_SOLVES):
        goal = min(share / (MOST_SOLVES * max(needs, 1e-300)), 1e-3 * norms[j])
        w, missed[j], hidden[j] = resolvent.solve(basis[j], basis[j] * (j == 0), goal)
        for _ in range(2):
            along = team.sum(basis[: j + 1] @ w)
            w -= along @ basis[: j + 1]
            hessenberg[: j + 1, j] += along
        hessenberg[j + 1, j] = enter(j + 1, w)
        resolvent.products += a_projection * (j + 1)
        progress.report(resolvent.solves)
        arnoldi = Arnoldi(hessenberg[: j + 2, : j + 1], norms[: j + 2], missed[: j + 1], hidden[: j + 1], start)
        # The ranks must agree to the last bit, whatever their processors.
        pieces = team.broadcast(pieces_of(arnoldi, lengths) if team.rank == 0 else None)
        assert pieces is not None
        # Rounding that comes from cancellation, or from a solve that went astray, excuses nothing.
        excused = np.minimum(pieces.rounding, 4 * start * (hidden[0] + 1e-13 * norms[0]) * (np.cumsum(lengths) + 10))
        at_first.append(pieces.errors[0])
        allowed = share + 1.1 * excused + 2 * at_first[-1] * (at_first[-4] / 2 < at_first[-1] <= noise)
        count = int(np.argmin(np.append(pieces.errors + pieces.rounding <= allowed, False)))
        if best is None or count > best.count:
            best = Window(basis[: j + 2], norms[: j + 2], pieces, count)
        if count == len(lengths) or j + 1 >= system.inflow.size or norms[j + 1] == 0:
            break
        needs = np.fmin(np.fmax(pieces.needs, pieces.errors[-1] / norms[j + 1]), start * lengths.sum())
    assert best is not None
    return best
