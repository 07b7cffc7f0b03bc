"""What a simulation of a network gives: the law of its passage, and the totals of its nodes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.core.parallel import Team
from hydra_passage.core.spelling import option
from hydra_passage.queueing.general import CAUSES, GeneralNetwork
from hydra_passage.queueing.totals import Totals
from hydra_passage.results.report import Report
from hydra_passage.simulation.atoms import gather_atoms
from hydra_passage.simulation.events import world
from hydra_passage.simulation.events.ensemble import Ensemble
from hydra_passage.simulation.events.replication import Replication
from hydra_passage.simulation.replicated import Replicated

_FEWEST_RUNS, _MOST_RUNS, _SAMPLES_A_RUN = 16, 1024, 250_000
# Where the caller sets no number of samples: the first, and the most.
_FIRST_SAMPLES, _MOST_SAMPLES = 100_000, 20_000_000
_SERVICES, _SNAPSHOTS = 5_000_000, 20_000


def runs_for(samples: int) -> int:
    return min(max(samples // _SAMPLES_A_RUN, _FEWEST_RUNS), _MOST_RUNS)


@dataclass(frozen=True)
class Simulator:
    network: GeneralNetwork
    team: Team
    threads: int
    seed: int = 0
    confidence: float = 0.95
    # The events that one run may take with no passage ending.
    max_steps: int = 10_000_000
    # A passage also ends after this time.
    horizon: float = math.inf
    # The events that the samples may take, where the caller sets no number of them.
    most_events: ClassVar[float] = 1.5e8

    def _warm(self, samples: int, tallying: bool = False) -> tuple[Ensemble, Report]:
        runs = runs_for(samples)
        ensemble = Ensemble(self.network, runs, self.seed, self.team, self.threads, tallying)
        ensemble.warm_up()
        return ensemble, Report(seed=self.seed, confidence=self.confidence, replications=runs, warm_up=ensemble.time)

    def passage(self, samples: int) -> Replicated:
        """The law of so many passages."""
        ensemble, report = self._recording(samples)
        return self._observed(ensemble, report, samples, math.inf)

    def passage_until(self, shortfall: Callable[[Replicated], float]) -> Replicated:
        """Samples until the `shortfall`, a width over that which is wanted, is 1 or less, or the work is too much."""
        (ensemble, report), samples = self._recording(_FIRST_SAMPLES), _FIRST_SAMPLES
        before = ensemble.events()
        while True:
            result = self._observed(ensemble, report, samples, (before + self.most_events) / ensemble.runs)
            most = min(_MOST_SAMPLES, samples * self.most_events / (ensemble.events() - before))
            if (missing := shortfall(result)) <= 1 or len(result.samples) < samples or most < 1.2 * samples:
                return result
            # A width is known only roughly, so a large sample grows by small steps.
            growth = min(max(missing**2, 1.25), 4 if samples < _MOST_SAMPLES / 20 else 1.6)
            samples = int(min(samples * growth, most)) // 1000 * 1000

    def _recording(self, samples: int) -> tuple[Ensemble, Report]:
        """The first passage is chosen by its number, since the first one after a given time is not a typical one."""
        ensemble, report = self._warm(samples)
        skipped = 1.1 * max(ensemble.each(lambda run: run.counters["seen"])) + 16
        ensemble.restart(ensemble.time)
        ensemble.each(lambda run: run.record_after(skipped))
        return ensemble, report

    def _is_moving(self, run: Replication) -> bool:
        """True, unless it fails."""
        if run.events_since_a_passage() > self.max_steps:
            cause = f"no passage has ended in {self.max_steps:,} events, so its class may never be served"
            raise RunError(f"{cause}; if it is only rare or slow, raise {option('max_steps')}", self.network.place)
        return True

    def _too_rare(self) -> str:
        return f"the passage is too rare to simulate; set {option('samples')}"

    @property
    def _lists_atoms(self) -> bool:
        return self.horizon < math.inf

    def _observed(self, ensemble: Ensemble, report: Report, samples: int, most_events: float) -> Replicated:
        def goes_on(run: Replication) -> bool:
            return self._is_moving(run) and bool(run.counters["events"] < most_events)

        shares = (samples + np.arange(ensemble.runs)) // ensemble.runs
        wanted = most = int(shares.max())
        while True:
            ensemble.each(partial(Replication.want, passages=wanted))
            ensemble.advance(math.inf, goes_on)
            runs = ensemble.each(lambda run: run.passages()[:most])
            fewest = min(map(len, runs))
            if fewest == most or ensemble.events() >= most_events * ensemble.runs * 0.999:
                break
            # Those that stray from a path do not count.
            wanted = math.ceil(wanted * min(1.05 * most / max(fewest, 1), 16))
        if not fewest:
            raise self.team.failing(RunError(self._too_rare()))
        runs = [run[: min(share, fewest)] for run, share in zip(runs, shares, strict=True) if share]
        return self._law(ensemble, report, runs)

    def _law(self, ensemble: Ensemble, report: Report, runs: list[np.ndarray]) -> Replicated:
        """The law of each run's passages. One that is still under way at the horizon has ended there."""
        # The clock's rounding blurs each time by a few units in its last place.
        resolution = 64 * math.ulp(max(ensemble.each(lambda run: run.latest)))
        if self.horizon < math.inf:
            ended = np.array((self.horizon, world.NONE, world.ENDED), world.PASSAGE)
            runs = [np.where(run["time"] < self.horizon - resolution, run, ended) for run in runs]
        times = [np.where(run["state"] == world.ENDED, run["time"], math.inf) for run in runs]
        if self._lists_atoms:
            known = [0.0, self.horizon] if self.horizon < math.inf else [0.0]
            atoms = gather_atoms(pooled := np.concatenate(times), known, resolution)
            times = np.split(pooled, np.cumsum([len(run) for run in runs])[:-1])
        result = Replicated(times, self.confidence, resolution)
        if self._lists_atoms:
            report |= result._with_atoms(atoms, self.horizon)
        result.report = report | Report(samples=len(result.samples)) | self._losses(result, runs)
        return result

    def _losses(self, result: Replicated, runs: list[np.ndarray]) -> Report:
        if not self.network.causes():
            return Report()
        counts = np.array([np.bincount(world.ENDED - run["state"], minlength=5)[1:5] for run in runs])
        shares, effects = result.design_effects(counts)
        shown = [k for k, cause in enumerate(CAUSES) if cause in self.network.causes()]
        limits = np.column_stack(result.share_limits(1 - shares, effects))
        intervals = {CAUSES[k]: (1 - limits[k, ::-1]).tolist() for k in shown}
        return Report(losses={CAUSES[k]: float(shares[k]) for k in shown}, loss_intervals=intervals)

    def totals(self, services: int | None) -> tuple[list[Totals], Report, float]:
        """What each run counts over a time in which all have about so many `services`; and that time."""
        ensemble, report = self._warm(services or _FIRST_SAMPLES, tallying=True)
        seen = sum(ensemble.each(lambda run: run.world.visits["served"].sum()))
        length = ensemble.time / 2 * max((services or _SERVICES) / max(seen, 1), services is None)
        ensemble.restart(length / _SNAPSHOTS)
        ensemble.advance(ensemble.time + length)
        totals = ensemble.each(lambda run: run.totals(length))
        return totals, report | Report(samples=round(length * sum(each.served.sum() for each in totals))), length
