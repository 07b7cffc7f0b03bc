"""The means of some vectors at given times, in a chain under a schedule."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import TooLarge
from hydra_passage.core.spelling import option
from hydra_passage.equations.pieces import hops_for
from hydra_passage.languages.schedule import ROUNDING
from hydra_passage.problems.timeline import Timeline
from hydra_passage.results.report import Report
from hydra_passage.results.transient import Transient

_MOST_ROWS, _MOST_WORK = 2e6, 2e12


def transient_along(
    timeline: Timeline,
    start: np.ndarray | None,
    watched: Sequence[Sequence[np.ndarray]],
    times: np.ndarray,
    whole: bool = False,
) -> Transient:
    """From the distribution `start` at time 0, or with None in the periodic steady state. It is collective.

    watched[k] has the vectors for row k. `whole` asks for the distributions too.
    """
    hops, period = sum(piece.hops for piece in set(timeline.pieces)), timeline.schedule.period
    if start is not None:
        _require_affordable(timeline, float(times.max()))
        points, which = np.unique(times, return_inverse=True)
        found = _followed(timeline, start, watched, points, whole)
        totals = found.totals[which]
    else:
        assert period is not None
        periods, within = np.array([timeline.schedule.folded(time) for time in times.tolist()]).T
        points, which = np.unique(np.append(within, period), return_inverse=True)
        found, which = _followed(timeline, timeline.beginnings[0], watched, points, whole), which[:-1]
        found.inherit(timeline.error)
        totals = found.totals[which] + np.outer(periods, found.totals[-1])
    report = Report(
        iterations=sum(piece.hops for piece in set(timeline.pieces)) - hops,
        uniformization_rate=max(piece.rate for piece in timeline.pieces),
    )
    figures = found.means[which], totals, found.vectors[which], found.errors[which]
    return Transient(*figures, found.method, found.kind, report=report)


def _require_affordable(timeline: Timeline, end: float) -> None:
    schedule = timeline.schedule
    if schedule.period and (periods := end / schedule.period) > 100:
        pairs = zip(timeline.pieces, schedule.lengths, strict=True)
        work = periods * sum(piece.work * hops_for(piece.rate * length) for piece, length in pairs)
        if work > _MOST_WORK or periods * len(schedule.times) > _MOST_ROWS:
            seconds = 1e-9 * work + 2e-4 * periods * len(schedule.times)
            cause = f"time {end:g} is {periods:.1e} periods from the start, which would take about {seconds:,.0f} s"
            way_out = f"for the periodic steady state, leave out {option('source')} and {option('exclude')}"
            raise timeline.team.failing(TooLarge(f"{cause}; {way_out}"))


def _followed(
    timeline: Timeline, x: np.ndarray, watched: Sequence[Sequence[np.ndarray]], times: np.ndarray, whole: bool
) -> Transient:
    """The same for rising times. At a change, the new row holds."""
    schedule, count = timeline.schedule, len(watched[0])
    means, totals, errors = np.zeros((len(times), count)), np.zeros((len(times), count)), np.zeros(len(times))
    vectors, total, error, now, done = np.zeros((len(times), len(x) * whole)), np.zeros(count), 0.0, 0.0, 0
    with progress.step("schedule", "times"):
        for number in itertools.count():
            periods, row = divmod(number, len(schedule.times))
            end = periods * (schedule.period or 0.0) + (*schedule.times, schedule.period or math.inf)[row + 1]
            while True:
                is_asked = times[done] < end * (1 - ROUNDING)
                stop = float(times[done]) if is_asked else end
                carried = timeline.pieces[row].carry(x[None], max(stop - now, 0.0), watched[row])
                x, now, total, error = (
                    carried.vectors[0],
                    stop,
                    total + carried.totals[0, 1:],
                    error + carried.errors[0],
                )
                if not is_asked:
                    break
                means[done] = timeline.team.sum(np.array([x @ vector for vector in watched[row]]))
                totals[done], errors[done], vectors[done] = total, error, x[: vectors.shape[1]]
                progress.report(done := done + 1, len(times))
                if done == len(times):
                    return Transient(means, totals, vectors, errors, "uniformization")
            x = timeline.entering((row + 1) % len(schedule.times), x)
    raise AssertionError("the rows go on for ever")
