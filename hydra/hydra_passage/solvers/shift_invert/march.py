"""The windows of shift and invert as a course: their lengths, their record and their snapshots."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshot
from hydra_passage.problems.problem import Setting
from hydra_passage.results.report import Report
from hydra_passage.solvers.courses import Course, Seen, Stuck
from hydra_passage.solvers.markov import System
from hydra_passage.solvers.shift_invert.projected import TERMS
from hydra_passage.solvers.shift_invert.resolvent import Resolvent
from hydra_passage.solvers.shift_invert.window import MOST_SOLVES, Window, window_from
from hydra_passage.solvers.uniformization.rounding import rounding_of_sums

# What a whole course takes on a chain that suits it, and the time of a window's small problems.
USUAL_PRODUCTS, _SECONDS_A_WINDOW = 3000, 0.1
# A window's pieces, in units of its g.
_LENGTHS = np.array([0.25, 0.5, 1, 2, 3, 4, 5.5, 7.5, 10.25, 14])
# The most that g may be of the time so far, since the start of a window must be smooth on that scale.
_SHARE_OF_TIME = 1 / 6
# The shape of the distribution has settled where it stays this close to its last one.
_SETTLED = 1e-9
# A limit is only worth its solves for a time that is this many times later than that.
_LATE = 25
# The small problem of a window cannot be solved more closely.
_LEAST_TOLERANCE = 2e-11
# A greater error is a failure.
_WORST_ERROR = 1e-6
_MOST_FAILURES, _MOST_WINDOWS = 6, 5000
# A row of the record is a piece: these figures, and then the coefficients of the mass and of each watched product.
_START, _LENGTH, _ERROR, _STRAY, _SETTLED_FROM, _NEXT_STEP, _WINDOWS, _SOLVES, _PRODUCTS, _COEFFICIENTS = range(10)


class Limit(Protocol):
    """What a settled course does from the time at which it `begins`."""

    @property
    def begins(self) -> float: ...

    @property
    def x(self) -> np.ndarray:
        """The shape that the distribution keeps."""

    def seen(self, times: np.ndarray) -> Seen: ...


class March(Course):
    """It keeps the whole distribution at the times `kept`. `find_limit` is asked once the shape has settled.

    That is told whether the windows would lose the tolerance to rounding before they came to the time wanted.
    """

    method = "shift-invert"

    def __init__(
        self, system: System, setting: Setting, kept: np.ndarray, find_limit: Callable[[March, bool], Limit | None]
    ) -> None:
        self.system, self._tolerance, self._snapshots = system, setting.tolerance, setting.snapshots
        self._kept, self._find_limit, self._name = kept, find_limit, f"windows-{setting.tolerance:g}"
        self.x, self._vectors = system.start, np.tile(system.start, (len(kept), 1))
        self._record = np.empty((0, _COEFFICIENTS + TERMS * (1 + len(system.watched))))
        if (saved := self._snapshots.restore(self._name, (1 + len(kept)) * system.count_before)) is not None:
            stack, self._record = system.unstacked(saved.vector, 1 + len(kept)), saved.common
            self.x, self._vectors = stack[0], stack[1:]
        self._resumed_from = round(self._last(_SOLVES))
        self._at_zero = system.team.sum(np.array([system.start.sum(), *(system.start @ v for v in system.watched)]))
        self._limit: Limit | None = None
        self._is_final = False

    def _last(self, column: int, otherwise: float = 0.0) -> float:
        return float(self._record[-1, column]) if len(self._record) else otherwise

    @property
    def time(self) -> float:
        return self._last(_START) + self._last(_LENGTH)

    @property
    def error(self) -> float:
        return self._last(_ERROR)

    @property
    def settled_from(self) -> float:
        return self._last(_SETTLED_FROM, math.inf)

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self._last(_PRODUCTS) * self.system.seconds_a_product + _SECONDS_A_WINDOW * self._last(_WINDOWS)

    @cached_property
    def _resolvent(self) -> Resolvent:
        self.system.require_memory(vectors=MOST_SOLVES // 2)
        resolvent = Resolvent(self.system)
        resolvent.solves, resolvent.products = self._resumed_from, self._last(_PRODUCTS)
        return resolvent

    def reach(self, tolerance: float) -> float:
        return math.inf if self._is_final else self.time

    def seconds_to(self, until: float) -> float:
        """The next few windows, each dearer than the last by as much as that was. Later ones are mostly cheap."""
        *_, earlier, last = np.diff(np.append([0, 0], np.unique(self._record[:, _PRODUCTS])))
        pace = math.log1p(self._last(_NEXT_STEP) * _LENGTHS.sum() / self.time)
        windows = min(math.ceil(max(math.log(until / self.time), 0.0) / pace), 4 if pace > 0.25 else 32)
        growth = min(max(last / (earlier or last), 1.0), 3.0) if pace > 0.25 else 1.0
        products = last * sum(growth**k for k in range(1, windows + 1))
        return products * self.system.seconds_a_product + _SECONDS_A_WINDOW * windows

    def is_on_trial(self, until: float) -> bool:
        """Its first windows are short, and show nothing of its speed."""
        return self._last(_PRODUCTS) < USUAL_PRODUCTS

    def advance(self, until: float, tolerance: float, seconds: float) -> None:
        with progress.step("iterate", "solves"):
            while self.reach(tolerance) < until and self.seconds < seconds:
                if self._last(_WINDOWS) >= _MOST_WINDOWS:
                    raise Stuck(f"has come only to time {self.time:.3g} in {_MOST_WINDOWS:,} windows")
                with self._snapshots.offering():
                    self._next_window()
                    self._snapshots.offer(self._name, self._snapshot)
                self._look_ahead(until)
                if not self.is_on_trial(until):
                    return

    def _look_ahead(self, until: float) -> None:
        """Looks for a limit if the shape has settled, and goes over to it where rounding would pass the tolerance."""
        if self.settled_from < math.inf:
            (before, error), span = self._record[[-2, -1], _ERROR], self._last(_LENGTH)
            # Only an error that has begun to grow with the time tells what it will come to.
            share = (error - before) / max(self._tolerance, _LEAST_TOLERANCE)
            far = share > 0.1 and share * min(until / span, 1e200) > 30
            if self._limit is None and (far or until >= _LATE * self.settled_from):
                self._limit = self._find_limit(self, far)
            if self._limit is not None:
                self._is_final, self.digits_from = far, self._limit.begins
        time = min(until, self.time)
        error = self.marched(np.array([time])).errors[0]
        if not self._is_final and not error <= max(_WORST_ERROR, self._tolerance):
            raise Stuck(f"has an error of {error:.1e} at time {time:.3g}, since fast rates round so often")

    def _next_window(self) -> None:
        system, windows = self.system, self._last(_WINDOWS)
        step = self._last(_NEXT_STEP, 2.0 ** math.floor(math.log2(0.5 / system.rate)))
        # These add up to under half of the tolerance.
        share = max(self._tolerance, _LEAST_TOLERANCE) * 6 / (windows + 16) ** 2
        for _ in range(_MOST_FAILURES):
            self._resolvent.use(step)
            window = window_from(system, self._resolvent, self.x, _LENGTHS, share, self.error)
            if window.good:
                return self._keep(window, step)
            step /= 8
        raise Stuck(f"cannot meet the tolerance after time {self.time:.3g}")

    def _keep(self, window: Window, step: float) -> None:
        system, count, basis = self.system, window.good, window.basis
        coefficients, lengths = window.pieces.coefficients[:count], step * _LENGTHS[:count]
        ends = np.cumsum(np.append(self.time, lengths))
        gauges = np.array([basis.sum(axis=1), *(basis @ vector for vector in system.watched)])
        magnitude = sum((np.abs(1.0 * vector) for vector in system.watched), np.zeros(len(self.x)))
        seen = system.team.sum(np.vstack([gauges, [np.abs(vector) @ magnitude for vector in basis]]))
        gauges, sizes = seen[:-1], abs(coefficients).sum(axis=2)
        sums = rounding_of_sums(system.inflow.size, 0) + 2.0**-53 * (MOST_SOLVES + 4 * TERMS)
        rows = np.empty((count, self._record.shape[1]))
        rows[:, _START], rows[:, _LENGTH] = ends[:-1], lengths
        rounding = window.pieces.rounding[:count] + sums * (sizes @ window.norms).max()
        rows[:, _ERROR] = self.error + window.pieces.errors[:count] + rounding
        rows[:, _STRAY] = self._last(_STRAY) + sums * np.cumsum(lengths * (sizes @ seen[-1]))
        rows[:, _SETTLED_FROM] = self._settling(coefficients.sum(axis=2), gauges[0], window.norms, ends)
        # A window that needed many solves leaves little room for a longer one.
        growth = 8.0 if len(basis) < 20 else 4.0 if len(basis) < 28 else 2.0
        grown = min(_SHARE_OF_TIME * ends[-1], growth * step if count == len(_LENGTHS) else lengths.sum() / 32)
        rows[:, _NEXT_STEP] = 2.0 ** round(math.log2(max(grown, step / 4)))
        rows[:, _WINDOWS] = self._last(_WINDOWS) + 1
        rows[:, _SOLVES], rows[:, _PRODUCTS] = self._resolvent.solves, self._resolvent.products
        rows[:, _COEFFICIENTS:] = (gauges @ coefficients).reshape(count, -1)
        for k in np.flatnonzero((ends[0] < self._kept) & (self._kept <= ends[-1])).tolist():
            piece = int(np.searchsorted(ends, self._kept[k])) - 1
            place = 2 * (self._kept[k] - ends[piece]) / lengths[piece] - 1
            self._vectors[k] = legendre.legval(place, coefficients[piece].T) @ basis
        self.x, self._record = coefficients[-1].sum(axis=1) @ basis, np.vstack([self._record, rows])

    def _settling(self, states: np.ndarray, masses: np.ndarray, norms: np.ndarray, ends: np.ndarray) -> float:
        """The time from which the pieces end in one shape, if that is in the first half of the time so far."""
        with np.errstate(all="ignore"):
            shapes = states / (states @ masses)[:, None]
            moving = ~(abs(shapes - shapes[-1]) @ norms <= _SETTLED)
        time = ends[2 + np.flatnonzero(moving).max(initial=-1) :][:1].min(initial=math.inf)
        return (time if moving.any() else min(time, self.settled_from)) if 2 * time <= ends[-1] else math.inf

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.system.stacked([self.x, *self._vectors]), self._record)

    def finish(self) -> Report:
        if self._last(_SOLVES) > self._resumed_from:
            self._snapshots.offer(self._name, self._snapshot, final=True)
        return Report(iterations=round(self._last(_SOLVES)), resumed_from=self._resumed_from)

    def marched(self, times: np.ndarray) -> Seen:
        """What the windows give, at times up to their end."""
        record, count = self._record, len(self._at_zero)
        means, totals = np.tile(self._at_zero, (len(times), 1)), np.zeros((len(times), count))
        errors, stray = np.full(len(times), rounding_of_sums(self.system.inflow.size, 0)), np.zeros(len(times))
        if (later := times > 0).any():
            piece = np.searchsorted(record[:, _START], times[later]) - 1
            series, lengths = record[:, _COEFFICIENTS:].reshape(len(record), count, TERMS), record[:, _LENGTH]
            places = np.minimum(2 * (times[later] - record[piece, _START]) / lengths[piece] - 1, 1.0)
            whole = np.cumsum(np.vstack([np.zeros(count), lengths[:, None] * series[:, :, 0]]), axis=0)
            within = legendre.legint(series[piece], lbnd=-1, axis=2) * lengths[piece, None, None] / 2
            values = legendre.legvander(places, TERMS)[:, None, :]
            means[later] = (series[piece] * values[..., :-1]).sum(axis=2)
            totals[later] = whole[piece] + (within * values).sum(axis=2)
            errors[later], stray[later] = record[piece, _ERROR], record[piece, _STRAY]
        return Seen(means, totals, errors, stray)

    def seen(self, times: np.ndarray) -> Seen:
        own = self.marched(np.minimum(times, self.time))
        if self._limit is None or not (late := (times >= self._limit.begins) | (times > self.time)).any():
            return own
        limit, beyond = self._limit.seen(times[late]), times[late] > self.time
        # Where the windows have been too, their proof covers the limit's values, with the difference added.
        apart = abs(limit.means - own.means[late])[:, 0] + abs(limit.totals - own.totals[late])[:, 1:3].sum(axis=1)
        own.errors[late] = np.where(beyond, limit.errors, own.errors[late] + apart)
        own.means[late], own.totals[late] = limit.means, limit.totals
        return own._replace(kind=limit.kind if beyond.any() else "proven")

    def vectors(self, times: np.ndarray) -> np.ndarray:
        last = self.x if self._limit is None else self._limit.x
        return np.where((self._kept > self.time)[:, None], last, self._vectors)
