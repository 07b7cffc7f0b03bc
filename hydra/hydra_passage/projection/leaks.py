"""How much mass leaves the kept states before a question is decided, and where. Every function is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.accuracy import Bound
from hydra_passage.equations.balance import Equations, Solution
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.run import Run
from hydra_passage.problems.transient import MarkovTransient
from hydra_passage.solvers.solve import solve_transient
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.restriction import restricted
from hydra_passage.sparse.rows import Rows, from_block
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

    @property
    def odds(self) -> float:
        """Unlike the mass, these still fall as the kept set grows where nearly every path leaves it."""
        return self.measured / self.ended if self.ended > 0 else self.measured


def for_ever(run: Run, chain: Chain, start: np.ndarray, stops: np.ndarray, won: np.ndarray, goal: float) -> Leak:
    """The paths from `start` until one of the `stops`, however long they take. Those in `won` are the targets.

    Its `trim` leaves out the states that are hardly visited, and those from which every path leaves.
    """
    leak = _until_stopped(run, chain.rates, chain.on_rim, start, (stops, won), goal)
    if not isinstance(chain, SemiMarkovChain):
        return leak
    stay = leak.stay * chain.mean_sojourns()
    return replace(leak, stay=stay, time=float(chain.team.sum(stay.sum())))


def _until_stopped(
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
        return reached(transposed(rates, leave=going), over), lost + Bound(entering)

    return Leak(measured, lost, landed[rim], trim, x, ended, arrived, time, jumps)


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


def within_time(run: Run, chain: Chain, start: np.ndarray, stops: np.ndarray, horizon: float, goal: float) -> Leak:
    """The paths from `start` until one of the `stops`, or the time `horizon`. `stay` is their distribution then.

    Its `jumps` are those of the fastest state.
    """
    team, rim = chain.team, chain.on_rim
    if horizon == 0 or not (mass := float(team.sum(start.sum()))):
        measured, stay = float(team.sum(start[rim].sum())), start
        lost, flux = Bound(measured), start[rim]
    elif isinstance(chain, SemiMarkovChain):
        leak, factor = _discounted(run, chain, start, stops, horizon, goal)
        measured, lost = min(factor * leak.measured, 1.0), replace(leak.lost, size=factor * leak.lost.size)
        flux, stay = leak.flux * factor, leak.stay
    else:
        moving = ~stops & ~rim if chain.count(stops) else None
        problem = MarkovTransient.of(chain.rates, start / mass, [], np.array([horizon]), moving, whole=True)
        found = solve_transient(problem, Setting(run, chain.model.solver, goal / 4))
        stay = mass * np.maximum(found.vectors[0], 0.0)
        measured, flux = float(team.sum(stay[rim].sum())), stay[rim]
        lost = Bound(measured * (1 + float(np.max(found.rounding))) + float(found.errors[0]), found.kind)
    lost, hops = lost if chain.count(rim) else Bound(), horizon * float(team.max(chain.rates.sums().max(initial=0)))
    return Leak(measured, lost, flux, lambda allowed: (~rim, lost), stay, jumps=hops)


def _discounted(
    run: Run, chain: SemiMarkovChain, start: np.ndarray, stops: np.ndarray, horizon: float, goal: float
) -> tuple[Leak, float]:
    """Chernoff's bound on the time T of leaving, P(T <= h) <= exp(s h) E[exp(-s T)]: that mean, and its factor."""
    jumps, exponent = chain.jumps, max(-math.log(goal) / 2, 1.0)
    kept, faded = chain.laws.transforms(np.array([exponent / horizon + 0j])).real[:, 0, chain.law]
    chances, onward = jumps.values[jumps.codes], jumps.columns != chain.origins
    entries = (chances * kept)[onward], (chain.origins[onward], jumps.global_indices()[jumps.columns[onward]])
    rates = from_block(chain.team, csr_array(entries, shape=(jumps.count, jumps.size)))
    fading, factor = np.bincount(chain.origins, chances * faded, jumps.count), math.exp(exponent)
    return _until_stopped(run, rates, chain.on_rim, start, (stops, stops & False), goal / factor, fading), factor
