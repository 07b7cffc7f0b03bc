"""Which parts of a network can still affect the tagged customer. Its chain need hold nothing else."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hydra_passage.distributions.families import Gamma
from hydra_passage.queueing.general import GeneralNetwork


@dataclass(frozen=True)
class View:
    """What matters while the tagged customer is at one node: in general, the `nodes`.

    Once it is `sheltered`, or `sheltered_in_service` and being served, no later arrival can get in its way. Then only
    those ahead of it matter, and the nodes `downstream`. With `ignores_those_behind`, higher classes can still come.
    """

    nodes: set[int]
    downstream: set[int]
    sheltered: bool = False
    sheltered_in_service: bool = False
    ignores_those_behind: bool = False


class Relevance:
    def __init__(self, network: GeneralNetwork, rows: Sequence[GeneralNetwork] = ()) -> None:
        """Under a schedule, `network` is the whole of the `rows`. The nodes with a line and servers that change are
        `varying`: a service there may be interrupted."""
        self.network, self.rows = network, rows or (network,)
        servers = [{row.nodes[index].servers for row in self.rows} for index in range(len(network.nodes))]
        self.varying = {index for index, node in enumerate(network.nodes) if node.has_line and len(servers[index]) > 1}
        self._aliases: dict[int, dict[int, int]] = {}

    def is_unjoined(self, kind: int, index: int) -> bool:
        """Whether nothing follows from the end of a fork, so that the tasks of others need not be told apart."""
        network, node, customers = self.network, self.network.nodes[index], self.network.classes[kind]
        if node.fork is None or node.fork.stagger or (node.fork.cancel and node.fork.need < node.fork.fanout):
            return False
        is_member = any(index in other.members for other in network.nodes)
        return not (is_member or node.visits[kind].routing or customers.timeout or network.can_lose(kind, index))

    def alias(self, kind: int, index: int) -> int:
        """The first class that an untagged customer cannot be told from, once it has arrived at this node."""
        if index not in self._aliases:
            firsts: dict[object, int] = {}
            treatments = {each: self._treatment(each, index) for each in self.network.users[index]}
            self._aliases[index] = {each: firsts.setdefault(own, each) for each, own in treatments.items() if own}
        return self._aliases[index].get(kind, kind)

    def _treatment(self, kind: int, index: int) -> tuple[object, ...] | None:
        """All that an open class meets from this node on, or None if anything else goes by its name."""
        network, customers, span = self.network, self.network.classes[kind], self.network.spans[kind]
        later = network.reachable(kind, network.onward(kind, index))
        may_be_tagged = span is not None and not span.from_outside and span.start in later
        if index not in network.routed[kind] or customers.customers or customers.timeout or may_be_tagged:
            return None
        nodes = [row.nodes[k] for k in sorted(network.within(later | {index})) for row in self.rows]
        return tuple(
            (replace(node.visits[kind], arrivals=None), customers.priority * node.has_priorities) for node in nodes
        )

    def distinct_users(self, index: int) -> list[int]:
        """The classes that the untagged customers at a node may have, once each has taken its alias."""
        network = self.network
        visits = [(kind, top) for kind in network.users[index] for top in network.routed[kind]]
        return sorted({self.alias(kind, top) for kind, top in visits if index in network.within([top])})

    @cached_property
    def _joined(self) -> list[set[int]]:
        """The nodes of each fork whose tasks depend on one another."""
        network = self.network
        return [
            network.within([index])
            for index, node in enumerate(network.nodes)
            if node.fork and not all(self.is_unjoined(kind, index) for kind in network.users[index])
        ]

    @property
    def joined_nodes(self) -> set[int]:
        return set().union(*self._joined)

    @cached_property
    def _feeders(self) -> list[set[int]]:
        """For each node, those from which a customer can come straight to it, also on a retry or after a loss."""
        network = self.network
        feeders: list[set[int]] = [set() for _ in network.nodes]
        for kind, customers in enumerate(network.classes):
            entries = network.entries(kind)
            retried = entries if customers.home is None else network.onward(kind, customers.home)
            for index in network.routed[kind]:
                onward = network.onward(kind, index) + retried * bool(customers.retries)
                onward += entries * bool(customers.customers and (customers.timeout or network.can_lose(kind, index)))
                for fed in network.within(onward):
                    feeders[fed] |= network.within([index])
        return feeders

    @cached_property
    def _blockers(self) -> list[set[int]]:
        """For each node, those that can hold up its servers."""
        blockers: list[set[int]] = [set() for _ in self.network.nodes]
        for index, node in enumerate(self.network.nodes):
            for feeder in self._feeders[index] if node.blocks else ():
                blockers[feeder].add(index)
        return blockers

    @cached_property
    def _influences(self) -> list[set[int]]:
        network = self.network
        direct = [feeders | blockers for feeders, blockers in zip(self._feeders, self._blockers, strict=True)]
        balanced = [network.within([k]) for k, node in enumerate(network.nodes) if node.dispatch == "shortest"]
        for group in balanced + self._joined:
            for index in group:
                direct[index] |= group
        return direct

    def upstream(self, nodes: Iterable[int]) -> set[int]:
        """These nodes, and all that have any influence on them."""
        found = set(nodes)
        waiting = list(found)
        while waiting:
            new = self._influences[waiting.pop()] - found
            found |= new
            waiting.extend(new)
        return found

    def before_tagging(self) -> set[int]:
        """The nodes that decide what a customer finds as its passage starts."""
        starts = [(kind, span.start) for kind, span in enumerate(self.network.spans) if span]
        seen = self.network.within(start for _, start in starts)
        return self.upstream(seen.union(*(self.view(kind, start).nodes for kind, start in starts)))

    def of_one_copy(self) -> GeneralNetwork:
        """The network with one copy of its only node that matters, if random dispatch makes the copies independent."""
        network, (index, *others) = self.network, self.before_tagging()
        node, streams = (
            network.nodes[index],
            [visit.arrivals for visit in network.nodes[index].visits if visit.arrivals],
        )
        is_split = node.copies > 1 and node.dispatch == "random" and all(law.exponential_rate() for law in streams)
        if others or self._feeders[index] or not is_split or len(self._above(index)) > 1:
            return network
        visits = (
            replace(v, arrivals=v.arrivals and Gamma(1.0, 1 / v.arrivals.mean() / node.copies)) for v in node.visits
        )
        one = replace(node, copies=1, visits=tuple(visits))
        return replace(network, nodes=(*network.nodes[:index], one, *network.nodes[index + 1 :]))

    def _is_contended(self, index: int) -> bool:
        """Whether others can delay a customer at this node, or turn it away."""
        nodes = self.network.nodes
        return any(
            nodes[inner].dispatch in ("shortest", "round-robin")
            or (not nodes[inner].members and (nodes[inner].discipline != "delay" or nodes[inner].capacity))
            for inner in self.network.within([index])
        )

    def future(self, kind: int, at: int) -> set[int]:
        """The nodes that the tagged customer may yet come to. Its last is among them if it may be full."""
        network, span = self.network, self.network.spans[kind]
        assert span is not None
        if network.classes[kind].retries:
            return network.routed[kind]
        if network.queueing:
            return set()
        later = network.reachable(kind, set(network.onward(kind, at)) - {span.end}, [span.end])
        limited = span.end is not None and any(network.nodes[k].capacity for k in network.serving([span.end]))
        return later | {span.end} if limited and span.end is not None else later

    def view(self, kind: int, at: int) -> View:
        network, future = self.network, self.future(kind, at)
        later, own = set(filter(self._is_contended, future)), network.within([at])
        nodes = self.upstream(network.within(later | set(filter(self._is_contended, [at]))))
        stations = [network.nodes[index] for index in network.serving(later | {at})]
        tied = self.joined_nodes | {k for k, blockers in enumerate(self._blockers) if blockers}
        if at in future or tied & network.within(later | {at}) or any(node.discipline == "ps" for node in stations):
            return View(nodes, set())
        if not any(self._outranked(kind, index) for index in network.serving(later | {at})):
            return View(nodes, later, sheltered=all(self._follows_in_order(index, later | {at}) for index in later))
        # One who is behind may keep a higher class from starting, and so from outlasting the customer at a change.
        shields = any(network.nodes[k].discipline != "preemptive" for k in own & self.varying)
        if later or (shields and not network.queueing):
            return View(nodes, set())
        unseen = not any(network.nodes[k].capacity or network.nodes[k].dispatch == "shortest" for k in own)
        unseen &= not any(own & self._influences[index] for index in nodes)
        return View(nodes, later, False, all(node.discipline != "preemptive" for node in stations), unseen)

    def _outranked(self, kind: int, index: int) -> bool:
        classes, users = self.network.classes, self.network.users[index]
        higher = any(classes[other].priority > classes[kind].priority for other in users)
        return higher and self.network.nodes[index].has_priorities

    def _follows_in_order(self, index: int, route: set[int]) -> bool:
        """Whether all come to this single station from one single server of the route, so that none overtakes."""
        network, feeders = self.network, self._feeders[index]
        if len(feeders) != 1 or not feeders <= route or index in feeders:
            return False
        entered = any(
            network.nodes[k].visits[kind].arrivals for kind in network.users[index] for k in self._above(index)
        )
        pair = [network.nodes[k] for k in (*feeders, index)]
        is_single = pair[0].width == 1 and not feeders & self.varying
        return not entered and is_single and not any(node.members or node.copies > 1 for node in pair)

    def _above(self, index: int) -> list[int]:
        return [k for k in range(len(self.network.nodes)) if index in self.network.within([k])]
