"""Laws that the closed forms are assembled from."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gammaln, lambertw

from hydra_passage.core.errors import RunError
from hydra_passage.distributions.families import resolvent
from hydra_passage.laplace import series
from hydra_passage.laplace.detail import Structure, Transform
from hydra_passage.laplace.euler import THOROUGH, Inverter
from hydra_passage.laplace.inverted import InvertedPassageTime
from hydra_passage.results.passage_time import Curves, PassageTime, weakest

METHOD = "exact"
TOLERANCE = 1e-13
_MOST_ATOMS = 1 << 24


def inverted(
    transform: Transform,
    moments: Callable[[int], np.ndarray],
    density_at_zero: float,
    atom: float = 0.0,
    structure: Structure | None = None,
) -> PassageTime:
    """A passage time from formulas for its transform and for its moment series up to an order."""
    inverter = Inverter(transform, TOLERANCE, accuracy=4e-15, budget=THOROUGH, structure=structure)
    return InvertedPassageTime(inverter, lambda k: series.raw_moment(moments(k)), 1.0, atom, density_at_zero, METHOD)


class Mixed(PassageTime):
    """One of several laws, each after its own fixed delay. The weights sum to `reach`, the chance of ever ending."""

    def __init__(
        self, parts: Sequence[tuple[float, PassageTime]], delays: Sequence[float] = (), reach: float = 1.0
    ) -> None:
        super().__init__(METHOD)
        self._parts = [(*part, delay) for part, delay in zip(parts, delays or [0.0] * len(parts), strict=True)]
        self.reach_probability, self._never = reach, 1 - reach
        self.error_kind = weakest("proven", *(law.error_kind for _, law in parts))

    def _given_end(self, brief: bool) -> PassageTime:
        parts = [(weight / self.reach_probability, law) for weight, law, _ in self._parts]
        return Mixed(parts, [delay for _, _, delay in self._parts])

    def _curves(self, t: np.ndarray) -> Curves:
        pdf, cdf, sf = np.sum([weight * np.array(law.curves(t - delay)) for weight, law, delay in self._parts], axis=0)
        self.error_bound = sum(weight * law.error_bound for weight, law, _ in self._parts)
        return Curves(pdf, cdf, sf + self._never)

    def _quantile(self, p: float) -> float:
        if len(self._parts) == 1 and not self._never:
            _, law, delay = self._parts[0]
            quantile = delay + float(law.ppf(p)) if p else 0.0
            self.error_bound = law.error_bound
            return quantile
        return super()._quantile(p)

    def _keeps_tails(self) -> bool:
        return all(law._keeps_tails() for _, law, _ in self._parts)

    def _quantile_guess(self, p: float) -> float:
        return sum(weight * (delay + law.mean()) for weight, law, delay in self._parts) or 1.0

    def _moment(self, order: int) -> float:
        return sum(
            weight * math.comb(order, k) * delay ** (order - k) * law.moment(k)
            for weight, law, delay in self._parts
            for k in range(0 if delay else order, order + 1)
        )

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return np.sum([weight * np.exp(-s * delay) * law.lst(s) for weight, law, delay in self._parts], axis=0)


class MatrixExponential(PassageTime):
    """The density a exp(M t) b, with an atom at zero. Neither a, b nor M off its diagonal has a negative entry.

    exp(M t) is a product of repeated squares and one short Taylor series, none with a negative term, so tails keep
    their relative accuracy and repeated eigenvalues do no harm.
    """

    def __init__(self, a: np.ndarray, matrix: np.ndarray, b: np.ndarray, atom: float = 0.0) -> None:
        super().__init__(METHOD)
        self._a, self._matrix, self._b, self._atom = a, matrix, b, atom
        self._later = np.maximum(np.linalg.solve(-matrix, b), 0.0)
        self._shift = float(-matrix.diagonal().min())
        self._jumps = matrix + self._shift * np.eye(len(a))
        self._step = 1 / max(self._shift, float(self._jumps.sum(axis=1).max()))
        self._squares = [self._advance(np.eye(len(a)), np.full(len(a), self._step))]

    def _keeps_tails(self) -> bool:
        return True

    def _advance(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Each row times exp(M t), for its own t of at most one step."""
        total = term = rows
        for order in range(1, 21):
            term = term @ self._jumps * (t[:, None] / order)
            total = total + term
        return total * np.exp(-self._shift * t)[:, None]

    def _curves(self, t: np.ndarray) -> Curves:
        steps, rest = np.divmod(np.minimum(t, self._step * 2.0**200), self._step)
        rows = self._advance(np.tile(self._a, (len(t), 1)), rest)
        for digit in range(int(steps.max()).bit_length()):
            if digit == len(self._squares):
                square = self._squares[-1] @ self._squares[-1]
                self._squares.append(np.where(square < 1e-300, 0.0, square))
            odd = (steps // 2.0**digit) % 2 == 1
            rows[odd] = rows[odd] @ self._squares[digit]
        sf = rows @ self._later
        # Each squaring doubles the relative error.
        self.error_bound = max(self.error_bound, float((sf * (steps + len(self._a))).max()) * 2**-51)
        return Curves(rows @ self._b, np.where(t > 0, 1 - sf, self._atom), sf)

    def _moment(self, order: int) -> float:
        vector = self._later
        for k in range(1, order + 1):
            vector = k * np.linalg.solve(-self._matrix, vector)
        return float(self._a @ vector)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._atom + resolvent(self._a, self._matrix, self._b, s)


class Borel(PassageTime):
    """The busy period of the M/D/1 queue, which is all atoms.

    It is n services of length `step`, with probability exp(-rho n) (rho n)^(n - 1) / n!.
    With `own` false, the first service does not count.
    """

    def __init__(self, load: float, step: float, own: bool = True) -> None:
        super().__init__(METHOD)
        self._load, self._step, self._skipped = load, step, int(not own)
        self._decay = load - 1 - math.log(load)
        self._later = np.ones(1)
        self.error_bound = 1e-14

    def _keeps_tails(self) -> bool:
        return True

    def _tail(self, served: float) -> np.ndarray:
        """P(more than n services), from n = 0 to `served` or to where it underflows."""
        served = min(served, 750 / self._decay + 1)
        if served >= len(self._later):
            if served > _MOST_ATOMS:
                raise RunError(f"the busy period at load {self._load:g} has too many atoms before this time")
            reach = 2 * int(served) + 64
            whole = reach + 40 / self._decay <= _MOST_ATOMS
            n = np.arange(1.0, reach + 1 + whole * int(40 / self._decay))
            # Stirling's series keeps the digits that n log n - log n! would cancel.
            stirling = (1 / 12 - (1 / 360 - 1 / (1260 * n**2)) / n**2) / n + np.log(2 * math.pi * n) / 2
            stirling[:64] = gammaln(n[:64] + 1) - n[:64] * np.log(n[:64]) + n[:64]
            masses = np.exp(-self._decay * n - stirling) / (self._load * n)
            self._later = (np.cumsum(masses[::-1])[::-1] if whole else 1 - np.cumsum(masses) + masses)[:reach]
            self._later[0] = 1.0
        return self._later

    def _curves(self, t: np.ndarray) -> Curves:
        served = np.floor(t / self._step * (1 + 1e-15)) + self._skipped
        later = self._tail(served.max())
        sf = later[np.minimum(served, len(later) - 1).astype(int)]
        return Curves(np.zeros(len(t)), 1 - sf, sf)

    def _quantile(self, p: float) -> float:
        if p == 1:
            return math.inf
        while self._later[-1] > 1 - p:
            self._tail(len(self._later))
        return self._step * max(int(np.argmax(self._later <= 1 - p)) - self._skipped, 0)

    def _moment(self, order: int) -> float:
        # The cumulant series K of the number of services solves K = s + rho (exp(K) - 1).
        exponential = np.cumprod([1.0, *(1 / np.arange(1, order + 1))])
        cumulants = np.zeros(order + 1)
        for _ in range(order):
            cumulants = self._load * series.compose(np.append([0, 0], exponential[2:]), cumulants) / (1 - self._load)
            cumulants[1] = self._step / (1 - self._load)
        cumulants[1] *= self._load**self._skipped
        return series.raw_moment(series.compose(exponential, cumulants))

    def _lst(self, s: np.ndarray) -> np.ndarray:
        whole = -lambertw(-self._load * np.exp(-self._load - s * self._step)) / self._load
        return np.exp(self._load * (whole - 1)) if self._skipped else whole
