"""Rough queue lengths of a general network, from which its chain's first cut is chosen. No answer rests on them."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hydra_passage.distributions.distribution import Distribution
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.loads import offered

MOST_LOAD = 2_000_000


@dataclass(frozen=True)
class Queue:
    """One station, as a birth and death process. Beyond its servers, its `spread` stretches the tail."""

    arrivals: float
    mean: float
    servers: float
    capacity: float
    impatience: float
    spread: float

    def logs(self, most: int) -> np.ndarray:
        """The logarithms of the probabilities of 0 to `most` customers, or to its capacity."""
        n = np.arange(1, min(most, self.capacity) + 1)
        ratios = np.log(
            self.arrivals / (np.minimum(n, self.servers) / self.mean + (n - self.servers).clip(0) * self.impatience)
        )
        logs = np.cumsum([0.0, *np.where(n > self.servers, ratios / self.spread, ratios)])
        return logs - np.logaddexp.reduce(logs)

    @property
    def is_overloaded(self) -> bool:
        return self.capacity == math.inf and not self.impatience and self.arrivals * self.mean >= self.servers

    def passing(self) -> float:
        """The share of the arrivals that are served."""
        if self.capacity == math.inf and not self.impatience:
            return 1.0
        chances = np.exp(self.logs(int(min(self.arrivals * self.mean, 1e5)) + 2000))
        return min(float(chances @ np.minimum(np.arange(len(chances)), self.servers)) / self.mean / self.arrivals, 1.0)

    def extent(self, tail: float) -> tuple[float, float]:
        """The mean length, and a length that is passed with about the probability `tail`."""
        most = 256
        while len(logs := self.logs(most)) > most and logs[-1] > math.log(tail) - 10 and most < MOST_LOAD:
            most *= 4
        return float(np.exp(logs) @ np.arange(len(logs))), float(
            np.flatnonzero(logs >= min(math.log(tail), logs.max()))[-1] + 1
        )


def _variation(law: Distribution) -> float:
    """The squared coefficient of variation, kept within what phases will show."""
    return min(2 * float(law.moment_series(2)[2]) / law.mean() ** 2 - 1, 20.0)


def likely_queues(network: GeneralNetwork) -> dict[int, Queue]:
    """Each node that open classes use, with the flows that its losses and those of the others leave."""
    nodes, opened = network.nodes, [kind for kind, each in enumerate(network.classes) if not each.customers]
    streams = [visit.arrivals for node in nodes for visit in node.visits if visit.arrivals]
    burst, passing, queues = max(map(_variation, streams), default=1.0), np.ones(len(nodes)), {}

    def shares(index: int) -> list[float]:
        node, count = nodes[index], len(nodes[index].members)
        if node.fork is None:
            widths = [sum(nodes[k].servers * nodes[k].copies for k in network.serving([m])) for m in node.members]
            return [w / sum(widths) if node.dispatch == "shortest" else 1 / count for w in widths] or [1.0]
        worked = node.fork.need if node.fork.cancel else node.fork.fanout
        return [worked / node.fork.fanout * (k < node.fork.fanout) for k in range(count)] or [float(worked)]

    for _ in range(4):
        flows = {kind: offered(network, kind, passing, shares) for kind in opened}
        for index, node in enumerate(nodes):
            parts = [(flow[index], kind) for kind, flow in flows.items() if flow[index] > 0]
            laws = [(flow, law) for flow, kind in parts if (law := node.visits[kind].service)]
            if not laws:
                continue
            total, work = sum(flow for flow, _ in laws), sum(flow * law.mean() for flow, law in laws)
            square = sum(flow * law.mean() ** 2 * (1 + _variation(law)) for flow, law in laws) * total / work**2
            timers = [node.visits[kind].patience or network.classes[kind].timeout for _, kind in parts]
            tries = 1 + max(network.classes[kind].retries for _, kind in parts)
            impatience = min(1 / timer.mean() / tries if timer else 0.0 for timer in timers)
            capacity, spread = node.capacity or math.inf, max((burst + square - 1) / 2, 0.5)
            queues[index] = Queue(total / node.copies, work / total, node.width, capacity, impatience, spread)
            passing[index] = 1.0 if node.blocks else max(queues[index].passing(), 1e-6)
    return queues


def likely_cut(network: GeneralNetwork, kept: Collection[int], tolerance: float) -> float:
    """The load that the nodes `kept` should hold to lose about the tolerance. An overload makes it infinite."""
    queues = {index: queue for index, queue in likely_queues(network).items() if index in kept}
    if any(queue.is_overloaded for queue in queues.values()):
        return math.inf
    means, excesses = 0.0, [4.0]
    for index, queue in queues.items():
        # What a cut loses is its probability times about the square of its level.
        high = queue.extent(max(tolerance, 1e-250))[1]
        mean, high = queue.extent(max(tolerance, 1e-250) / (100 + high**2 / 10))
        means += mean * network.nodes[index].copies
        excesses += [high - mean] * network.nodes[index].copies
    # The excesses of geometric tails add far less than their squares do, unless a fork moves them together.
    power = 0.6 if any(network.nodes[index].fork for index in kept) else 0.2
    return math.ceil(means + max(excesses) * float(np.sum((np.array(excesses) / max(excesses)) ** 2)) ** power) + 2
