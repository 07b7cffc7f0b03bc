"""A network as its file describes it: with classes, limits, timers, groups and any distributions.

The simulator and the chain each read this description, and share nothing else. docs/networks.md gives its meaning.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from hydra_passage.core.errors import Place
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.model.model import Origin
from hydra_passage.queueing.network import Network, Node

DISCIPLINES = ("fcfs", "ps", "delay", "priority", "preemptive")
DISPATCHES = ("random", "round-robin", "shortest", "fork")
# Why a passage may not end. A customer has "left" if it leaves the network by another way.
CAUSES = ("dropped", "abandoned", "timed_out", "left")


@dataclass(frozen=True)
class Visit:
    """What one class meets at one node. `arrivals` is the time between its arrivals from outside."""

    arrivals: Distribution | None = None
    service: Distribution | None = None
    patience: Distribution | None = None
    routing: tuple[tuple[int, float], ...] = ()
    leaving: float = 1.0


@dataclass(frozen=True)
class Fork:
    fanout: int
    need: int
    stagger: Distribution | None = None
    cancel: bool = True


@dataclass(frozen=True)
class GeneralNode:
    """A group of `members`, or else `copies` stations, each with a queue. `visits` has an entry for each class."""

    name: str
    visits: tuple[Visit, ...]
    servers: int = 1
    discipline: str = "fcfs"
    capacity: int | None = None
    blocks: bool = False
    copies: int = 1
    members: tuple[int, ...] = ()
    dispatch: str = "random"
    fork: Fork | None = None
    place: Place | None = None

    @property
    def width(self) -> float:
        """The most servers of one station that can be busy at once."""
        return math.inf if self.discipline == "delay" else self.servers

    @property
    def has_line(self) -> bool:
        return self.discipline not in ("ps", "delay")

    @property
    def has_priorities(self) -> bool:
        return self.discipline in ("priority", "preemptive")


@dataclass(frozen=True)
class CustomerClass:
    """Closed if it has `customers`, who start at the node `home`."""

    name: str
    priority: int = 0
    customers: int = 0
    home: int | None = None
    timeout: Distribution | None = None
    retries: int = 0
    place: Place | None = None


@dataclass(frozen=True)
class Span:
    """A class's passage: from an arrival at `start`, to the next at `end` or, with None, out of the network."""

    start: int
    end: int | None
    from_outside: bool = False


