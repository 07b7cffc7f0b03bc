"""Small chains with clocks, and what dense linear algebra and Takács' formula say of them."""

import math

import hydra_passage as hp
import numpy as np
from scipy import integrate, linalg, special


def machine(fail, mend):
    """State 0 is up, and state 1 is down."""
    return hp.from_generator([[0, fail], [mend, 0]], initial=[1, 0])


def takacs(fail, mend, period, x):
    """The chance that a machine that starts up is down for at most x within the period."""
    uptime = period - x

    def integrand(root):
        z = 2 * root * math.sqrt(fail * mend * uptime)
        return 2 * math.sqrt(fail * mend * uptime) * special.i1e(z) * math.exp(z - mend * root**2 - fail * uptime)

    peak = math.sqrt(fail * uptime / mend)
    points = [point for point in peak + np.arange(-8, 9) / math.sqrt(mend) if 0 < point < math.sqrt(x)]
    spread = integrate.quad(integrand, 0, math.sqrt(x), points=points or None, epsabs=1e-13, epsrel=1e-13)[0]
    return math.exp(-fail * uptime) + spread


class Case:
    """A seeded random chain with a clock. The last state may be a target, and the one before it excluded."""

    def __init__(self, seed, size=7, levels=(0, 1, 2.5), target=False, exclude=False):
        rng = np.random.default_rng(seed)
        self.rates = rng.exponential(1, (size, size)) * (rng.random((size, size)) < 0.4)
        self.rates[np.arange(size), (np.arange(size) + 1) % size] += 0.3
        self.rates[:, -2:] *= 0.3
        np.fill_diagonal(self.rates, 0)
        self.reward = rng.permutation(np.resize(np.array(levels, float), size))
        self.start = np.append(rng.dirichlet(np.ones(size - 2)), [0, 0])
        self.question = {"source": "init"}
        self.question |= {"target": [size - 1]} if target else {}
        self.question |= {"exclude": [size - 2]} if exclude else {}
        self.clock = " + ".join(f"(state == {k} ? {r!r} : 0)" for k, r in enumerate(self.reward.tolist()))
        self.live = np.array([True] * (size - 2) + [not exclude, not target])
        self.generator = (self.rates - np.diag(self.rates.sum(axis=1)))[self.live][:, self.live]
        self.arrive = self.rates[self.live, -1] * target

    def solved(self, **options):
        chain = hp.from_generator(self.rates, initial=self.start)
        return hp.passage(chain, **self.question | {"clock": self.clock} | options)

    def _ending(self, generator, horizon):
        """The mean weight of a path that is not excluded, where the generator has the weight's rate on its diagonal."""
        start = self.start[self.live]
        if horizon is None:
            return start @ np.linalg.solve(-generator, self.arrive)
        whole = np.pad(np.column_stack([generator, self.arrive]), ((0, 1), (0, 0)))
        return (start @ linalg.expm(whole * horizon)[:-1]).sum()

    def lst(self, s, horizon=None):
        return self._ending(self.generator - s * np.diag(self.reward[self.live]), horizon)

    def moment(self, order, horizon=None):
        """Of the paths that end, by Cauchy's integral of the transform round 0."""
        points = 0.01 * np.exp(2j * np.pi * np.arange(32) / 32) * (30 if horizon else 1)
        mean = np.mean([self.lst(-s, horizon) / s**order for s in points]).real
        return math.factorial(order) * mean / self.lst(0, horizon)

    def atom(self, level, horizon):
        """The chance of earning at this level throughout. A passage that has ended earns nothing."""
        own = self.reward[self.live] == level
        whole = np.pad(
            np.column_stack([self.generator[own][:, own], self.arrive[own] * (level == 0)]), ((0, 1), (0, 0))
        )
        return (self.start[self.live][own] @ linalg.expm(whole * horizon)[:-1]).sum()

    def unbounded_cdf(self, y):
        """With no horizon, by a dense Schur complement."""
        reward, start, generator = self.reward[self.live], self.start[self.live], self.generator
        free, paid = reward == 0, reward > 0
        through = np.linalg.inv(-generator[free][:, free])
        onward, arriving = through @ generator[free][:, paid], through @ self.arrive[free]
        rates = generator[paid][:, paid] + generator[paid][:, free] @ onward
        arrive = self.arrive[paid] + generator[paid][:, free] @ arriving
        whole = np.pad(np.column_stack([rates, arrive]) / reward[paid, None], ((0, 1), (0, 0)))
        begin = np.append(start[paid] + start[free] @ onward, start[free] @ arriving)
        return np.array([(begin @ linalg.expm(whole * value))[-1] for value in y])


def atoms_of(result):
    return {atom["at"]: atom["probability"] for atom in result.report.atoms}
