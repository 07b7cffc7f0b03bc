"""Solves y = supply + y U(s) on the ranks of one group.

Sweeps come first. Where they settle too slowly, as on a stiff chain, elimination takes over if it is cheap, and
BiCGStab over single sweeps if it is not. The iterations stop on the residual r. The error that it leaves in a passage's
transform is the sum of r[k] L_k(s), and so at most the sum of |r[k]|.
"""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.errors import RunError
from hydra_passage.engines.lanes import WIDTH, padded_vector
from hydra_passage.equations.elimination import Elimination, Factors, backward, plan_elimination
from hydra_passage.laplace.detail import marks
from hydra_passage.solvers.transform.krylov import bicgstab
from hydra_passage.solvers.transform.sweeps import ROUNDING, ROW, from_lanes, read_out, sweep, sweep_each, to_lanes
from hydra_passage.solvers.transform.system import Lists, System

GOAL = 1e-15
# Cheap elimination beats more sweeps than the first number, and BiCGStab more than the second.
_FEW_SWEEPS, _MANY_SWEEPS, _MOST_SWEEPS = 400, 2500, 10_000
_SWEEPS_A_ROUND = 8
_LAST_RESORT_SWEEPS, _LAST_RESORT_WORK = 50_000, 3e10
_MOST_ENTRIES, _MOST_FILL = 12_000_000, 30_000_000


class _Direct:
    """The equations at one s-point by elimination, which keeps its accuracy however many jumps a passage takes.

    It is for a group of one only: a matrix that has to be shared is far too large for it.
    """

    def __init__(self, system: System) -> None:
        self._system, self._lock = system, threading.Lock()
        self._plan: Elimination | None = None
        self._refused = 0.0 if system.group.size == 1 and len(system.inflow.law) <= _MOST_ENTRIES else np.inf

    def affordable(self, most_work: float) -> bool:
        """Plans the elimination, unless it takes more multiplications than that."""
        with self._lock:
            if self._plan is None and most_work > self._refused:
                self._prepare(most_work)
                self._refused = most_work
        return self._plan is not None

    def _prepare(self, most_work: float) -> None:
        system = self._system
        inflow, loops, n, laws = system.inflow, system.loops, system.count, len(system.laws) + 1
        pairs, pair_of = np.unique(inflow.origin.astype(np.int64) * n + inflow.states(), return_inverse=True)
        # The plan is made for a matrix whose entries are their own numbers, which shows where each one ends up.
        numbered = csr_array((np.arange(1.0, len(pairs) + 1), np.divmod(pairs, n)), shape=(n, n))
        plan = plan_elimination(numbered, most_work, _MOST_FILL)
        if plan is not None:
            by_pair = csr_array((inflow.chance, (pair_of, inflow.law)), shape=(len(pairs), laws))
            self._sides = [by_pair[numbers.astype(np.int64) - 1] for _, _, numbers in plan.rates]
            origin, chance, law = (np.concatenate(parts) for parts in zip(inflow[1:], loops[1:], strict=True))
            self._by_origin = csr_array((chance, (origin, law)), shape=(n, laws))
        self._plan = plan

    def solve(self, table: np.ndarray, supply: np.ndarray) -> np.ndarray:
        """Solves for y, given the rows L and 1 - L. What a row of U lacks of 1 comes from the second, unsubtracted."""
        return self.factors(table).occupancy(supply)

    def factors(self, table: np.ndarray) -> Factors:
        assert self._plan is not None
        sides = zip(self._plan.rates, self._sides, strict=True)
        rates = tuple((indptr, indices, side @ table[0]) for (indptr, indices, _), side in sides)
        leak = self._system.escape + self._by_origin @ table[1]
        return replace(self._plan, rates=rates).factor(leak)


