"""A set of states with its balance equations, and the choice of a method that solves them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.accuracy import ErrorKind
from hydra_passage.core.errors import RunError
from hydra_passage.core.jit import bare_kernel
from hydra_passage.core.resources import memory_limit
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshots
from hydra_passage.engines import Balance, Engine
from hydra_passage.equations.coarsening import Level, Restart
from hydra_passage.equations.elimination import Elimination, Factors, plan_elimination
from hydra_passage.equations.multilevel import LEAST_FLOW, LEAST_TRUSTED, aggregate, bytes_needed
from hydra_passage.equations.refinement import NoConvergence, Refinement
from hydra_passage.model.model import SolverHints
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed

ITERATIVE = ("gauss-seidel", "krylov", "multilevel")
SOLVERS = ("auto", "gth", "direct", *ITERATIVE)
# Multiplications: what elimination may cost as the first choice, and as the last resort.
CHEAP_WORK, MOST_WORK = 1e9, 3e11
# Elimination gathers the matrix, so it is only considered up to these numbers of entries.
_CHEAP_ENTRIES, _MOST_ENTRIES = 40_000, 12_000_000
_NARROW_BAND = 24
_MOST_CYCLES = 500
_TRIAL = "trial"
_REPORTED = ("krylov", "multilevel", "elimination", "gauss-seidel")


@bare_kernel
def _bandwidth(indptr: np.ndarray, columns: np.ndarray, ghost_rows: np.ndarray) -> int:
    n, widest = len(indptr) - 1, 0
    for row in range(n):
        for column in columns[indptr[row] : indptr[row + 1]]:
            widest = max(widest, abs(row - (column if column < n else ghost_rows[column - n])))
    return widest


@dataclass(frozen=True)
class Solution:
    """This rank's part of a solution, the method that found it, and for an iterative one how it went.

    `error` estimates an iterative solution's error, as a share of its sum, and of each element if it is `relative`.
    """

    x: np.ndarray
    method: str
    iterations: int = 0
    residual: float | None = None
    error: float = 0.0
    relative: bool = False

    @property
    def kind(self) -> ErrorKind:
        """Whether the error is proven, or only estimated from a residual."""
        return "estimated" if self.error else "proven"


class Equations:
    """exit * x = supply + inflow @ x, where `leak` is the part of each exit rate that leaves the set.

    Elimination comes first where it is cheap, since it is accurate on every chain. Otherwise the order is Krylov
    on trial, coarse levels, Krylov at length, elimination if it is affordable at all, and Gauss-Seidel.
    `hints` can move one method to the front.
    """

    _can_restart = True

    def __init__(
        self, inflow: Rows, exit_rates: np.ndarray, leak: np.ndarray | None, engine: Engine, hints: SolverHints
    ) -> None:
        self.team, self.offsets, self.size = inflow.team, inflow.offsets, inflow.size
        self._exit_rates, self.leak, self.hints = exit_rates, leak, hints
        self.engine, self._entries = engine, inflow.entries()
        self._inflow: Rows | None = inflow
        self._plans: dict[float, Elimination | None] = {}
        self._failed: dict[str, str] = {}
        self._levels_need = bytes_needed(inflow.count, len(inflow.columns))
        self._latest: np.ndarray | None = None

    @classmethod
    def within(cls, rates: Rows, keep: np.ndarray, engine: Engine, hints: SolverHints) -> Equations:
        """The equations of the states in the mask `keep`, from a chain's rates."""
        leak = rates.times(~keep)[keep]
        return cls(transposed(rates, keep), rates.sums()[keep], leak, engine, hints)

    def whole(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.team.allgather(local))

    def own(self, whole: np.ndarray) -> np.ndarray:
        return whole[self.offsets[self.team.rank] : self.offsets[self.team.rank + 1]]

    def plan(self, most_work: float) -> Elimination | None:
        """An elimination of at most that cost, the same on every rank."""
        found = next((plan for plan in self._plans.values() if plan is not None), None)
        if found is None and most_work not in self._plans and self._worth_gathering(most_work):
            assert self._inflow is not None
            most_fill = -self.team.max(-memory_limit(self.team.ranks_on_this_node())) / 80
            found = self._plans[most_work] = plan_elimination(self._inflow.whole().T.tocsr(), most_work, most_fill)
        return found if found is not None and found.work <= most_work else None

    def _worth_gathering(self, most_work: float) -> bool:
        if self._inflow is None or self._entries > _MOST_ENTRIES:
            return False
        if most_work > CHEAP_WORK or self._entries <= _CHEAP_ENTRIES or self.size <= 1000:
            return True
        inflow = self._inflow
        return self.team.max(_bandwidth(inflow.indptr, inflow.columns, inflow.ghosts - inflow.first)) <= _NARROW_BAND

    @cached_property
    def factors(self) -> Factors:
        """The factors of the elimination that `plan` has found."""
        plan = self.plan(MOST_WORK)
        assert plan is not None
        return plan.factor(np.zeros(self.size) if self.leak is None else self.whole(self.leak))

    @cached_property
    def balance(self) -> Balance:
        assert self._inflow is not None
        self.team.require_memory(len(self._inflow.columns) + 8 * 8 * self._inflow.count, "the linear solve")
        balance = self.engine.balance(self._inflow, self._exit_rates)
        # A steady state has the chain's own rates to fall back on, and only elimination reads this matrix again.
        if self.leak is None:
            self._exit_rates = np.empty(0)
            if self._entries > _MOST_ENTRIES:
                self._inflow = None
        return balance

    @cached_property
    def _levels_fit(self) -> bool:
        return not self.team.any(2 * self._levels_need > memory_limit(self.team.ranks_on_this_node()))

    def _methods(self, has_levels: bool) -> Iterator[str]:
        asked = self.hints.method
        if asked in ITERATIVE and (has_levels or asked != "multilevel"):
            yield asked
        if self.plan(CHEAP_WORK if asked not in ("gth", "direct") else MOST_WORK):
            yield "elimination"
        if has_levels and "multilevel" not in self._failed and self._levels_fit:
            if "krylov" not in self._failed:
                yield _TRIAL
            yield "multilevel"
        yield "krylov"
        if self.plan(MOST_WORK):
            yield "elimination"
        yield "gauss-seidel"

    @property
    def _goal(self) -> float:
        return min(max((self.hints.accuracy or 1e-10) / 1000, 1e-15), 1e-11)

    def solve(
        self,
        what: str,
        eliminate: Callable[[Factors], np.ndarray],
        iterate: Callable[[Refinement], np.ndarray],
        on_levels: Callable[[], Solution] | None = None,
    ) -> Solution:
        """Tries the methods in turn. `eliminate` returns the whole vector, and `iterate` this rank's part."""
        with progress.step(what, "iterations"):
            for method in self._methods(on_levels is not None):
                if method == "elimination":
                    x = eliminate(self.factors)
                    if np.isfinite(x).all():
                        return Solution(self.own(x), self.factors.plan.method)
                    self._failed[method] = "elimination: overflow"
                elif method not in self._failed:
                    try:
                        return on_levels() if on_levels and method == "multilevel" else self._iterated(method, iterate)
                    except NoConvergence as failure:
                        self._failed[method] = str(failure)
                        progress.log.info("%s: no convergence (%s); trying another method", what, failure)
        reasons = "; ".join(self._failed[method] for method in _REPORTED if method in self._failed)
        too_large = "" if "elimination" in self._failed else f", and {self.size:,} states are too many to eliminate"
        raise self.team.failing(RunError(f"{what}: no method converged ({reasons}){too_large}"))

    def _iterated(self, method: str, iterate: Callable[[Refinement], np.ndarray]) -> Solution:
        name, most = "krylov" if method == _TRIAL else method, self.hints.max_iterations or 50_000
        refinement = Refinement(self.team, self.balance, name, self._goal, most, method == _TRIAL)
        x = iterate(refinement)
        return Solution(x, name, refinement.iterations, refinement.residual, refinement.error)

    def aggregated(
        self, level: Level, guess: np.ndarray, focus: Sequence[np.ndarray], snapshots: Snapshots = NO_SNAPSHOTS
    ) -> Solution:
        """The steady state of `level` by coarse levels, within the limits of the hints."""
        found = aggregate(level, guess, 10 * self._goal, self.hints.max_iterations or _MOST_CYCLES, snapshots)
        if any(self.team.sum(found.x[mask].sum()) < LEAST_TRUSTED for mask in focus):
            raise NoConvergence(f"multilevel: some states that matter have a probability below {LEAST_TRUSTED:.0e}")
        return Solution(found.x, "multilevel", found.cycles, found.residual, found.error, relative=True)

    def occupancy(self, supply: np.ndarray, what: str, focus: Sequence[np.ndarray] = ()) -> Solution:
        """The expected time in each state before the set is left, from the start weights `supply`.

        Every state must be able to leave. The sum over each mask in `focus` gets relative accuracy.
        """
        if not self.team.any(supply.any()):
            return Solution(np.zeros(len(supply)), "none")

        def iterate(refinement: Refinement) -> np.ndarray:
            refinement.supply, refinement.goal = supply, 100 * refinement.goal
            x = np.zeros(len(supply))
            refinement.solve(x)
            refinement.goal /= 100
            refinement.sharpen(x, focus)
            return x

        on_levels = partial(self._by_restarting, supply, focus) if self._can_restart else None
        return self.solve(what, lambda factors: factors.occupancy(self.whole(supply)), iterate, on_levels)

    def _by_restarting(self, supply: np.ndarray, focus: Sequence[np.ndarray]) -> Solution:
        """The occupancy from the steady state of the chain that begins again whenever it leaves.

        That is the time in each state for each unit of flux through the leak. However rare the leak is, finding it
        is no harder than finding any steady state.
        """
        assert self._inflow is not None and self.leak is not None
        total = float(self.team.sum(supply.sum()))
        level = Level(self._inflow, self._exit_rates, Restart(supply / total, self.leak))
        # Where leaving is rare, the shape hardly depends on the supply.
        found = self.aggregated(level, supply if self._latest is None else self._latest, focus)
        flux = float(self.team.sum(found.x @ self.leak))
        if not flux > max(LEAST_FLOW, LEAST_TRUSTED * float(self.team.sum(self.leak.sum()))):
            raise NoConvergence("multilevel: leaving is too rare for a double")
        self._latest = found.x
        return replace(found, x=found.x * (total / flux), error=2 * found.error)


class BackwardEquations(Equations):
    """The transposed equations, exit * x = supply + rates @ x, by the same methods but for coarse levels."""

    _can_restart = False

    @cached_property
    def factors(self) -> Factors:
        forward = super().factors
        pivots = np.repeat(forward.pivot, np.diff(forward.plan.fill.indptr))
        return replace(forward, onward=forward.inward / pivots, inward=forward.onward * pivots)

    @cached_property
    def balance(self) -> Balance:
        assert self._inflow is not None
        return self.engine.balance(transposed(self._inflow), self._exit_rates)
