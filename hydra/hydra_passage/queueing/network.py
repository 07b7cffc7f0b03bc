"""A queueing network with one class of customers, and its traffic equations."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hydra_passage.core.errors import Place, Unstable
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.model.model import Origin

# A convolution is done by blocks once both factors are longer than this.
_SHORT = 32
# A block spans the sums down to exp(-this) of its greatest, and leaves out the terms below exp(-this) of those.
_DEPTH = 50.0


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
        logs, servers = np.full(most + 1, -math.inf), int(min(self.width, most))
        logs[0] = 0.0
        if visits > 0 and most:
            steps = np.log(visits / self.rate / np.arange(1, servers + 1))
            logs[1 : servers + 1] = _running_sum(steps)
            logs[servers:] = logs[servers] + steps[-1] * np.arange(most + 1 - servers)
        return logs

    def waiting_odds(self, arrivals: float) -> float:
        """The odds that a customer of an open network finds every server busy: C / (1 - C), for Erlang's C.

        The weights are taken relative to that of full servers, so only those within reach of it are needed.
        """
        busy = arrivals / self.rate
        reach = 40 * math.sqrt(busy) + 800
        if not busy or self.width > busy + reach:
            return 0.0
        logs = _running_sum(np.log(np.arange(self.servers, max(int(busy - reach), 0), -1) / busy))
        return math.exp(-logs.max()) / np.exp(logs - logs.max()).sum() * self.servers / (self.servers - busy)


def _running_sum(steps: np.ndarray) -> np.ndarray:
    """The partial sums, with each step's rounding error added back, so that it does not build up."""
    sums = np.cumsum(steps)
    return sums + np.cumsum(steps - np.diff(sums, prepend=0.0))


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

    The elimination of Grassmann, Taksar and Heyman (1985) ignores the diagonal, so it never subtracts.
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
        raise Unstable(
            f"{what} is unstable: its load is {load:.6g}, and must be below 1; lower the arrivals or serve faster",
            place,
        )


def log_convolve(constants: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The logarithms of a convolution, from the logarithms of its factors, cut to the length of `constants`.

    Both must be concave, and finite up to their last finite entry. A node's weights are, and so is any convolution of
    them.
    """
    total = np.full(len(constants), -math.inf)
    short, long = sorted((logs[logs > -math.inf][: len(total)] for logs in (constants, weights)), key=len)
    if len(short) > _SHORT:
        _convolve_by_blocks(short, long, total)
        return total
    for shift, weight in enumerate(short):
        part = total[shift : shift + len(long)]
        np.logaddexp(part, weight + long[: len(part)], out=part)
    return total


def _convolve_by_blocks(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    """Scaling term k of both factors by x^k scales sum n by x^n. A suitable x brings any block of sums into range.

    Only the terms near the two peaks then count: for c servers, some multiple of the square root of c.
    """
    # The greatest term of each sum takes the steepest steps of either factor.
    slopes = np.sort(np.concatenate([np.diff(first), np.diff(second)]))[::-1][: len(total) - 1]
    done = 0
    while done <= len(slopes):
        # The peak goes as far ahead as leaves the first missing sum within range, and the block as far beyond it.
        ahead = slopes[done:] if done < len(slopes) else slopes[-1:]
        rises = np.cumsum(-np.diff(ahead, prepend=ahead[0]) * np.arange(len(ahead)))
        peak = int(np.searchsorted(rises, _DEPTH, side="right")) - 1
        tilt = ahead[peak]
        end = min(done + peak + 1 + int(np.sum(np.cumsum(tilt - ahead[peak:]) <= _DEPTH)), len(slopes) + 1)
        (one, at_one, peak_one), (other, at_other, peak_other) = (_tilted(logs, tilt) for logs in (first, second))
        sums = np.convolve(one, other)[done - at_one - at_other : end - at_one - at_other]
        beyond_peak = np.arange(done, end) - peak_one - peak_other
        total[done:end] = first[peak_one] + second[peak_other] + (np.log(sums) + tilt * beyond_peak)
        done = end


def _tilted(logs: np.ndarray, tilt: float) -> tuple[np.ndarray, int, int]:
    """The terms exp(logs[k] - tilt k) that count, over the greatest; and the k of the first and of the greatest."""
    places = np.arange(len(logs))
    peak = int(np.argmax(logs - tilt * places))
    relative = logs - logs[peak] - tilt * (places - peak)
    first, last = np.flatnonzero(relative > -2 * _DEPTH)[[0, -1]]
    return np.exp(relative[first : last + 1]), int(first), peak


def log_buzen(constants: np.ndarray, load: float) -> np.ndarray:
    """Buzen's step (1973), G(n) = g(n) + load G(n - 1), on logarithms, which cannot overflow."""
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
