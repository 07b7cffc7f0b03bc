"""The traffic equations of a general network, and the refusal of one that is sure to be unstable or to deadlock."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.network import require_stable


def offered(
    network: GeneralNetwork, kind: int, passing: np.ndarray, shares: Callable[[int], list[float]]
) -> np.ndarray:
    """The rate at which an open class brings customers or tasks to each node.

    The share `passing` of the visits to a node go on from it. `shares(node)` gives the tasks that one visit sends to
    each member of a group, or to all the copies together.
    """
    size = len(network.nodes)
    routing, outside = np.zeros((size, size)), np.zeros(size)
    for index in network.routed[kind]:
        visit = network.nodes[index].visits[kind]
        outside[index] = 1 / visit.arrivals.mean() if visit.arrivals else 0.0
        for onward, share in visit.routing:
            routing[index, onward] = passing[index] * share
    flows = np.zeros(size)
    waiting = list(enumerate(np.linalg.solve(np.eye(size) - routing.T, outside)))
    while waiting:
        index, flow = waiting.pop()
        if members := network.nodes[index].members:
            flows[index] += flow
            waiting += [(member, flow * share) for member, share in zip(members, shares(index), strict=True)]
        else:
            flows[index] += flow * shares(index)[0]
    return flows


def require_stable_nodes(network: GeneralNetwork) -> None:
    """Counts only the work that is sure to be done. Where losses decide the load, only a simulation can tell."""
    work = np.zeros(len(network.nodes))
    for kind, customers in enumerate(network.classes):
        if customers.customers or customers.timeout:
            continue
        keeps = np.array([not network.can_lose(kind, index) for index in range(len(work))])

        def sure_shares(index: int, kind: int = kind, keeps: np.ndarray = keeps) -> list[float]:
            node, count = network.nodes[index], len(network.nodes[index].members)
            if (fork := node.fork) is None:
                return [(node.dispatch != "shortest") / count] * count if count else [1.0]
            sure = (fork.need == fork.fanout and keeps[index]) or not (fork.cancel or fork.stagger)
            # Exponential servers finish tasks at their rate, however much of their work is cancelled.
            service = node.visits[kind].service
            needed = fork.need * bool(keeps[index] and service and service.exponential_rate())
            return [float(sure and k < fork.fanout) for k in range(count)] or [float(fork.fanout if sure else needed)]

        flows = offered(network, kind, keeps, sure_shares) * keeps
        for index in np.flatnonzero(flows > 0).tolist():
            service = network.nodes[index].visits[kind].service
            work[index] += flows[index] * (service.mean() if service else 0.0)
            if (group := network.nodes[index]).members and group.dispatch == "shortest":
                require_stable(flows[index] / _most_served(network, kind, index), f"node '{group.name}'", group.place)
    for index, (node, load) in enumerate(zip(network.nodes, work, strict=True)):
        if node.capacity is None or not _is_offered_from_outside(network, index):
            width = min(node.width, node.capacity or math.inf)
            require_stable(load / (width * node.copies), f"node '{node.name}'", node.place)


def _most_served(network: GeneralNetwork, kind: int, index: int) -> float:
    """The greatest rate at which a group's stations together can serve one class. Forks leave that open."""
    nodes = [network.nodes[inner] for inner in network.within([index])]
    rates = (node.width * node.copies / law.mean() for node in nodes if (law := node.visits[kind].service))
    return math.inf if any(node.fork for node in nodes) else sum(rates)


def _is_offered_from_outside(network: GeneralNetwork, index: int) -> bool:
    return any(index in network.within(network.entries(kind)) for kind in network.users[index])


def require_no_deadlock(network: GeneralNetwork) -> None:
    """Refuses a circle of blocking nodes that can all be full at once, since nobody in it would ever move again."""
    nodes = network.nodes
    blocking = [index for index, node in enumerate(nodes) if node.blocks and network.users[index]]
    # The fewest customers that fill a way from one such node to another.
    filling = np.full((len(blocking), len(blocking)), math.inf)
    for kind, routed in enumerate(network.routed):
        for index in routed:
            here, there = network.serving([index]), network.serving(network.onward(kind, index))
            for a, first in enumerate(blocking):
                for b, second in enumerate(blocking):
                    if first in here and second in there and (first != second or nodes[first].copies > 1):
                        filling[a, b] = (nodes[second].capacity or 0) * (1 + (first == second))
    for middle in range(len(blocking)):
        filling = np.minimum(filling, filling[:, [middle]] + filling[[middle], :])
    for a, index in enumerate(blocking):
        circle = [other for b, other in enumerate(blocking) if filling[a, b] + filling[b, a] < math.inf]
        users = {kind for other in circle for kind in network.users[other]}
        if circle and filling[a, a] <= sum(network.classes[kind].customers or math.inf for kind in users):
            names = " and ".join(f"'{nodes[other].name}'" for other in circle)
            cause = f"customers at {names} can block each other for ever, once {filling[a, a]:.0f} of them are there"
            raise InputError(f'{cause}; let one of these nodes "drop", or remove its capacity', nodes[index].place)
