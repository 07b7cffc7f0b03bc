"""The families of distributions. A new one is a subclass of `Family` with an entry in FAMILIES."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from hydra_passage.core.jit import bare_kernel, kernel
from hydra_passage.distributions.combinations import Mixture
from hydra_passage.distributions.distribution import MOST_PHASES, Distribution, Family, Parameter, Phases
from hydra_passage.distributions.lifetimes import Lognormal, Pareto, Weibull
from hydra_passage.distributions.streams import exponential, uniform


@dataclass(frozen=True)
class Gamma(Family):
    """Exponential for a shape of 1, and Erlang for any whole shape."""

    shape: Parameter
    rate: Parameter
    name, call, idle = "gamma", ("gammaLT", "rate", "shape"), (1, 1)
    limits = (
        ("rate", "gt", 0, "has the rate {}, which must be above 0"),
        ("shape", "ge", 0, "has the shape {}, which must not be negative"),
    )

    def transform(self, s: np.ndarray) -> np.ndarray:
        return np.exp(-self.shape * scipy.special.log1p(s / self.rate))

    def complement(self, s: np.ndarray) -> np.ndarray:
        return -scipy.special.expm1(-self.shape * scipy.special.log1p(s / self.rate))

    def moment_series(self, order: int) -> np.ndarray:
        ratios = [(self.shape + k) / ((k + 1) * self.rate) for k in range(order)]
        return np.cumprod([np.ones_like(self.rate), *ratios], axis=0)

    def onset(self) -> np.ndarray:
        shape = self.shape
        return np.array([shape == 0, np.select([shape == 1, (shape > 0) & (shape < 1)], [self.rate, np.inf], 0.0)])

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        square = np.minimum(frequency / self.rate, 1e100) ** 2
        return -self.shape / 2 * np.log1p(square), Gamma(self.shape, self.rate * (1 + square))

    def durations(self) -> np.ndarray:
        return np.array([0 * self.shape, self.shape / self.rate, self.shape])

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.gamma(self.shape, 1 / self.rate, count)

    def sf(self, t: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincc(self.shape, self.rate * t) if self.shape else 0.0 * t

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        """A product of uniforms for a few whole stages, and otherwise by Marsaglia and Tsang's method (2000)."""
        shape, rate, product = parameters[0], parameters[1], 1.0
        if shape <= 8 and shape == int(shape):
            for _ in range(int(shape)):
                product *= uniform(random, lane)
            return -math.log(product) / rate
        d = shape - 1 / 3 + (shape < 1)
        factor = d * (uniform(random, lane) ** (1 / shape) if shape < 1 else 1.0)
        while True:
            normal = math.sqrt(2 * exponential(random, lane)) * math.cos(2 * math.pi * uniform(random, lane))
            v = (1 + normal / math.sqrt(9 * d)) ** 3
            if v > 0 and -exponential(random, lane) < normal**2 / 2 + d * (1 - v + math.log(v)):
                return factor * v / rate

    def phases(self) -> Phases | None:
        if not 0 < self.shape == (size := int(self.shape)) <= MOST_PHASES:
            return None
        return np.eye(size)[0], self.rate * (np.eye(size, k=1) - np.eye(size)), self.rate * np.eye(size)[-1]

    def fixed_delays(self) -> list[Parameter]:
        return [np.where(self.shape == 0, 0.0, np.nan)]

    def smooth(self) -> bool:
        return not np.any(self.shape % 1)


