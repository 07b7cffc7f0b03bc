"""A passage with a clock, as a chain whose states earn at the clock's rate until it stops in one of two sinks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.model.model import Measure
from hydra_passage.problems.passage import Passage
from hydra_passage.problems.problem import Problem
from hydra_passage.results.report import Report
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.rows import Rows, from_block
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain
from hydra_passage.statespace.lumping import lump

# Rewards this close, as a share of their size, differ only by rounding.
_SAME_LEVEL = 2e-15
# A product with fewer entries takes less time than the messages between ranks would.
_FEWEST_TO_SPREAD = 5000


@dataclass(frozen=True, eq=False)
class EarningChain:
    """This rank's rows of the `rates`, with what each state earns in unit time, and the start distribution.

    The masks `ended` and `lost` each hold one state, which is never left and earns nothing.
    """

    rates: Rows
    reward: np.ndarray
    start: np.ndarray
    ended: np.ndarray
    lost: np.ndarray

    @property
    def team(self) -> Team:
        return self.rates.team

    @property
    def under_way(self) -> np.ndarray:
        return ~self.ended & ~self.lost

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct rewards of the states that are under way, rising."""
        return _distinct(self.team, self.reward[self.under_way])

    def lumped(self) -> tuple[EarningChain, Report]:
        """The coarsest lumped chain that earns the same, and its sizes."""
        lumping = lump(self.rates, [self.reward, self.ended, self.lost])
        rates, reward, ended, lost = lumping.lumped_rates(), *map(lumping.picked, (self.reward, self.ended, self.lost))
        sizes = Report(lumped_states=lumping.size, lumped_transitions=rates.entries())
        return EarningChain(rates, reward, lumping.summed(self.start), ended, lost), sizes


def _distinct(team: Team, values: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate(team.allgather(np.unique(values))))


def visited(passage: Passage) -> np.ndarray:
    """The mask of the states that a passage can meet, those that end it included."""
    begun = passage.start > 0
    return reached(passage.chain.rates, begun, (begun | ~passage.targets) & ~passage.excluded)


def _rewards(chain: Chain, clock: Measure, rows: np.ndarray) -> np.ndarray:
    """The clock in the states of the mask `rows`. It need have no value in any other, and is 0 there."""
    team, reward = chain.team, np.zeros(len(rows))
    what = f"the clock '{clock.name}'"
    reward[rows] = replace(chain, states=chain.states[rows]).evaluate(clock.value, what, clock.place)
    with team.together():
        for row in np.flatnonzero(~np.isfinite(reward) | (reward < 0))[:1]:
            state = chain.model.describe(chain.values(np.array([row]))[0])
            cause = f"{what} is {reward[row]:g} in state {state}; a clock must be finite and not negative"
            raise InputError(cause, clock.place)
    levels = _distinct(team, reward)
    levels = levels[np.diff(levels, prepend=-1.0) > _SAME_LEVEL * levels]
    return levels[np.searchsorted(levels, reward, "right") - 1]


def _renumbered(rates: Rows, keep: np.ndarray, numbers: np.ndarray, size: int) -> csr_array:
    """The rows in the mask `keep`, with each state's column moved to its number, or dropped if that is negative."""
    lengths, columns = np.diff(rates.indptr), rates.halo.extend(numbers)[rates.columns]
    rates.team.require_memory(48 * len(columns), "the chain with its clock")
    kept = np.repeat(keep, lengths) & (columns >= 0)
    entries = rates.values[rates.codes[kept]], (np.repeat(np.cumsum(keep) - 1, lengths)[kept], columns[kept])
    return csr_array(entries, shape=(np.count_nonzero(keep), size))


