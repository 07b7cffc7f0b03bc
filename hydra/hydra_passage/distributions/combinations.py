"""Distributions that are made of others: mixtures, sums and repeats."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy
from scipy.sparse import csr_array

from hydra_passage.distributions.atoms import atom_at, convolved, weighted
from hydra_passage.distributions.compounds import Compound, MixtureLaw, RepeatLaw, SumLaw, scaled
from hydra_passage.distributions.distribution import MOST_PHASES, Distribution, LaplaceLaw, Parameter, Phases


class Combination(Compound, Distribution):
    """A compound whose parts are whole distributions."""

    parts: tuple[Distribution, ...]

    def onset(self) -> np.ndarray:
        return self._series([part.onset() for part in self.parts])

    def smooth(self) -> bool:
        # A generator would take one more level of recursion for each node, which the deepest form cannot spare.
        return False not in [part.smooth() for part in self.parts]


@dataclass(frozen=True)
class Mixture(MixtureLaw, Combination):
    """One of `parts`, chosen with the probabilities `weights`."""

    weights: tuple[Parameter, ...]
    parts: tuple[Distribution, ...]

    def _pairs(self) -> list[tuple[Parameter, Distribution]]:
        return list(zip(self.weights, self.parts, strict=True))

    def envelope(self, frequency: float) -> tuple[Parameter, LaplaceLaw]:
        own, parts = zip(*[part.envelope(frequency) for part in self.parts], strict=True)
        # The floor is a weight of 0 as well, and keeps the logarithms finite.
        logarithms, weights = np.split(np.array(np.broadcast_arrays(*own, *self.weights)).clip(min=-1e4), 2)
        with np.errstate(divide="ignore"):
            shares, lost = np.log(weights) + logarithms, (weights * np.expm1(logarithms)).sum(axis=0)
        total = np.where(lost > -0.5, np.log1p(lost.clip(min=-0.5)), np.logaddexp.reduce(shares))
        return total, MixtureLaw(tuple(np.exp(shares - total)), parts)

    def durations(self) -> np.ndarray:
        return np.max([scaled(weight > 0, part.durations()) for weight, part in self._pairs()], axis=0)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        counts = random.multinomial(count, np.array(self.weights)).tolist()
        times = np.concatenate(
            [part.sample(n, random) for n, part in zip(counts, self.parts, strict=True)], dtype=float
        )
        random.shuffle(times)
        return times

    def sf(self, t: np.ndarray) -> np.ndarray:
        return reduce(np.add, [weight * part.sf(t) for weight, part in self._pairs()])

    def phases(self) -> Phases | None:
        leaves = self.components()
        forms = [(weight * form[0], *form[1:]) for weight, part in leaves if (form := part.phases())]
        if len(forms) < len(leaves) or sum(len(form[0]) for form in forms) > MOST_PHASES:
            return None
        initial, generators, finish = zip(*forms, strict=True)
        return np.concatenate(initial), scipy.linalg.block_diag(*generators), np.concatenate(finish)

    def fixed_delays(self) -> list[Parameter]:
        return [scaled(weight > 0, delay) for weight, part in self._pairs() for delay in part.fixed_delays()]

    def atoms(self, step: float) -> csr_array:
        return reduce(csr_array.__add__, [weighted(part.atoms(step), weight) for weight, part in self._pairs()])

    def components(self) -> list[tuple[float, Distribution]]:
        chosen = [(float(weight), part) for weight, part in self._pairs() if weight > 0]
        return [(weight * share, leaf) for weight, part in chosen for share, leaf in part.components()]


@dataclass(frozen=True)
class Sum(SumLaw, Combination):
    """The independent times of `parts`, one after another."""

    parts: tuple[Distribution, ...]

    def envelope(self, frequency: float) -> tuple[Parameter, LaplaceLaw]:
        logarithms, parts = zip(*[part.envelope(frequency) for part in self.parts], strict=True)
        return sum(logarithms), SumLaw(parts)

    def durations(self) -> np.ndarray:
        return np.sum([part.durations() for part in self.parts], axis=0)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return np.sum([part.sample(count, random) for part in self.parts], axis=0)

    def phases(self) -> Phases | None:
        forms = [form for part in self.parts if (form := part.phases())]
        fits = len(forms) == len(self.parts) and sum(len(form[0]) for form in forms) <= MOST_PHASES
        return reduce(in_series, forms) if fits else None

    def fixed_delays(self) -> list[Parameter]:
        return [delay for part in self.parts for delay in part.fixed_delays()]

    def atoms(self, step: float) -> csr_array:
        return reduce(convolved, [part.atoms(step) for part in self.parts])


@dataclass(frozen=True)
class Repeat(RepeatLaw, Combination):
    """The sum of `count` independent times of its one part."""

    count: Parameter
    parts: tuple[Distribution]

    def envelope(self, frequency: float) -> tuple[Parameter, LaplaceLaw]:
        logarithm, part = self.parts[0].envelope(frequency)
        return scaled(self.count, logarithm), RepeatLaw(self.count, (part,))

    def durations(self) -> np.ndarray:
        return scaled(self.count, self.parts[0].durations())

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.parts[0].sample(count * int(self.count), random).reshape(int(self.count), count).sum(axis=0)

    def phases(self) -> Phases | None:
        return Sum(self.parts * int(self.count)).phases() if 0 < self.count <= MOST_PHASES else None

    def fixed_delays(self) -> list[Parameter]:
        return [scaled(self.count > 0, delay) for delay in self.parts[0].fixed_delays()]

    def atoms(self, step: float) -> csr_array:
        base, count = self.parts[0].atoms(step), np.ravel(self.count)
        result = atom_at(0 * count)
        while count.any():
            result = weighted(convolved(result, base), count % 2) + weighted(result, 1 - count % 2)
            count = count // 2
            base = weighted(base, count > 0)
            base = convolved(base, base)
        return result


def in_series(first: Phases, second: Phases, atom: float = 0.0) -> Phases:
    """The phases of one time and then another. The first takes no time with the probability `atom`."""
    (initial, matrix, ending), (begin, moves, finish) = first, second
    matrix = np.block([[matrix, np.outer(ending, begin)], [np.zeros((len(begin), len(ending))), moves]])
    return np.append(initial, atom * begin), matrix, np.append(0 * ending, finish)
