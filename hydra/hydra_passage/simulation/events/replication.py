"""One run of a network: its tables, made from the description, and the care of its arrays as it goes on."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.distributions.distribution import Distribution
from hydra_passage.queueing.general import DISCIPLINES, DISPATCHES, GeneralNetwork
from hydra_passage.queueing.totals import Totals
from hydra_passage.simulation.events import loop, world
from hydra_passage.simulation.events.world import NONE, World

NO_LIMIT, _LEVELS = 2**31 - 1, 6
_DRAWS, EVENTS_A_CALL = 1 << 13, 1 << 18


class Tables:
    """What all the runs of a network begin from."""

    def __init__(self, network: GeneralNetwork) -> None:
        self.network = network
        self.laws = list({id(law): law for law in network.laws()}.values())
        self.rates = [law.exponential_rate() for law in self.laws]
        self.buffered = [law for law, rate in zip(self.laws, self.rates, strict=True) if rate is None]
        self._numbers = {id(law): number for number, law in enumerate(self.laws)}
        self.priorities = sorted({kind.priority for kind in network.classes}, reverse=True)
        self.owners = np.repeat(np.arange(len(network.nodes)), [n.copies * (not n.members) for n in network.nodes])
        # No event makes more jobs, passages or draws of one law than this.
        self.margin = 4 * (len(self.owners) + network.most_tasks) + 16
        self.nodes, self.members = self._nodes()
        self.visits, self.routes = self._visits()
        self.classes = self._classes()

    def _law(self, law: Distribution | None) -> int:
        return self._numbers.get(id(law), NONE)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        table, members = np.zeros(len(self.network.nodes), world.NODE), list[int]()
        for index, (node, row) in enumerate(zip(self.network.nodes, table, strict=True)):
            row["discipline"], row["dispatch"] = DISCIPLINES.index(node.discipline), DISPATCHES.index(node.dispatch)
            row["servers"], row["capacity"] = min(node.width, NO_LIMIT), node.capacity or NO_LIMIT
            row["blocks"], row["is_group"], row["size"] = (
                node.blocks,
                bool(node.members),
                len(node.members) or node.copies,
            )
            row["first"] = len(members) if node.members else np.searchsorted(self.owners, index)
            stations = np.flatnonzero(np.isin(self.owners, list(self.network.serving([index]))))
            row["first_station"], row["stations"] = len(members) + len(node.members), len(stations)
            members += [*node.members, *stations]
            if fork := node.fork:
                row["fanout"], row["need"], row["cancel"] = fork.fanout, fork.need, fork.cancel
                row["stagger"] = self._law(fork.stagger)
        return table, np.array(members, np.uint32)

    def _visits(self) -> tuple[np.ndarray, np.ndarray]:
        network, routes = self.network, list[tuple[float, int]]()
        table = np.zeros((len(network.nodes), len(network.classes)), world.VISIT)
        for node, rows in zip(network.nodes, table, strict=True):
            for kind, visit, row in zip(network.classes, node.visits, rows, strict=True):
                row["level"] = self.priorities.index(kind.priority) if node.has_priorities else 0
                for name in ("arrivals", "service", "patience"):
                    row[name] = self._law(getattr(visit, name))
                onward, shares = zip(*visit.routing, *[(NONE, visit.leaving)] * (visit.leaving > 0), strict=True)
                row["first"], row["last"] = len(routes), len(routes) + len(onward) - 1
                routes += zip(np.cumsum(shares), onward, strict=True)
        return table, np.array(routes, world.ROUTE)

    def _classes(self) -> np.ndarray:
        network = self.network
        table = np.zeros(len(network.classes), world.CLASS)
        for kind, span, row in zip(network.classes, network.spans, table, strict=True):
            row["home"], row["unplaced"] = NONE if kind.home is None else kind.home, kind.customers
            row["timeout"], row["retries"] = self._law(kind.timeout), kind.retries
            row["start"], row["from_outside"] = (span.start, span.from_outside) if span else (NONE, False)
            row["end"] = NONE if span is None or span.end is None or network.queueing else span.end
        return table


class Replication:
    """A run from the empty network. It depends on its seed and on what it is asked, and not on its thread or rank."""

    def __init__(self, tables: Tables, seed: np.random.SeedSequence, gap: float, tallying: bool) -> None:
        self._tables, self._random = tables, np.random.default_rng(seed)
        network, stations, levels = tables.network, len(tables.owners), len(tables.priorities)
        laws = np.zeros(len(tables.laws), world.LAW)
        is_buffered = np.array([rate is None for rate in tables.rates])
        laws["buffer"] = np.where(is_buffered, is_buffered.cumsum() - 1, NONE)
        laws["mean"], laws["used"] = [1 / (rate or 1) for rate in tables.rates], NO_LIMIT * is_buffered
        self.world = World(
            counters=np.zeros(1, world.COUNTERS),
            jobs=np.zeros(0, world.JOB),
            stations=np.zeros(stations, world.STATION),
            nodes=tables.nodes.copy(),
            visits=tables.visits.copy(),
            classes=tables.classes.copy(),
            routes=tables.routes,
            members=tables.members,
            path=np.array(network.path or (), np.uint32),
            lists=np.full((stations, 2 * levels + 1, 2), NONE, np.uint32),
            touched=np.zeros(stations, np.uint32),
            timers=np.zeros(0, world.TIMER),
            keys=np.zeros(0, np.int64),
            levels=np.zeros(_LEVELS + 1, np.uint32),
            slots=np.zeros((stations + tables.visits.size, world.SNAPSHOT + 1), np.uint32),
            laws=laws,
            buffers=np.empty((len(tables.buffered), _DRAWS + 2 * tables.margin)),
            random=self._random.integers(2**64, size=1, dtype=np.uint64),
            exponentials=np.zeros(256),
            passages=np.zeros(0, world.PASSAGE),
            snapshots=np.zeros((0, len(network.nodes)), np.int32),
        )
        self.world.stations["node"] = tables.owners
        self.counters = counters = self.world.counters[0]
        counters["free"], counters["levels"], counters["margin"] = NONE, levels, tables.margin
        counters["queueing"], counters["blocking"] = network.queueing, any(node.blocks for node in network.nodes)
        counters["direct"] = not any(node.blocks or node.fork for node in network.nodes)
        counters["tallying"], self._wanted = tallying, 0
        counters["skipped"], self._progress = math.inf, (0.0, 0.0)
        self._provide()
        loop.start(self.world)
        self.clear(gap)

    def _provide(self) -> None:
        """Renews the draws that run low, and doubles the arrays that are nearly full."""
        w, counters, margin = self.world, self.counters, self._tables.margin
        for number in np.flatnonzero(w.laws["used"] > w.buffers.shape[1] - margin):
            law = self._tables.laws[number]
            w.buffers[w.laws["buffer"][number]], w.laws["used"][number] = (
                law.sample(w.buffers.shape[1], self._random),
                0,
            )
        if counters["spare"] < margin:
            w = with_more_jobs(w, len(w.jobs) + 2 * margin)
        if counters["begun"] + margin > len(w.passages):
            room = max(self._wanted - len(w.passages), 0) + len(w.passages) // 8 + 64 * margin
            w = w._replace(passages=_longer(w.passages, room))
        if counters["snapshots"] == len(w.snapshots):
            w = w._replace(snapshots=_longer(w.snapshots, len(w.snapshots) + 256))
        self.world, counters["paused"] = w, 0

    def step(self, until: float) -> bool:
        """Goes on for a short while, and returns whether the time `until` has come or the passages are over."""
        if self.counters["paused"]:
            self._provide()
        missing = self._wanted - int(self.counters["oldest"]) if self._wanted else EVENTS_A_CALL
        return missing <= 0 or loop.advance(self.world, until, min(2 * missing + 1000, EVENTS_A_CALL))

    def lengths(self) -> np.ndarray:
        """The number at each node now."""
        return np.bincount(self._tables.owners, self.world.stations["present"], len(self.world.nodes))

    def clear(self, gap: float) -> None:
        """Forgets the totals and the snapshots. From now on those are `gap` apart on average."""
        for name in ("arrived", "served", "lost", "stay", "work"):
            self.world.visits[name] = 0
        self.world.classes["completed"] = self.world.classes["lost"] = self.counters["snapshots"] = 0
        self.counters["gap"] = gap
        loop.snapshot_soon(self.world)

    def record_after(self, skipped: float) -> None:
        """Times every passage after so many have begun."""
        self.counters["skipped"] = skipped

    def record_part(self, share: float) -> None:
        """From now on, times each passage with this chance."""
        thinning = self.counters["thinning"] = -1 / math.log1p(-share) if share < 1 else 0.0
        self.record_after(self.counters["seen"] + math.floor(thinning * self._random.exponential()))

    def want(self, passages: int) -> None:
        """Lets `step` end once the first so many are over."""
        self._wanted = passages

    def events_since_a_passage(self) -> float:
        """The events since a call last found that one more passage, in their order, was over."""
        over = min(self.counters["seen"], self.counters["skipped"]) + self.counters["oldest"]
        if over != self._progress[0] or not self._progress[1]:
            self._progress = over, self.counters["events"]
        return float(self.counters["events"] - self._progress[1])

    def passages(self) -> np.ndarray:
        """Those that are over, up to the first that is not, less any that have strayed from the path."""
        over = self.world.passages[: self.counters["oldest"]]
        return over[over["state"] != world.STRAYED] if len(self.world.path) else over

    def totals(self, length: float) -> Totals:
        """The totals since they were cleared, which was the time `length` ago."""
        by_node = (self.world.visits[name] / length for name in ("arrived", "served", "lost", "stay", "work"))
        arrived, served, turned_away, present, busy = by_node
        completed, lost = (self.world.classes[name] / length for name in ("completed", "lost"))
        chances = np.full(len(self.snapshots), 1 / max(len(self.snapshots), 1))
        return Totals(arrived, served, turned_away, present, busy, completed, lost, self.snapshots, chances)

    @property
    def latest(self) -> float:
        """The greatest time that the run has come to."""
        return float(self.counters["now"])

    @property
    def snapshots(self) -> np.ndarray:
        return self.world.snapshots[: self.counters["snapshots"]]


def with_more_jobs(w: World, more: int) -> World:
    """The same world with so many more spare jobs, and room for their timers."""
    old, counters = len(w.jobs), w.counters[0]
    w = w._replace(jobs=_longer(w.jobs, more), slots=_longer(w.slots, more))
    w = _with_calendar(w, 3 * len(w.slots))
    w.jobs["next"][old:] = np.append(np.arange(old + 1, old + more), counters["free"])
    counters["free"], counters["spare"] = old, counters["spare"] + more
    return w


def _with_calendar(w: World, timers: int) -> World:
    """The same calendar with room for more timers. Each level has whole nodes."""
    sizes = (timers // world.WIDTH ** np.arange(1, _LEVELS + 1) + 1) * world.WIDTH
    levels, keys = np.append(0, sizes.cumsum()).astype(np.uint32), np.full(sizes.sum(), world.EMPTY)
    for first, old in zip(levels[:-1], np.split(w.keys, w.levels[1:-1]), strict=True):
        keys[first : first + len(old)] = old
    return w._replace(timers=_longer(w.timers, sizes[0] - len(w.timers)), keys=keys, levels=levels)


def _longer(array: np.ndarray, more: int) -> np.ndarray:
    longer = np.zeros((len(array) + more, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
