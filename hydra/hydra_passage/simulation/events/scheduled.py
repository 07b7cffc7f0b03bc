"""The passage of a network under a schedule: over all the arrivals of a period, or of one at a given moment."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hydra_passage.core.errors import InputError, RunError
from hydra_passage.core.spelling import option
from hydra_passage.languages.schedule import Schedule
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.results.report import Report
from hydra_passage.simulation.events.ensemble import Ensemble
from hydra_passage.simulation.events.observe import Simulator, runs_for
from hydra_passage.simulation.events.scheduled_runs import ScheduledEnsemble
from hydra_passage.simulation.events.world import STRAYED
from hydra_passage.simulation.replicated import Replicated

# If one period of all the runs has more passages than this, and than are wanted, only a random part is timed.
_MOST_TIMED = 2_000_000


@dataclass(frozen=True, kw_only=True)
class _Scheduled(Simulator):
    """`network` has the arrivals and the routes of all the `rows`."""

    rows: tuple[GeneralNetwork, ...]
    schedule: Schedule

    def _warmed(self, samples: int) -> tuple[ScheduledEnsemble, Report, int]:
        """Also returns the number of periods that have passed."""
        runs, period = runs_for(samples), self.schedule.period
        ensemble = ScheduledEnsemble(self.network, self.rows, self.schedule, runs, self.seed, self.team, self.threads)
        ensemble.warm_up()
        ensemble.restart(math.inf)
        report = Report(seed=self.seed, confidence=self.confidence, replications=runs, warm_up=ensemble.time or None)
        return ensemble, report, round(ensemble.time / period) if period else 0

    @property
    def _lists_atoms(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class AtAMoment(_Scheduled):
    """Each sample takes a whole period, or with no period a whole run up to the moment."""

    # A curve over the day is many such simulations.
    most_events: ClassVar[float] = 2.5e7

    def _recording(self, samples: int) -> tuple[Ensemble, Report]:
        with self.team.together():
            arrivals = self._arrivals()
        ensemble, report, periods = self._warmed(samples)
        # Only a customer who is followed to its end shows whether it keeps to a path.
        ensemble.tag_at(periods, self.schedule.at or 0.0, math.inf if self.network.path else self.horizon, arrivals)
        return ensemble, report

    def _arrivals(self) -> dict[int, float]:
        """The rate of each tagged class at the moment, under the index of its arrivals."""
        whole, now = self.network, self.rows[self.schedule.row_at(self.schedule.at or 0.0)]
        rates = {}
        for kind, span in enumerate(whole.spans):
            if span is None:
                continue
            node = whole.nodes[span.start]
            law, own = node.visits[kind].arrivals, now.nodes[span.start].visits[kind].arrivals
            is_fed = not span.from_outside and any(span.start in whole.onward(kind, k) for k in whole.routed[kind])
            if is_fed or not (law and law.exponential_rate()):
                cause = f"a customer is simulated at a given moment only if all who start at node '{node.name}' are"
                way_out = f"give {option('period')} with no {option('at')}, or use another method"
                raise InputError(f"{cause} Poisson arrivals from outside; {way_out}", whole.place)
            rates[span.start * len(whole.classes) + kind] = 1 / own.mean() if own else 0.0, 1 / law.mean()
        # Where nobody arrives at the moment, the classes have their usual shares.
        which = not any(own for own, _ in rates.values())
        return {index: pair[which] for index, pair in rates.items() if pair[which]}

    def _too_rare(self) -> str:
        return f"a sample takes too many events up to its moment; set {option('samples')}"


@dataclass(frozen=True, kw_only=True)
class OverPeriods(_Scheduled):
    """The samples are a random part of the passages that begin in whole periods, so no time of day is favoured."""

    def _recording(self, samples: int) -> tuple[Ensemble, Report]:
        ensemble, report, periods = self._warmed(samples)
        starts = sum(ensemble.each(lambda run: float(run.counters["seen"]))) / periods
        ensemble.each(lambda run: run.record_part(min(max(1.2 * samples, _MOST_TIMED) / max(starts, 1.0), 1.0)))
        return ensemble, report

    def _observed(self, ensemble: Ensemble, report: Report, samples: int, most_events: float) -> Replicated:
        assert self.schedule.period is not None
        assert report.warm_up is not None
        period = self.schedule.period
        first, before = round(report.warm_up / period), ensemble.events()
        last = max(math.ceil(ensemble.time / period), first + 1)
        while True:
            runs = self._begun_before(ensemble, last * period)
            count, events = sum(map(len, runs)), ensemble.events()
            affordable = most_events * ensemble.runs / events * last - first
            periods = min((last - first) * min(1.02 * samples / max(count, 1), 16), affordable)
            if count >= samples or affordable < last - first + 1:
                break
            if not count and events - before > self.max_steps * ensemble.runs:
                break
            last = max(first + math.ceil(periods), math.ceil(ensemble.time / period), last + 1)
        if not count:
            raise self.team.failing(RunError(self._too_rare()))
        kept = np.random.default_rng(self.seed).permutation(count) < samples
        parts = np.split(kept, np.cumsum([len(run) for run in runs])[:-1])
        return self._law(ensemble, report, [run[part] for run, part in zip(runs, parts, strict=True) if part.any()])

    def _begun_before(self, ensemble: Ensemble, end: float) -> list[np.ndarray]:
        """Each run's passages that begin up to a time. The runs go on together until all of those are over."""
        assert self.schedule.period is not None
        ensemble.advance(end, self._is_moving)
        begun, ensemble.time, more = (
            ensemble.each(lambda run: int(run.counters["begun"])),
            end,
            self.schedule.period / 64,
        )
        while np.less(ensemble.each(lambda run: int(run.counters["oldest"])), begun).any():
            ensemble.time, more = ensemble.time + more, 2 * more
            ensemble.advance(ensemble.time, self._is_moving)
        timed = ensemble.each(lambda run: run.world.passages[: run.counters["oldest"]])
        return [run[:count][run["state"][:count] != STRAYED] for run, count in zip(timed, begun, strict=True)]
