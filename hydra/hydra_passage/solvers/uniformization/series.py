"""The hop series: what is seen of the uniformized chain after 0, 1, 2, ... hops. It does not depend on the time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshot, Snapshots
from hydra_passage.engines import Hopper, Stepper
from hydra_passage.results.report import Report
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop

# The series itself takes 8 bytes a hop and column, on every rank.
MOST_HOPS = 100_000_000
_SECONDS_A_BATCH = 0.25


class HopSeries:
    """Row n of `terms` is the total mass after n hops, and then its product with each watched vector.

    Ranks add up their shares once a batch of hops. `engine` stands in for the system's own.
    """

    def __init__(self, system: System, snapshots: Snapshots, engine: Hopper | None = None) -> None:
        self.team, self.states, self.seconds_a_hop = system.team, system.inflow.size, system.seconds_a_product
        self.rounding_a_hop = rounding_a_hop(system.inflow)
        self._system, self._snapshots, self._engine = system, snapshots, engine or system.engine
        self._start, self._rows = system.start, np.empty((0, 1 + len(system.watched)))
        if (saved := snapshots.restore("hops", system.count_before)) is not None:
            self._start, self._rows = system.unstacked(saved.vector, 1)[0], saved.common
        self.resumed_from = self._length = len(self._rows)
        self._stepper: Stepper | None = None

    def __len__(self) -> int:
        return self._length

    @property
    def terms(self) -> np.ndarray:
        return self._rows[: self._length]

    def extend(self, length: int, enough: Callable[[], bool] = lambda: False, expected: float | None = None) -> None:
        """Hops until the series has `length` terms, or until `enough()`, which is asked between batches."""
        if self._length >= length or (self._length and enough()):
            return
        with progress.step("iterate", "hops"), self._snapshots.offering():
            if (stepper := self._stepper) is None:
                system = self._system
                system.require_memory(vectors=2)
                stepper = self._engine.stepper(
                    system.inflow, system.exit_rates, system.rate, self._start, system.watched
                )
                self._stepper = stepper
            finished = False
            while not finished:
                # The last batch overshoots, but asking `enough` may cost as much as the series is long.
                stride = max(16, self._length // (64 if self._length < 4096 else 8))
                batch = min(stride, max(1, int(_SECONDS_A_BATCH / self.seconds_a_hop)))
                self._append(self.team.sum(stepper.advance(min(batch, length - self._length))))
                finished = self._length >= length or enough()
                progress.report(self._length, max(expected, self._length) if expected else None)
                self._snapshots.offer("hops", self._snapshot)

    def finish(self) -> Report:
        """Saves a final snapshot, if any hop was made."""
        if self._stepper is not None:
            self._snapshots.offer("hops", self._snapshot, final=True)
        return Report(iterations=self._length, resumed_from=self.resumed_from)

    def _append(self, rows: np.ndarray) -> None:
        end = self._length + len(rows)
        if end > len(self._rows):
            self._rows = np.concatenate([self.terms, np.empty((end // 2 + len(rows), rows.shape[1]))])
        self._rows[self._length : end], self._length = rows, end

    def vector(self) -> np.ndarray:
        """This rank's part of the distribution after all the hops so far."""
        return self._start.copy() if self._stepper is None else self._stepper.vector()

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._system.stacked([self.vector()]), self.terms)
