"""Reads kind = "network", and checks that its parts fit together."""

from __future__ import annotations

import graphlib
from dataclasses import replace
from pathlib import Path

from hydra_passage.core.errors import InputError, Unstable
from hydra_passage.core.progress import log
from hydra_passage.languages.toml.nodes import MOST_CUSTOMERS, NodeReader, index_of, refuse, timer
from hydra_passage.languages.toml.spans import with_passage
from hydra_passage.languages.toml.table import Table
from hydra_passage.model.model import Origin
from hydra_passage.queueing.general import CustomerClass, GeneralNetwork
from hydra_passage.queueing.loads import require_no_deadlock, require_stable_nodes

_MOST_RETRIES, _MOST_PRIORITY, _MOST_DEPTH, _MOST_TASKS = 1000, 10**9, 8, 100_000


def read_network(top: Table, origin: Origin) -> GeneralNetwork:
    network = checked(as_written(top, origin), top)
    require_stable_nodes(network)
    return network


def as_written(top: Table, origin: Origin) -> GeneralNetwork:
    """The nodes and the classes, each sound in itself."""
    top.allow("kind", "customers", "timeout", "classes", "nodes", "passage")
    tables, folder = top.table("nodes"), Path(origin.name).parent
    if not tables:
        raise top.error("nodes", "is empty; a network needs at least one node")
    reader = NodeReader(list(tables), _classes(top, list(tables), folder), folder)
    return GeneralNetwork(origin, tuple(reader.node(tables, name) for name in tables), tuple(reader.classes))


def checked(network: GeneralNetwork, top: Table) -> GeneralNetwork:
    """The network with its passage, once its parts are seen to fit together. It may yet be overloaded."""
    tables = top.table("nodes")
    _check_groups(network, tables)
    for kind in range(len(network.classes)):
        _check_visits(network, kind, top)
    for kind in range(len(network.classes)):
        _check_ways_out(network, kind)
    network = with_passage(_without_idle_limits(network), top.table("passage", {}))
    _check_limits(network, tables)
    _warn_of_the_unused(network, tables)
    require_no_deadlock(network)
    return network


def _classes(top: Table, nodes: list[str], folder: Path) -> list[CustomerClass]:
    tables = top.table("classes", {})
    if not tables:
        # The one class of a closed network starts where its passage does.
        passage = top.table("passage", {})
        named = (passage.array("path"), 0) if "path" in passage and "from" not in passage else (passage, "from")
        return [_class(top, "", nodes, folder, *named)]
    refuse(top, ["customers", "timeout"], "does not say of which class; move it under [classes.NAME]")
    for name in tables:
        tables.table(name).allow("priority", "customers", "at", "timeout")
        if "customers" not in tables.table(name):
            refuse(tables.table(name), ["at"], "is where a closed class starts; give 'customers' too")
    return [_class(tables.table(name), name, nodes, folder, tables.table(name), "at") for name in tables]


def _class(table: Table, name: str, nodes: list[str], folder: Path, start: Table, key: str | int) -> CustomerClass:
    priority = table.count("priority", _MOST_PRIORITY, 0, least=-_MOST_PRIORITY)
    kind = CustomerClass(name, priority, place=table.place() if name else table.place("timeout"))
    if "customers" in table:
        home = index_of(start.text(key), nodes, "node", start, key) if key in start else 0
        kind = replace(kind, customers=table.count("customers", MOST_CUSTOMERS), home=home)
    if "timeout" in table:
        (timeout := table.table("timeout")).allow("after", "retries")
        retries = timeout.count("retries", _MOST_RETRIES, 0, least=0)
        kind = replace(kind, timeout=timer(timeout, "after", folder), retries=retries)
    return kind


def _check_groups(network: GeneralNetwork, tables: Table) -> None:
    nodes, depths = network.nodes, [0] * len(network.nodes)
    try:
        order = list(graphlib.TopologicalSorter({k: node.members for k, node in enumerate(nodes)}).static_order())
    except graphlib.CycleError as circle:
        raise tables.table(nodes[circle.args[1][0]].name).error("members", "leads back to the group itself") from None
    for index in order:
        table = tables.table(nodes[index].name)
        depths[index] = 1 + max((depths[member] for member in nodes[index].members), default=-1)
        if depths[index] > _MOST_DEPTH or network.tasks(index) > _MOST_TASKS:
            raise table.error("members", f"nests over {_MOST_DEPTH} groups, or makes over {_MOST_TASKS:,} tasks")
        for member in (tables.table(nodes[k].name) for k in nodes[index].members):
            classes = member.table("classes", {})
            for part in (member, *map(classes.table, classes)):
                refuse(part, ["routing"], f"is of a member of '{nodes[index].name}'; give the routing to the group")


