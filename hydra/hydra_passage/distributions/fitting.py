"""Coxian laws that stand for other distributions.

Every acyclic phase-type law is a Coxian one whose rates fall from phase to phase. For given rates, P(T > t) and the
moments are linear in the chances of ending after each phase, so non-negative least squares finds the best chances.
Levenberg and Marquardt's method then moves the rates alone, which is variable projection.

An error in P(T > t) is divided by a power of P(T > t), so that the tail counts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.families import Gamma, PhaseType, short_exponential
from hydra_passage.distributions.tabulated import Empirical, Pieces

MOST_FITTED_PHASES = 64
# The times of the grid in each octave, and the chance beyond which the tail's errors no longer weigh more.
_DENSITY, _FAINT = 16, 1e-6
# The weights of the total chance, of the mean and of the second moment, beside 1 for the whole of the curve.
_MOMENT_WEIGHTS = np.array([300.0, 300.0, 10.0])
# The squared error is multiplied by this power of the sum of the rates, so that a fast phase has to earn its place.
_THRIFT = 0.25
# An error is divided by this power of P(T > t). For measured times it is 1 / 2, as their own noise is.
_TAIL_POWER = 0.62


@dataclass(frozen=True)
class Coxian:
    """It starts in phase 0. Phase i has the rate rates[i], and then the time ends with the probability ends[i].

    `distance` is the Kolmogorov distance from the law that it stands for, and 0 if that is a fixed delay.
    """

    rates: np.ndarray
    ends: np.ndarray
    distance: float

    def law(self) -> PhaseType:
        generator = np.diag(-self.rates) + np.diag((self.rates * (1 - self.ends))[:-1], 1)
        return PhaseType((1.0,) + (0.0,) * (len(self.rates) - 1), tuple(map(tuple, generator.tolist())))


def approximation(law: Distribution, level: int) -> Coxian:
    """A Coxian law with the same mean, which comes closer with each `level` from 0 on.

    A fixed delay gets 4^(level + 1) stages, and any other law at most 2^(level + 1) phases, up to 64.
    """
    if is_fixed(law):
        stages = 4 ** (level + 1)
        return Coxian(np.full(stages, stages / law.mean()), np.append(np.zeros(stages - 1), 1.0), 0.0)
    return fitted(law, min(2 ** (level + 1), MOST_FITTED_PHASES))


def is_fixed(law: Distribution) -> bool:
    delays = np.hstack(law.fixed_delays())
    return bool(not np.isnan(delays).any() and 2 * law.moment_series(2)[2] <= law.mean() ** 2 * (1 + 1e-14))


@lru_cache(maxsize=256)
def fitted(law: Distribution, phases: int) -> Coxian:
    """The closest Coxian law that is found with at most this many phases. `law` has a finite mean above 0."""
    target = _Target(law, phases)
    best = target.trial(np.zeros(1))
    if phases > 1:
        smaller = fitted(law, phases // 2).rates * law.mean()
        trials = sorted(map(target.trial, target.starts(np.log(smaller))), key=lambda trial: trial.cost)
        tried, steps = (6, 60) if phases <= 16 else (2, 40)
        trials = sorted((target.improved(trial, 6) for trial in trials[:tried]), key=lambda trial: trial.cost)
        best = min((target.improved(trial, steps) for trial in trials[: tried // 2]), key=lambda trial: trial.cost)
    used = np.flatnonzero(best.chances)[-1] + 1
    rates, chances = np.exp(best.logarithms[:used]), best.chances[:used]
    reached = np.cumsum(chances[::-1])[::-1]
    rates *= (reached / rates).sum() / reached[0] / law.mean()
    ends = chances / reached
    rates.flags.writeable = ends.flags.writeable = False
    return Coxian(rates, ends, _distance(law, Coxian(rates, ends, 0.0), target))


@dataclass(frozen=True)
class _Trial:
    """Rates, by their logarithms, with the best chances for them. `basis` has a column for each chance."""

    logarithms: np.ndarray
    chances: np.ndarray
    basis: np.ndarray
    residual: np.ndarray
    cost: float


class _Target:
    """A law on a grid of times, in units of its mean."""

    def __init__(self, law: Distribution, phases: int) -> None:
        self._phases, mean = phases, law.mean()
        faint = max(_FAINT, 3 / len(law.values)) if isinstance(law, Empirical) else _FAINT
        shares = np.array([1 - 1 / max(phases, 2), 0.5, 1e-2, 1e-4, _FAINT / 10]) * law.sf(np.zeros(1))
        early, self._median, *self._late = law.isf(shares) / mean
        self._fastest = math.log(max(2 * phases, min(2 * phases / early, 4 * phases**2 / self._median)))
        self._slowest = -math.log(100 * max(self._late[-1], 1))
        self.first = math.exp(-self._fastest) / 2
        self.octaves = math.ceil(math.log2(max(2 * self._late[-1], 16) / self.first))
        survival = law.sf(mean * _grid(self.first, self.octaves, _DENSITY))
        second = law.moment_series(2)[2] / mean**2
        # Phases cannot follow a tail that is much lighter than a gamma law's, and to insist would spoil the rest.
        stages = 1 / max(2 * second - 1, 1 / phases)
        lightest = Gamma(stages, stages).sf(_grid(self.first, self.octaves, _DENSITY))
        power = 0.5 if isinstance(law, Empirical) else _TAIL_POWER
        self._weights = (np.maximum(survival, lightest) + faint) ** -power / math.sqrt(8 * _DENSITY)
        # A second moment that is out of reach, or is due to times that hardly ever occur, must not spoil the rest.
        within = (1 + 1 / phases) / 2 <= second < self._late[-1] / 10 + 1
        self._scales = _MOMENT_WEIGHTS * [1, 1, (1 if within else 0.03) / second]
        self._wanted = np.append(self._weights * survival, self._scales * [1, 1, min(second, 1e300)])

    def starts(self, smaller: np.ndarray) -> list[np.ndarray]:
        """Runs of equal rates that then fall geometrically, and the rates of a `smaller` fit with more in between."""
        count, place = self._phases, np.linspace(0, 1, self._phases)
        spread = np.interp(place, np.linspace(0, 1, len(smaller)), smaller)
        starts = [spread + math.log(count / len(smaller)) * lift for lift in (1, 1 - place, 0.5 - place)]
        starts += [np.append(smaller, np.full(count - len(smaller), self._fastest)), np.full(count, math.log(count))]
        for equal in {1, max(count // 2, 1), 3 * count // 4, 7 * count // 8}:
            fall = np.maximum(np.arange(count) + 1 - equal, 0) / (count - equal)
            for fast in (math.log(1.5 * equal / self._median), self._fastest - 1):
                starts += [fast + fall * (math.log(3 / late) - fast) for late in self._late[:2]]
        return starts

    def trial(self, logarithms: np.ndarray) -> _Trial:
        logarithms = np.sort(logarithms.clip(self._slowest, self._fastest))[::-1]
        rates = np.exp(logarithms)
        curves = _occupancy(np.diag(-rates) + np.diag(rates[:-1], 1), self.first, self.octaves, _DENSITY).cumsum(axis=1)
        means = np.cumsum(1 / rates)
        moments = np.array([np.ones(len(rates)), means, np.cumsum(means / rates)])
        basis = np.vstack([self._weights[:, None] * curves, self._scales[:, None] * moments])
        sizes = np.linalg.norm(basis, axis=0)
        chances = scipy.optimize.nnls(basis / sizes, self._wanted, maxiter=100 * len(rates))[0] / sizes
        residual = basis @ chances - self._wanted
        return _Trial(logarithms, chances, basis, residual, (residual @ residual) * rates.sum() ** _THRIFT)

    def _jacobian(self, trial: _Trial) -> np.ndarray:
        """The derivatives of the residual by the logarithms, less what a change of the chances can make up for.

        That of P(T > t) is minus the chance of being, at t, in a copy of the phase that is put after all the others.
        """
        rates, chances, count = np.exp(trial.logarithms), trial.chances, self._phases
        generator = np.diag(-np.tile(rates, 2))
        generator[:count] += np.hstack([np.diag(rates[:-1], 1), np.tri(count) * (chances * rates)[:, None]])
        curves = _occupancy(generator, self.first, self.octaves, _DENSITY)[:, count:]
        reached, spent = (np.cumsum(x[::-1])[::-1] / rates for x in (chances, chances * np.cumsum(1 / rates)))
        moments = np.array([0 * rates, reached, spent + reached / rates])
        jacobian = -np.vstack([self._weights[:, None] * curves, self._scales[:, None] * moments])
        span = np.linalg.qr(trial.basis[:, chances > 0])[0]
        return jacobian - span @ (span.T @ jacobian)

    def improved(self, trial: _Trial, steps: int) -> _Trial:
        damping, slow = 1.0, 0
        for _ in range(steps):
            jacobian, square, rates = self._jacobian(trial), trial.residual @ trial.residual, np.exp(trial.logarithms)
            gradient = jacobian.T @ trial.residual + _THRIFT / 2 * square * rates / rates.sum()
            free = (trial.logarithms < self._fastest) | (gradient > 0)
            curvatures, axes = np.linalg.eigh((jacobian * free).T @ (jacobian * free))
            for _ in range(8):
                step = axes @ (axes.T @ (gradient * free) / (abs(curvatures) + damping * square + 1e-300))
                if (better := self.trial(trial.logarithms - step.clip(-1, 1))).cost < trial.cost:
                    break
                damping *= 5
            else:
                break
            slow = slow + 1 if better.cost > 0.997 * trial.cost else 0
            trial, damping = better, damping / 4
            if slow == 3 or square < 1e-18:
                break
        return trial


def _grid(first: float, octaves: int, density: int) -> np.ndarray:
    """Times from `first` on, evenly spaced within each octave."""
    return first * np.outer(2.0 ** np.arange(octaves), 1 + np.arange(density) / density).ravel()


def _occupancy(generator: np.ndarray, first: float, octaves: int, density: int) -> np.ndarray:
    """The first row of exp(generator t) at the times of the grid, by squaring, which never subtracts.

    The generator is triangular, no rate is above 1 / `first`, and `density` is a power of 2.
    """
    power, rows, found = short_exponential(generator * (first / density), 10), np.eye(1, len(generator)), []
    while len(rows) < density:
        rows, power = np.vstack([rows, rows @ power]), power @ power
    # The diagonal is known, and setting it keeps the rounding from doubling with each square.
    for diagonal in np.exp(np.outer(first * 2.0 ** np.arange(octaves), generator.diagonal())):
        power.flat[:: len(power) + 1] = diagonal
        power[power < 1e-100] = 0.0
        found.append(rows @ power)
        rows, power = np.concatenate([rows[::2], found[-1][::2]]), power @ power
    return np.concatenate(found)


def _distance(law: Distribution, coxian: Coxian, target: _Target) -> float:
    """The greatest difference of the CDFs: on a fine grid, and on both sides of each of the law's jumps and corners."""
    grid = target.first * law.mean() / 2**16, target.octaves + 16, 512
    times, own = _grid(*grid), _occupancy(coxian.law().phases()[1], *grid).sum(axis=1)
    edges = np.hstack(
        [part.high if isinstance(part, Pieces) else part.durations()[0] for part in _leaves(law)] + [0.0],
    )
    edges = np.append(edges, np.nextafter(edges, 0))
    between = np.interp(edges, np.append(0.0, times), np.append(1.0, own))
    return float(max(abs(law.sf(times) - own).max(), abs(law.sf(edges) - between).max()))


def _leaves(law: Distribution) -> list[Distribution]:
    return [law] if isinstance(law, Pieces) else [part for _, part in law.components()]
