"""The M/M/1 queue under processor sharing."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.analytic.laws import METHOD, Mixed, inverted
from hydra_passage.analytic.partial_fractions import Mpmath
from hydra_passage.results.passage_time import Curves, PassageTime


def shared_time_given(arrivals: float, rate: float, demand: float) -> PassageTime:
    """Proposition 1 of Harrison and Knottenbelt (2006). A customer who is alone throughout takes exactly `demand`."""

    def excess(s: Mpmath, functions: Mpmath = np, number: Mpmath = float) -> Mpmath:
        """The transform of the time beyond `demand`, with r = 1 - `gap` and `root` = mu / r - lambda r."""
        slack = number(rate) - arrivals
        idle, edge = slack / rate, (slack / (functions.sqrt(rate) + functions.sqrt(arrivals))) ** 2
        load = number(arrivals) / rate
        root = functions.sqrt(s + edge) * functions.sqrt(s + slack**2 / edge)
        gap = 2 * s / (s + slack + root)
        # The paper's denominator is (1 - rho) (1 - rho r^2) + rho (1 - r)^2 (1 - exp(-root x)).
        settled = idle * (idle + load * gap * (2 - gap))
        return (
            settled
            * functions.exp(-gap * arrivals * demand)
            / (settled - load * gap**2 * functions.expm1(-root * demand))
        )

    def moments(order: int) -> np.ndarray:
        import mpmath

        mp = mpmath.MPContext()
        mp.dps = 40 + 10 * order
        return np.array([float(term) for term in mp.taylor(lambda s: excess(-s, mp, mp.mpf), 0, order, chop=False)])

    alone = (1 - arrivals / rate) * math.exp(-arrivals * demand)
    return Mixed([(1.0, inverted(excess, moments, alone * arrivals * (2 + rate * demand), alone))], [demand])


class SharedTime(PassageTime):
    """The response time over all demands, as a continuous mixture of exponential times.

    It is the wait of a delayed customer under service in random order, for which Pollaczek found this integral over
    0 < theta < pi. In log tan(theta / 2) the integrand vanishes doubly exponentially at both ends, so the trapezoidal
    rule is exact to rounding.
    """

    error_kind = "estimated"

    def __init__(self, arrivals: float, rate: float) -> None:
        super().__init__(METHOD)
        load = arrivals / rate
        root = math.sqrt(load)
        theta = 2 * np.arctan(np.exp(np.arange(math.log(1 - root) - 8, 8, 1 / 64)))
        bend = 2 * np.sin(theta / 2) ** 2
        rates = (1 - root) ** 2 + 2 * root * bend
        angle, slope = np.arctan2(np.sin(theta), 1 - root - bend), 1 / np.tan(theta)
        shape = np.exp((2 * angle - theta) * slope - np.logaddexp(0.0, math.pi * slope))
        self._weights = 2 * (1 - load) * shape * (np.sin(theta) / rates) ** 2 / 64
        self._rates = rate * rates
        self.error_bound = abs(self._weights.sum() - 1) + 1e-15

    def _keeps_tails(self) -> bool:
        return True

    def _curves(self, t: np.ndarray) -> Curves:
        blocks = []
        for times in np.array_split(np.minimum(t, 1e3 / self._rates[0]), 1 + len(t) // 1024):
            exponents = -np.outer(times, self._rates)
            alive = np.exp(exponents) * self._weights
            blocks.append([alive @ self._rates, -np.expm1(exponents) @ self._weights, alive.sum(axis=1)])
        return Curves(*np.concatenate(blocks, axis=1))

    def _moment(self, order: int) -> float:
        return math.prod(range(1, order + 1), start=float(self._weights @ self._rates**-order))

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._rates / (self._rates + s[:, None]) @ self._weights
