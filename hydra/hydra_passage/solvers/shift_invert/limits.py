"""Where a settled course ends: the steady state of a transient, and the geometric tail of a passage."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hydra_passage.core.accuracy import ErrorKind
from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.equations.balance import Equations
from hydra_passage.equations.refinement import RARE_SHARE
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.transient import MarkovTransient
from hydra_passage.solvers.courses import Seen
from hydra_passage.solvers.courses.review import RARE
from hydra_passage.solvers.shift_invert.march import March
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.uniformization.transients import steady_state_of
from hydra_passage.statespace.absorbing import AbsorbingChain

# A course that is further than this from the steady state is still on its way.
_NEAR = 1e-8
# An implicit step is this many times as long as the course took to settle.
_STEP, _MOST_STEPS = 200, 20
# The relative change of the elements at which the steps end, and at which they may end if they gain no more.
_STILL, _STALLED = 1e-10, 1e-7


@dataclass(frozen=True)
class _Steady:
    """No time brings a distribution further from the steady state, so its distance at the start is a bound."""

    begins: float
    x: np.ndarray
    means: np.ndarray
    before: Seen
    error: float
    kind: ErrorKind

    def seen(self, times: np.ndarray) -> Seen:
        totals = self.before.totals + np.outer(times - self.begins, self.means)
        return Seen(np.tile(self.means, (len(times), 1)), totals, np.full(len(times), self.error), 0 * times, self.kind)


def steady_limit(task: Task[MarkovTransient], march: March, far: bool) -> _Steady | None:
    if not far or (steady := task.shared(steady_state_of)) is None:
        return None
    x, team = steady.x, march.system.team
    distance, *means = team.sum(np.array([abs(march.x - x).sum(), x.sum(), *(x @ v for v in march.system.watched)]))
    if distance > _NEAR + march.error:
        return None
    before, error = march.marched(np.array([march.time])), march.error + distance + 2 * steady.error
    return _Steady(math.nextafter(march.time, math.inf), x, np.array(means), before, error, steady.kind)


@dataclass(frozen=True)
class _Tail:
    """At time `anchor`, this mass is `alive`, and these have `left` by arrival and by loss, at these `hazards`."""

    begins: float
    x: np.ndarray
    anchor: float
    alive: float
    left: np.ndarray
    hazards: np.ndarray
    error: float
    unpruned: bool

    def seen(self, times: np.ndarray) -> Seen:
        decay = -self.hazards.sum() * (times - self.anchor)
        alive, gone = self.alive * np.exp(decay), -self.alive * np.expm1(decay)
        means = np.column_stack([alive, np.outer(alive, self.hazards), *[alive] * self.unpruned])
        totals = np.zeros_like(means)
        totals[:, 1:3] = self.left + np.outer(gone, self.hazards / self.hazards.sum())
        return Seen(means, totals, np.full(len(times), self.error), 0 * times, "estimated")


def geometric_tail(task: Task[PassageProblem], march: March, far: bool) -> _Tail | None:
    """The passage's slowest mode, if it is needed for a time that is far off or for the digits of a rare arrival."""
    chain, now = task.problem.system, march.marched(np.array([march.time]))
    assert isinstance(chain, AbsorbingChain)
    if not (far or now.totals[0, 1] < RARE):
        return None
    try:
        tail = _slowest_mode(task, chain.pruned(), march)
    except RunError as failure:
        log.info("going on without a geometric tail (%s)", failure)
        return None
    if tail is None:
        return None
    apart = float(abs(tail.seen(np.array([march.time])).totals - now.totals)[0, 1:3].sum())
    if apart > _NEAR + march.error + now.stray[0]:
        return None
    return replace(tail, error=tail.error + apart, unpruned=chain.live is not None)


def _slowest_mode(task: Task[PassageProblem], chain: AbsorbingChain, march: March) -> _Tail | None:
    """By implicit Euler steps from the start, which subtract nothing, so that the rarest arrival keeps its digits.

    A step of length g divides a mode of hazard h by 1 + g h, where time log(1 + g h) / h would. So once only the
    slowest is left, the steps give its weight as well as its hazard.
    """
    team, settled, leak = chain.inflow.team, march.settled_from, chain.arrive + chain.lose
    step, hints = max(_STEP * settled, march.time), SolverHints(accuracy=1e-12)
    equations = Equations(chain.inflow, chain.exit_rates + 1 / step, leak + 1 / step, task.run.engine, hints)
    exits = [rates for rates in (chain.arrive, chain.lose) if team.any(rates.any())]
    focus, left, before = [rates > 0 for rates in exits], np.zeros(2), math.inf
    alive, *counts = team.sum(np.array([chain.start.sum(), *map(np.count_nonzero, focus)]))
    x, hazards = chain.start / alive, np.zeros(2)
    for steps in range(1, _MOST_STEPS + 1):  # noqa: B007
        solution = equations.occupancy(x / step, "geometric tail", focus)
        y = solution.x
        sums = team.sum(np.array([y.sum(), y @ chain.arrive, y @ chain.lose, *(y[mask].sum() for mask in focus)]))
        y, shares, earlier, hazards = y / sums[0], sums[3:] / sums[0], hazards, sums[1:3] / sums[0]
        alive *= sums[0]
        left += step * alive * hazards
        # States that are far rarer than the last ones before an exit cannot bend the tail.
        change = float(team.max((abs(y - x) / np.maximum(y, max(min(shares / counts), 1e-250))).max(initial=0)))
        x, change = y, max(change, *(abs(hazards - earlier) / np.maximum(hazards, 1e-300)))
        if hazards[0] > 0 and (change <= _STILL or before / 2 < change <= _STALLED):
            break
        before = change
    else:
        return None
    # Only a rare exit is solved to its own relative accuracy.
    doubt = max(change, 1e-11, solution.error / min(shares[shares >= RARE_SHARE], default=1.0))
    # Two regions that hardly mix would each keep their own hazard, and no step shows that. A disturbed start does.
    other = x * np.random.default_rng(team.rank).uniform(0.5, 1.5, len(x))
    for _ in range(steps + 2):
        other = equations.occupancy(other / step, "geometric tail").x
        other /= team.sum(other.sum())
        if team.sum(abs(other - x).sum()) <= _NEAR:
            anchor = steps * math.log1p(step * hazards.sum()) / hazards.sum()
            # The arrivals lag behind those of the mode, and are like them only well after that lag.
            begins = max(settled, 2 * (anchor - left[0] / (alive * hazards[0])))
            return _Tail(begins, x, anchor, alive, left, hazards, march.error + 2 * doubt, False)
    return None
