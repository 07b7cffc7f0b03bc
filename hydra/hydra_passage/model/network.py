"""A queueing network with one class of customers, and its traffic equations."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hydra_passage.errors import InputError, Place
from hydra_passage.model.distributions import Distribution
from hydra_passage.model.model import Origin


@dataclass(frozen=True)
class Node:
    """A queue. `rate` is one server's, and `discipline` is "fcfs", "ps" or "delay".

    `routing` pairs a node's index with a positive probability, and `leaving` is the rest. `service` is set only where
    service is not exponential; `rate` is then the reciprocal of its mean.
    """

    name: str
    rate: float
    routing: tuple[tuple[int, float], ...] = ()
    leaving: float = 0.0
    arrivals: float = 0.0
    servers: int = 1
    discipline: str = "fcfs"
    service: Distribution | None = None
    place: Place | None = None

    @property
    def width(self) -> float:
        """The most servers that can be busy at once."""
        return math.inf if self.discipline == "delay" else self.servers

    @property
    def keeps_order(self) -> bool:
        return self.discipline == "fcfs" and self.servers == 1

    def log_weights(self, visits: float, most: int) -> np.ndarray:
        """The logarithm of the node's factor in the product form, for 0 to `most` customers."""
        steps = math.log(visits / self.rate) if visits > 0 else -math.inf
        busy = np.log(np.minimum(np.arange(1, most + 1), self.width))
        return np.concatenate([[0.0], steps * np.arange(1, most + 1) - np.cumsum(busy)])


@dataclass(frozen=True)
class Network:
    """Closed if it has `customers`, and open otherwise.

    The passage runs from a customer's arrival at `start` to its next arrival at `end`, or to its leaving the network
    if `end` is None. With a `path`, it is the time that a customer who takes that path spends on it.
    """

    origin: Origin
    nodes: tuple[Node, ...]
    customers: int | None
    start: int
    end: int | None
    path: tuple[int, ...] | None = None
    place: Place | None = None

    def reachable(self, starts: Iterable[int], avoiding: Collection[int | None] = ()) -> set[int]:
        """`starts`, and the nodes that routing leads to from them without entering those in `avoiding`."""
        found = set(starts)
        waiting = list(found)
        while waiting:
            onward = {node for node, _ in self.nodes[waiting.pop()].routing if node not in avoiding} - found
            found |= onward
            waiting.extend(onward)
        return found

    def visited(self) -> set[int]:
        """The nodes that ever hold a customer. Those of a closed network begin at `start`."""
        entries = [index for index, node in enumerate(self.nodes) if node.arrivals > 0]
        return self.reachable(entries if self.customers is None else [self.start])


def stationary_vector(rates: np.ndarray) -> np.ndarray:
    """The steady state, up to a factor, of a small dense chain in which every state leads to state 0.

    The elimination of Grassmann, Taksar and Heyman ignores the diagonal, so it never subtracts.
    """
    work = np.array(rates, dtype=float)
    for last in range(len(work) - 1, 0, -1):
        work[:last, last] /= work[last, :last].sum()
        work[:last, :last] += np.outer(work[:last, last], work[last, :last])
    vector = np.ones(len(work))
    for state in range(1, len(work)):
        vector[state] = vector[:state] @ work[:state, state]
    return vector


def traffic(network: Network) -> np.ndarray:
    """Solves the traffic equations: an open network's throughputs, or a closed one's visits per visit to `start`.

    An open network with an overloaded node is refused.
    """
    outside = len(network.nodes)
    flows = np.zeros((outside + 1, outside + 1))
    for index, node in enumerate(network.nodes):
        flows[outside, index], flows[index, outside] = node.arrivals, node.leaving
        for onward, probability in node.routing:
            flows[index, onward] = probability
    first = outside if network.customers is None else network.start
    order = [first, *sorted(network.visited() - {first})]
    visits = np.zeros(outside + 1)
    visits[order] = stationary_vector(flows[np.ix_(order, order)])
    if network.customers is None:
        for node, throughput in zip(network.nodes, visits, strict=False):
            require_stable(throughput / (node.rate * node.width), f"node '{node.name}'", node.place)
    return visits[:outside]


def require_stable(load: float, what: str, place: Place | None) -> None:
    """Refuses a queue whose load is 1 or more, to within the rounding of its computation."""
    if not load < 1 - 1e-14:
        raise InputError(
            f"{what} is unstable: its load is {load:.6g}, and must be below 1; lower the arrivals or serve faster",
            place,
        )


def log_convolve(constants: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The logarithms of a convolution, from the logarithms of its factors, cut to the length of `constants`."""
    total = np.full(len(constants), -math.inf)
    for shift, weight in enumerate(weights[: len(constants)]):
        total[shift:] = np.logaddexp(total[shift:], weight + constants[: len(constants) - shift])
    return total


def log_buzen(constants: np.ndarray, load: float) -> np.ndarray:
    """Buzen's step G(n) = g(n) + load G(n - 1) on logarithms, which cannot overflow."""
    if load == 0:
        return constants
    powers = math.log(load) * np.arange(len(constants))
    return np.logaddexp.accumulate(constants - powers) + powers


def log_constants(nodes: Sequence[Node], visits: Sequence[float] | np.ndarray, most: int) -> np.ndarray:
    """The logarithms of the normalising constants G(0), ..., G(most) of the given nodes."""
    pairs = list(zip(nodes, visits, strict=True))
    # Nodes at which nobody ever waits merge into one delay node.
    thinking = sum(visit / node.rate for node, visit in pairs if node.width >= most)
    constants = Node("", 1.0, discipline="delay").log_weights(thinking, most)
    for node, visit in pairs:
        if node.width < most and visit > 0:
            # From `servers` - 1 customers on, the node's factor is geometric.
            head = node.log_weights(visit, node.servers - 1)
            geometric = log_buzen(constants, visit / (node.rate * node.servers))[: most + 2 - node.servers]
            constants = log_convolve(constants, head[:-1])
            constants[node.servers - 1 :] = np.logaddexp(constants[node.servers - 1 :], head[-1] + geometric)
    return constants
