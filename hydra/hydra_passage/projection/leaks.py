"""How much mass leaves the kept states before a question is decided, and where. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.equations.balance import Equations, Solution
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.run import Run
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.restriction import restricted
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain, SemiMarkovChain
from hydra_passage.statespace.guided import cutoff


@dataclass(frozen=True, eq=False)
class Leak:
    """The mass `measured` leaves, and is at most `lost`. `flux` is its share at each of this rank's rim states.

    `trim` takes the mass that may be lost. It gives the mask of the states that answer, and what those lose.
    """

    measured: float
    lost: Bound
    flux: np.ndarray
    trim: Callable[[float], tuple[np.ndarray, Bound]]
    # Where the paths spend their time, up to a factor.
    stay: np.ndarray
    # The mass that ends within the kept states, and the part of it that ends in a target.
    ended: float = 1.0
    won: float = 0.0
    # The mean time and the mean number of jumps before a path ends or leaves.
    time: float = 0.0
    jumps: float = 0.0
    # Whether some path ends within the kept states, but in no target.
    can_fail: bool = False

    @property
    def odds(self) -> float:
        """Unlike the mass, these still fall as the kept set grows where nearly every path leaves it."""
        return self.measured / self.ended if self.ended > 0 else self.measured


def for_ever(run: Run, chain: Chain, start: np.ndarray, stops: np.ndarray, won: np.ndarray, goal: float) -> Leak:
    """The paths from `start` until one of the `stops`, however long they take. Those in `won` are the targets.

    Its `trim` leaves out the states that are hardly visited, and those from which every path leaves.
    """
    leak = until_stopped(run, chain.rates, chain.on_rim, start, (stops, won), goal)
    if not isinstance(chain, SemiMarkovChain):
        return leak
    stay = leak.stay * chain.mean_sojourns()
    return replace(leak, stay=stay, time=float(chain.team.sum(stay.sum())))


def until_stopped(
    run: Run,
    rates: Rows,
    rim: np.ndarray,
    start: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    goal: float,
    fading: np.ndarray | float = 0.0,
) -> Leak:
    """A path also ends at the rate `fading`."""
    team, stops, won = rates.team, ends[0] & ~rim, ends[1] & ~rim
    free = ~stops & ~rim
    backward, seen = transposed(rates, leave=free), reached(rates, start > 0, free)
    live = seen & free & reached(backward, rim | won)
    inflow = restricted(backward, live)
    del backward
    found, doubt, relative = np.zeros(0), Bound(), 0.0
    if inflow.size:
        exits, leaving = ((rates.times(into) + fading)[live] for into in (live | ~live, ~live))
        found, doubt, relative = _occupancy(run, inflow, exits, (leaving, rates.times(rim)[live]), start[live], goal)
    del inflow
    exits, x = rates.sums() + fading, np.zeros(rates.count)
    x[live] = found
    landed, over = start + rates.left_times(x), seen & ~live & ~rim
    parts = [landed[rim].sum(), landed[over].sum() + (x * fading).sum(), landed[won].sum(), x.sum(), x @ exits]
    measured, ended, arrived, time, jumps = team.sum(np.array(parts)).tolist()
    lost = Bound(measured * (1 + relative)) + doubt

    def trim(allowed: float) -> tuple[np.ndarray, Bound]:
        spare, visits = max(allowed - lost.size, 0.0), x * exits
        # A path that enters the unlikely states visits several of them.
        for visits_an_entry in (4, 2, 1):
            small = live & (visits < cutoff(team, visits, visits_an_entry * spare) * (spare > 0))
            entering = float(team.sum((start + rates.left_times(x * ~small))[small].sum())) * (1 + relative)
            if entering <= spare:
                break
        going = live & ~small
        keep = going | over if team.any(np.any(fading)) else reached(transposed(rates, leave=going), over)
        return keep, lost + Bound(entering)

    return Leak(measured, lost, landed[rim], trim, x, ended, arrived, time, jumps, team.any((over & ~won).any()))


def _occupancy(
    run: Run, inflow: Rows, exits: np.ndarray, ways_out: tuple[np.ndarray, np.ndarray], supply: np.ndarray, goal: float
) -> tuple[np.ndarray, Bound, float]:
    """The time in each state, with the absolute and the relative error of the mass that takes any one way out.

    `ways_out` are the rates out of these states, and those into the rim. At most all the mass by which an iteration
    misses the equations takes such a way.
    """
    team, (leaving, leaking) = inflow.team, ways_out
    equations = Equations(inflow, exits, leaving, run.engine, SolverHints(accuracy=goal))

    def missed(found: Solution) -> float:
        residual = np.maximum(supply + inflow.times(found.x) - exits * found.x, 0.0)
        return float(team.sum(residual.sum() + 2 * rounding_a_hop(inflow) * (found.x @ exits)))

    found = equations.occupancy(supply, "lost mass")
    if found.residual is None:
        return found.x, Bound(), 2.0**-52 * (inflow.size + 20)
    if (doubt := missed(found)) <= max(goal / 2, float(team.sum(found.x @ leaking)) / 100):
        return found.x, Bound(doubt), 1e-12
    if not found.relative and team.any(leaking.any()):
        found = equations.occupancy(supply, "lost mass", [leaking > 0])
    return found.x, Bound(0.0, "estimated"), max(found.error, 1e-3)
