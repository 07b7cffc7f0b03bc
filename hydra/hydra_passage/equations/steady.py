"""The long-run distribution of any finite chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hydra_passage.core.parallel import Team
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshots
from hydra_passage.engines import Engine
from hydra_passage.equations.aggregation import weak_blocks
from hydra_passage.equations.balance import Equations, Solution
from hydra_passage.equations.bottlenecks import amplification
from hydra_passage.equations.coarsening import Level
from hydra_passage.equations.refinement import NoConvergence, Refinement
from hydra_passage.model.model import SolverHints
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed

# A disturbed solution must come back to within this distance of the first.
_RETURN_DISTANCE = 1e-5
# The error is taken as this many times that distance, since the two may err on the same side.
_ERROR_IN_DISTANCES = 100
# After fewer iterations than this, a second start costs less than a search for bottlenecks.
_ITERATIONS_A_SEARCH = 15
# The error that a solution may have without a second start, in units of the goal for its residual.
_ERROR_IN_GOALS = 200
# With a greater error than this, coarse levels are worth their cost.
_ERROR_ON_TRIAL = 1e4
# A residual that an iteration can be relied on to reach.
_LEAST_RESIDUAL = 5e-16


@dataclass(frozen=True)
class _Classes:
    """The closed class of each state, or None where there is only one class."""

    team: Team
    member: np.ndarray | None
    count: int

    def totals(self, x: np.ndarray) -> np.ndarray:
        """The sum of x over each state's class."""
        if self.member is None:
            return self.team.sum(x.sum())
        return self.team.sum(np.bincount(self.member, x, self.count))[self.member]

    def normalise(self, x: np.ndarray) -> None:
        x /= np.maximum(self.totals(x), 1e-300)


def steady_state(
    rates: Rows,
    initial: np.ndarray,
    engine: Engine,
    hints: SolverHints,
    focus: Sequence[np.ndarray] = (),
    snapshots: Snapshots = NO_SNAPSHOTS,
) -> Solution:
    """The limit of the state distribution from `initial`: each closed class weighted by the chance of reaching it.

    The probability of each mask in `focus` gets relative accuracy, however small it is.
    """
    team, inflow, exit_rates = rates.team, transposed(rates), rates.sums()
    member, count = closed_classes(rates, inflow)
    closed = member >= 0
    if count == 1 and rates.size > 1 and not team.any(not closed.all()):
        equations = Equations(inflow, exit_rates, None, engine, hints)
        del inflow, exit_rates, member, closed, initial
        return _stationary(equations, rates, _Classes(team, None, 1), focus, snapshots)
    del inflow

    entering = np.where(closed, initial, 0.0)
    solution = Solution(entering, "none")
    if count == 1:
        entering = closed / team.sum(np.count_nonzero(closed))
    elif team.any(initial[~closed].any()):
        leaving = [rates.times(mask & closed)[~closed] > 0 for mask in focus]
        passing = Equations.within(rates, ~closed, engine, hints)
        solution = passing.occupancy(initial[~closed], "absorption", [m for m in leaving if team.any(m.any())])
        time_spent = np.zeros(rates.count)
        time_spent[~closed] = solution.x
        entering += rates.left_times(time_spent) * closed
        entering /= team.sum(entering.sum())

    # An absorbing state keeps what enters it. Each larger class shares it out by its own steady state.
    moving = closed & (exit_rates > 0)
    if team.any(moving.any()):
        numbers = np.unique(np.concatenate(team.allgather(np.unique(member[moving]))))
        classes = _Classes(team, np.searchsorted(numbers, member[moving]), len(numbers))
        inflow = transposed(rates, moving)
        within = [mask[moving] for mask in focus if team.any(mask[moving].any())]
        equations = Equations(inflow, exit_rates[moving], None, engine, hints)
        absorption, solution = solution, _stationary(equations, transposed(inflow), classes, within, snapshots)
        solution = replace(solution, error=solution.error + absorption.error)
        entering[moving] = solution.x * classes.totals(entering[moving])
    return replace(solution, x=entering)


