"""The long-run figures of a network, by node and class, as its chain or a simulation gives them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hydra_passage.queueing.general import GeneralNetwork


@dataclass(frozen=True)
class Totals:
    """The first five have a row for each node and a column for each class. A group of members has none of its own."""

    # Rates: of arrivals, of services, and of those who are dropped or give up.
    arrived: np.ndarray
    served: np.ndarray
    turned_away: np.ndarray
    # The mean numbers of customers, and of busy servers.
    present: np.ndarray
    busy: np.ndarray
    # For each class, the rates at which customers finish and are lost.
    completed: np.ndarray
    lost: np.ndarray
    # The length of each node in each state or snapshot, and the probability of that.
    lengths: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    chances: np.ndarray = field(default_factory=lambda: np.zeros(0))


QUANTITIES = ("length", "throughput", "utilisation", "response", "loss")
# Gives a figure as a numerator and a denominator, so that those of several runs can be added.
Figure = Callable[[Totals], tuple[float, float]]


def _of_a_node(
    quantity: str, network: GeneralNetwork, index: int, kinds: list[int], totals: Totals
) -> tuple[float, float]:
    nodes = sorted(network.serving([index]))
    columns = totals.arrived, totals.served, totals.turned_away, totals.present, totals.busy
    arrived, served, turned_away, present, busy = (float(column[np.ix_(nodes, kinds)].sum()) for column in columns)
    servers = sum(network.nodes[k].servers * network.nodes[k].copies for k in nodes)
    return {
        "length": (present, 1.0),
        "throughput": (served, 1.0),
        "utilisation": (busy, 1.0 if network.nodes[index].discipline == "delay" else servers),
        "response": (present, served),
        "loss": (turned_away, arrived),
    }[quantity]


def _of_the_network(quantity: str, kinds: list[int], totals: Totals) -> tuple[float, float]:
    completed, lost = float(totals.completed[kinds].sum()), float(totals.lost[kinds].sum())
    return (completed, 1.0) if quantity == "throughput" else (lost, lost + completed)


def _may_lose(network: GeneralNetwork, kinds: list[int], index: int | None) -> bool:
    if index is not None:
        return any(network.can_lose(kind, index) for kind in kinds)
    timed = any(network.classes[kind].timeout for kind in kinds)
    return timed or any(network.can_lose(kind, node) for kind in kinds for node in network.routed[kind])


def _serves_all(network: GeneralNetwork, kinds: list[int], index: int) -> bool:
    """Whether all who stay at a node are served there, so that Little's law gives their time."""
    nodes = [network.nodes[inner] for inner in network.within([index])]
    withdrawing = [k for k, node in enumerate(network.nodes) if node.fork and node.fork.cancel]
    withdrawing = [
        k for k in withdrawing if _may_lose(network, kinds, k) or ((f := network.nodes[k].fork) and f.need < f.fanout)
    ]
    gives_up = any(node.visits[kind].patience or network.classes[kind].timeout for node in nodes for kind in kinds)
    return not gives_up and not network.within(withdrawing) & network.serving([index])


def figure_name(text: str) -> str:
    """A measure as `figures` would spell it."""
    tidy = re.sub(r"\s*,\s*", ", ", re.sub(r"\s*([()])\s*", r"\1", text.strip()))
    return tidy.replace("utilization(", "utilisation(")


def figures(network: GeneralNetwork, only_usual: bool = False) -> dict[str, Figure]:
    """The figures by their names, such as "loss(app, batch)". The usual ones leave out repeats and sure zeros."""
    found: dict[str, Figure] = {}
    everyone = list(range(len(network.classes)))
    for index, name in [*enumerate(node.name for node in network.nodes), (None, "*")]:
        users = everyone if index is None else network.users[index]
        classes = [kind for kind in everyone if network.classes[kind].name]
        classes = [kind for kind in classes if not only_usual or (kind in users and len(users) > 1)]
        for whose, kinds in [(name, users), *((f"{name}, {network.classes[k].name}", [k]) for k in classes)]:
            for quantity in QUANTITIES if index is not None else ("throughput", "loss"):
                if quantity == "loss" and only_usual and not _may_lose(network, kinds, index):
                    continue
                if index is None:
                    found[f"{quantity}({whose})"] = partial(_of_the_network, quantity, kinds)
                elif quantity != "response" or _serves_all(network, kinds, index):
                    key = name if only_usual and quantity == "length" and whose == name else f"{quantity}({whose})"
                    found[key] = partial(_of_a_node, quantity, network, index, kinds)
    return found | ({} if only_usual else {node.name: found[f"length({node.name})"] for node in network.nodes})
