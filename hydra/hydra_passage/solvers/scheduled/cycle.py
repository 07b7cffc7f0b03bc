"""All the later periods of a long passage, from the Krylov space of one period (block Arnoldi)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import TooLarge
from hydra_passage.core.spelling import option
from hydra_passage.equations.basis import Basis
from hydra_passage.problems.course import Course
from hydra_passage.solvers.scheduled.functionals import Functional
from hydra_passage.solvers.scheduled.legs import Leg, through

_MOST_VECTORS, _WORST_ERROR, _MOST_POWERS = 320, 1e-3, 512


@dataclass(frozen=True, eq=False)
class Cycle:
    """A period takes the coordinates c of a basis to c @ `onward`. legs[k] is of that basis in row k.

    `before[k]` has what each vector adds to the tallies before row k, and its last entry what it adds in the period.
    After so many `periods` nothing is left that matters. `error` is what all this adds to that of the passage.
    """

    legs: list[Leg]
    before: np.ndarray
    onward: np.ndarray
    periods: int
    error: float
    _powers: dict[int, np.ndarray] = field(default_factory=dict)

    def after(self, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """What so many periods make of the basis, and what they add to the tallies."""
        size, tallies = self.before.shape[1:]
        if periods not in self._powers:
            if len(self._powers) >= _MOST_POWERS:
                self._powers.clear()
            whole = np.block([[self.onward, self.before[-1]], [np.zeros((tallies, size)), np.eye(tallies)]])
            self._powers[periods] = np.linalg.matrix_power(whole, periods)[:size]
        return self._powers[periods][:, :size], self._powers[periods][:, size:]

    def expectation(self, functional: Functional) -> np.ndarray:
        """For each vector, the functional of the time from the start of a period until it arrives."""
        starts = np.cumsum([0.0, *(leg.length for leg in self.legs)])
        delays = functional.delayed(starts)
        found = sum(leg.expectation(functional) @ delay.T for leg, delay in zip(self.legs, delays, strict=False))
        assert isinstance(found, np.ndarray)
        for k, row in enumerate(delays[-1]):
            supply = found[:, k] + self.onward @ (found[:, :k] @ row[:k])
            found[:, k] = np.linalg.solve(np.eye(len(found)) - row[k] * self.onward, supply)
        return found


def cycle_of(course: Course, vectors: np.ndarray, weights: np.ndarray, aim: float) -> tuple[Cycle, np.ndarray]:
    """The cycle of some vectors at the start of a period, and their coordinates in its basis.

    A direction is followed through the period unless the mass that ever enters it is negligible, given the `weights`
    of the vectors. That mass is then counted as an error.
    """
    team, norms = course.team, course.stages[0].piece.norms
    basis, most = Basis(team, vectors.shape[1]), course.horizon / sum(course.schedule.lengths) + 2
    coordinates, left_out = basis.extend(vectors)
    onward, errors, known = np.zeros((0, 0)), np.zeros(0), np.zeros(0, bool)
    with progress.step("later periods", "vectors"):
        while True:
            onward, known = np.pad(onward, (0, basis.size - len(onward))), np.pad(known, (0, basis.size - len(known)))
            coordinates = np.pad(coordinates, ((0, 0), (0, basis.size - coordinates.shape[1])))
            errors = np.append(errors, norms(basis.vectors[len(errors) :]))
            visits, periods = team.broadcast(_visits(weights[:, None] * coordinates, onward, most))
            harm = visits * errors
            enough = max(aim, harm[known].sum()) if periods else 0.0
            if known.all() or (periods and harm[~known].sum() <= enough) or basis.size > _MOST_VECTORS:
                break
            chosen = np.flatnonzero(~known & (harm > enough / np.count_nonzero(~known)))
            images, errors[chosen] = _one_period(course, basis.vectors[chosen])
            rows, rounding = basis.extend(images)
            onward = np.pad(onward, (0, basis.size - len(known)))
            onward[chosen], errors[chosen], known[chosen] = rows, errors[chosen] + rounding, True
            progress.report(int(known.sum()))
    error = float(harm.sum() + weights @ left_out)
    if not error <= _WORST_ERROR:
        lasting = f"about {periods / 40:.0e} periods" if periods else "too many periods to count"
        cause = (
            f"the passage lasts {lasting}, and {basis.size} vectors of one period leave an error of {min(error, 1):.1g}"
        )
        way_out = f"over so long a time, use the mean rates with no {option('schedule')}"
        raise team.failing(TooLarge(f"{cause}; {way_out}"))
    legs, now = [], basis.vectors * known[:, None]
    for row, length in enumerate(course.schedule.lengths):
        leg, now = through(course, row, now, length, length)
        legs.append(leg)
    before = np.cumsum([np.zeros_like(legs[0].tallies), *(leg.tallies for leg in legs)], axis=0)
    return Cycle(legs, before, onward, periods, error + 1e-13), coordinates


def _one_period(course: Course, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors = np.zeros(len(vectors))
    for row, length in enumerate(course.schedule.lengths):
        carried = course.stages[row].piece.carry(vectors, length)
        vectors = course.entering((row + 1) % len(course.stages), carried.vectors).vectors
        errors += carried.errors
    return vectors, errors


def _visits(rows: np.ndarray, onward: np.ndarray, most: float) -> tuple[np.ndarray, int]:
    """Estimates the sum of |rows @ onward ** n| over the rows and over n, in steps that grow with n.

    It also gives the n at which nothing is left, or `most` is passed. With none that is 0, and the sum is infinite.
    """
    total, power, step, n = np.zeros(len(onward)), onward, 1, 0
    now = np.abs(rows).sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        while step < 2**52 and now.sum() < 1e8:
            rows, n = rows @ power, n + step
            now, before = np.abs(rows).sum(axis=0), now
            total += step * np.maximum(now, before) if step > 1 else before
            if now.sum() <= 1e-18 or n > most:
                return total, n
            if n >= 8 * step:
                power, step = power @ power, 2 * step
    return np.full(len(onward), math.inf), 0
