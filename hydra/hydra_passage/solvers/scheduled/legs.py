"""What becomes of some vectors while one row holds, as polynomials in time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydra_passage.equations.pieces import Carried
from hydra_passage.problems.course import ARRIVED, Course, Flow
from hydra_passage.solvers.scheduled.functionals import Functional
from hydra_passage.solvers.uniformization.poisson import poisson_mix

# The figures of a curve: the mass that is still on its way, the density, and from CDF on some of the tallies.
MASS, DENSITY, CDF = range(3)

TERMS = 32
_FIRST_HOPS, _SMOOTH = 24.0, 1e-14


def chebyshev(x: np.ndarray, terms: int) -> np.ndarray:
    """The first Chebyshev polynomials at points of [-1, 1], along a new last axis."""
    return np.cos(np.arccos(np.clip(x, -1, 1))[..., None] * np.arange(terms))


_POINTS = -np.cos(np.linspace(0, np.pi, TERMS))
_FIT = np.linalg.inv(chebyshev(_POINTS, TERMS))


@dataclass(frozen=True, eq=False)
class Curve:
    """Between edges k and k + 1, terms[k][n, j] has the coefficients of T_n in the figures of vector j."""

    edges: np.ndarray
    terms: list[np.ndarray]

    @classmethod
    def of(cls, carried: Carried, rate: float, length: float, tallies: int) -> Curve:
        """Interpolates the Poisson sums over the hops, on stretches that are halved until that adds no error."""
        series, beyond, rate = carried.series, carried.beyond, rate or 1 / length
        steady, width = beyond[:, 1 : 1 + tallies], CDF + tallies
        flux = series[..., 1 : 1 + tallies] - steady
        before = np.cumsum(np.concatenate([np.zeros((1, *flux.shape[1:])), flux]), axis=0) / rate
        table = np.concatenate([series[..., :2], before[:-1]], axis=-1).reshape(len(series), width * len(beyond))
        last = np.concatenate([beyond[:, :2], before[-1]], axis=-1)
        scales = np.abs(np.vstack([table.reshape(-1, width), last])).max(axis=0, initial=0)
        scales[CDF:] += length * np.abs(steady).max(axis=0, initial=0)
        doublings = math.ceil(math.log2(max(rate * length / _FIRST_HOPS, 1)))
        edges, ends, terms = [0.0], [length / 2**k for k in range(doublings + 1)], []
        while ends:
            times = edges[-1] + (ends[-1] - edges[-1]) * (_POINTS + 1) / 2
            values = poisson_mix(table, last.ravel(), rate * times).reshape(TERMS, -1, width)
            values[..., CDF:] += times[:, None, None] * steady
            found = np.tensordot(_FIT, values, 1)
            if np.all(np.abs(found[-3:]) <= _SMOOTH * scales) or rate * (ends[-1] - edges[-1]) <= 4:
                edges.append(ends.pop())
                terms.append(found)
            else:
                ends.append((edges[-1] + ends[-1]) / 2)
        return cls(np.array(edges), terms)

    def stretches(self) -> Iterator[tuple[float, float, np.ndarray]]:
        return ((low, high, terms) for (low, high), terms in zip(pairwise(self.edges), self.terms, strict=True))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The figures of each vector at each time."""
        found = np.empty((len(times), *self.terms[0].shape[1:]))
        which = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.terms) - 1)
        for k in np.unique(which).tolist():
            (low, high), own = self.edges[k : k + 2], which == k
            found[own] = np.tensordot(chebyshev(2 * (times[own] - low) / (high - low) - 1, TERMS), self.terms[k], 1)
        return found


@dataclass(frozen=True, eq=False)
class Leg:
    """Some vectors over the `length` of a row, and the change that ends it.

    `tallies` has all that each vector adds to them, and `jump` the arrivals at the change itself. `errors` bounds the
    1-norm of what the leg adds to the error of each.
    """

    length: float
    curve: Curve
    jump: np.ndarray
    tallies: np.ndarray
    errors: np.ndarray

    def expectation(self, functional: Functional) -> np.ndarray:
        """For each vector, the functional of the time at which it arrives, over the arrivals within this leg."""
        times, weights = functional.quadrature(self.curve.edges, TERMS)
        inside = (self.curve(times)[..., DENSITY].T * weights) @ functional.values(times)
        return inside + np.outer(self.jump, functional.values(np.array([self.length])))


def through(
    course: Course, row: int, vectors: np.ndarray, lengths: float | np.ndarray, longest: float
) -> tuple[Leg, np.ndarray]:
    """The leg of some vectors to the end of a row, and what they are as the next row begins.

    Each may have its own length. The curve goes on to the `longest`, as if the row did.
    """
    stage, following = course.stages[row], (row + 1) % len(course.stages)
    carried = stage.piece.carry(vectors, lengths, stage.tallies, longest)
    changed = Flow(carried.vectors, np.zeros_like(carried.totals[:, 1:]))
    if following or course.schedule.period:
        changed = course.entering(following, carried.vectors)
    errors = carried.errors + 3 * _SMOOTH * stage.piece.norms(vectors)
    curve = Curve.of(carried, stage.piece.rate, longest, course.traced)
    tallies = carried.totals[:, 1:] + changed.tallies
    return Leg(longest, curve, changed.tallies[:, ARRIVED], tallies, errors), changed.vectors
