"""Chains under a schedule, solved with dense matrices: by an ODE solver, and by matrix exponentials."""

from itertools import pairwise

import hydra_passage as hp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


class Dense:
    """Row k has the generator matrices[k] from times[k]. maps[k], if given, is applied as it begins."""

    def __init__(self, times, matrices, period=None, maps=None):
        self.times, self.matrices, self.period = list(times), [np.asarray(q, float) for q in matrices], period
        self.maps = maps or [np.eye(len(self.matrices[0]))] * len(self.times)

    def row(self, time):
        return np.searchsorted(self.times, time % self.period if self.period else time, "right") - 1

    def changes(self, start, end):
        laps = range(int(end // self.period) + 1) if self.period else [0]
        every = [(lap * (self.period or 0) + time, row) for lap in laps for row, time in enumerate(self.times)]
        return [(time, row) for time, row in every if start < time <= end]

    def moved(self, x, start, end, by_ode=False):
        row = self.row(start)
        for time, following in [*self.changes(start, end), (end, None)]:
            q = self.matrices[row]
            if by_ode and time > start:
                solved = solve_ivp(lambda _, y, q=q: y @ q, (start, time), x, "DOP853", rtol=1e-12, atol=1e-14)
                x = solved.y[:, -1]
            else:
                x = x @ expm(q * (time - start))
            x, start, row = x if following is None else x @ self.maps[following], time, following
        return x

    def first(self, initial):
        """The distribution at time 0: the periodic steady state, if there is a period."""
        if not self.period:
            return initial
        whole = self.moved(np.eye(len(initial)), 0.0, self.period)
        equations = np.vstack([whole.T - np.eye(len(initial)), np.ones(len(initial))])
        return np.linalg.lstsq(equations, np.append(np.zeros(len(initial)), 1.0))[0]

    def stopped(self, ends):
        """The chain that stays in the states of a mask."""
        maps = [np.where(ends[:, None], np.eye(len(ends)), own) for own in self.maps]
        return Dense(self.times, [q * ~ends[:, None] for q in self.matrices], self.period, maps)

    def over_the_starts(self, function, t):
        """The integral of function(s) over a period, where it has kinks wherever s or s + t is at a change."""
        edges = np.unique([self.period, *self.times, *((np.array(self.times) - t) % self.period)])
        nodes, weights = np.polynomial.legendre.leggauss(24)
        halves = [((high - low) / 2, low) for low, high in pairwise(edges)]
        return sum(
            h * w * function(low + h * (x + 1)) for h, low in halves for x, w in zip(nodes, weights, strict=True)
        )


def generator_of(rates):
    return rates - np.diag(rates.sum(axis=1))


# A pool of c servers with room for `top`, and a day for it.
QUEUE = """ctmc
const double lam = 1; const double mu = 1; const int c = 1; const int top = 8;
module queue
  n : [0..top] init 0;
  [arrive] n < top -> lam : (n' = n + 1);
  [serve] n > 0 -> mu * min(n, c) : (n' = n - 1);
endmodule
"""
DAY = {"time": [0, 1.5, 2.25, 4], "lam": [1, 4.5, 0, 2], "c": [2, 3, 1, 2], "top": [8, 8, 8, 5]}
PERIOD, N = 5.0, np.arange(9)
EMPTY = (N == 0) * 1.0


def queue():
    return hp.loads(QUEUE, language="prism")


def dense(period):
    rows = zip(DAY["lam"], DAY["c"], DAY["top"], strict=True)
    rates = [np.diag(lam * (N[:-1] < top), 1) + np.diag(1.0 * np.minimum(N[1:], c), -1) for lam, c, top in rows]
    return Dense(DAY["time"], map(generator_of, rates), period)
