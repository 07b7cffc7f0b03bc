"""`Course`: a passage under a schedule, reduced to what its method needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.engines import Engine
from hydra_passage.equations.pieces import Piece
from hydra_passage.languages.schedule import Schedule
from hydra_passage.problems.timeline import Timeline
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed

# The tallies of every passage. One is stranded in a state from which it can never end.
ARRIVED, EXCLUDED, STRANDED = range(3)


class Flow(NamedTuple):
    """Vectors on the states of a stage, one a row, and what each has added to each tally on its way there."""

    vectors: np.ndarray
    tallies: np.ndarray


@dataclass(frozen=True, eq=False)
class Stage:
    """A passage while one row holds. `piece` moves it among the states in the mask `kept` of the chain `rates`.

    A passage is counted in tallies. The first three are ARRIVED, EXCLUDED and STRANDED, and any others are the
    caller's. `tallies` has the rate at which each grows in each state of the piece.
    """

    piece: Piece
    tallies: Sequence[np.ndarray]
    rates: Rows
    targets: np.ndarray
    excluded: np.ndarray
    kept: np.ndarray
    live: np.ndarray

    @classmethod
    def of(
        cls,
        engine: Engine,
        rates: Rows,
        ends: tuple[np.ndarray, np.ndarray],
        live: np.ndarray,
        prune: bool,
        more: Sequence[np.ndarray] = (),
    ) -> Stage:
        """`ends` masks the targets and the excluded states, and `live` those that the passage follows.

        A live target is a source, so it can be left and not entered. `more` has the rates of further tallies.
        """
        (targets, excluded), kept = ends, live if prune else np.ones(rates.count, bool)
        inflow = transposed(rates, kept, leave=live, enter=live & ~targets)
        ending = map(rates.times, (targets, excluded, ~(live | targets | excluded)))
        tallies = [(rate * live)[kept] for rate in (*ending, *more)]
        return cls(Piece(inflow, (rates.sums() * live)[kept], engine), tallies, rates, targets, excluded, kept, live)

    def taken(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors on the chain's states, as vectors on those of the piece."""
        return (vectors * self.live)[..., self.kept]

    def placed(self, vectors: np.ndarray) -> np.ndarray:
        """The other way round."""
        whole = np.zeros((*vectors.shape[:-1], len(self.kept)))
        whole[..., self.kept] = vectors
        return whole


@dataclass(frozen=True, eq=False)
class Weighing:
    """When passages start: in row k, at the rate weights[k] in each state of the `timeline`.

    `refusal` is raised where that leaves no passage. Every method is collective.
    """

    timeline: Timeline
    weights: Sequence[np.ndarray]
    refusal: InputError

    def at_the_start(self, at: float) -> tuple[np.ndarray, Bound]:
        """The distribution at a moment, scaled to start one passage, and the error of the start that it gives."""
        x, error = self.timeline.at(at)
        own = self.weights[self.timeline.schedule.row_at(at)]
        total = float(self.timeline.team.sum(x @ own))
        error = self._relative(error, total, [own])
        return x / total, error

    def over_a_period(self) -> tuple[float, Bound]:
        """The weight of all the starts in a period, and the error of their distribution."""
        period = self.timeline.schedule.period
        assert period is not None
        total = float(self.timeline.totals([[own] for own in self.weights], period)[0])
        return total, self._relative(self.timeline.error, total / period, self.weights)

    def gain(self, at: float | None) -> float:
        """By how much an error of the timeline's distributions may move that of the start."""
        team, period = self.timeline.team, self.timeline.schedule.period or 1.0
        if at is None:
            return float(team.max(max(own.max(initial=0) for own in self.weights))) * period / self.over_a_period()[0]
        own = self.weights[self.timeline.schedule.row_at(at)]
        return float(team.max(own.max(initial=0)) * team.sum(self.at_the_start(at)[0].sum()))

    def _relative(self, error: Bound, total: float, weights: Sequence[np.ndarray]) -> Bound:
        team = self.timeline.team
        size = error.size * float(team.max(max(own.max(initial=0) for own in weights)))
        if not total > max(size, 1e-280):
            raise team.failing(self.refusal)
        return Bound(min(2 * size / total, 1.0), error.kind)


@dataclass(frozen=True, eq=False)
class Course:
    """Row k has the stage stages[k], into which changes[k] takes the passages of the row before, unless it is None.

    `begin(k, x)` has the passages that start in row k from the distributions x of the `weighing`. It is linear.
    Every passage ends after the time `horizon`.
    """

    schedule: Schedule
    stages: Sequence[Stage]
    changes: Sequence[Callable[[np.ndarray], Flow] | None]
    weighing: Weighing
    begin: Callable[[int, np.ndarray], Flow]
    horizon: float = math.inf

    @property
    def team(self) -> Team:
        return self.stages[0].piece.team

    @property
    def traced(self) -> int:
        """How many of the tallies are needed at all times, and not just in the end."""
        return len(self.stages[0].tallies) if self.horizon < math.inf else 1

    def entering(self, row: int, vectors: np.ndarray) -> Flow:
        change = self.changes[row]
        if change is None or not len(vectors):
            shaped = vectors.reshape(len(vectors), self.stages[row].piece.inflow.count)
            return Flow(shaped, np.zeros((len(vectors), len(self.stages[row].tallies))))
        return change(vectors)