def earning_chain(passage: Passage, clock: Measure, has_horizon: bool, prune: bool = True) -> EarningChain:
    """The states on the way, and then the sinks. With no horizon, a state that leads to no target is as good as lost.

    A source that is a target is left first, so its row is one that nothing enters.
    """
    chain, excluded, start = passage.chain, passage.excluded, passage.start
    team, rates, targets = chain.team, chain.rates, passage.targets & ~excluded
    onward = ~targets & ~excluded
    going = onward | (targets & (start > 0))
    live = visited(passage) & going
    reward = _rewards(chain, clock, live)
    if not has_horizon:
        live[live] = reached(transposed(rates, live, enter=onward), rates.times(targets)[live] > 0)
    # What the other states earn has no bearing on the answer, so they add no level of their own.
    filler = float(team.max(reward.max(initial=0))) or float(not has_horizon)
    keep, reward = live if prune else going, np.where(live, reward, filler)
    offsets = team.offsets(int(np.count_nonzero(keep)))
    size, sinks = int(offsets[-1]), 2 * (team.rank == team.size - 1)
    numbers = np.where(keep & onward, offsets[team.rank] + np.cumsum(keep) - 1, np.where(targets, size, size + 1))
    block = _renumbered(rates, keep, numbers, size + 2)
    block.resize(block.shape[0] + sinks, size + 2)
    lost_at_start, rows = float(team.sum(start[~keep].sum())), offsets[team.rank] + np.arange(block.shape[0])
    reward, start = np.append(reward[keep], np.zeros(sinks)), np.append(start[keep], [0.0, lost_at_start][:sinks])
    return EarningChain(from_block(team, block), reward, start, rows == size, rows == size + 1)


@dataclass(eq=False)
class HorizonReward(Problem):
    """What a chain earns until the `horizon`, on the paths that do not leave it at the rates `leak`.

    A state earns levels[level]. The levels rise from 0, and each has a state. What `start` lacks is lost at once.
    """

    kind = "horizon reward"
    atom = 0.0
    rates: Rows
    leak: np.ndarray
    start: np.ndarray
    level: np.ndarray
    levels: np.ndarray
    horizon: float
    can_fail: bool

    @cached_property
    def exit_rates(self) -> np.ndarray:
        return self.rates.sums() + self.leak

    @cached_property
    def fastest(self) -> np.ndarray:
        """The greatest exit rate at each level."""
        greatest = np.zeros(len(self.levels))
        np.maximum.at(greatest, self.level, self.exit_rates)
        return self.rates.team.max(greatest)

    @property
    def places(self) -> np.ndarray:
        """What a path earns if it keeps to each level."""
        return self.levels * self.horizon

    def mirrored(self) -> HorizonReward:
        """The problem of how far the reward falls short of the most that can be earned."""
        return replace(self, level=len(self.levels) - 1 - self.level, levels=self.levels[-1] - self.levels[::-1])


def until_horizon(chain: EarningChain, horizon: float, instant: float) -> tuple[HorizonReward, np.ndarray]:
    """The problem of what is earned above the lowest level, and the chain's own levels.

    The share `instant` of the passages has ended at the start.
    """
    team, rates = chain.team, chain.rates
    start = chain.start * (1 - instant) + instant * chain.ended
    keep = chain.under_way | (chain.ended & team.any(instant or rates.times(chain.ended).any()))
    leak, offsets = rates.times(chain.lost)[keep], team.offsets(int(np.count_nonzero(keep)))
    can_fail = team.any(leak.any() or start[chain.lost].any())
    block = _renumbered(rates, keep, np.where(keep, offsets[team.rank] + np.cumsum(keep) - 1, -1), int(offsets[-1]))
    start, reward = start[keep], chain.reward[keep]
    if team.sum(block.nnz) < _FEWEST_TO_SPREAD:
        block = vstack(team.gather(block) or [block[:0]], format="csr")
        leak, start, reward = (np.concatenate(team.gather(x) or [x[:0]]) for x in (leak, start, reward))
    levels = _distinct(team, reward) if offsets[-1] else np.zeros(1)
    level = np.searchsorted(levels, reward)
    return HorizonReward(from_block(team, block), leak, start, level, levels - levels[0], horizon, can_fail), levels