@dataclass(frozen=True)
class GeneralNetwork:
    """`spans` has the passage of each class that is tagged. With `queueing`, it ends when service first starts.

    If this is one row of a schedule, `whole` has the arrivals and routes of all the rows. It then tells where customers
    can be and how they can be lost, since they may have come under another row.
    """

    origin: Origin
    nodes: tuple[GeneralNode, ...]
    classes: tuple[CustomerClass, ...]
    spans: tuple[Span | None, ...] = ()
    queueing: bool = False
    path: tuple[int, ...] | None = None
    place: Place | None = None
    whole: GeneralNetwork | None = None

    def entries(self, kind: int) -> list[int]:
        """The nodes at which a class comes in, or the one where a closed class starts."""
        home, nodes = self.classes[kind].home, (self.whole or self).nodes
        return [k for k, node in enumerate(nodes) if node.visits[kind].arrivals] if home is None else [home]

    def onward(self, kind: int, node: int) -> list[int]:
        return [onward for onward, _ in (self.whole or self).nodes[node].visits[kind].routing]

    def reachable(self, kind: int, starts: Iterable[int], avoiding: Collection[int | None] = ()) -> set[int]:
        """`starts`, and the nodes that a class's routing leads to from them without entering those in `avoiding`."""
        found = set(starts)
        waiting = list(found)
        while waiting:
            new = {node for node in self.onward(kind, waiting.pop()) if node not in avoiding} - found
            found |= new
            waiting.extend(new)
        return found

    @cached_property
    def routed(self) -> tuple[set[int], ...]:
        """For each class, the nodes that it is routed to."""
        return tuple(self.reachable(kind, self.entries(kind)) for kind in range(len(self.classes)))

    def within(self, nodes: Iterable[int]) -> set[int]:
        """These nodes, and the members that they may send a customer or a task to, at any depth."""
        found = set(nodes)
        waiting = list(found)
        while waiting:
            node = self.nodes[waiting.pop()]
            new = set(node.members[: node.fork.fanout] if node.fork else node.members) - found
            found |= new
            waiting.extend(new)
        return found

    def serving(self, nodes: Iterable[int]) -> set[int]:
        """The nodes with stations that are among these or within them."""
        return {index for index in self.within(nodes) if not self.nodes[index].members}

    @cached_property
    def users(self) -> tuple[list[int], ...]:
        """For each node, the classes that can be there."""
        used = [self.within(nodes) for nodes in self.routed]
        return tuple([kind for kind, nodes in enumerate(used) if index in nodes] for index in range(len(self.nodes)))

    def tasks(self, index: int) -> int:
        """The most tasks that one visit to a node can make, counting those that are forks themselves."""
        node = self.nodes[index]
        parts = [self.tasks(member) for member in node.members]
        return 1 + sum(parts[: node.fork.fanout] or [node.fork.fanout]) if node.fork else max(parts, default=1)

    @property
    def most_tasks(self) -> int:
        return max(map(self.tasks, range(len(self.nodes))))

    def can_lose(self, kind: int, index: int) -> bool:
        """Whether a customer or task of this class may be dropped, or give up, at the node or within it."""

        def loses(node: GeneralNode) -> bool:
            return node.visits[kind].patience is not None or (node.capacity is not None and not (node.blocks and holds))

        if self.whole:
            return self.whole.can_lose(kind, index)
        # Only one who has a server to hold can be blocked.
        holds = self.nodes[index].visits[kind].arrivals is None and not self.classes[kind].retries
        return any(loses(self.nodes[inner]) for inner in self.serving([index]))

    def causes(self) -> tuple[str, ...]:
        """The causes of loss to report: none if every passage ends, and "left" only if that can happen."""
        if self.whole:
            return self.whole.causes()
        loses = leaves = False
        for kind, span in enumerate(self.spans):
            if span is not None:
                loses |= bool(self.classes[kind].timeout) or any(self.can_lose(kind, k) for k in self.routed[kind])
                retries = self.classes[kind].retries
                on_the_way = self.reachable(kind, [span.start], [span.end]) if not retries else self.routed[kind]
                ends_inside = (
                    bool(retries) and span.start not in self.entries(kind) if self.queueing else span.end is not None
                )
                leaves |= ends_inside and not self.path and any(self.nodes[k].visits[kind].leaving for k in on_the_way)
        return CAUSES[: 3 + leaves] if loses or leaves else ()

    @property
    def closed_customers(self) -> int:
        return sum(kind.customers for kind in self.classes)

    def unbounded(self) -> list[int]:
        """The nodes that can hold any number of customers or tasks."""
        # The tasks that a fork leaves behind add up, even in a closed class.
        left = self.within(k for k, node in enumerate(self.nodes) if node.fork and not node.fork.cancel)
        return [
            index
            for index, node in enumerate(self.nodes)
            if any(index in left or not self.classes[kind].customers for kind in self.users[index])
            and ((node.fork and node.fork.stagger) or (not node.members and node.capacity is None))
        ]

    def laws(self) -> Iterator[Distribution]:
        """Every distribution that can be drawn from."""
        for node, users in zip(self.nodes, self.users, strict=True):
            for visit in (node.visits[kind] for kind in users):
                yield from filter(None, (visit.arrivals, visit.service, visit.patience))
            if users and node.fork and node.fork.stagger:
                yield node.fork.stagger
        yield from filter(None, (kind.timeout for kind in self.classes))

    @cached_property
    def fitted(self) -> tuple[Distribution, ...]:
        """The distributions that have no exact phases."""
        return tuple(law for law in {id(law): law for law in self.laws()}.values() if law.phases() is None)

    def beyond_formulas(self) -> tuple[str, Place | None] | None:
        """The first feature that the closed forms do not cover, and its place."""
        first = self.classes[0]
        if len(self.classes) > 1 or first.timeout:
            return "there is a timeout" if first.timeout else "there are several classes", self.classes[-1].place
        for node in self.nodes:
            visit = node.visits[0]
            last_alone = node.discipline == "fcfs" and node.servers == 1 and not visit.routing
            features = {
                "is a group": node.members or node.copies > 1 or node.fork,
                "has a capacity": node.capacity,
                "has impatient customers": visit.patience,
                "has arrivals that are not Poisson": visit.arrivals and not visit.arrivals.exponential_rate(),
                "has service that is not exponential, and is not a single FCFS server from which all leave": (
                    visit.service and not visit.service.exponential_rate() and not last_alone
                ),
            }
            for feature in filter(features.get, features):
                return f"node '{node.name}' {feature}", node.place
        return ("the passage is the wait for service", self.place) if self.queueing else None

    @cached_property
    def plain(self) -> Network | None:
        """The same network with one class and plain queues, if it is one. Only such a network has formulas."""
        if self.beyond_formulas():
            return None
        nodes, span = [], self.spans[0]
        for node in self.nodes:
            visit = node.visits[0]
            assert visit.service is not None
            rate, arrivals = visit.service.exponential_rate(), visit.arrivals and visit.arrivals.exponential_rate()
            service = None if rate else visit.service
            rates = rate or 1 / visit.service.mean(), visit.routing, visit.leaving, arrivals or 0.0
            discipline = "fcfs" if node.has_line else node.discipline
            nodes.append(Node(node.name, *rates, node.servers, discipline, service, node.place))
        assert span is not None
        customers = self.closed_customers or None
        return Network(self.origin, tuple(nodes), customers, span.start, span.end, self.path, self.place)

    @property
    def is_jackson(self) -> bool:
        """Whether it is plain and every time is exponential, so that its chain has a product form."""
        return self.plain is not None and not any(node.service for node in self.plain.nodes)