def _check_visits(network: GeneralNetwork, kind: int, top: Table) -> None:
    """Refuses a class that never comes in, that lacks a service time, or that is closed and leaks."""
    customers, tables = network.classes[kind], top.table("nodes")
    own_tables = (tables.table(name).table("classes", {}).table(customers.name, {}) for name in tables)
    is_switched_off = any(network.routed) and any("arrivals" in own for own in own_tables)
    if not network.entries(kind) and not is_switched_off:
        if customers.name:
            cause = "has no 'arrivals' at any node, and no 'customers'; a class needs one or the other"
            raise top.table("classes").error(customers.name, cause)
        raise top.error("nodes", "has no 'arrivals', and 'customers' is not set; a network needs one or the other")
    for index, node in enumerate(network.nodes):
        table, visit = tables.table(node.name), node.visits[kind]
        if kind in network.users[index] and not (node.members or visit.service):
            raise table.error("rate", f"is missing for the class '{customers.name}', which comes here")
        if customers.customers and visit.leaving and index in network.routed[kind]:
            own = table.table("classes", {}).table(customers.name, {})
            whole = f"for the closed class '{customers.name}'" if customers.name else "in a closed network"
            cause = f"sums to {1 - visit.leaving:.12g}; {whole} it must sum to 1"
            raise (own if "routing" in own else table).error("routing", cause)


def _check_ways_out(network: GeneralNetwork, kind: int) -> None:
    nodes, home = network.nodes, network.classes[kind].home
    for index in sorted(network.routed[kind]):
        node, onward = nodes[index], network.reachable(kind, [index])
        if home is None and not any(nodes[other].visits[kind].leaving for other in onward):
            raise Unstable(f"customers at node '{node.name}' can never leave, so the network is unstable", node.place)
        if home is not None and home not in onward:
            cause = f"customers at node '{node.name}' never return to '{nodes[home].name}'; route them"
            raise InputError(cause, node.place)


def _without_idle_limits(network: GeneralNetwork) -> GeneralNetwork:
    """A capacity that all the closed customers together cannot exceed is no limit."""
    forked = network.within(index for index, node in enumerate(network.nodes) if node.fork)

    def is_idle(index: int, capacity: int | None) -> bool:
        counts = [network.classes[kind].customers for kind in network.users[index]]
        return capacity is not None and index not in forked and all(counts) and sum(counts) <= capacity

    nodes = (
        replace(node, capacity=None, blocks=False) if is_idle(index, node.capacity) else node
        for index, node in enumerate(network.nodes)
    )
    return replace(network, nodes=tuple(nodes))


def _check_limits(network: GeneralNetwork, tables: Table) -> None:
    nodes = network.nodes
    forked = network.within(index for index, node in enumerate(nodes) if node.fork)
    fed = network.within(
        k for kind, routed in enumerate(network.routed) for n in routed for k in network.onward(kind, n)
    )
    for index, node in enumerate(nodes):
        table = tables.table(node.name)
        if node.blocks and index in forked:
            raise table.error("when_full", 'is "block", but the tasks of a fork have no server to hold; use "drop"')
        if node.blocks and index not in fed and network.users[index]:
            cause = 'is "block", but customers come here only from outside, with no server to hold; use "drop"'
            raise table.error("when_full", cause)
    for kind, customers in enumerate(network.classes):
        for index in network.serving([customers.home]) if customers.home is not None else ():
            if (capacity := nodes[index].capacity) is None:
                continue
            table = tables.table(nodes[index].name)
            if customers.timeout or any(network.can_lose(kind, other) for other in network.routed[kind]):
                cause = "may turn away closed customers, who start here and come back when they are lost"
                raise table.error("capacity", f"{cause}; start them at a node with no capacity")
            starting = sum(
                k.customers for k in network.classes if k.home is not None and index in network.serving([k.home])
            )
            if starting > capacity:
                raise table.error("capacity", f"is {capacity}, but {starting} closed customers start here")


def _warn_of_the_unused(network: GeneralNetwork, tables: Table) -> None:
    for node, users in zip(network.nodes, network.users, strict=True):
        own = tables.table(node.name).table("classes", {})
        if not users:
            log.warning("%s: no customer ever reaches node '%s'", node.place, node.name)
        for kind, customers in enumerate(network.classes):
            if users and customers.name in own and kind not in users:
                log.warning(
                    "%s: class '%s' never reaches node '%s'", own.place(customers.name), customers.name, node.name
                )
    tagged = {bool(kind.customers) for kind, span in zip(network.classes, network.spans, strict=True) if span}
    if len(tagged) > 1 and any(span and span.from_outside for span in network.spans):
        cause = "the passage mixes the responses of open classes with whole cycles of closed ones; name a 'class'"
        log.warning("%s: %s", network.place, cause)
    ranked = [kind for kind in network.classes if kind.priority]
    if ranked and not any(node.has_priorities for node in network.nodes):
        cause = 'no node has the discipline "priority" or "preemptive", so priorities have no effect'
        log.warning("%s: %s", ranked[0].place, cause)
