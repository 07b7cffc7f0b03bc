"""The steady state of a slowly mixing chain, by aggregation on many levels (Horton and Leutenegger, 1994).

A cycle smooths x, solves the chain between its pieces in the same way, and scales each piece to its new mass. Nothing
is subtracted, so rare states converge as fast as common ones. Anderson's method, on log x, speeds the cycles up.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core import progress
from hydra_passage.core.jit import bare_kernel, kernel
from hydra_passage.core.parallel import Team
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshot, Snapshots
from hydra_passage.equations.coarsening import LEAST, Level, Merger
from hydra_passage.equations.refinement import NoConvergence

_PIECE = 4
_DENSE = 100
_HISTORY = 6
# The pieces are chosen again until no state's probability changes by more than about this share in a cycle.
_SETTLED = 0.5
# The cycles in a row that may fail to lessen the change: before damping, and in all.
_UNDAMPED, _PATIENCE = 6, 40
# The chain begins anew at this rate, anywhere, so that no probability underflows and no well can hide behind one.
_TRICKLE = 1e-260
# Flows and probabilities above these owe nothing to the trickle. Those below the last are its work, and count as 0.
LEAST_FLOW, LEAST_TRUSTED, _LEAST_KEPT = 1e-240, 1e-200, 1e-230
_SNAPSHOT = "weights-multilevel"


@bare_kernel
def _sweeps(matrix: tuple[np.ndarray, ...], exit_rates: np.ndarray, supply: np.ndarray, x: np.ndarray) -> None:
    """Gauss-Seidel, up the rows and then down."""
    indptr, columns, codes, values = matrix
    n = len(exit_rates)
    for turn in range(2 * n):
        i = uint64(turn if turn < n else 2 * n - 1 - turn)
        total = supply[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + uint64(1)])):
            total += values[codes[k]] * x[uint32(columns[k])]
        x[i] = min(max(total / (exit_rates[i] + _TRICKLE), LEAST), 1e20)


@kernel
def _eliminated(rates: np.ndarray) -> np.ndarray:
    """The steady state of a dense matrix of rates, by Grassmann, Taksar and Heyman's elimination."""
    n = len(rates)
    pivot, x = np.ones(n), np.ones(n)
    for k in range(n - 1, 0, -1):
        total = LEAST
        for j in range(k):
            total += rates[k, j]
        pivot[k] = total
        for j in range(k):
            rates[k, j] /= pivot[k]
        for i in range(k):
            rate = rates[i, k]
            if rate > 0:
                for j in range(k):
                    rates[i, j] += rate * rates[k, j]
    for k in range(1, n):
        total = 0.0
        for i in range(k):
            total += x[i] * rates[i, k] / pivot[k]
        x[k] = total
        for i in range(k + 1 if total > 1 else 0):
            x[i] /= total
    return x


def _normalised(level: Level, x: np.ndarray) -> np.ndarray:
    x /= level.rates.team.sum(x.sum())
    return np.maximum(x, LEAST, out=x)


def _smoothed(level: Level, x: np.ndarray, damped: bool) -> np.ndarray:
    """x after a sweep, or if `damped` half way there. Plain sweeps can chase each other round a cycle for ever."""
    rates, restart = level.rates, level.restart
    assert level.trickle is not None
    supply = level.trickle + restart.start * rates.team.sum(restart.leak @ x) if restart else level.trickle
    root, x = np.sqrt(x) if damped else None, rates.halo.extend(x)
    _sweeps(level.arrays, level.exit_rates, supply, x)
    return _normalised(level, x[: rates.count] if root is None else root * np.sqrt(x[: rates.count]))


def _solved(level: Level) -> np.ndarray:
    rates, n = level.rates, level.rates.count
    dense = np.outer(level.restart.leak, level.restart.start) if level.restart else np.zeros((n, n))
    assert level.trickle is not None
    dense += level.trickle
    dense[rates.columns, np.repeat(np.arange(n), np.diff(rates.indptr))] += rates.values[rates.codes]
    return _normalised(level, _eliminated(dense))


def _cycle(level: Level, x: np.ndarray, mergers: list[Merger], damped: bool, depth: int = 0) -> np.ndarray:
    """x after one cycle. The `mergers` of the levels are made when they are first needed."""
    if depth and level.rates.size <= _DENSE and level.rates.team.size == 1:
        return _solved(level)
    x = _smoothed(level, x, damped)
    if depth == len(mergers):
        mergers.append(Merger(level, x, _PIECE, reusable=True))
    else:
        mergers[depth].again(level, x)
    coarse, before = mergers[depth].coarse, mergers[depth].mass
    if level.rates.size > _DENSE and not coarse.is_coarser_than(level):
        raise NoConvergence(f"multilevel: a level of {level.rates.size:,} states cannot be made coarser")
    after = before.copy()
    # A level that is much smaller is worth two visits.
    for _ in range(2 if _DENSE < coarse.rates.size < 0.45 * level.rates.size else 1):
        after = _cycle(coarse, after, mergers, damped, depth + 1)
    x *= mergers[depth].spread(after / before)
    return _smoothed(level, np.maximum(x, LEAST, out=x), damped)


