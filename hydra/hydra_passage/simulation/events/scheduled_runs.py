"""The runs of a network under a schedule, and their warm-up over whole periods."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hydra_passage.core.errors import Unstable
from hydra_passage.core.parallel import Team
from hydra_passage.languages.schedule import Schedule
from hydra_passage.queueing.general import GeneralNetwork, Visit
from hydra_passage.simulation.events import excursions, loop
from hydra_passage.simulation.events.changes import POSITION, Rota
from hydra_passage.simulation.events.ensemble import Ensemble
from hydra_passage.simulation.events.excursions import Excursions
from hydra_passage.simulation.events.replication import EVENTS_A_CALL, NO_LIMIT, Replication, Tables, with_more_jobs
from hydra_passage.simulation.events.world import NONE, World

# The arrays of a World that an excursion puts back.
_CHANGING = ("jobs", "stations", "nodes", "classes", "routes", "lists", "touched", "timers", "keys", "slots")
# The warm-up begins with so many periods, if twice as many take no more than these events in all the runs.
_PERIODS, _AFFORDABLE = 16, 3e7


def rota_of(tables: Tables, rows: Sequence[GeneralNetwork], schedule: Schedule) -> Rota:
    """The tables of the rows. `tables` are of the network that has the arrivals and the routes of them all."""
    means = np.tile([1 / (rate or 1) for rate in tables.rates], (len(rows), 1))
    cumulative = np.zeros((len(rows), len(tables.routes)))
    for row, network in enumerate(rows):
        for node, entries in zip(network.nodes, tables.visits, strict=True):
            for visit, entry in zip(node.visits, entries, strict=True):
                for name in ("arrivals", "service"):
                    if entry[name] != NONE and tables.rates[entry[name]]:
                        law = getattr(visit, name)
                        means[row, entry[name]] = 1 / law.exponential_rate() if law else math.inf
                routes = slice(entry["first"], entry["last"] + 1)
                cumulative[row, routes] = _running_shares(visit, tables.routes["node"][routes].tolist())
    servers = [[min(node.width, NO_LIMIT) for node in network.nodes] for network in rows]
    capacities = [[node.capacity or NO_LIMIT for node in network.nodes] for network in rows]
    period = schedule.period or math.inf
    limits = np.array(servers, np.uint32), np.array(capacities, np.uint32)
    return Rota(np.zeros(1, POSITION), np.array([*schedule.times[1:], period]), period, means, *limits, cumulative)


def _running_shares(visit: Visit, onward: list[int]) -> np.ndarray:
    """They end at exactly 1, so that no route with the share 0 is taken."""
    shares = dict(visit.routing) | {NONE: visit.leaving}
    sums = np.cumsum([shares.get(node, 0.0) for node in onward])
    return sums / (sums[-1] or 1.0)


class ScheduledRun(Replication):
    """A run from the empty network at time 0 of a schedule."""

    def __init__(self, tables: Tables, seed: np.random.SeedSequence, gap: float, rota: Rota) -> None:
        self._rota = rota._replace(position=np.zeros(1, POSITION))
        self._saved: World | None = None
        self._position, self.looks_each_period = self._rota.position[0], False
        self._saved_position, self._progress_of_trips = np.zeros(1, POSITION), np.zeros(1, excursions.PROGRESS)
        self._customer = 0.0, math.inf, np.zeros(0, np.int64), np.zeros(0)
        super().__init__(tables, seed, gap, tallying=False)
        w = self.world = self.world._replace(routes=tables.routes.copy())
        w.laws["mean"], w.routes["cumulative"] = rota.means[0], rota.cumulative[0]
        w.nodes["servers"], w.nodes["capacity"] = rota.servers[0], rota.capacities[0]
        self._position["change"] = rota.ends[0]
        loop.start(w)
        self._trips = self._excursions()

    def clear(self, gap: float) -> None:
        """If the run `looks_each_period`, its snapshots are taken as periods begin, and at least `gap` apart."""
        super().clear(math.inf if self.looks_each_period else gap)
        self._position["gap"] = gap
        self._position["snapshot"] = self.counters["now"] + gap if self.looks_each_period else math.inf

    def tag_at(self, cycle: int, at: float, horizon: float, arrivals: dict[int, float]) -> None:
        """From this period on, times only a customer who comes `at` a time, by one of the arrivals at their rates."""
        rates = np.cumsum(list(arrivals.values()))
        self._customer = at, horizon, np.array(list(arrivals), np.int64), rates / rates[-1]
        self._progress_of_trips["stage"], self._progress_of_trips["cycle"] = excursions.APPROACHING, cycle
        w = self.world
        self._saved = w._replace(**{name: getattr(w, name).copy() for name in (*_CHANGING, "counters")})
        self._saved_position[:] = self._rota.position
        self._trips = self._excursions()

    def _excursions(self) -> Excursions:
        def words(w: World, position: np.ndarray) -> tuple[np.ndarray, ...]:
            arrays = *(getattr(w, name) for name in _CHANGING), position
            return tuple(array.reshape(-1).view(np.uint32) for array in arrays)

        saved = self._saved or self.world
        copies = words(self.world, self._rota.position), words(saved, self._saved_position)
        return Excursions(self._progress_of_trips, *self._customer, *copies, saved.counters)

    def step(self, until: float) -> bool:
        progress = self._progress_of_trips[0]
        if self.counters["paused"]:
            self._provide()
            if self._saved is not None and (more := len(self.world.jobs) - len(self._saved.jobs)):
                self._saved = with_more_jobs(self._saved, more)
            self._trips = self._excursions()
        progress["wanted"] = self._wanted
        is_over = excursions.proceed(self.world, self._rota, self._trips, until, EVENTS_A_CALL)
        if progress["stage"] == excursions.STUCK:
            node = self._tables.network.nodes[int(self.lengths().argmax())]
            cause = f"the last row of the schedule leaves customers at node '{node.name}' for ever"
            raise Unstable(f"{cause}; give it a server there", node.place)
        return is_over

    @property
    def latest(self) -> float:
        return super().latest + self._trips.at + float(self.passages()["time"].max(initial=0.0))

    def events_since_a_passage(self) -> float:
        """The time that passes with no passage under way does not count, since a period may be long."""
        progress = self._progress_of_trips[0]
        if progress["stage"] != excursions.PLAIN:
            return float(self.counters["events"] - progress["events"]) * (progress["stage"] == excursions.FOLLOWING)
        if self.counters["oldest"] == self.counters["begun"] or self.counters["oldest"] != self._progress[0]:
            self._progress = self.counters["oldest"], self.counters["events"]
        return float(self.counters["events"] - self._progress[1])


class ScheduledEnsemble(Ensemble):
    """The runs of a schedule. `network` has the arrivals and the routes of all the `rows`."""

    def __init__(
        self,
        network: GeneralNetwork,
        rows: Sequence[GeneralNetwork],
        schedule: Schedule,
        runs: int,
        seed: int,
        team: Team,
        threads: int,
    ) -> None:
        self._rows, self._schedule = rows, schedule
        super().__init__(network, runs, seed, team, threads, tallying=False)

    def _replications(self, seeds: Sequence[np.random.SeedSequence], tallying: bool) -> list[Replication]:
        tables, period = Tables(self.network), self._schedule.period
        rota = rota_of(tables, self._rows, self._schedule)
        if period:
            self.time = period * 2.0 ** max(math.ceil(math.log2(self.time / period)), 0)
        self._scheduled = [ScheduledRun(tables, own, self.gap if period else math.inf, rota) for own in seeds]
        return list(self._scheduled)

    def warm_up(self) -> None:
        """The `time` stays a whole number of periods. With no period, there is no warm-up.

        The swing within a period would hide a slow drift, so the runs are looked at only as a period begins. That takes
        many periods. Where those are too long for it, a drift stands out by itself.
        """
        if not (period := self._schedule.period):
            self.time = 0.0
            return
        self.advance(period)
        if 2 * _PERIODS * self.events() <= _AFFORDABLE:
            self.time = max(self.time, _PERIODS * period)
            for run in self._scheduled:
                run.looks_each_period = True
            self.restart(self.gap)
        super().warm_up()

    def tag_at(self, cycle: int, at: float, horizon: float, arrivals: dict[int, float]) -> None:
        for run in self._scheduled:
            run.tag_at(cycle, at, horizon, arrivals)