def _stationary(
    equations: Equations, rates: Rows, classes: _Classes, focus: Sequence[np.ndarray], snapshots: Snapshots
) -> Solution:
    """The steady state of each class, for a chain with no transient and no absorbing states."""

    def between_blocks(rates: Rows, start: np.ndarray, rare: np.ndarray) -> np.ndarray:
        return steady_state(rates, start, equations.engine, SolverHints(), [rare]).x

    def iterate(refinement: Refinement) -> np.ndarray:
        refinement.normalise = classes.normalise
        x = np.ones(rates.count)
        classes.normalise(x)
        blocks = weak_blocks(rates, refinement.balance.holding_times, classes.count)
        if blocks is not None and refinement.on_trial:
            raise NoConvergence(f"{refinement.method}: {blocks.count:,} blocks are only weakly joined")
        if blocks is not None:
            blocks.settle(x, refinement, between_blocks)
            _check_it_returns(x, refinement, classes, lambda other: blocks.settle(other, refinement, between_blocks))
        else:
            refinement.solve(x, snapshots)
            quick = refinement.iterations < _ITERATIONS_A_SEARCH
            if quick or classes.count > 1 or not _has_no_bottleneck(x, refinement, rates):
                _check_it_returns(x, refinement, classes, lambda other: refinement.converge(other, refinement.goal))
            if refinement.on_trial and refinement.error > _ERROR_ON_TRIAL * refinement.goal:
                raise NoConvergence(f"{refinement.method}: the error may be {refinement.error:.1e}")
        refinement.sharpen(x, focus)
        return x

    def on_levels() -> Solution:
        return equations.aggregated(Level(transposed(rates), rates.sums()), np.ones(rates.count), focus, snapshots)

    solution = equations.solve(
        "steady state", lambda factors: factors.stationary(), iterate, on_levels if classes.count == 1 else None
    )
    classes.normalise(solution.x)
    return solution


def _has_no_bottleneck(x: np.ndarray, refinement: Refinement, rates: Rows) -> bool:
    """Whether the chain mixes so fast that the residual of x vouches for it. If so, the error follows from that."""
    allowed = _ERROR_IN_GOALS * refinement.goal
    level = Level(rates, 1 / refinement.balance.holding_times, forward=True)
    factor = amplification(level, x, allowed / _LEAST_RESIDUAL)
    if math.isinf(factor):
        return False
    if factor * refinement.residual > allowed:
        refinement.converge(x, allowed / factor)
    refinement.amplification = max(refinement.amplification, factor)
    return True


def _check_it_returns(
    x: np.ndarray, refinement: Refinement, classes: _Classes, solve: Callable[[np.ndarray], None]
) -> None:
    """Checks that `solve` comes back to x from a disturbed start.

    If the chain crosses between two regions only very rarely, every split of the mass between them has a tiny
    residual. Only a second start shows that the split was never determined. How near it comes is the measure of
    the error. It is solved to the end, since a small region that is seldom left shows only then.
    """
    team, first_residual = refinement.team, refinement.residual
    random = np.random.default_rng(team.rank)
    # One factor for each state, and one for each stretch of states with equal mass, so that no region averages out.
    stretch = np.cumsum(x)
    stretch *= 32 / max(stretch[-1:].sum(), 1e-300)
    other = np.exp(random.uniform(-1.5, 1.5, 34))[stretch.astype(np.uint8)]
    other *= random.random(out=stretch) + 0.5
    other *= x
    del stretch
    classes.normalise(other)
    solve(other)
    other -= x
    distance = float(team.max(np.max(classes.totals(np.abs(other, out=other)), initial=0)))
    if not distance <= _RETURN_DISTANCE:
        raise NoConvergence(f"{refinement.method}: two starts give different answers, as the chain mixes too slowly")
    refinement.residual = first_residual
    refinement.amplification += _ERROR_IN_DISTANCES * distance / max(first_residual, 2**-52)
