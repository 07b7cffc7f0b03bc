"""The worker pool: rank 0 hands out batches of s-points as they are asked for, and works on batches in between.

A worker is a group of ranks that share one copy of the matrix, and most often a single rank. Its result is also its
request for more. It holds a second batch in hand, so that it need not wait while the master is busy.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import HydraError, RunError
from hydra_passage.core.parallel import Comm, Team
from hydra_passage.core.snapshots import PointCache
from hydra_passage.core.spelling import option

_TAG = 6021


class Pool:
    """Called on all ranks with the same points, it gives all of them one row of values for each point.

    `solve` is collective over a `group`, which is a run of consecutive ranks. Only rank 0's cache is used.
    """

    def __init__(
        self,
        team: Team,
        group: Team,
        solve: Callable[[np.ndarray], np.ndarray],
        batch: int,
        threads: int = 1,
        cache: PointCache | None = None,
    ) -> None:
        self._team, self._group, self._batch = team, group, batch
        self.threads = threads if group.size == 1 else 1
        self._executor = ThreadPoolExecutor(self.threads) if self.threads > 1 else None
        # The transform, its cache and the values that all ranks know, by name. The answers have the empty name.
        self._transforms = {"": (solve, cache or PointCache(), PointCache())}
        self._solve, self._cache, _ = self._transforms[""]
        self.computed = self.reused = self.probes = 0
        self.seconds = 0.0
        # The number of points that each group has computed.
        self.by_worker = [0] * (team.size // group.size)

    def dissolve(self) -> None:
        """From now on each group answers by itself and keeps nothing on disk, so that one rank may ask alone."""
        self._team = self._group
        self._transforms = {
            name: (solve, PointCache(), values) for name, (solve, _, values) in self._transforms.items()
        }

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values, computed, reused = self._evaluate("", points)
        self.computed, self.reused = self.computed + computed, self.reused + reused
        return values

    def probe(self, name: str, solve: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        """The values of a further transform, which serves to check an inversion. They are counted in `probes` alone."""
        if name not in self._transforms:
            self._transforms[name] = solve, self._transforms[""][1].beside(name), PointCache()
        by_worker = list(self.by_worker)
        values, computed, _ = self._evaluate(name, points)
        self.probes, self.by_worker = self.probes + computed, by_worker
        return values

    def _evaluate(self, name: str, points: np.ndarray) -> tuple[np.ndarray, int, int]:
        """The values, and the numbers of them that were computed and that were read from the cache."""
        team, missing = self._team, np.zeros(0)
        self._solve, self._cache, values = self._transforms[name]
        new = [point for point in dict.fromkeys(points.tolist()) if point not in values.known]
        if new:
            began = time.perf_counter()
            missing = team.broadcast(np.array([point for point in new if point not in self._cache.known], complex))
            if len(missing):
                self._cache.during(lambda: self._share_out(missing))
            found = np.array([self._cache.known[point] for point in new] if team.rank == 0 else [])
            found, self.by_worker = team.broadcast((found, self.by_worker))
            values.add(np.array(new), found)
            self.seconds += time.perf_counter() - began
        return np.array([values.known[point] for point in points.tolist()]), len(missing), len(new) - len(missing)

    def _share_out(self, points: np.ndarray) -> None:
        team, failure = self._team, None
        with progress.step("transform", "s-points"):
            if team.rank == 0:
                failure = self._lead(points)
            elif self._group.rank == 0:
                self._serve()
            else:
                while (batch := self._group.broadcast(None)) is not None:
                    self._attempt(batch)
        if (failure := team.broadcast(failure)) is not None:
            raise team.failing(failure)

    def _attempt(self, batch: np.ndarray) -> np.ndarray | HydraError:
        try:
            if self._executor is None:
                return self._solve(batch)
            parts = np.split(batch, range(self._batch, len(batch), self._batch))
            return np.concatenate(list(self._executor.map(self._solve, parts)))
        except HydraError as error:
            return error
        except MemoryError:
            if self._group.size > 1:
                raise
            way_out = f"lower {option('threads')}, or raise {option('group_size')}"
            return RunError(f"rank {self._team.rank} ran out of memory; {way_out}")

    def _serve(self) -> None:
        comm, sending = self._team.mpi, []
        while (batch := comm.recv(source=0, tag=_TAG)) is not None:
            report = self._team.rank, batch, self._attempt(self._group.broadcast(batch)), self._cache.stop_requested
            sending.append(comm.isend(report, 0, _TAG))
        self._group.broadcast(None)
        for request in sending:
            request.wait()

    def _lead(self, points: np.ndarray) -> HydraError | None:
        team, size = self._team, self._batch * self.threads
        waiting = deque(np.split(points, range(size, len(points), size)))
        in_hand = dict.fromkeys(range(self._group.size, self._team.size, self._group.size), 0)
        sending = []
        failure, done = None, 0
        while waiting or any(in_hand.values()):
            for depth in (1, 2):
                for worker in in_hand:
                    if in_hand[worker] < depth and len(waiting) > 1:
                        sending.append(team.mpi.isend(waiting.popleft(), worker, _TAG))
                        in_hand[worker] += 1
            if any(in_hand.values()) and (not waiting or _has_report(team.mpi)):
                worker, batch, outcome, stop = team.mpi.recv(tag=_TAG)
                in_hand[worker] -= 1
            else:
                batch = waiting.popleft()
                worker, outcome, stop = 0, self._attempt(self._group.broadcast(batch)), False
            failure = failure or self._keep(worker, batch, outcome)
            if failure or stop or self._cache.stop_requested:
                waiting.clear()
            done += len(batch)
            progress.report(done, len(points))
        self._group.broadcast(None)
        for request in [*sending, *(team.mpi.isend(None, worker, _TAG) for worker in in_hand)]:
            request.wait()
        return failure

    def _keep(self, worker: int, batch: np.ndarray, outcome: np.ndarray | HydraError) -> HydraError | None:
        if isinstance(outcome, HydraError):
            return outcome
        self.by_worker[worker // self._group.size] += len(batch)
        try:
            self._cache.add(batch, outcome)
        except HydraError as error:
            return error
        return None


def _has_report(comm: Comm) -> bool:
    # The first probe may only make the library take in what has arrived.
    return comm.iprobe(tag=_TAG) or comm.iprobe(tag=_TAG)
