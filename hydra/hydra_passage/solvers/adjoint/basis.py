"""A few of the vectors of a hop series, of which all the others are combinations.

One pass takes a short random sketch of each vector, and a pivoted QR of the sketches chooses among them: the
interpolative decomposition of Cheng, Gimbutas, Martinsson and Rokhlin (2005). A second pass collects those.
Once the chosen ones foretell the rest of a long series, the first pass stops.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg
from numba import uint64

from hydra_passage.core import progress
from hydra_passage.core.jit import bare_kernel
from hydra_passage.engines import Stepper
from hydra_passage.engines.threads import Threads
from hydra_passage.solvers.adjoint.posed import Unsuited
from hydra_passage.sparse.rows import Rows

# A state falls in one bucket of each of two rings. Two states that share both lie their product apart.
_RINGS = (509, 521)
_WIDTH = sum(_RINGS)
# What a combination may miss of a vector's length.
_MISSED = 1e-12
# A sketch vouches for no more vectors than this. Where a series is no longer than that, it is kept whole.
_MOST_SKETCHED, _MOST_WHOLE = _WIDTH // 3, 700
_MOST_NUMBERS = 40_000_000
_FIRST_LOOK = 100
# By what share of its length a vector that is foretold may be off. A derivative then errs by some ten times that.
_MOST_DRIFT = 1e-10
# A row of the table is written a cache line at a time.
_COLUMNS_A_LINE = 8


@bare_kernel
def _sketch(x: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(x), len(out)):
        for k in range(uint64(min(len(out), len(x) - first))):
            out[k] += signs[uint64(first) + k] * x[uint64(first) + k]


@dataclass(frozen=True)
class Basis:
    """Vector k of the series is about the sum over j of shares[k, j] times the vector after hops[j] hops.

    `seen` has the rows of `Stepper.advance`, summed over the ranks.
    """

    hops: np.ndarray
    shares: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, stepper: Stepper, rows: Rows, length: int) -> Basis:
        """The basis of the first `length` vectors, which have the rows of that matrix. It is collective."""
        team, is_whole = rows.team, rows.size <= _WIDTH
        if length * min(rows.size, _WIDTH) > _MOST_NUMBERS:
            raise Unsuited(f"it would need {length:,} hops")
        series, sketches, seen = _sketched(stepper, rows), np.zeros((0, min(rows.size, _WIDTH))), []
        with progress.step("derivatives", "hops"):
            for last in [length] if is_whole else _looks(length):
                known, own = len(sketches), []
                for sketch, sums in islice(series, last - known):
                    own.append(sketch)
                    seen.append(sums)
                    progress.report(len(seen), length)
                sketches, watched = np.vstack([sketches, team.sum(np.array(own))]), team.sum(np.concatenate(seen))
                # One rank chooses, since another processor might round otherwise.
                if 0 < known < last < length and (
                    found := team.broadcast(_foreseen(sketches, watched, known, length) if team.rank == 0 else None)
                ):
                    return found
        hops, shares = team.broadcast(_chosen(sketches, is_whole) if team.rank == 0 else (sketches[:0], sketches[:0]))
        if len(hops) > _MOST_SKETCHED and not is_whole:
            if length > _MOST_WHOLE:
                raise Unsuited("its hops have no short basis")
            hops, shares = np.arange(length), np.eye(length)
        return cls(hops, shares, watched)

    def collect(self, stepper: Stepper, table: np.ndarray, threads: Threads) -> None:
        """Takes a new stepper through the series again, and puts the chosen vectors in the table's first columns."""
        strides, block = np.diff(self.hops, prepend=0), np.empty((_COLUMNS_A_LINE, len(table)))
        stretches = threads.stretches(len(table))
        with progress.step("derivatives", "hops"):
            for first in range(0, len(strides), _COLUMNS_A_LINE):
                count = min(_COLUMNS_A_LINE, len(strides) - first)
                for k in range(count):
                    stepper.advance(int(strides[first + k]))
                    block[k] = stepper.vector()
                    progress.report(self.hops[first + k], self.hops[-1])
                parts = [(table[own, first : first + count], block[:count, own].T) for own in stretches]
                threads.map(lambda part: np.copyto(*part), parts)


