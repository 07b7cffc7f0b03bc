"""The time along an overtake-free path (Harrison and Knottenbelt, 2006, section 4.2).

A customer who meets n_j others at server j spends n_j + 1 services there, and meets them with the product-form
probability of the network without it. That is Proposition 5, and Buzen's recursion (1973) evaluates it. Written
on probabilities, the recursion only ever averages: among the first j servers and the rest of the network, with c
customers, server j is busy with probability x_j G_j(c - 1) / G_j(c), and then adds one service to the law for c - 1.

With the services as polynomials in q / (q + s), the law is a mixture of Erlang densities of the one rate q. That is
Proposition 7, extended to any rates, and it has no negative term. Proposition 6 takes over where the rates are so far
apart that the mixture would be too long.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hydra_passage.analytic.laws import METHOD
from hydra_passage.analytic.partial_fractions import PartialFractions
from hydra_passage.core.jit import kernel
from hydra_passage.laplace.series import raw_moment
from hydra_passage.queueing.network import log_buzen
from hydra_passage.results.passage_time import Curves, PassageTime

_TINY = 1e-300
# The mixture may have this many terms, or this many for each service on the path.
_MOST_TERMS, _MOST_TERMS_A_SERVICE = 100_000, 300


@kernel
def _serve(series: np.ndarray, out: np.ndarray, factor: np.ndarray, before: float, used: int) -> int:
    """Multiplies a series by (now + soon z) / (1 - again z). Both have the term `before` at every negative power.

    The series is 0 from the power `used` on. Returns that power of the product, and writes no further.
    """
    now, soon, again = factor[0], factor[1], factor[2]
    entering = leaving = before
    for n in range(len(series)):
        leaving = now * series[n] + soon * entering + again * leaving
        entering = series[n]
        if leaving < _TINY:
            if n >= used:
                return n
            leaving = 0.0
        out[n] = leaving
    return len(series)


@kernel
def _buzen(start: np.ndarray, busy: np.ndarray, idle: np.ndarray, services: np.ndarray, before: float) -> np.ndarray:
    """Proposition 5 on power series. `start` is that of no time at all, and a row of `services` holds one factor."""
    laws, longer, used = np.zeros((len(services), len(start))), np.zeros(len(start)), 1
    for server in range(len(services)):
        laws[server, 0] = start[0]
    for customers in range(busy.shape[1]):
        for server in range(len(services)):
            law, without = laws[server], laws[server - 1] if server else start
            occupied, empty = busy[server, customers], idle[server, customers]
            if occupied:
                used = _serve(law, longer, services[server], before, used)
            for n in range(used):
                law[n] = occupied * longer[n] + empty * without[n]
    for server in range(len(services)):
        used = _serve(laws[-1], laws[-1], services[server], before, used)
    return laws[-1]


@kernel
def _at_events(table: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The mean row of `table` after a Poisson number of events. The last row stands for all later ones."""
    out, last = np.zeros((len(means), table.shape[1])), len(table) - 1
    for point in range(len(means)):
        mean = min(means[point], last + 80 * math.sqrt(last) + 3200.0)
        n, weight, total = int(mean), 1.0, 0.0
        while n > 0 and weight > _TINY:
            weight, n = weight * (n / mean), n - 1
        while n <= mean or weight > _TINY:
            for column in range(table.shape[1]):
                out[point, column] += weight * table[min(n, last), column]
            total, n = total + weight, n + 1
            weight *= mean / n
        for column in range(table.shape[1]):
            out[point, column] /= total
    return out


