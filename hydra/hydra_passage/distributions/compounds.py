"""The transforms and moments of mixtures, sums and repeats, whose parts need tell no more than theirs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from hydra_passage.distributions.distribution import LaplaceLaw, Parameter


class Compound(LaplaceLaw):
    """A law made of `parts`. It defines `transforms`, since a sum's 1 - L needs both L and 1 - L of each part."""

    parts: tuple[LaplaceLaw, ...]

    @abstractmethod
    def _series(self, parts: list[np.ndarray]) -> np.ndarray:
        """L as a power series, from those of the parts."""

    def transform(self, s: np.ndarray) -> np.ndarray:
        return self.transforms(s, False)[0]

    def complement(self, s: np.ndarray) -> np.ndarray:
        return self.transforms(s)[1]

    def moment_series(self, order: int) -> np.ndarray:
        return self._series([part.moment_series(order) for part in self.parts])


@dataclass(frozen=True)
class MixtureLaw(Compound):
    weights: tuple[Parameter, ...]
    parts: tuple[LaplaceLaw, ...]

    def transforms(self, s: np.ndarray, complements: bool = True) -> np.ndarray:
        pairs = zip(self.weights, self.parts, strict=True)
        return reduce(np.add, [weight * part.transforms(s, complements) for weight, part in pairs])

    def complement(self, s: np.ndarray) -> np.ndarray:
        pairs = zip(self.weights, self.parts, strict=True)
        return reduce(np.add, [weight * part.complement(s) for weight, part in pairs])

    def _series(self, parts: list[np.ndarray]) -> np.ndarray:
        return reduce(np.add, map(scaled, self.weights, parts))


@dataclass(frozen=True)
class SumLaw(Compound):
    parts: tuple[LaplaceLaw, ...]

    def transforms(self, s: np.ndarray, complements: bool = True) -> np.ndarray:
        total = self.parts[0].transforms(s, complements)
        for part in self.parts[1:]:
            before, total = total, total[0] * part.transforms(s, complements)
            total[1:] += before[1:]
        return total

    def _series(self, parts: list[np.ndarray]) -> np.ndarray:
        return reduce(_product, parts)


@dataclass(frozen=True)
class RepeatLaw(Compound):
    count: Parameter
    parts: tuple[LaplaceLaw]

    def transforms(self, s: np.ndarray, complements: bool = True) -> np.ndarray:
        once = self.parts[0].transforms(s, complements)
        power, near = once[:1] ** self.count, np.abs(once[1:]) < 0.5
        rest = -scipy.special.expm1(self.count * scipy.special.log1p(-once[1:] * near))
        return np.concatenate([power, np.where(near, rest, 1 - power)])

    def _series(self, parts: list[np.ndarray]) -> np.ndarray:
        result, base, count = np.zeros(parts[0].shape), parts[0], self.count
        result[0] = 1
        while np.any(count):
            result = np.where(count % 2 == 1, _product(result, base), result)
            base, count = _product(base, base), count // 2
        return result


def scaled(a: Parameter, b: Parameter) -> np.ndarray:
    """a b, where 0 times anything is 0, even an infinite density."""
    return np.where(b == 0, 0, a) * np.where(a == 0, 0, b)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([scaled(a[: k + 1], b[k::-1]).sum(axis=0) for k in range(len(a))])
