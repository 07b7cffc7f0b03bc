"""The atoms and the moments of what is earned until a horizon. Each is a transient of a chain, and needs no CDF.

With Q the generator and R the rewards, the k-th moment from each state solves m_k' = Q m_k + k R m_(k-1). The atom
at a level is the chance of keeping to that level's states.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from hydra_passage.engines import Engine
from hydra_passage.problems.earning import HorizonReward
from hydra_passage.solvers.rewards import dense
from hydra_passage.solvers.rewards.limits import refuse_long
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.uniformization.rounding import UNIT, rounding_a_hop, rounding_of_sums
from hydra_passage.sparse.rows import Rows, from_block
from hydra_passage.sparse.transpose import transposed

_HOPS_A_BATCH = 1 << 16
# The mean, the spread and the skew say how far the distribution reaches.
_USUAL_ORDER = 3
_MOMENTS_A_DISTRIBUTION = 20


def poisson_weights(mean: float) -> tuple[int, np.ndarray]:
    """The first count that matters, and the probabilities from there on. Those left out sum to less than 1e-18."""
    mode, reach = int(mean), int(9 * math.sqrt(mean)) + 30
    first = max(mode - reach, 0)
    below, above = np.arange(mode, first, -1) / (mean or 1.0), mean / np.arange(mode + 1, mode + reach + 1)
    weights = np.concatenate([np.cumprod(below)[::-1], [1.0], np.cumprod(above)])
    return first, weights / weights.sum()


class Expectations:
    """Every method is collective, unless it has been asked before."""

    def __init__(self, problem: HorizonReward, engine: Engine) -> None:
        self._problem, self._engine, self._team = problem, engine, problem.rates.team
        self._rate = float(problem.fastest.max()) or 1 / problem.horizon
        self._known = np.zeros(0)
        # A bound on the relative rounding error of anything that has been computed.
        self.rounding = 0.0

    @cached_property
    def atoms(self) -> np.ndarray:
        """The probability of each of the problem's `places`."""
        problem, rates, level = self._problem, self._problem.rates, self._problem.level
        if len(problem.levels) == 1:
            return np.array([self.reach_probability])
        block, rows = rates.block(), np.repeat(np.arange(rates.count), np.diff(rates.indptr))
        changes = rates.halo.extend(level)[rates.columns] != level[rows]
        leak = problem.leak + np.bincount(rows[changes], block.data[changes], rates.count)
        block.data[changes] = 0
        block.eliminate_zeros()
        kept = self._at_horizon(from_block(self._team, block), problem.exit_rates, leak, np.ones(rates.count))
        return self._team.sum(np.bincount(level, problem.start * kept, len(problem.levels)))

    @cached_property
    def reach_probability(self) -> float:
        """Exactly 1 if no path is lost, and below 1 otherwise."""
        return min(self.up_to(_USUAL_ORDER)[0], np.nextafter(1.0, 0.0)) if self._problem.can_fail else 1.0

    def moment(self, order: int) -> float:
        """The raw moment over the paths that are not lost."""
        known = self.up_to(max(order, _USUAL_ORDER))
        return float(known[order] / known[0] * self._problem.places[-1] ** order) if known[order] else 0.0

    def up_to(self, order: int) -> np.ndarray:
        """E[(Y / the most that can be earned) ** k; not lost] for each k from 0 to at least `order`."""
        if len(self._known) <= order:
            problem, rates, width = self._problem, self._problem.rates, order + 1
            rows, orders = np.arange(rates.count), np.arange(width)
            earning = problem.levels[problem.level] / (problem.places[-1] or 1.0)
            own = csr_array((earning, (rows, rates.first + rows)), shape=(rates.count, rates.size))
            lowering = csr_array((1.0 * orders[1:], (orders[1:], orders[:-1])), shape=(width, width))
            block = csr_array(kron(rates.block(), eye_array(width), "csr") + kron(own, lowering, "csr"), dtype=float)
            leak = (problem.leak[:, None] - np.outer(earning, orders)).ravel()
            exit_rates, ones = np.repeat(problem.exit_rates, width), np.tile(1.0 * (orders == 0), rates.count)
            found = self._at_horizon(from_block(self._team, block), exit_rates, leak, ones)
            self._known = self._team.sum(problem.start @ found.reshape(rates.count, width))
        return self._known

    def _at_horizon(self, rates: Rows, exit_rates: np.ndarray, leak: np.ndarray, x: np.ndarray) -> np.ndarray:
        """exp((rates - diag(exit_rates)) horizon) x. The `leak` is what each exit rate has beyond its row's sum."""
        team, horizon = self._team, self._problem.horizon
        hops = self._rate * horizon
        a_hop = (5e-8 if team.size == 1 and self._engine.name == "native" else 3e-5) + 4e-10 * (
            rates.entries() + 2 * rates.size
        ) / team.size
        by_hops, by_squaring = (hops + 30) * a_hop + (1 + math.sqrt(hops)) * 2e-4, dense.seconds(rates.size, hops)
        # The distribution costs many times as much, and before it come the usual moments.
        size = self._problem.rates.size
        usual = min(by_hops, by_squaring) * max((_USUAL_ORDER + 1) * size / max(rates.size, 1), 1)
        refuse_long(team, usual * _MOMENTS_A_DISTRIBUTION, f"{hops:.2g} hops on {size:,} states")
        if by_squaring < by_hops:
            power = dense.exponential(rates.whole().toarray(), rates.whole_vector(leak)[None], horizon)[0]
            self.rounding = max(self.rounding, UNIT * (rates.size + 4) * (20 + math.log2(1 + hops)))
            return rates.own_part(team.broadcast(power @ rates.whole_vector(x)))
        first, weights = poisson_weights(hops)
        stepper, total = self._engine.stepper(rates, exit_rates, self._rate, x, []), np.zeros(len(x))
        for done in range(0, first, _HOPS_A_BATCH):
            stepper.advance(min(first - done, _HOPS_A_BATCH))
        for weight in weights:
            total += weight * stepper.vector()
            stepper.advance(1)
        rounding = rounding_a_hop(transposed(rates)) * (hops + 1) + rounding_of_sums(rates.size, hops)
        self.rounding = max(self.rounding, float(rounding))
        return total

    def reach_of_tail(self, chance: float) -> float:
        """A guess at the reward that is exceeded with this chance: a normal body, and then an exponential tail."""
        mean, second, third = (self.moment(order) for order in (1, 2, 3))
        variance, skew = max(second - mean**2, 0.0), third - 3 * mean * second + 2 * mean**3
        scale = max(skew / (3 * variance), 0.0) if variance else 0.0
        depth = -math.log(chance)
        return min(mean + math.sqrt(2 * depth * variance) + 1.1 * depth * scale, float(self._problem.places[-1]))


def expectations_of(task: Task[HorizonReward]) -> Expectations:
    """Call it through `Task.shared`."""
    return Expectations(task.problem, task.run.engine)


def is_nearer_the_top(problem: HorizonReward, engine: Engine) -> bool:
    """Whether the mean lies nearer the most that can be earned than the least, in steps to the next level."""
    if len(levels := problem.levels) == 1:
        return False
    reach, earned = Expectations(problem, engine).up_to(1)
    return bool((reach - earned) / (levels[-1] - levels[-2]) < earned / levels[1])
