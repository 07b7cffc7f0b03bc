"""What every distribution of a service time or a delay can tell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.distributions.atoms import atom_at
from hydra_passage.laplace.detail import FEW_STAGES

MOST_PHASES = 200
_SAMPLE = 1 << 20

Parameter = float | np.ndarray
# A phase-type form: the initial probabilities, the generator and the rates of leaving.
Phases = tuple[np.ndarray, np.ndarray, np.ndarray]


class LaplaceLaw(ABC):
    """The law of a time T. With vectors as parameters it is one law for each element, on the last axis of an answer.

    Only its transform and its moments are known, which is all that an envelope needs.
    """

    @abstractmethod
    def transform(self, s: np.ndarray) -> np.ndarray:
        """L(s) = E[exp(-s T)], at complex points."""

    @abstractmethod
    def complement(self, s: np.ndarray) -> np.ndarray:
        """1 - L(s), with no loss of digits near s = 0."""

    @abstractmethod
    def moment_series(self, order: int) -> np.ndarray:
        """E[T^k] / k!, with one row for each k from 0 to `order`."""

    def transforms(self, s: np.ndarray, complements: bool = True) -> np.ndarray:
        """L(s) and, with `complements`, 1 - L(s)."""
        return np.array([self.transform(s), self.complement(s)] if complements else [self.transform(s)])

    def mean(self) -> float:
        return float(self.moment_series(1)[1])


class Distribution(LaplaceLaw):
    """A law that can also be sampled, and tells where its density has detail."""

    @abstractmethod
    def onset(self) -> np.ndarray:
        """P(T = 0), and the density just after 0: the first two terms of L as a series in 1 / s."""

    @abstractmethod
    def envelope(self, frequency: float) -> tuple[Parameter, LaplaceLaw]:
        """The logarithm of a weight, and a law, whose transform times that weight is at least |L(x + i w)| at x.

        That holds for every real x and for w at or above the `frequency`. See `laplace.detail`.
        """

    @abstractmethod
    def durations(self) -> np.ndarray:
        """The latest jump or atom of the density, and the mean and the exponential stages of the time after it."""

    @abstractmethod
    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent times of a single law."""

    def sf(self, t: np.ndarray) -> np.ndarray:
        """P(T > t) for a single law, at times from 0 on. With no formula, it is estimated from a fixed sample."""
        return 1 - np.searchsorted(_fixed_sample(self), t, side="right") / _SAMPLE

    def isf(self, chances: np.ndarray) -> np.ndarray:
        """The least times at which `sf` is down to these chances, by bisection of their logarithms."""
        low, high = (np.full(len(chances), self.mean() * end) for end in (1e-40, 1e40))
        for _ in range(60):
            middle = np.sqrt(low) * np.sqrt(high)
            early = self.sf(middle) > chances
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        return high

    def phases(self) -> Phases | None:
        """The phase-type form of a single law, or None if it has none within MOST_PHASES."""
        return None

    def fixed_delays(self) -> list[Parameter]:
        """The delays whose sums are the law's atoms, with NaN where it has a density."""
        return [np.full_like(self.onset()[0], np.nan, float)]

    def atoms(self, step: float) -> csr_array:
        """The chance of each number of steps, one row a law. `step` divides all the `fixed_delays`."""
        return atom_at(np.nan_to_num(np.hstack(self.fixed_delays()) / step).round())

    def smooth(self) -> bool:
        """Whether all the laws are phase-type or take no time, so that they put no kink or jump in a density."""
        return not np.hstack(self.fixed_delays()).any()

    def components(self) -> list[tuple[float, Distribution]]:
        """A single law as a flat mixture: each part that is no mixture, with its positive probability."""
        return [(1.0, self)]

    def survival_transform(self, s: np.ndarray) -> np.ndarray:
        """(1 - L(s)) / s, the transform of P(T > t), for a single law."""
        return np.divide(self.complement(s), s, out=np.full(s.shape, self.mean(), complex), where=s != 0)

    def longest(self) -> float:
        """The longest time in which one of the laws can pass on a ripple."""
        bounded, mean, stages = self.durations()
        return float(np.max(bounded + mean * (stages > FEW_STAGES)))

    def exponential_rate(self) -> float | None:
        """The rate of a law that has a single exponential phase, and None for any other."""
        phases = self.phases()
        return -phases[1].item() if phases and len(phases[0]) == 1 else None


@lru_cache(maxsize=4)
def _fixed_sample(law: Distribution) -> np.ndarray:
    return np.sort(law.sample(_SAMPLE, np.random.default_rng(0)))


@dataclass(frozen=True)
class Family(Distribution):
    """A distribution that model files can name. Its fields are its parameters, which are never negative.

    `name` is its name in TOML, and `call` the name, ending in LT, and the arguments of its transform in DNAmaca.
    `idle` has sound values of the parameters, for a state in which the law cannot be chosen.
    A limit is a parameter, "gt" or "ge", a number or another parameter, and the complaint if that does not hold.
    `draw(parameters, random, lane)` is a bare kernel that gives one time, by the functions of `streams`. Its first
    two arguments are pointers, which it can only index.
    """

    name: ClassVar[str]
    call: ClassVar[tuple[str, ...]]
    idle: ClassVar[tuple[float, ...]]
    limits: ClassVar[tuple[tuple[str, str, float | str, str], ...]]
    draw: ClassVar[Callable[[np.ndarray, np.ndarray, int], float]]

    @classmethod
    def keys(cls) -> tuple[str, ...]:
        """The parameters' names in TOML, in the order of the fields."""
        return tuple(field.name for field in fields(cls))
