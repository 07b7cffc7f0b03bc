"""Predicts the cut and the size of a network's chain, with no search. The size is often several times too high."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from hydra_passage.core.errors import TooLarge
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.fitting import is_fixed
from hydra_passage.model.cut import Cut
from hydra_passage.queueing.estimates import MOST_LOAD, likely_cut, likely_queues
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.itinerary import itinerary
from hydra_passage.queueing.relevance import Relevance
from hydra_passage.queueing.tagged import cut_of

# The number of phases that a distribution will have.
PhaseCount = Callable[[Distribution | None], int]

# The memory that the search and the solves take for one state.
BYTES_A_STATE = 1200
_GRID, _COUNTLESS = 256, 1e300
# A prediction may be this many times too high. Within that, a short search tells.
_DOUBT, _SHORT_SEARCH = 300, 100_000


class Foreseen(TooLarge):
    """The chain is predicted to be too large, and no search for it was made."""


def _log_choose(n: float | np.ndarray, k: float | np.ndarray) -> np.ndarray:
    return scipy.special.gammaln(n + 1) - scipy.special.gammaln(k + 1) - scipy.special.gammaln(n - k + 1)


def _log_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    terms = np.full((len(first), 2 * len(first)), -math.inf)
    terms[:, : len(first)] = first[:, None] + second
    return np.logaddexp.reduce(terms.ravel()[: -len(first)].reshape(len(first), -1)[:, : len(first)], axis=0)


class _Count:
    """Counts states by the generating function of their customers. Above _GRID, those come in batches."""

    def __init__(
        self, network: GeneralNetwork, phases: PhaseCount, kept: Collection[int], load: float, tagged: bool
    ) -> None:
        self.network, self.phases, self.kept, self.load = network, phases, kept, load
        self.relevance = Relevance(network)
        self.users = {k: self.relevance.distinct_users(k) if tagged else network.users[k] for k in kept}

    def _variants(self, kind: int) -> float:
        customers = self.network.classes[kind]
        return float(self.phases(customers.timeout) * (1 + customers.retries))

    def _station(self, index: int, users: list[int], n: np.ndarray) -> np.ndarray:
        """The logarithm of the number of ways in which one station can hold n customers."""
        node, levels = self.network.nodes[index], dict[int, float]()
        for kind in users:
            level = self.network.classes[kind].priority * node.has_priorities
            levels[level] = levels.get(level, 0.0) + self._variants(kind) * self.phases(node.visits[kind].patience)
        starts = sum(self._variants(kind) * self.phases(node.visits[kind].service) for kind in users)
        served = np.minimum(n, node.servers if node.has_line else math.inf)
        lines = _log_choose(n - served + len(levels) - 1, n - served) + (n - served) * math.log(max(levels.values()))
        return np.where(n <= (node.capacity or math.inf), _log_choose(served + starts - 1, served) + lines, -math.inf)

    def _nodes(self, kinds: list[int], most: float) -> np.ndarray:
        """The logarithm of the number of ways to hold about 0, ..., `most` customers of these classes."""
        step = max(most / _GRID, 1.0)
        n = step * np.arange(int(most / step) + 1)
        total, batches = np.where(n == 0, 0.0, -math.inf), math.log(step) * (n > 0)
        for index in self.network.serving(self.kept) & set(self.kept):
            node, users = self.network.nodes[index], [kind for kind in self.users[index] if kind in kinds]
            if not users:
                continue
            one = ways = self._station(index, users, n) + batches
            if step > (node.capacity or math.inf):
                one = ways = np.where(
                    n == 0, np.logaddexp.reduce(self._station(index, users, np.arange(step))), -math.inf
                )
            for copy in range(2, min(node.copies, 64) + 1):
                alike = math.log(copy) * (node.dispatch != "round-robin")
                ways = np.maximum(_log_product(ways, one) - alike, ways)
            total = _log_product(total, ways)
        return total

    def log_untagged(self) -> float:
        network, nodes = self.network, self.network.nodes
        present = [k for k in range(len(network.classes)) if network.within(network.routed[k]) & set(self.kept)]
        opened = [kind for kind in present if not network.classes[kind].customers]
        closed = [kind for kind in present if kind not in opened]
        forks = [(k, node.fork) for k, node in enumerate(nodes) if node.fork and k in self.kept and network.users[k]]
        joined = [(k, fork) for k, fork in forks if not all(self.relevance.is_unjoined(c, k) for c in network.users[k])]
        tasks = max((fork.fanout for _, fork in joined), default=1)
        total = float(np.logaddexp.reduce(self._nodes(opened, self.load * tasks**0.5)))
        total += sum(float(self._nodes([kind], network.classes[kind].customers * tasks).max()) for kind in closed)
        # Classes that share a line can stand in any order, and the tasks of a fork can pair off in many ways.
        sizes = {kind: network.classes[kind].customers for kind in closed} | ({opened[0]: self.load} if opened else {})
        orders = [0.0]
        for index in self.kept:
            node, users = nodes[index], self.users[index]
            counts = [sizes[kind] for kind in closed if kind in users] + [self.load] * any(k in users for k in opened)
            if len(counts) > 1 and node.discipline == "fcfs" and not node.members:
                mixed = scipy.special.gammaln(sum(counts) + 1) - scipy.special.gammaln(np.add(counts, 1)).sum()
                orders.append(min(mixed, (node.capacity or math.inf) * node.copies * math.log(len(counts))))
        for index, fork in joined:
            node, members = nodes[index], [nodes[k] for k in network.serving([index])]
            room = sum((member.capacity or math.inf) * member.copies for member in members)
            many = min(
                sum(sizes.get(kind, self.load) for kind in network.users[index]), math.inf if fork.stagger else room
            )
            kinds = math.comb(node.copies, fork.fanout) if not node.members else 1
            kinds += (fork.fanout - 1) * node.copies * self.phases(fork.stagger) * bool(fork.stagger)
            overtakes = any(member.width > 1 or not member.has_line for member in members)
            orders.append(many * math.log(kinds + overtakes))
        turns = sum(math.log(len(n.members)) for n in nodes if n.members and n.dispatch == "round-robin")
        streams = sum(math.log(self.phases(v.arrivals)) for k in self.kept for v in nodes[k].visits)
        return total + max(orders) + turns + streams

    def log_positions(self) -> float:
        """How many times more states there are with the tagged customer, who stands anywhere in a line."""
        network, worst = self.network, 1.0
        stations = sum(network.nodes[index].copies for index in self.kept if not network.nodes[index].members)
        for kind, span in enumerate(network.spans):
            route = self.relevance.future(kind, span.start) | {span.start} if span else set()
            line = 1 + (self.load + network.closed_customers) / (stations + 1)
            for at in route:
                view, in_line = (
                    self.relevance.view(kind, at),
                    any(network.nodes[k].has_line for k in network.serving([at])),
                )
                worst += 0.5 if view.sheltered or view.ignores_those_behind else line if in_line else bool(view.nodes)
        return math.log(worst)


@dataclass(frozen=True)
class Forecast:
    """The chain of a network with fits of one `level`, and with a cut that is to lose at most the `tolerance`."""

    network: GeneralNetwork
    level: int
    tolerance: float
    tagged: bool

    @classmethod
    def of_the_passage(cls, network: GeneralNetwork, level: int, tolerance: float) -> Forecast:
        return cls(Relevance(network).of_one_copy(), level, tolerance, tagged=True)

    @cached_property
    def kept(self) -> set[int]:
        return Relevance(self.network).before_tagging() if self.tagged else set(range(len(self.network.nodes)))

    @cached_property
    def overloaded(self) -> set[int]:
        """The nodes that are likely to be unstable, though their load was not sure enough to refuse them."""
        return (
            set()
            if self.network.is_jackson
            else {k for k, queue in likely_queues(self.network).items() if queue.is_overloaded}
        )

    @cached_property
    def _proven(self) -> Cut | None:
        plain = self.network.plain
        return cut_of(plain, self.tolerance) if plain and self.network.is_jackson and plain.customers is None else None

    @property
    def proven_loss(self) -> float | None:
        """What the cut loses, where a product form bounds that."""
        return self._proven.lost.size if self._proven else None

    @cached_property
    def _load(self) -> float:
        if self._proven is not None:
            return self._proven.truncation + 1
        return likely_cut(self.network, self.kept, self.tolerance)

    @property
    def limit(self) -> int | None:
        """The load at which to cut first, or None if the nodes that are kept are finite."""
        return int(min(self._load, MOST_LOAD + 1)) if self.kept & set(self.network.unbounded()) else None

    @cached_property
    def states(self) -> float:
        return self._states(self.limit)

    def _states(self, limit: int | None) -> float:
        nodes = [self.network.nodes[index] for index in self.kept]
        load = limit or sum((node.capacity or 0) * node.copies for node in nodes)
        if load > MOST_LOAD:
            return _COUNTLESS
        count = _Count(self.network, self._phases, self.kept, load, self.tagged)
        states = math.exp(min(count.log_untagged() + self.tagged * count.log_positions(), 700.0))
        return min(float(f"{states:.2g}"), _COUNTLESS)

    def _phases(self, law: Distribution | None) -> int:
        if law is None or (exact := law.phases()) is not None:
            return len(exact[0]) if law and exact else 1
        return 4 ** (self.level + 1) if is_fixed(law) else min(2 ** (self.level + 1), 64)

    def states_to_try(self, most: int, limit: int | None) -> int:
        """The states after which a search should give up. A chain that is likely to be too large gets a short one."""
        for index in self.overloaded & self.kept:
            raise TooLarge(f"node '{self.network.nodes[index].name}' seems to be overloaded")
        states = self.states if limit == self.limit else self._states(limit)
        if states > most * (1 if self.network.is_jackson else _DOUBT):
            raise Foreseen(f"the chain would have {about(states)} states")
        # The tasks of a fork that is joined are listed one by one, which makes each state long.
        is_listed = bool(Relevance(self.network).joined_nodes & self.kept)
        return most if states * (1 + is_listed * (limit or 0) / 8) <= most else min(most, _SHORT_SEARCH)


def about(count: float) -> str:
    return "countless" if count >= _COUNTLESS else f"about {count:.0e}" if count >= 1e4 else f"about {count:,.0f}"


def encoded_states(network: GeneralNetwork, tolerance: float) -> float:
    """The size of the chain that `tagged` makes of a plain network, in which every customer has a place in line."""
    plain = network.plain
    assert plain is not None
    nodes, stages = len(plain.visited()), itinerary(plain)
    if plain.customers is None:
        return min(
            len(stages.stages) * math.comb(cut_of(plain, tolerance).truncation + nodes + 1, nodes + 1), _COUNTLESS
        )
    lines = (plain.nodes[stage.node].discipline == "fcfs" for stage in stages.stages)
    places = sum(math.comb(plain.customers + nodes - 2 + in_line, nodes - 1 + in_line) for in_line in lines)
    return min(places * (1 + stages.laps), _COUNTLESS)
