"""Iterative solution of balance equations, in rounds that each end with a check of the true residual."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.jit import reducing_kernel
from hydra_passage.core.parallel import Team
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshot, Snapshots
from hydra_passage.engines import Balance, unless_diverged

_ITERATIONS_A_ROUND = 200
_SWEEPS_A_ROUND = 50
# About what a solve on coarse levels costs, in iterations.
_ITERATIONS_ON_TRIAL = 400
# Rounding stops one round not far below this.
_LEAST_REDUCTION = 2e-13
# Rounding can stall a solve short of its goal. It is accepted if it is within this factor of the goal.
_SLACK = 1e3
# A sum over states that hold less than this share of the mass is refined until each state's own residual is small.
RARE_SHARE = 1e-4


class NoConvergence(Exception):
    """An iteration has not reached its goal. The message says how far it came."""


@reducing_kernel
def _norms(defect: np.ndarray, x: np.ndarray, holding_times: np.ndarray) -> tuple[float, float, float, float]:
    off = mass = off_flow = flow = 0.0
    for i in range(len(x)):
        off += abs(defect[i])
        mass += x[i]
        off_flow += abs(defect[i]) / holding_times[i]
        flow += x[i] / holding_times[i]
    return off, mass, off_flow, flow


@dataclass
class _Pace:
    """Reports the progress of one round, and ends it if it diverges or if rounding has stopped it.

    A `strict` round must also gain a digit every 10 iterations after the first 60. One that solves for the time to a
    rare event does not, and never recovers.
    """

    before: int
    strict: bool
    best: float = 1.0
    best_at: int = 0
    behind: bool = False

    def __call__(self, taken: int, share: float) -> bool:
        progress.report(self.before + taken)
        if share < 0.9 * self.best:
            self.best, self.best_at = share, taken
        stopped = self.best < 1e-11 and taken > self.best_at + 15
        self.behind = self.strict and self.best > 10 ** ((60 - taken) / 10)
        return not (self.behind or stopped) and unless_diverged(taken, share)


@dataclass
class Refinement:
    """Solves exit * x = supply + rates @ x by "krylov" or "gauss-seidel", to a relative residual of `goal`.

    Either direction of `Engine.balance` will do, but neither the supply nor x may be negative. With no supply,
    `normalise` rescales x in place. `amplification` is the error that a unit of residual can hide. A solve `on_trial`
    fails as soon as it proves slow, since a method for slow chains comes next.
    """

    team: Team
    balance: Balance
    method: str
    goal: float
    most_iterations: int
    on_trial: bool = False
    supply: np.ndarray | None = None
    normalise: Callable[[np.ndarray], None] = lambda x: None
    iterations: int = 0
    residual: float = math.inf
    amplification: float = 10.0

    @property
    def error(self) -> float:
        """An estimate of the solution's error, as a share of its sum."""
        return self.amplification * max(self.residual, 2**-52)

    def solve(self, x: np.ndarray, snapshots: Snapshots = NO_SNAPSHOTS) -> None:
        """Improves x in place until it converges. A round depends on x alone, so a saved solve resumes exactly."""
        name = f"weights-{self.method}"
        if (saved := snapshots.restore(name, len(x))) is not None:
            x[:], self.iterations = saved.vector, int(saved.common[0])

        def offer(final: bool) -> None:
            snapshots.offer(name, lambda: Snapshot(x, np.array([self.iterations])), final)

        with snapshots.offering():
            self.converge(x, self.goal, None, offer)

    def sharpen(self, x: np.ndarray, focus: Sequence[np.ndarray]) -> None:
        """Gives relative accuracy to the sum of x over each mask in `focus`, however rare its states are."""
        if focus and min(self.team.sum(np.array([x[mask].sum() - RARE_SHARE * x.sum() for mask in focus]))) < 0:
            residual = self.residual
            self.converge(x, 100 * self.goal, focus)
            self.residual = residual

    def converge(
        self,
        x: np.ndarray,
        goal: float,
        focus: Sequence[np.ndarray] | None = None,
        offer: Callable[[bool], None] = lambda final: None,
    ) -> None:
        best, stalls, behind = math.inf, 0, False
        patience = 40 if focus is not None else 0 if self.on_trial else 8
        last = self.most_iterations
        if self.on_trial:
            last = min(last, self.iterations + _ITERATIONS_ON_TRIAL)
        while True:
            # The defect is handed over in a list, so that the engine can free it as soon as it is copied.
            defect = [self.balance.defect(x, self.supply)]
            weight = None if focus is None else self._weight(x, defect[0], focus)
            self.residual = self._residual(x, defect[0], weight)
            progress.report(self.iterations)
            stalls = 0 if self.residual < (0.5 if self.method == "krylov" else 0.98) * best else stalls + 1
            best = min(best, self.residual) if not stalls else best
            done = self.residual <= goal or (stalls >= 2 and self.residual <= _SLACK * goal)
            offer(done)
            if done:
                return
            hopeless = (stalls > patience or behind) and self.residual > _SLACK * goal
            if hopeless or self.iterations >= last:
                raise NoConvergence(f"{self.method}: residual {self.residual:.1e} after {self.iterations:,} iterations")
            budget = last - self.iterations
            if self.method == "gauss-seidel":
                self._relax(x, min(budget, _SWEEPS_A_ROUND))
                continue
            reduction = max(0.1 * goal / self.residual, _LEAST_REDUCTION)
            krylov = "gmres" if stalls % 3 == 2 else "bicgstab"
            length = budget if self.on_trial and focus is None else _ITERATIONS_A_ROUND << min(stalls, 4)
            pace = _Pace(self.iterations, self.on_trial and self.supply is not None and focus is None)
            step, taken = self.balance.correction(defect.pop(), weight, reduction, min(budget, length), krylov, pace)
            behind = pace.behind
            self.iterations += max(taken, 1)
            step += x
            if not self.team.any(not np.isfinite(step).all()):
                # The answer is not negative. A steady state may come with either sign.
                np.abs(step, out=x)
            del step
            self._relax(x, 1 if focus is None else 5)

    def _relax(self, x: np.ndarray, sweeps: int) -> None:
        for _ in range(sweeps):
            swept = self.balance.sweep(x, self.supply)
            # Keeping a little of the old vector stops a periodic chain from oscillating for ever.
            if self.method == "gauss-seidel" and self.supply is None:
                swept = 0.95 * swept + 0.05 * x
            x[:] = swept
        self.iterations += sweeps
        self.normalise(x)

    def _weight(self, x: np.ndarray, defect: np.ndarray, focus: Sequence[np.ndarray]) -> np.ndarray:
        """The weights 1 / x that make a residual relative, with x no less than its mean over the rarest focus."""
        sums, counts = self.team.sum(np.array([(x[mask].sum(), np.count_nonzero(mask)) for mask in focus])).T
        floor = max(np.min(sums[counts > 0] / counts[counts > 0]), 1e-250)
        return 1 / np.maximum(np.maximum(x, x + defect), floor)

    def _residual(self, x: np.ndarray, defect: np.ndarray, weight: np.ndarray | None) -> float:
        """The relative residual: the share by which the supply is missed, or with none, the share out of balance."""
        if weight is not None:
            return float(self.team.max(np.abs(defect * weight).max(initial=0)))
        off, mass, off_flow, flow = self.team.sum(np.array(_norms(defect, x, self.balance.holding_times)))
        with np.errstate(all="ignore"):
            if self.supply is not None:
                residual = off_flow / self.team.sum(self.supply.sum())
            else:
                residual = max(off / mass, off_flow / flow)
        return float(residual) if np.isfinite(residual) else math.inf