class Solver:
    """Solves a `System` at s-points, collectively over its group. Several threads may share a group of one."""

    def __init__(self, system: System, goal: float = GOAL) -> None:
        self.system, self._group, self._goal = system, system.group, goal
        self.method = "sweeps"
        self.entries = int(self._group.sum(len(system.inflow.origin) + system.count))
        self._matrix = system.inflow, system.loops, system.leave
        self._direct = _Direct(system)
        self._own = threading.local()

    def calibrate(self, s: float) -> np.ndarray:
        """Chooses the method by a trial at the real point s, which should be the slowest. Returns y there."""
        table = self.system.laws.transforms(np.array([s], complex))[:, 0].real
        tables, start, y = self._tables(table[:, None])[0], self.system.start, self._cleared()
        if not self._sweep(tables, start, y, _FEW_SWEEPS):
            if self._direct.affordable(2e6 + 300 * self.entries):
                self.method = "elimination"
            elif not self._sweep(tables, start, y, _MANY_SWEEPS):
                self.method = "krylov"
        return y[: ROW * len(start) : ROW].copy() if self.method == "sweeps" else self.visits(table, start)

    def visits(self, table: np.ndarray, supply: np.ndarray) -> np.ndarray:
        """y for a real supply that is not negative. The two rows of `table` have each law's real L and 1 - L."""
        total = self._group.sum(supply.sum())
        if total == 0:
            return np.zeros(len(supply))
        y = self._solve(self._tables(table[:, None])[0], supply / total, 1)
        return total * y[: ROW * len(supply) : ROW]

    def chances_of_arriving(self, most_work: float) -> np.ndarray | None:
        """Those of each state of a passage, with all their digits, unless the elimination takes more work than that."""
        if not self._direct.affordable(most_work):
            return None
        system, at_zero = self.system, np.append(np.ones(len(self.system.laws)), 0.0)
        arriving = np.bincount(system.outlets.origin, system.outlets.chance, system.count) * system.gauges[:, 0]
        return backward(self._direct.factors(np.array([at_zero, 1 - at_zero])), arriving)

    def answers(self, points: np.ndarray, frequency: float = 0.0, counted: Lists | None = None) -> np.ndarray:
        """The gauges' transforms, one row a point and one column a gauge. With a `frequency`, the envelope's.

        If other jumps are `counted` in the place of the outlets, the one column is the transform of their ends.
        """
        system, y = self.system, self._scratch()
        outlets, which, gauges = system.outlets, int(system.waiting), system.gauges
        if counted is not None:
            outlets, which, gauges = counted, 0, np.ones((system.count, 1))
        complements = system.waiting or self.method != "sweeps" or self._group.any(len(system.loops.law))
        tables = self._tables(system.laws.transforms(points, complements, frequency))
        out, done = np.zeros((len(tables), ROW * (gauges.shape[1] + 1))), 0
        if self.method == "sweeps" and self._group.size == 1:
            work, reading = (system.start, y), (outlets, which, gauges)
            done = sweep_each(self._matrix, system.bounds, tables, work, reading, (self._goal, _MOST_SWEEPS), out)
        if done < len(tables) and not complements:
            tables = self._tables(system.laws.transforms(points, True, frequency))
        for k in range(done, len(tables)):
            y = self._solve(tables[k], system.start, min(WIDTH, len(points) - k * WIDTH))
            read_out(outlets, tables[k, which], gauges, y, out[k])
        values = from_lanes(self._group.sum(out))[:, :-1]
        return values.transpose(0, 2, 1).reshape(len(tables) * WIDTH, -1)[: len(points)]

    def witness(self, points: np.ndarray) -> np.ndarray:
        """A column with the transform of the witness of `laplace.detail`.

        Each entry into a state counts for an exponential time of that state's mean, which is exact for a rate.
        """
        system, sums = self.system, []
        rates = 1 / np.maximum(system.holding, 1e-200)
        for k, tables in enumerate(self._tables(system.laws.transforms(points))):
            some = points[k * WIDTH : (k + 1) * WIDTH]
            y = self._solve(tables, system.start, len(some)).reshape(-1, 2, WIDTH)[: system.count]
            sums += [(y[:, 0, lane] + 1j * y[:, 1, lane]) @ (system.marks / (s + rates)) for lane, s in enumerate(some)]
        return self._group.sum(np.array(sums))[:, None]

    def envelope(self, points: np.ndarray, frequency: float) -> np.ndarray:
        """A column with the transform of the envelope: of a passage's arrivals, or of the changes in the gauges."""
        system, inflow = self.system, self.system.inflow
        if not system.waiting:
            return self.answers(points, frequency)
        # A brief visit counts for less, and the jump that ends it then stands for the change that began it.
        lasting = system.halo.extend(np.minimum(system.holding * frequency, 1.0))
        reading, to = system.halo.extend(system.gauges @ marks(0, system.gauges.shape[1])), inflow.states()
        changes = np.where(reading[inflow.origin] != reading[to], 1.0, 1 - lasting[inflow.origin])
        return self.answers(points, frequency, inflow._replace(chance=2 * inflow.chance * lasting[to] * changes))

    def _tables(self, transforms: np.ndarray) -> np.ndarray:
        """For each eight points, L and 1 - L in lanes, with a last row for the law that never ends."""
        kinds, points, laws = transforms.shape
        passes = -(-points // WIDTH)
        padded = transforms[:, np.minimum(np.arange(passes * WIDTH), points - 1)]
        tables = padded_vector(passes * 2 * (laws + 1) * ROW).reshape(passes, 2, laws + 1, ROW)
        tables[:, :kinds, :laws] = to_lanes(padded.reshape(kinds, passes, WIDTH, laws).transpose(1, 0, 3, 2))
        tables[:, 1, laws, :WIDTH] = 1
        return tables.reshape(passes, 2, -1)

    def _scratch(self) -> np.ndarray:
        if not hasattr(self._own, "y"):
            self._own.y = padded_vector(ROW * (self.system.count + self.system.ghosts))
        return self._own.y

    def _cleared(self) -> np.ndarray:
        y = self._scratch()
        y[:] = 0
        return y

    def _solve(self, tables: np.ndarray, supply: np.ndarray, lanes: int) -> np.ndarray:
        y = self._cleared()
        if self.method == "sweeps" and self._sweep(tables, supply, y, _MOST_SWEEPS):
            return y
        if self.method != "elimination" and self._krylov(tables, supply, y):
            return y
        if self._direct.affordable(_LAST_RESORT_WORK):
            solved = np.zeros((self.system.count, WIDTH), complex)
            for lane in range(lanes):
                solved[:, lane] = self._direct.solve(from_lanes(tables)[..., lane], supply)
            y[:] = to_lanes(solved).ravel()
            return y
        if self._sweep(tables, supply, self._cleared(), _LAST_RESORT_SWEEPS):
            return y
        raise RunError(
            "the transform did not converge by sweeps or by BiCGStab, and the chain is too large to eliminate; "
            "it makes too many jumps on the way, so merge its fastest transitions"
        )

    def _sweep(self, tables: np.ndarray, supply: np.ndarray, y: np.ndarray, most: int) -> bool:
        """Members take a few sweeps with fixed ghosts, and then exchange them. Their change adds to the residual."""
        group, arguments = self._group, (self._matrix, self.system.bounds, tuple(tables), supply, y)
        if group.size == 1:
            return sweep(*arguments, self._goal, most)
        for _ in range(most // 2):
            settled = sweep(*arguments, self._goal / (2 * group.size), _SWEEPS_A_ROUND)
            change, size = self._exchange(y)
            if not group.any(not settled or change > max(self._goal / (2 * group.size), 4 * ROUNDING * size)):
                return True
        return False

    def _exchange(self, y: np.ndarray) -> tuple[float, float]:
        """Fetches the ghosts. Returns the sums of the sizes of their changes and of their values."""
        rows, count = y.reshape(-1, ROW), self.system.count
        fresh = self.system.halo.pull(rows[:count])
        change = float(np.abs(fresh - rows[count:]).sum())
        rows[count:] = fresh
        return change, float(np.abs(fresh).sum())

    def _krylov(self, tables: np.ndarray, supply: np.ndarray, y: np.ndarray) -> bool:
        own, nothing = y.reshape(-1, ROW)[: self.system.count], np.zeros(len(supply))

        def swept(values: np.ndarray, supplied: bool) -> np.ndarray:
            own[:, :WIDTH], own[:, WIDTH:] = values.real, values.imag
            self._exchange(y)
            sweep(self._matrix, self.system.bounds, tuple(tables), supply if supplied else nothing, y, 0.0, 1)
            return own[:, :WIDTH] + 1j * own[:, WIDTH:]

        return bicgstab(self._group, swept, own[:, :WIDTH] + 1j * own[:, WIDTH:], self._goal)