@dataclass(frozen=True)
class Uniform(Family):
    low: Parameter
    high: Parameter
    name, call, idle = "uniform", ("uniformLT", "low", "high"), (0, 0)
    limits = (
        ("low", "ge", 0, "has a uniform part that starts at {}, which must not be negative"),
        ("high", "ge", "low", "has a uniform part that ends at {}, before it starts"),
    )

    def transform(self, s: np.ndarray) -> np.ndarray:
        return np.exp(-s * self.low) * _mean_decay(s * (self.high - self.low))

    def complement(self, s: np.ndarray) -> np.ndarray:
        x = s * (self.high - self.low)
        small = np.abs(x) < 0.5
        near = x * np.polyval([1 / math.factorial(k) for k in range(17, 1, -1)], -np.where(small, x, 0))
        return np.exp(-s * self.low) * np.where(small, near, 1 - _mean_decay(x)) - scipy.special.expm1(-s * self.low)

    def moment_series(self, order: int) -> np.ndarray:
        terms = Deterministic(self.low).moment_series(order)
        for k in range(1, order + 1):
            terms[k] = (terms[k] + self.high * terms[k - 1]) / (k + 1)
        return terms

    def onset(self) -> np.ndarray:
        return np.array([self.high == 0, 1 / np.where((self.low == 0) & (self.high > 0), self.high, np.inf)])

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        x = frequency * (self.high - self.low) / 2
        middle = np.clip(x, 1e-3, math.pi / 2)
        logarithm = np.where(x < 1e-3, -(np.minimum(x, 1) ** 2) / 6, np.log(np.sin(middle) / np.maximum(x, middle)))
        return logarithm, Mixture((0.5, 0.5), (Deterministic(self.low), Deterministic(self.high)))

    def durations(self) -> np.ndarray:
        return Deterministic(self.high).durations()

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.uniform(self.low, self.high, count)

    def sf(self, t: np.ndarray) -> np.ndarray:
        return np.clip((self.high - t) / (self.high - self.low), 0, 1) if self.low < self.high else 1.0 * (t < self.low)

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        return parameters[0] + uniform(random, lane) * (parameters[1] - parameters[0])

    def fixed_delays(self) -> list[Parameter]:
        return [np.where(self.low == self.high, self.low, np.nan)]


@dataclass(frozen=True)
class Deterministic(Family):
    value: Parameter
    name, call, idle = "deterministic", ("detLT", "value"), (0,)
    limits = (("value", "ge", 0, "has the delay {}, which must not be negative"),)

    def transform(self, s: np.ndarray) -> np.ndarray:
        return np.exp(-s * self.value)

    def complement(self, s: np.ndarray) -> np.ndarray:
        return -scipy.special.expm1(-s * self.value)

    def moment_series(self, order: int) -> np.ndarray:
        return np.cumprod([np.ones_like(self.value, float), *(self.value / (k + 1) for k in range(order))], axis=0)

    def onset(self) -> np.ndarray:
        return np.array([self.value == 0, 0.0 * self.value])

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        return 0.0, self

    def durations(self) -> np.ndarray:
        return np.multiply.outer([1.0, 0.0, 0.0], self.value)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return np.full(count, self.value, float)

    def sf(self, t: np.ndarray) -> np.ndarray:
        return 1.0 * (t < self.value)

    @staticmethod
    @bare_kernel
    def draw(parameters: np.ndarray, random: np.ndarray, lane: int) -> float:
        return parameters[0]

    def fixed_delays(self) -> list[Parameter]:
        return [self.value]


# Chain files hold these numbers, so none may change. EITHER, BOTH and REPEAT are the combinations of `table`.
GAMMA, UNIFORM, FIXED, EITHER, BOTH, REPEAT, LOGNORMAL, WEIBULL, PARETO = range(9)
FAMILIES: dict[int, type[Family]] = {
    GAMMA: Gamma,
    UNIFORM: Uniform,
    FIXED: Deterministic,
    LOGNORMAL: Lognormal,
    WEIBULL: Weibull,
    PARETO: Pareto,
}


