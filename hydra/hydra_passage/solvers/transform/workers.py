"""Forms the ranks into groups, gives each group the equations, and puts the groups to work as a pool."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hydra_passage.core.parallel import Team
from hydra_passage.core.snapshots import PointCache
from hydra_passage.engines.lanes import WIDTH
from hydra_passage.laplace.detail import Structure, octave_of
from hydra_passage.laplace.euler import FRUGAL, THOROUGH, Budget, Inverter
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Problem
from hydra_passage.problems.renewal import Renewal, markov_renewal
from hydra_passage.problems.transient import SemiMarkovTransient, least_memory
from hydra_passage.results.report import Report
from hydra_passage.solvers.task import Task
from hydra_passage.solvers.transform.pool import Pool
from hydra_passage.solvers.transform.solver import GOAL, Solver
from hydra_passage.solvers.transform.system import System, share
from hydra_passage.sparse.rows import MOST_LOCAL_COLUMNS, Rows

# At their peaks: a jump while the copy is put in order, and a state while it is solved by one thread.
_BYTES_A_JUMP, _BYTES_A_STATE, _BYTES_A_VECTOR = 90, 120, 16 * WIDTH
# A batch holds about this much work for one sweep, in jumps, so that a small model is not all messages.
_BATCH_WORK, _MOST_PASSES = 40_000, 64
_TINY, _SMALL = 500, 30_000
_ROUNDING_A_JUMP, _SECONDS_A_JUMP = 5e-17, 2e-8


@dataclass(frozen=True)
class Workers:
    """`visits` is y at the slowest s-point, and `accuracy` the absolute error to expect of the pool's values."""

    solver: Solver
    pool: Pool
    visits: np.ndarray
    accuracy: float

    @property
    def budget(self) -> Budget:
        """How many points an inversion may spend on a kink. A large pool starts with enough to keep it busy."""
        if self.solver.entries > _SMALL:
            rounds = max(WIDTH * len(self.pool.by_worker) // FRUGAL.first_terms, 1).bit_length() - 1
            return FRUGAL._replace(first_terms=min(FRUGAL.first_terms << rounds, FRUGAL.most_terms))
        return THOROUGH if self.solver.entries <= _TINY and self.solver.method == "sweeps" else Budget(1, 48, 6144)

    @property
    def structure(self) -> Structure:
        def envelope(points: np.ndarray, frequency: float) -> np.ndarray:
            solve = partial(self.solver.envelope, frequency=frequency)
            return self.pool.probe(f"envelope{octave_of(frequency)}", solve, points)

        witness = partial(self.pool.probe, "witness", self.solver.witness)
        return Structure(witness, envelope, longest=self.solver.system.laws.longest())

    @property
    def seconds_a_point(self) -> float:
        """A rough model of the pool's speed."""
        return _SECONDS_A_JUMP * self.solver.entries / len(self.pool.by_worker)

    def report(self) -> Report:
        """The pool's work so far."""
        pool, solver = self.pool, self.solver
        points = {"computed": pool.computed, "reused": pool.reused, "by_worker": list(pool.by_worker)}
        size = solver.system.group.size
        return Report(s_points=points, probe_points=pool.probes, group_size=size, transform_solver=solver.method)


def least_group(ranks: int, states: int, jumps: int, room: int) -> int:
    """The fewest ranks that divide `ranks` and hold a copy of the equations in `room` bytes each, or else all."""
    need = _BYTES_A_JUMP * jumps + (_BYTES_A_STATE + _BYTES_A_VECTOR) * states
    fitting = (size for size in range(1, ranks) if need <= size * room and 2 * states <= size * MOST_LOCAL_COLUMNS)
    return next((size for size in fitting if ranks % size == 0), ranks)


def workers_of(task: Task[Problem]) -> Workers:
    """The pool for a passage or a semi-Markov transient. It ends with the task.

    A later question is answered by the rank, or the group of ranks, that asks it.
    """
    problem, run, slowest = task.problem, task.run, 0.0
    assert isinstance(problem, PassageProblem | SemiMarkovTransient)
    if isinstance(problem, SemiMarkovTransient):
        # A real point about as near to 0 as any that these times need.
        slowest = 8.0 / float(Inverter.window(np.array(problem.times.max() or 1.0)))
    run.check_group_size()
    with run.timed("partition"):
        paths = problem.system if isinstance(problem.system, Renewal) else markov_renewal(problem.system)
        partition = partial(task.owners, own_rows=paths is problem.system)
        workers = start_workers(paths, slowest, partition, run.group_size, run.threads, run.points())

    def ending() -> Report:
        workers.pool.dissolve()
        run.seconds["transform"] = workers.pool.seconds
        return workers.report()

    task.endings.append(ending)
    return workers


def start_workers(
    paths: Renewal,
    slowest: float,
    partition: Callable[[Rows, int], np.ndarray] | None = None,
    group_size: int | None = None,
    threads: int = 1,
    cache: PointCache | None = None,
) -> Workers:
    """`slowest` is the least real part of any s-point to come. `partition` is needed for groups of several ranks."""
    team = paths.graph.team
    states, jumps = map(int, team.sum(np.array([np.count_nonzero(paths.live), len(paths.inner.law)])))
    room = int(least_memory(team) * 0.7)
    size = group_size or least_group(team.size, states, jumps, room)
    if size == 1:
        group, member = Team(), np.zeros(paths.graph.count, np.int32)
    else:
        assert partition is not None
        group = team if size == team.size else Team(team.mpi.Split(team.rank // size, team.rank))
        member = partition(paths.graph, size)
    solver = Solver(share(paths, group, member))
    with team.together():
        visits = solver.calibrate(slowest)
    spare = (room - _BYTES_A_JUMP * jumps - _BYTES_A_STATE * states) // (_BYTES_A_VECTOR * states + 1)
    threads = max(1, min(team.broadcast(threads), spare if solver.method == "sweeps" else spare // 12))
    return Workers(
        solver, Pool(team, group, solver.answers, _batch(solver), threads, cache), visits, _accuracy(solver, visits)
    )


def lone_worker(system: System, threads: int) -> Workers:
    """This rank by itself, on a passage's equations that it holds whole."""
    solver = Solver(system)
    visits = solver.calibrate(0.0)
    pool = Pool(system.group, system.group, solver.answers, _batch(solver), threads)
    return Workers(solver, pool, visits, _accuracy(solver, visits))


def _batch(solver: Solver) -> int:
    return WIDTH * min(max(_BATCH_WORK // (solver.entries + 30 * len(solver.system.laws) + 1), 1), _MOST_PASSES)


def _accuracy(solver: Solver, visits: np.ndarray) -> float:
    """Each move to another state rounds once. A power of two keeps the s-points, which depend on this, the same."""
    moves = solver.system.group.sum(visits @ solver.system.leave)
    rounding = _ROUNDING_A_JUMP * moves * {"sweeps": 1, "krylov": 4, "elimination": 0}[solver.method]
    return 2.0 ** round(math.log2(min(max(GOAL, rounding), 1e-6)))
