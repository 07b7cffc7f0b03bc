"""How much error a small residual can hide, from the narrowest passages of the chain.

A residual misses an error only if the chain is slow to carry it away, so only if some set of states is seldom left.
If no set holds the chain for more than s jumps a visit, it forgets its start within about 2 s^2 jumps (Cheeger's
inequality). The sets that are tried are the pieces of ever coarser chains, so the figure is an estimate.
"""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.equations.coarsening import LEAST, Level, Merger

# Large chains are merged in large steps, to save time. The last steps are small, so that they try the halves.
_LARGE_CHAIN, _LARGE_PIECE = 20_000, 32


def amplification(level: Level, x: np.ndarray, most: float) -> float:
    """The error of the steady state x for each unit of its residual, or infinity if that may be over `most`."""
    team = level.rates.team
    x = np.maximum(x / team.sum(x.sum()), LEAST)
    jumps = x * level.exit_rates
    pace = float(team.sum(jumps.sum()))
    # The most jumps in a visit to a set, and the most that a set's share of time exceeds its share of departures.
    stay, delay = 1.0, max(1.0, pace / -float(team.max(-level.exit_rates.min(initial=np.inf))))
    while 2 * stay * max(stay, delay) <= most:
        merger = Merger(level, x, _LARGE_PIECE if level.rates.size > _LARGE_CHAIN else 2)
        if not merger.coarse.is_coarser_than(level):
            break
        level, x, jumps = merger.coarse, merger.mass, merger.totals(jumps)
        del merger
        if level.rates.size == 1:
            return 2 * stay * max(stay, delay)
        departures = np.maximum(x * level.exit_rates, 1e-300)
        held = level.lesser_side(jumps, pace), level.lesser_side(x, 1.0) * pace
        worst = level.rates.team.max(np.array([(part / departures).max(initial=0) for part in held]))
        stay, delay = max(stay, float(worst[0])), max(delay, float(worst[1]))
    return math.inf
