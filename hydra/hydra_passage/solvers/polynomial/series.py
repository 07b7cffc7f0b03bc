"""The recurrence with momentum as a course: its steering, its snapshots, and its error."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshot, Snapshots
from hydra_passage.engines import Recurrence
from hydra_passage.results.report import Report
from hydra_passage.solvers.courses import Course, Seen, Stuck
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.polynomial.walk import DROPPED, Climb, hop_terms, places
from hydra_passage.solvers.uniformization.poisson import poisson_mix, terms_for
from hydra_passage.solvers.uniformization.rounding import UNIT, rounding_a_hop, rounding_of_sums
from hydra_passage.solvers.uniformization.vectors import Window

# The ranks add up their norms, and the momentum changes, after this many products.
_BATCH = 4
# The first products are plain hops, which keep the digits of the earliest values.
_PLAIN = 16
# The least and the most by which the vectors' 1-norm may exceed 1. Rounding grows with it, and so does the speed.
_LEAST_SLACK, _MOST_SLACK = 0.25, 3.0
# It does not pay with a greater drift. Its trial is this share of the hops, within these numbers of products.
_MOST_DRIFT, _SHARE_ON_TRIAL, _LEAST_TRIAL, _MOST_TRIAL = 0.75, 0.015, 96, 2000
# A chain is taken to have this drift until its own has stopped falling, which takes up to so many products.
USUAL_DRIFT, _SETTLING = 0.02, 512
# The hops that the walk may make, times their columns.
_MOST_TERMS = 1e8
_OVERHEAD, _SECONDS_TO_STEER, _SECONDS_A_WEIGHT = 1.15, 1.5e-5, 1.5e-10
_MOMENTUM, _MASS, _MAGNITUDE, _NORM, _FLOW = 0, 1, -3, -2, -1


def _products_for(hops: float, drift: float) -> float:
    return drift * hops + 7.3 * math.sqrt(hops) + _PLAIN


def seconds_for(system: System, hops: float, drift: float) -> float:
    """The cost of a series whose walk moves up by `drift` a step: that of the products, and of the walk itself."""
    columns = len(system.watched) + 5
    if hops * columns > _MOST_TERMS:
        return math.inf
    products = _products_for(hops, drift)
    width = min(products / 3, 10 * math.sqrt(hops * (1 - drift**2)) + 50)
    return products * _seconds_a_product(system) + 2 * hops * width * columns * _SECONDS_A_WEIGHT


def _seconds_a_product(system: System) -> float:
    return _OVERHEAD * system.seconds_a_product + _SECONDS_TO_STEER


class MomentumSeries(Course):
    """Row k has the momentum that leads on from v(k), and then what `Recurrence.accelerate` sees of v(k).

    The rows do not depend on the times that are asked for, so a later time extends them.
    """

    method = "polynomial"

    def __init__(self, system: System, tolerance: float, snapshots: Snapshots) -> None:
        self.system, self._tolerance, self._snapshots = system, tolerance, snapshots
        self._rounding, self._climb = rounding_a_hop(system.inflow), Climb()
        self._store, self._length = np.empty((0, len(system.watched) + 5)), 0
        self._starts = [system.start, system.start]
        if (saved := snapshots.restore("momentum", 2 * system.count_before)) is not None:
            self._starts = list(system.unstacked(saved.vector, 2))
            self._append(saved.common)
        self._resumed_from, self._table = self._length, np.empty((0, 0))

    @property
    def _rows(self) -> np.ndarray:
        return self._store[: self._length]

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self._length * _seconds_a_product(self.system)

    @cached_property
    def _recurrence(self) -> Recurrence:
        starts, self._starts = self._starts, []
        return self._begin(starts)

    def _begin(self, starts: list[np.ndarray]) -> Recurrence:
        system = self.system
        system.require_memory(vectors=2)
        return system.engine.recurrence(system.inflow, system.exit_rates, system.rate, starts, system.watched)

    def _append(self, rows: np.ndarray) -> None:
        start, end = self._length, self._length + len(rows)
        if end > len(self._store):
            self._store = np.concatenate([self._rows, np.empty((end, rows.shape[1]))])
        self._store[start:end], self._length, self._table = rows, end, np.empty((0, 0))
        # The walk ends at the last vector that has been seen.
        self._climb.add(self._rows[max(start - 1, 0) : -1, _MOMENTUM])

    def _hops_reached(self, tolerance: float) -> float:
        norm = self._rows[-1, _NORM] if self._length else 1.0
        return self._climb.least_time(min(tolerance / max(norm, 1e-300), 0.5))

    def reach(self, tolerance: float) -> float:
        return self._hops_reached(tolerance) / self.system.rate

    def _drift(self, count: int) -> float:
        """The walk's speed, (1 - b) / (1 + b), over the last rows."""
        momenta = self._rows[-count:, _MOMENTUM]
        return float(np.mean((1 - momenta) / (1 + momenta)))

    def seconds_to(self, until: float) -> float:
        drift, done = self._drift(max(self._length // 3, 1)), self._hops_reached(self._tolerance)
        if self._length < _SETTLING and self._drift(1) < min(drift, _MOST_DRIFT):
            drift = min(drift, USUAL_DRIFT)
        total = seconds_for(self.system, until * self.system.rate, drift)
        # Where it gains nothing, the work done is no reason to stay, since the way may well be longer than it seems.
        sunk = 0.0 if drift > _MOST_DRIFT and 4 * done < until * self.system.rate else done
        return total if total == math.inf else max(total - seconds_for(self.system, sunk, drift), 0.0)

    def is_on_trial(self, until: float) -> bool:
        """Momentum gains nothing on a chain that goes round in cycles, and any chain may start as if it did."""
        trial = min(max(_SHARE_ON_TRIAL * until * self.system.rate, _LEAST_TRIAL), _MOST_TRIAL)
        return self._length < trial and self._drift(self._length // 4) > _MOST_DRIFT

    def _momentum(self) -> float:
        """Steers the vectors' negative part towards the slack that rounding can afford.

        A mode that grows by a share g in each product stops growing once the drift is g higher. A push towards the
        slack comes on top of that, in proportion to the drift, so that a small drift is held steady.
        """
        if self._length < _PLAIN:
            return 0.0
        rows, hops = self._rows[-_BATCH - 2 :], self._hops_reached(0.5) + 1
        slack = min(max(self._tolerance / (16 * self._rounding * hops), _LEAST_SLACK), _MOST_SLACK)
        mass = np.clip(rows[:, _MASS], 0, 1)
        levels = np.log((rows[:, _NORM] - mass) / (slack + 1 - mass) + 0.3)
        before, now, drift = levels[:2].max(), levels[-2:].max(), self._drift(1)
        drift = min(max(drift + 0.6 * (now - before) / _BATCH + now * (drift + 0.02) / 24, 0.0), 1.0)
        # With few binary digits, 1 + b is exact.
        return round(2**24 * (1 - drift) / (1 + drift)) / 2**24

    def advance(self, until: float, tolerance: float, seconds: float) -> None:
        team, hops = self.system.team, until * self.system.rate
        with progress.step("iterate", "products"), self._snapshots.offering():
            while (reached := self._hops_reached(tolerance)) < hops and self.seconds < seconds:
                if reached * self._store.shape[1] > _MOST_TERMS:
                    raise Stuck(f"has made {reached:.1e} hops, which is its limit, and the question needs {hops:.1e}")
                momenta = np.full(_BATCH, self._momentum())
                self._append(np.column_stack([momenta, team.sum(self._recurrence.accelerate(momenta))]))
                drift = self._drift(64)
                progress.report(self._length, self._length + _products_for(hops, drift) - _products_for(reached, drift))
                self._snapshots.offer("momentum", self._snapshot)

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.system.stacked([self._recurrence.vector(), self._recurrence.previous()]), self._rows)

    def _save(self) -> None:
        if self._length > self._resumed_from:
            self._snapshots.offer("momentum", self._snapshot, final=True)

    def finish(self) -> Report:
        self._save()
        return Report(iterations=self._length, resumed_from=self._resumed_from)

    def _defects(self) -> np.ndarray:
        """A bound on what a step of the walk from each place adds to the error.

        The product rounds in proportion to the flow. Adding it to the carried vector, the walk's own step and the sums
        over the hops each round in proportion to the norms.
        """
        momenta, norms = self._rows[:, _MOMENTUM], self._rows[:, _NORM]
        before, after = np.append(norms[0], norms[:-1]), np.append(norms[1:], norms[-1])
        carrying = (2 * momenta * (norms + before) + 3 * after) / (1 + momenta)
        defects = 2 * self._rounding * self._rows[:, _FLOW] + UNIT * (carrying + 3 * np.maximum(before, after) + 1)
        defects[-1] = norms[-1]
        return defects + 4 * DROPPED * norms.max()

    def _terms(self, hops: float) -> np.ndarray:
        """For each hop: the means, their sums over the hops before it, that of the magnitudes, and the error."""
        if len(self._table) < terms_for(hops, DROPPED):
            count = int(terms_for(max(hops, self._hops_reached(self._tolerance / 4)), DROPPED))
            seen = np.column_stack([self._rows[:, _MASS:_NORM], self._defects()])
            terms = hop_terms(self._rows[:, _MOMENTUM], seen, count)
            sums = np.cumsum(terms, axis=0)
            before = np.concatenate([0 * sums[:1, :-1], sums[:-1, :-1]]) / self.system.rate
            self._table = np.column_stack([terms[:, :-2], before, sums[:, -1]])
        return self._table

    def seen(self, times: np.ndarray) -> Seen:
        if not self._length:
            self.advance(math.inf, 0.5, _seconds_a_product(self.system))
        hops, norm = times * self.system.rate, self._rows[:, _NORM].max()
        table, count = self._terms(float(hops.max())), len(self.system.watched) + 1
        mixed = poisson_mix(table, np.append(table[-1, :-1], 2 * norm), hops)
        sums = rounding_of_sums(self.system.inflow.size, 0) + UNIT * (self._length + 20 * np.sqrt(hops))
        return Seen(mixed[:, :count], mixed[:, count:-2], mixed[:, -1] + sums * norm, sums * mixed[:, -2])

    def vectors(self, times: np.ndarray) -> np.ndarray:
        """The weights of the vectors are only known once the series is, so it is made a second time."""
        self._save()
        system, momenta = self.system, self._rows[:, _MOMENTUM].copy()
        windows = (Window(time * system.rate, DROPPED) for time in times.tolist())
        weights = np.array([places(momenta, window.weights(), window.first) for window in windows])
        done, starts, sums = 0, [system.start, system.start], np.zeros((len(times), system.inflow.count))
        saved = self._snapshots.restore("momentum-sums", (2 + len(times)) * system.count_before)
        if saved is not None and saved.common[1] == len(momenta):
            stack, done = system.unstacked(saved.vector, 2 + len(times)), int(saved.common[0])
            starts, sums = list(stack[:2]), stack[2:]
        recurrence = self._begin(starts)

        def snapshot() -> Snapshot:
            stack = system.stacked([recurrence.vector(), recurrence.previous(), *sums])
            return Snapshot(stack, np.array([done, len(momenta)]))

        with progress.step("distributions", "products"), self._snapshots.offering():
            while done < len(momenta):
                x = recurrence.vector()
                for row in np.flatnonzero(weights[:, done]).tolist():
                    sums[row] += weights[row, done] * x
                recurrence.accelerate(momenta[done : done + 1])
                done += 1
                progress.report(done, len(momenta))
                self._snapshots.offer("momentum-sums", snapshot)
        return sums
