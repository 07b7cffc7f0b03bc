"""The lognormal, Weibull and Pareto families. None has a transform in closed form, or a phase-type form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from hydra_passage.core.jit import bare_kernel
from hydra_passage.distributions.distribution import Distribution, Parameter, Phases
from hydra_passage.distributions.rotated import DIGITS, Rotated, Turning, line
from hydra_passage.distributions.streams import exponential, uniform
from hydra_passage.laplace.detail import Transform

_POSITIVE_SCALE = ("scale", "gt", 0, "has the scale {}, which must be above 0")


@dataclass(frozen=True)
class Lognormal(Turning):
    """The time whose logarithm is normal. `average` would be its `mean`, but that name is the method's."""

    average: Parameter
    cv: Parameter
    name, call, idle = "lognormal", ("lognormalLT", "average", "cv"), (1, 1)
    limits = (
        ("average", "gt", 0, "has the mean {}, which must be above 0"),
        ("cv", "gt", 0, "has the coefficient of variation {}, which must be above 0"),
    )

    @classmethod
    def keys(cls) -> tuple[str, ...]:
        return "mean", "cv"

    @property
    def _sigma(self) -> Parameter:
        return np.sqrt(np.log1p(self.cv**2))

    @property
    def _median(self) -> Parameter:
        return self.average / np.hypot(1, self.cv)

    def _angle(self) -> Parameter:
        return np.minimum(math.pi / 4, self._sigma)

    def _nodes(self) -> tuple[Parameter, np.ndarray, np.ndarray]:
        y = line(-9.0, 9 + self._sigma, self._angle() / self._sigma)
        return 0.0, self._median * np.exp(self._sigma * y), np.exp(-(y**2) / 2)

    def _turned(self, angle: Parameter) -> tuple[Parameter, Parameter]:
        return np.exp((angle / self._sigma) ** 2 / 2), np.cos(angle)

    def moment_series(self, order: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            ratios = [self.average * np.power(1.0 + self.cv**2, k) / (k + 1) for k in range(order)]
            return np.cumprod([np.ones_like(self.cv, float), *ratios], axis=0)

    def onset(self) -> np.ndarray:
        return np.zeros((2, *np.shape(self.cv)))

    def durations(self) -> np.ndarray:
        return np.array([0 * self.cv, self.average, 1 / self.cv**2])

    def sf(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr(-np.log(t / self._median) / self._sigma)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._median * np.exp(self._sigma * random.standard_normal(count))

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        variance = math.log1p(parameters[1] ** 2)
        normal = math.sqrt(2 * exponential(random, lane)) * math.cos(2 * math.pi * uniform(random, lane))
        return parameters[0] * math.exp(math.sqrt(variance) * normal - variance / 2)


@dataclass(frozen=True)
class Weibull(Turning):
    """P(T > t) = exp(-(t / scale)^shape)."""

    shape: Parameter
    scale: Parameter
    name, call, idle = "weibull", ("weibullLT", "shape", "scale"), (1, 1)
    limits = (("shape", "ge", 0.05, "has the shape {}, which must be at least 0.05"), _POSITIVE_SCALE)

    def _angle(self) -> Parameter:
        return math.pi / 4 / np.maximum(self.shape, 1)

    def _nodes(self) -> tuple[Parameter, np.ndarray, np.ndarray]:
        y = line(-DIGITS, np.log(1.5 * DIGITS + 6 / self.shape), self._angle() * self.shape)
        return 0.0, self.scale * np.exp(y / self.shape), np.exp(y - np.exp(y))

    def _turned(self, angle: Parameter) -> tuple[Parameter, Parameter]:
        factor = 1 / np.cos(angle * self.shape)
        return factor, np.cos(angle) * factor ** (1 / self.shape)

    def moment_series(self, order: int) -> np.ndarray:
        gamma = scipy.special.gammaln
        logarithms = [gamma(1 + k / self.shape) - gamma(1 + k) + k * np.log(self.scale) for k in range(order + 1)]
        with np.errstate(over="ignore"):
            return np.exp(logarithms)

    def onset(self) -> np.ndarray:
        return np.array([0 * self.shape, np.select([self.shape == 1, self.shape < 1], [1 / self.scale, np.inf], 0.0)])

    def durations(self) -> np.ndarray:
        # The inverse of the squared coefficient of variation is shape^2 at 1, and less above.
        return np.array([0 * self.shape, self.moment_series(1)[1], self.shape**2])

    def sf(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((t / self.scale) ** self.shape))

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.scale * random.standard_exponential(count) ** (1 / self.shape)

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        return parameters[1] * exponential(random, lane) ** (1 / parameters[0])

    def phases(self) -> Phases | None:
        rate = np.array([1 / self.scale])
        return (np.ones(1), -rate[None], rate) if self.shape == 1 else None


@dataclass(frozen=True)
class Pareto(Rotated):
    """P(T > t) = (scale / t)^shape from `scale` on. Only the moments of an order below `shape` are finite."""

    shape: Parameter
    scale: Parameter
    name, call, idle = "pareto", ("paretoLT", "shape", "scale"), (100, 1)
    limits = (("shape", "gt", 1, "has the shape {}, and so no finite mean; the shape must be above 1"), _POSITIVE_SCALE)

    def _angle(self) -> Parameter:
        return math.pi / 4

    def _nodes(self) -> tuple[Parameter, np.ndarray, np.ndarray]:
        y = line(-DIGITS, np.log(self.shape * np.expm1(2 * DIGITS / self.shape)), self._angle())
        excess = np.exp(y) / self.shape
        return self.scale, self.scale * excess, np.exp(y) * np.exp(-(self.shape + 1) * scipy.special.log1p(excess))

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        """On the ray, |f(t) exp(-i w t)| is below 2^(1/2) f(scale) exp(-w (t - scale)), and so below a steeper law."""
        steeper, least = np.minimum(frequency * self.scale - 1, 1e100), math.sqrt(2) * self.shape
        law = Pareto(np.where(steeper > least, steeper, self.shape)[()], self.scale)
        return np.log(least / np.maximum(steeper, least)), law

    def transform(self, s: np.ndarray) -> np.ndarray:
        return self._by_size(s, self._rule.transform, lambda value: value)

    def complement(self, s: np.ndarray) -> np.ndarray:
        return self._by_size(s, self._rule.complement, lambda value: 1 - value)

    def _by_size(self, s: np.ndarray, near: Transform, far: Transform) -> np.ndarray:
        """L is shape E(shape + 1, s scale). Far from 0, that exponential integral's continued fraction is quicker."""
        z, order = s * self.scale + 0j, self.shape + 1
        small = (abs(z) < 4) | (z.real < 0)
        z, fraction = np.where(small, 4, z), 0 * z
        for k in range(int(240 / abs(z).min(initial=240)) + 12, 0, -1):
            fraction = k * (order + k - 1) / (z + (order + 2 * k) - fraction)
        values = far(self.shape * np.exp(-z) / (z + order - fraction))
        if (rows := small.any(axis=tuple(range(1, small.ndim)))).any():
            own = rows if np.ndim(s) == small.ndim else slice(None)
            values[own] = np.where(small[own], near(s[own]), values[own])
        return values

    def moment_series(self, order: int) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            powers = np.cumprod([np.ones_like(self.scale, float), *(self.scale / (k + 1) for k in range(order))], 0)
            terms = [np.where(self.shape > k, x * self.shape / (self.shape - k), np.inf) for k, x in enumerate(powers)]
        return np.array(terms)

    def onset(self) -> np.ndarray:
        return np.zeros((2, *np.shape(self.shape)))

    def durations(self) -> np.ndarray:
        return np.array([self.scale, self.scale / (self.shape - 1), 1 + 0 * self.shape])

    def sf(self, t: np.ndarray) -> np.ndarray:
        return (self.scale / np.maximum(t, self.scale)) ** self.shape

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.scale * np.exp(random.standard_exponential(count) / self.shape)

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        return parameters[1] * math.exp(exponential(random, lane) / parameters[0])
