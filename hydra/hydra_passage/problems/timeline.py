"""The distribution of a chain under a schedule, at any moment."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import RunError
from hydra_passage.core.parallel import Team
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshots
from hydra_passage.engines import Engine
from hydra_passage.equations.periodic import periodic_state
from hydra_passage.equations.pieces import Piece
from hydra_passage.languages.schedule import Schedule
from hydra_passage.sparse.rows import from_block

T = TypeVar("T")
# What a change of rows does to vectors, which are the rows of an array.
Change = Callable[[np.ndarray], np.ndarray]

_MOST_NODES, _FIRST_HOPS = 48, 50


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss' nodes and weights on [-1, 1], and the matrix from values there to Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, count - 1))


class Panel(NamedTuple):
    """A stretch of one row, with the distributions at its Gauss nodes, which are the `times`."""

    row: int
    start: float
    end: float
    times: np.ndarray
    vectors: np.ndarray

    def roughness(self, team: Team, values: np.ndarray) -> float:
        """Estimates the 1-norm error of the polynomial through one vector a node, by its last two coefficients."""
        return float(team.sum(np.abs(gauss(len(self.times))[2][-2:] @ values).sum()))


@dataclass(eq=False)
class Timeline:
    """Row k has the rates of pieces[k], and changes[k] maps the states as it begins, unless that is None.

    With a period the chain is in the periodic steady state that it reaches from `initial`, and otherwise it has that
    distribution at time 0. `error` covers the 1-norm of all the distributions so far. Every method is collective.
    """

    schedule: Schedule
    pieces: Sequence[Piece]
    changes: Sequence[Change | None]
    initial: np.ndarray
    snapshots: Snapshots
    error: Bound = field(default_factory=Bound)
    # How many periods a disturbance lasts.
    memory: float = 0.0
    # Gives the mask of the states that the chain leaves for good, where that is known.
    passing: Callable[[], np.ndarray] | None = None

    @classmethod
    def still(cls, schedule: Schedule, team: Team, engine: Engine) -> Timeline:
        """That of a chain with one state, for a start that does not depend on the time."""
        count, rows = int(team.rank == 0), len(schedule.rows)
        piece = Piece(from_block(team, csr_array((count, 1))), np.zeros(count), engine)
        return cls(schedule, [piece] * rows, [None] * rows, np.ones(count), NO_SNAPSHOTS)

    @property
    def team(self) -> Team:
        return self.pieces[0].team

    def entering(self, row: int, x: np.ndarray) -> np.ndarray:
        change = self.changes[row]
        return x if change is None else change(x[None])[0]

    def _through(self, x: np.ndarray, rows: int) -> tuple[list[np.ndarray], float]:
        """The vector as each row begins, from the first until so many have passed, and the error that this adds."""
        found, error = [x], 0.0
        for row in range(rows):
            carried = self.pieces[row].carry(found[-1][None], self.schedule.lengths[row])
            found.append(self.entering((row + 1) % len(self.pieces), carried.vectors[0]))
            error += float(carried.errors[0])
        return found, error

    def _period(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        found, error = self._through(x, len(self.pieces))
        return found[-1], error

    @cached_property
    def beginnings(self) -> list[np.ndarray]:
        """This rank's part of the distribution as each row begins."""
        first = self.initial
        if self.schedule.period:
            first, error, self.memory = periodic_state(self.team, self._period, first, self.snapshots)
            if self.passing and self.team.sum(first @ self.passing()) > max(100 * error, 1e-9):
                cause = "the chain leaves some states for good, but too slowly for that to show within a period"
                raise self.team.failing(RunError(f"the periodic steady state cannot be found: {cause}"))
            self.error += Bound(error, "estimated")
        found, error = self._through(first, len(self.pieces) - 1)
        self.error += Bound(error)
        return found

    def at(self, time: float) -> tuple[np.ndarray, Bound]:
        """The distribution at a time, which lies within the period if there is one, and a bound on its error."""
        row = self.schedule.row_at(time)
        carried = self.pieces[row].carry(self.beginnings[row][None], time - self.schedule.times[row])
        return carried.vectors[0], self.error + Bound(float(carried.errors[0]))

    def totals(self, watched: Sequence[Sequence[np.ndarray]], end: float) -> np.ndarray:
        """The integrals, from time 0 to `end`, of the means of the vectors that `watched` has for each row."""
        schedule, total = self.schedule, np.zeros(len(watched[0]))
        for row, (start, length) in enumerate(zip(schedule.times, schedule.lengths, strict=True)):
            if start < end:
                x = self.beginnings[row][None]
                total += self.pieces[row].carry(x, min(length, end - start), watched[row]).totals[0, 1:]
        return total

    def panels(self, row: int, rate: float, attempt: Callable[[Panel], tuple[T, bool]]) -> Iterator[T]:
        """Covers a row with panels, in order. One is halved until `attempt` says that its nodes are enough.

        `rate` is that of the fastest change in what is interpolated. The panels are short at both ends of the row,
        where such a change could otherwise pass between the nodes.
        """
        piece, x, start = self.pieces[row], self.beginnings[row], self.schedule.times[row]
        whole = self.schedule.lengths[row]
        margins = [_FIRST_HOPS * 3**k / rate for k in range(40) if _FIRST_HOPS * 3**k < 0.4 * rate * whole]
        ends = [start + after for after in (whole, *(whole - margin for margin in margins), *margins[::-1])]
        while ends:
            length = ends[-1] - start
            count = min(math.ceil(9 + 5 * math.sqrt(rate * length)), _MOST_NODES)
            after = (gauss(count)[0] + 1) * length / 2
            vectors = piece.carry(np.tile(x, (count + 1, 1)), np.append(after, length)).vectors
            found, is_enough = attempt(Panel(row, start, ends[-1], start + after, vectors[:-1]))
            if is_enough or rate * length <= 1:
                x, start = vectors[-1], ends.pop()
                yield found
            else:
                ends.append(start + length / 2)