@dataclass(frozen=True)
class PhaseType(Distribution):
    """The time to leave a set of phases. What a row of `generator` lacks of summing to zero is the rate of leaving."""

    initial: tuple[float, ...]
    generator: tuple[tuple[float, ...], ...]

    def phases(self) -> Phases:
        generator = np.array(self.generator, dtype=float)
        return np.array(self.initial, dtype=float), generator, np.maximum(-generator.sum(axis=1), 0.0)

    def transform(self, s: np.ndarray) -> np.ndarray:
        return resolvent(*self.phases(), s)

    def complement(self, s: np.ndarray) -> np.ndarray:
        return s * resolvent(*self.phases()[:2], np.ones(len(self.initial)), s)

    def moment_series(self, order: int) -> np.ndarray:
        vector, generator, _ = self.phases()
        return np.array([1.0, *((vector := np.linalg.solve(-generator.T, vector)).sum() for _ in range(order))])

    def onset(self) -> np.ndarray:
        initial, _, finish = self.phases()
        return np.array([0.0, initial @ finish])

    def envelope(self, frequency: float) -> tuple[Parameter, Distribution]:
        """Each phase is weighted as an exponential time is. The law is that of the paths which survive."""
        initial, generator, finish = self.phases()
        factor = np.hypot(1, np.minimum(frequency / -generator.diagonal(), 1e50))
        quicker = generator * factor[:, None]
        quicker[np.diag_indices(len(initial))] *= factor
        surviving = np.maximum(np.linalg.solve(-quicker, finish * factor), 1e-100)
        total, conditioned = initial @ surviving, quicker * surviving / surviving[:, None]
        return math.log(total), PhaseType(tuple(initial * surviving / total), tuple(map(tuple, conditioned)))

    def durations(self) -> np.ndarray:
        return np.array([0.0, self.mean(), len(self.initial)])

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        initial, generator, finish = self.phases()
        if not np.tril(generator, -1).any():
            return _sample_acyclic(initial, generator, finish, count, random)
        rates = np.column_stack([generator - np.diag(generator.diagonal()), finish]).cumsum(axis=1)
        return _walk_phases(random.choice(len(initial), count, p=initial), rates, random)

    def sf(self, t: np.ndarray) -> np.ndarray:
        return self.occupancy(t).sum(axis=1)

    def occupancy(self, t: np.ndarray) -> np.ndarray:
        """The chance of being in each phase, with a row for each time.

        A time is a sum of powers of 2 times a short step, and a rest that Taylor's series covers.
        """
        initial, generator, _ = self.phases()
        step = 0.5 / -generator.diagonal().min()
        rest, steps = np.modf(np.minimum(t / step, 1e300))
        rows = term = np.tile(initial, (len(t), 1))
        for k in range(1, 20):
            rows = rows + (term := term @ generator * (step * rest / k)[:, None])
        power, triangular = short_exponential(generator * step, 20), not np.tril(generator, -1).any()
        while steps.any() and power.any():
            rows[steps % 2 == 1] @= power
            steps, power, step = steps // 2, power @ power, 2 * step
            if triangular:
                np.fill_diagonal(power, np.exp(generator.diagonal() * step))
        return np.where(steps[:, None] > 0, 0.0, rows.clip(min=0))

    def smooth(self) -> bool:
        return True


def short_exponential(matrix: np.ndarray, terms: int) -> np.ndarray:
    """exp(matrix) by Taylor's series, for a norm of at most 1. scipy's wakes the BLAS threads, which can take ms."""
    total = identity = np.eye(len(matrix))
    for k in range(terms, 0, -1):
        total = identity + matrix @ total / k
    return total


def _sample_acyclic(
    initial: np.ndarray, generator: np.ndarray, finish: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Passes all the samples through the phases in order. Those in a phase are shuffled only if they differ in law."""
    moves = np.column_stack([np.triu(generator, 1), finish])
    arrived = [[part] for part in np.split(np.zeros(count), random.multinomial(count, initial).cumsum())]
    for phase, rates in enumerate(moves):
        parts = [part for part in arrived[phase] if len(part)]
        if not parts:
            continue
        times, onward = np.concatenate(parts), np.flatnonzero(rates)
        if len(parts) > 1 and len(onward) > 1:
            random.shuffle(times)
        times += random.standard_exponential(len(times)) / rates.sum()
        ends = random.multinomial(len(times), rates[onward] / rates.sum()).cumsum()
        for to, part in zip(onward, np.split(times, ends[:-1]), strict=True):
            arrived[to].append(part)
    return random.permutation(np.concatenate(arrived[-1]))


@kernel
def _walk_phases(first: np.ndarray, cumulative: np.ndarray, random: np.random.Generator) -> np.ndarray:
    times = np.zeros(len(first))
    for sample, phase in enumerate(first):
        while phase < len(cumulative):
            total = cumulative[phase, -1]
            times[sample] += random.standard_exponential() / total
            phase = np.searchsorted(cumulative[phase], total * (1 - random.random()))
    return times


def resolvent(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, s: np.ndarray) -> np.ndarray:
    """left (s I - matrix)^-1 right at every point, by one back substitution through the Schur form."""
    triangle, basis = scipy.linalg.schur(matrix, output="complex")
    solution = np.outer(basis.conj().T @ right, np.ones(len(s)))
    for row in range(len(triangle) - 1, -1, -1):
        solution[row] = (solution[row] + triangle[row, row + 1 :] @ solution[row + 1 :]) / (s - triangle[row, row])
    return left @ basis @ solution


def _mean_decay(x: np.ndarray) -> np.ndarray:
    """(1 - exp(-x)) / x, which is 1 at 0."""
    return np.divide(-scipy.special.expm1(-x), x, out=np.ones(x.shape, complex), where=x != 0)
