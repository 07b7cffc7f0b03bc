"""The hop series: what is seen of the uniformized chain after 0, 1, 2, ... hops. It does not depend on the time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.snapshots import NO_SNAPSHOTS, Snapshot, Snapshots
from hydra_passage.engines import Hopper, Stepper
from hydra_passage.results.report import Report
from hydra_passage.solvers.uniformization.rounding import rounding_a_hop
from hydra_passage.sparse.relocation import Relocation
from hydra_passage.sparse.rows import Rows

# The series itself takes 8 bytes a hop and column, on every rank.
MOST_HOPS = 100_000_000
_SECONDS_A_BATCH = 0.25


class HopSeries:
    """Row n of `terms` is the total mass after n hops, and then its product with each watched vector.

    Ranks add up their shares once a batch of hops. Snapshots are in the order that the rows had before `relocation`,
    so they resume under any partition.
    """

    def __init__(
        self,
        engine: Hopper,
        inflow: Rows,
        exit_rates: np.ndarray,
        rate: float,
        start: np.ndarray,
        watched: Sequence[np.ndarray],
        snapshots: Snapshots = NO_SNAPSHOTS,
        relocation: Relocation | None = None,
    ) -> None:
        self.team = inflow.team
        self.states, self.rounding_a_hop = inflow.size, rounding_a_hop(inflow)
        self._snapshots, self._relocation = snapshots, relocation
        self._rows = np.empty((0, 1 + len(watched)))
        saved = snapshots.restore("hops", relocation.count_before if relocation else inflow.count)
        if saved is not None:
            start, self._rows = relocation.forward(saved.vector) if relocation else saved.vector, saved.common
        self.resumed_from = self._length = len(self._rows)
        self._build: Callable[[], Stepper] = lambda: engine.stepper(inflow, exit_rates, rate, start, watched)
        self._stepper: Stepper | None = None
        # A rough model, not a measurement, so that decisions are the same on every rank and in every run.
        overhead = 5e-8 if self.team.size == 1 and engine.name == "native" else 3e-5
        self.seconds_a_hop = overhead + 4e-10 * (inflow.entries() + 2 * inflow.size) / self.team.size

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
            stepper = self._stepper = self._stepper or self._build()
            finished = False
            while not finished:
                # The last batch overshoots, but asking `enough` may cost as much as the series is long.
                stride = max(16, self._length // (64 if self._length < 4096 else 8))
                batch = min(stride, max(1, int(_SECONDS_A_BATCH / self.seconds_a_hop)))
                self._append(self.team.sum(stepper.advance(min(batch, length - self._length))))
                finished = self._length >= length or enough()
                progress.report(self._length, max(expected, self._length) if expected else None)
                self._snapshots.offer("hops", lambda: self._snapshot(stepper))

    def finish(self) -> Report:
        """Saves a final snapshot, if any hop was made."""
        if (stepper := self._stepper) is not None:
            self._snapshots.offer("hops", lambda: self._snapshot(stepper), final=True)
        return Report(iterations=self._length, resumed_from=self.resumed_from)

    def _append(self, rows: np.ndarray) -> None:
        end = self._length + len(rows)
        if end > len(self._rows):
            self._rows = np.concatenate([self.terms, np.empty((end // 2 + len(rows), rows.shape[1]))])
        self._rows[self._length : end], self._length = rows, end

    def _snapshot(self, stepper: Stepper) -> Snapshot:
        vector = stepper.vector()
        return Snapshot(self._relocation.back(vector) if self._relocation else vector, self.terms)
