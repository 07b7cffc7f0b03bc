"""Transforms with no closed form, by the trapezoid rule along a ray that is turned into the complex plane.

On the real axis exp(-s t) f(t) oscillates without limit as Im s grows. Along a ray below the axis it decays for every
s in the upper right quarter plane, and in log t it is analytic in a strip about that ray. So one rule of a few hundred
nodes converges geometrically for all those s, and is right to rounding. The lower quarter follows by symmetry.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hydra_passage.distributions.distribution import Family, LaplaceLaw, Parameter

# The rule's error is about exp(-DIGITS).
DIGITS = 40.0
_BLOCK = 1 << 16
# The angles that an envelope tries, as shares of that of the ray.
_ANGLES = 0.5 ** np.arange(0, 7, 0.5)


@dataclass(frozen=True, eq=False)
class Rule(LaplaceLaw):
    """The law of `delay` plus a time with the transform sum(weights exp(-s times)). The nodes are on the first axis."""

    delay: Parameter
    times: np.ndarray
    weights: np.ndarray

    def _sum(self, s: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The rule's mean of function(-s time). It is NaN in the left half plane, where the rule does not hold."""
        s = np.asarray(s, complex)
        inside = s.real >= -1e-3 * abs(s.imag)
        upper = np.where(inside, s.real + 1j * abs(s.imag), 0)[..., None]
        times, weights = np.moveaxis(self.times, 0, -1), np.moveaxis(self.weights, 0, -1)
        total = np.zeros(np.broadcast_shapes(s.shape, times.shape[:-1]), complex)
        step = max(_BLOCK // max(total.size, 1), 1)
        for first in range(0, len(self.times), step):
            block = slice(first, first + step)
            total += (function(-upper * times[..., block]) * weights[..., block]).sum(axis=-1)
        return np.where(inside, total.real + 1j * np.sign(s.imag) * total.imag, np.nan)

    def transform(self, s: np.ndarray) -> np.ndarray:
        return np.exp(-s * self.delay) * self._sum(s, np.exp)

    def complement(self, s: np.ndarray) -> np.ndarray:
        return -np.exp(-s * self.delay) * self._sum(s, scipy.special.expm1) - scipy.special.expm1(-s * self.delay)

    def moment_series(self, order: int) -> np.ndarray:
        times = self.delay + self.times
        return np.array([(self.weights * times**k).sum(axis=0).real / math.factorial(k) for k in range(order + 1)])


@dataclass(frozen=True)
class Rotated(Family):
    """A family whose density, after a fixed delay, is analytic in a sector about the positive axis."""

    @abstractmethod
    def _angle(self) -> Parameter:
        """That of the ray: at most pi / 4, and at most half of the sector in which the density decays."""

    @abstractmethod
    def _nodes(self) -> tuple[Parameter, np.ndarray, np.ndarray]:
        """The delay, the times along the ray, and weights in proportion to the density of log t there."""

    @cached_property
    def _rule(self) -> Rule:
        delay, times, weights = self._nodes()
        return Rule(delay, times, weights / weights.sum(axis=0))

    def transform(self, s: np.ndarray) -> np.ndarray:
        return self._rule.transform(s)

    def complement(self, s: np.ndarray) -> np.ndarray:
        return self._rule.complement(s)


@dataclass(frozen=True)
class Turning(Rotated):
    """A family in which the size of the density along any ray is that of the same law, stretched."""

    @abstractmethod
    def _turned(self, angle: Parameter) -> tuple[Parameter, Parameter]:
        """A factor and a stretch. On the ray at this angle, |f| over Re t is the factor times the stretched law."""

    def envelope(self, frequency: float) -> tuple[Parameter, LaplaceLaw]:
        """On a ray at the angle a, |exp(-s t)| is exp(-(x + w tan a) Re t). The angle with the least mass is taken."""
        rule = self._rule
        times, weights, mass = rule.times, rule.weights, np.ones(rule.times.shape[1:])
        for share in _ANGLES:
            factor, stretch = self._turned(angle := share * self._angle())
            tilted = factor * rule.weights * np.exp(-frequency * np.tan(angle) * stretch * rule.times)
            better = (total := abs(tilted.sum(axis=0))) < mass
            times, weights = np.where(better, stretch * rule.times, times), np.where(better, tilted, weights)
            mass = np.where(better, total, mass)
        # An atom that outweighs the rounding keeps this a law where nearly all of the mass is gone.
        atom = 1e-15 * abs(weights).sum(axis=0, keepdims=True) + 1e-200
        times, weights = np.concatenate([0 * atom, times]), np.concatenate([atom, weights])
        mass = abs(weights.sum(axis=0))
        return np.log(np.minimum(mass, 1.0)), Rule(rule.delay, times, weights / mass)


def line(low: Parameter, high: Parameter, depth: Parameter) -> np.ndarray:
    """Even nodes from low - i depth to high - i depth, for an integrand that is analytic as far again on each side."""
    count = np.max((high - low) * (DIGITS + 2 * depth**2) / (2 * math.pi * depth))
    steps = np.arange(math.ceil(count) + 1.0)
    # Steps of few bits make each node exact, so that rounding does not make them uneven.
    step = np.ceil((high - low + 0 * depth) / steps[-1] * 2.0**30) / 2.0**30
    return np.floor(low) + np.multiply.outer(np.arange(len(steps) + np.ceil(1 / np.min(step))), step) - 1j * depth