def _sketched(stepper: Stepper, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """This rank's share of the sketch of each vector, and of what the stepper watches. A short vector is its own."""
    signs = np.random.default_rng(rows.team.rank).integers(2, size=(2, rows.count), dtype=np.int8) * 2 - 1
    while True:
        x, sketch = stepper.vector(), np.zeros(min(rows.size, _WIDTH))
        if rows.size <= _WIDTH:
            rows.own_part(sketch)[:] = x
        else:
            _sketch(x, signs[0], sketch[: _RINGS[0]])
            _sketch(x, signs[1], sketch[_RINGS[0] :])
        yield sketch, stepper.advance(1)


def _looks(length: int) -> Iterator[int]:
    """The numbers of hops after which a series is looked at. The last is its length."""
    hops = _FIRST_LOOK
    while hops < length / 2:
        yield hops
        hops += hops // 3
    yield length


def _foreseen(sketches: np.ndarray, seen: np.ndarray, known: int, length: int) -> Basis | None:
    """The basis of the whole series, if a hop leads nowhere outside that of the first `known` vectors.

    A hop is then a small matrix. It must foretell the vectors that have come since, and each sum that is watched to its
    own digits, so well that the same drift is of no account at the end.
    """
    hops, shares = _chosen(sketches[:known].copy(), False)
    if len(hops) > min(known / 2, _MOST_SKETCHED):
        return None
    sizes = np.linalg.norm(sketches, axis=1)
    if not (sizes.min() > 1e-140 and (seen[known:] > 0).all()):
        return None
    basis, after = sketches[hops] / sizes[hops, None], sketches[hops + 1] / sizes[hops, None]
    hop = scipy.linalg.lstsq(basis.T, after.T, cond=1e-15)[0].T
    later = np.empty((length - known, len(hops)))
    with np.errstate(all="ignore"):
        current = shares[-1] * sizes[hops]
        for k in range(len(later)):
            current = later[k] = current @ hop
        since, watched = len(sketches) - known, later @ (seen[hops] / sizes[hops, None])
        drift = np.append(
            np.linalg.norm(later[:since] @ basis - sketches[known:], axis=1) / sizes[known:],
            abs(watched[:since] / seen[known:] - 1),
        )
        # A mode that is the small matrix's alone may be too faint to show yet, but it leaves a residual as it grows.
        residuals, lengths = (
            np.linalg.norm(later @ np.linalg.qr(part.T).R.T, axis=1) for part in (after - hop @ basis, basis)
        )
        if not (drift.max() * len(later) / since <= _MOST_DRIFT and (residuals <= _MOST_DRIFT * lengths).all()):
            return None
    return Basis(hops, np.vstack([shares, later / sizes[hops]]), np.vstack([seen, watched[since:]]))


def _chosen(sketches: np.ndarray, is_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Every hop counts alike, however little mass it has left. So does every state, where the sketch is the vector."""
    if is_whole:
        sketches /= np.maximum(sketches.max(axis=0), 1e-250)
    lengths = np.maximum(np.abs(sketches).max(axis=1), 1e-250)
    sketches /= lengths[:, None]
    triangle, order = scipy.linalg.qr(sketches.T, overwrite_a=True, mode="r", pivoting=True)
    count = max(int(np.sum(np.abs(triangle.diagonal()) > _MISSED * abs(triangle[0, 0]))), 1)
    shares = np.empty((len(lengths), count))
    shares[order] = scipy.linalg.solve_triangular(triangle[:count, :count], triangle[:count]).T
    shares *= lengths[:, None] / lengths[order[:count]]
    rising = np.argsort(order[:count])
    return order[:count][rising], shares[:, rising]