class _Anderson:
    """Combines the latest cycles so that their steps in log x cancel as nearly as they can."""

    def __init__(self, team: Team, count: int) -> None:
        self._team, self._known = team, 0
        self._steps, self._results = np.empty((2, _HISTORY, count))
        self._gram = np.zeros((_HISTORY, _HISTORY))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def move(self, step: np.ndarray, result: np.ndarray) -> np.ndarray:
        """What to add to the logarithm of a cycle's `result`, given the `step` that the cycle took."""
        last, self._last = self._last, (step, result)
        if last is None:
            return np.zeros(len(step))
        newest, used = self._known % _HISTORY, min(self._known + 1, _HISTORY)
        self._known += 1
        np.subtract(last[0], step, out=self._steps[newest])
        np.log(last[1] / result, out=self._results[newest])
        steps = self._steps[:used]
        products, right = self._team.sum(np.array([steps @ steps[newest], steps @ step]))
        self._gram[newest, :used] = self._gram[:used, newest] = products
        scale = 1 / np.sqrt(np.maximum(self._gram.diagonal()[:used], 1e-100))
        factors = np.linalg.lstsq(self._gram[:used, :used] * np.outer(scale, scale), -scale * right, 1e-13)[0]
        return self._team.broadcast(scale * factors) @ self._results[:used]


class Aggregated(NamedTuple):
    """A steady state. `error` estimates the relative error of each element above `LEAST_TRUSTED`."""

    x: np.ndarray
    cycles: int
    residual: float
    error: float


def bytes_needed(states: int, entries: int) -> int:
    """About how much memory the levels take on a rank with that part of a chain."""
    return 250 * states + 30 * entries


def aggregate(
    level: Level, x: np.ndarray, goal: float, most_cycles: int, snapshots: Snapshots = NO_SNAPSHOTS
) -> Aggregated:
    """The steady state of a chain with one closed class, from the guess x.

    It is accepted when a cycle changes no element by more than the share `goal`, and one with new pieces agrees.
    """
    team, count, taken = level.rates.team, level.rates.count, 0
    if (saved := snapshots.restore(_SNAPSHOT, count)) is not None:
        x, taken = saved.vector, int(saved.common[0])
    x = _normalised(level, x.copy())
    level = replace(level, trickle=level.exit_rates / team.sum(level.exit_rates.sum()) * _TRICKLE)
    mergers: list[Merger] = []
    anderson, best, stalls, amplification = _Anderson(team, count), math.inf, 0, 1.0
    confirming = damped = False
    with snapshots.offering():
        while True:
            new = _cycle(level, x.copy(), mergers, damped)
            step = np.log(new / x)
            change, x, taken = float(team.max(np.abs(step).max(initial=0))), new, taken + 1
            progress.report(taken)
            snapshots.offer(_SNAPSHOT, partial(Snapshot, x, np.array([taken])))
            best, stalls = (change, 0) if change < 0.9 * best else (best, stalls + 1)
            if confirming and change <= 10 * max(goal, best):
                _check_range(mergers)
                error = goal + 10 * amplification * max(change, best)
                return Aggregated(np.where(x > _LEAST_KEPT, x, 0.0), taken, _residual(level, x), error)
            if stalls > _PATIENCE or taken >= most_cycles or not math.isfinite(change):
                raise NoConvergence(f"multilevel: a change of {change:.1e} after {taken:,} cycles")
            damped = damped or (stalls >= _UNDAMPED and change > _SETTLED)
            # Rounding can stall the cycles short of their goal.
            confirming = change <= goal or (stalls >= 3 and change <= 100 * goal)
            if confirming or change > _SETTLED or stalls == _PATIENCE // 2:
                mergers, anderson = [], _Anderson(team, count)
                continue
            # The extrapolation is linear, and means nothing beyond a factor of e.
            move = np.clip(anderson.move(step, new), -1, 1)
            # The move is the part of the error that one cycle does not show.
            amplification = max(amplification, float(team.max(np.abs(move).max(initial=0))) / change)
            x = _normalised(level, new * np.exp(move, out=move))


def _check_range(mergers: list[Merger]) -> None:
    """Fails if the mass of some piece is set by the trickle. The last level is merged on, so that each well is one."""
    mergers = mergers.copy()
    while (last := mergers[-1].coarse).rates.size > 2:
        mergers.append(Merger(last, mergers[-1].mass, 2))
        if not mergers[-1].coarse.is_coarser_than(last):
            break
    for merger in mergers:
        coarse, mass = merger.coarse, merger.mass
        cut_off = (coarse.lesser_side(mass, 1.0) > LEAST_TRUSTED) & (mass * coarse.exit_rates < LEAST_FLOW)
        if coarse.rates.team.any(cut_off.any()):
            raise NoConvergence(f"multilevel: parts of the chain are joined by flows below {LEAST_FLOW:.0e}")


def _residual(level: Level, x: np.ndarray) -> float:
    """The share of the flow that is out of balance."""
    team, outflow, inflow = level.rates.team, x * level.exit_rates, level.rates.times(x)
    if level.restart is not None:
        inflow += level.restart.start * team.sum(level.restart.leak @ x)
    return float(team.sum(np.abs(inflow - outflow).sum()) / team.sum(outflow.sum()))