def _within_reach(log_rest: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The constants of the other nodes, without the populations so small that their chance is below any double."""
    on_path = np.append(0.0, np.full(len(log_rest) - 1, -math.inf))
    for load in loads:
        on_path = log_buzen(on_path, load)
    logs = log_rest + on_path[::-1]
    return log_rest[np.argmax(logs >= logs.max() - 760) :]


class PathTime(PassageTime):
    """Servers with `rates` and `loads` x_j = v_j / mu_j, in a network whose other nodes have constants exp(log_rest).

    The customer shares the network with len(log_rest) - 1 others. By default there are none, which leaves a sum of
    exponential times.
    """

    def __init__(
        self, rates: Sequence[float], loads: Sequence[float] | None = None, log_rest: np.ndarray | None = None
    ) -> None:
        super().__init__(METHOD)
        self._rates = np.array(rates, dtype=float)
        self._loads = np.zeros(len(rates)) if loads is None else np.array(loads, dtype=float)
        log_rest = np.zeros(1) if log_rest is None else log_rest
        self._log_rest = constants = _within_reach(log_rest, self._loads)
        self._busy, self._idle = np.zeros((2, len(rates), len(constants) - 1))
        for server, load in enumerate(self._loads):
            without, constants = constants, log_buzen(constants, load)
            occupied = constants[:-1] + (math.log(load) if load else -math.inf)
            # A population that these nodes cannot hold has probability 0, whatever its shares are.
            total = np.nan_to_num(np.logaddexp(occupied, without[1:]), neginf=0.0)
            busy, idle = np.exp(occupied - total), np.exp(without[1:] - total)
            self._busy[server], self._idle[server] = np.array([busy, idle]) / np.maximum(busy + idle, _TINY)
        self.log_constant = float(constants[-1])
        self.error_bound = self._rounding = 2**-50 * (len(rates) * len(log_rest) + 100)
        self._table = np.array([[0.0, 0.0, 1.0]])

    @cached_property
    def _fractions(self) -> PartialFractions:
        return PartialFractions(self._rates, self._loads, self._log_rest)

    def _keeps_tails(self) -> bool:
        return True

    def _expand(self, first: float, terms: int, services: list[np.ndarray], before: float = 0.0) -> np.ndarray:
        start = np.zeros(terms)
        start[0] = first
        return _buzen(start, self._busy, self._idle, np.column_stack(services), before)

    def _curves(self, t: np.ndarray) -> Curves:
        fastest, services = self._rates.max(), len(self._log_rest) + len(self._rates)
        # By then even the slowest server has finished all services, except with a chance below 1e-300.
        over = (services + 40 * math.sqrt(services) + 800) / self._rates.min()
        events = fastest * min(t.max(), over)
        needed = events + 40 * math.sqrt(events) + 400
        if needed > max(_MOST_TERMS, _MOST_TERMS_A_SERVICE * services):
            return self._fractions.curves(np.minimum(t, over))
        if needed > len(self._table) and self._table[-1, 2] > 0:
            terms = int(max(needed, 1.5 * len(self._table))) + 1
            factors = [0 * self._rates, self._rates / fastest, (fastest - self._rates) / fastest]
            exactly, more = self._expand(1.0, terms + 1, factors), self._expand(0.0, terms, factors, before=1.0)
            self._table = np.column_stack([fastest * exactly[1:], np.cumsum(exactly[:-1]), more])
            # Each event rounds once more, and the chances of more than n events add up to their mean number.
            self.error_bound = self._rounding + 2**-52 * float(more.sum())
        pdf, cdf, sf = _at_events(self._table, fastest * np.minimum(t, over)).T
        return Curves(pdf, np.where(cdf < 0.5, cdf, 1 - sf), sf)

    def _moment(self, order: int) -> float:
        """For equal rates this is Corollary 1, with its product rising."""
        return raw_moment(self._expand(1.0, order + 1, [np.ones(len(self._rates)), 0 * self._rates, 1 / self._rates]))

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self.joint_lst(s[None, :])

    def joint_lst(self, s: np.ndarray) -> np.ndarray:
        """The joint transform of the times at the servers, with one row of points for each or one for all."""
        services = self._rates[:, None] / (self._rates[:, None] + s)
        laws = np.ones((len(services) + 1, s.shape[1]), complex)
        for busy, idle in zip(self._busy.T, self._idle.T, strict=True):
            for server, service in enumerate(services):
                laws[server + 1] = busy[server] * service * laws[server + 1] + idle[server] * laws[server]
        return laws[-1] * services.prod(axis=0)
