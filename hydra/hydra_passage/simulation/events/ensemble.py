"""Independent runs of a network, shared among ranks and threads, and the search for their warm-up."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import TypeVar

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import RunError, Unstable
from hydra_passage.core.parallel import Team
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.simulation.events.replication import Replication, Tables

T = TypeVar("T")

_SNAPSHOTS_A_STAGE, _MOST_STAGES = 128, 200
# The events of one run's warm-up, and the open customers that it may hold.
_MOST_EVENTS, _MOST_CUSTOMERS = 2e7, 1_000_000
# A queue is unstable if it has doubled with the time, in every run, for so many stages and to such a length.
_DOUBLINGS, _LONG = 3, 2000


class Ensemble:
    """Run k has its own random numbers, so no result depends on ranks or threads. Every method is collective."""

    def __init__(self, network: GeneralNetwork, runs: int, seed: int, team: Team, threads: int, tallying: bool) -> None:
        self.network, self.runs, self._team, self._threads = network, runs, team, threads
        visits = [node.visits[kind] for node, users in zip(network.nodes, network.users, strict=True) for kind in users]
        gap = min((visit.arrivals.mean() for visit in visits if visit.arrivals), default=0.0)
        self.time = 4 * max(8 * gap, *(visit.service.mean() for visit in visits if visit.service))
        with progress.step("simulate", "events"), team.together():
            self._mine = self._replications(np.random.SeedSequence(seed).spawn(runs)[team.rank :: team.size], tallying)
        self._settled = network.closed_customers * network.most_tasks

    def _replications(self, seeds: Sequence[np.random.SeedSequence], tallying: bool) -> list[Replication]:
        tables = Tables(self.network)
        return [Replication(tables, own, self.gap, tallying) for own in seeds]

    @property
    def gap(self) -> float:
        """The time between the snapshots of a stage of the warm-up that is as long as the `time`."""
        return self.time / _SNAPSHOTS_A_STAGE

    def each(self, figure: Callable[[Replication], T]) -> list[T]:
        """A figure of every run, in their order."""
        parts = self._team.allgather([figure(run) for run in self._mine])
        return [parts[k % self._team.size][k // self._team.size] for k in range(self.runs)]

    def events(self) -> float:
        return sum(self.each(lambda run: float(run.counters["events"])))

    def advance(self, until: float, goes_on: Callable[[Replication], bool] = lambda run: True) -> None:
        """Takes each run to a time, or to the end of the passages that it wants, for as long as it `goes_on`."""
        stop = Event()

        def work(run: Replication) -> None:
            try:
                while not (stop.is_set() or run.step(until)) and goes_on(run):
                    if len(run.world.jobs) - int(run.counters["spare"]) > _MOST_CUSTOMERS + self._settled:
                        index = int(run.lengths().argmax())
                        raise self._unstable(index, f"it has come to hold {run.lengths()[index]:,.0f}")
            except BaseException:
                stop.set()
                raise

        with progress.step("simulate", "events"), self._team.together(), ThreadPoolExecutor(self._threads) as pool:
            try:
                pending = tasks = [pool.submit(work, run) for run in self._mine]
                while pending := list(wait(pending, timeout=0.2).not_done):
                    progress.report(self._team.size * sum(run.counters["events"] for run in self._mine))
            finally:
                stop.set()
            for task in tasks:
                task.result()

    def warm_up(self) -> None:
        """Doubles the `time` until no queue has a trend, and the last half is long against each queue's memory.

        The memory shows in how much the means of the runs differ, for the variation within them.
        """
        lengths, logarithms = list[np.ndarray](), list[np.ndarray]()
        for _ in range(_MOST_STAGES):
            self.advance(self.time)
            means, logs, squares = np.moveaxis(np.array(self.each(_summary)), 1, 0)
            lengths, logarithms = [*lengths, means], [*logarithms, logs]
            self._refuse_growth(lengths)
            variance = np.maximum(squares.mean(axis=0) - logs.mean(axis=0) ** 2, 0.0) + 1e-9
            unsettled = 8 * logs.var(axis=0, ddof=1) / variance
            if len(lengths) > 1:
                change = logs - logarithms[-2]
                noise = 3.5 * change.std(axis=0, ddof=1) / math.sqrt(self.runs) + 0.02 * np.sqrt(variance)
                if (unsettled := np.maximum(unsettled, abs(change.mean(axis=0)) / noise)).max() <= 1:
                    return
            if self.events() > self.runs * _MOST_EVENTS / 2 and len(lengths) > 2:
                break
            self.restart(self.gap)
            self.time *= 2
        node = self.network.nodes[index := int(unsettled.argmax())]
        cause = (
            f"node '{node.name}' has not settled after a time of {self.time:.3g}, when it holds about "
            f"{means[:, index].mean():,.0f} customers; it is unstable or nearly so, or its service has too heavy a tail"
        )
        raise self._team.failing(RunError(cause, node.place))

    def restart(self, gap: float) -> None:
        """Forgets what the runs have counted. Their snapshots are `gap` apart from now on."""
        for run in self._mine:
            run.clear(gap)

    def _refuse_growth(self, lengths: list[np.ndarray]) -> None:
        if len(lengths) <= _DOUBLINGS:
            return
        means = np.array([stage.mean(axis=0) for stage in lengths[-1 - _DOUBLINGS :]])
        steady = np.all(means[1:] > 1.7 * means[:-1], axis=0) & (lengths[-1].min(axis=0) > means[-1] / 2)
        for index in sorted(set(np.flatnonzero(steady).tolist()) & set(self.network.unbounded())):
            node, users = self.network.nodes[index], self.network.users[index]
            # A queue in which all give up in the end grows only until the first of them do.
            limits = [node.visits[kind].patience or self.network.classes[kind].timeout for kind in users]
            fills = all(limits) and self.time < 16 * max(law.mean() for law in limits if law)
            if means[-1, index] > _LONG + 2 * node.width * node.copies + self._settled and not fills:
                growth = (means[-1, index] - means[-2, index]) / (0.375 * self.time)
                raise self._team.failing(
                    self._unstable(index, f"its queue grows by about {growth:.2g} in a unit of time")
                )

    def _unstable(self, index: int, sign: str) -> Unstable:
        node = self.network.nodes[index]
        return Unstable(f"node '{node.name}' is unstable: {sign}; lower the arrivals or serve faster", node.place)


def _summary(run: Replication) -> np.ndarray:
    """The mean length of each node, and the first two moments of its logarithm, which no heavy tail upsets."""
    lengths = run.snapshots if len(run.snapshots) else run.lengths()[None]
    logs = np.log1p(lengths)
    return np.array([lengths.mean(axis=0), logs.mean(axis=0), (logs**2).mean(axis=0)])
