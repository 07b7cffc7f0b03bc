"""Turns the description of a network into the tables that the events read."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hydra_passage.core.errors import TooLarge
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.fitting import approximation
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.relevance import Relevance
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.state import Work

NO_LIMIT = 2**40
_MOST_CHANGED = 2000


class _Lines:
    """Lists of steps, each a target and its weight. Line 0 is empty, and a step to phase 0 ends the time."""

    def __init__(self, level: int) -> None:
        self.starts, self.steps, self._level = [0, 0], list[tuple[float, int]](), level
        self._laws: dict[object, int] = {}

    def add(self, steps: Iterable[tuple[int, float]], with_zeros: bool = False) -> int:
        self.steps += [(weight, to) for to, weight in steps if weight > 0 or with_zeros]
        self.starts.append(len(self.steps))
        return len(self.starts) - 2

    def law(self, law: Distribution | None) -> int:
        """The line that starts a time. Those of its phases follow it."""
        if law is None:
            return 0
        if id(law) not in self._laws:
            self._laws[id(law)], first = len(self.starts) - 1, len(self.starts)
            if (exact := law.phases()) is not None:
                self.add(enumerate(exact[0], first))
                for rates, finish in zip(*exact[1:], strict=True):
                    self.add([*enumerate(rates, first), (0, finish)])
            else:
                fit = approximation(law, self._level)
                self.add([(first, 1.0)])
                for phase, (rate, ends) in enumerate(zip(fit.rates, fit.ends, strict=True), first):
                    self.add([(phase + 1, rate * (1 - ends)), (0, rate * ends)])
        return self._laws[id(law)]

    def of_a_row(self, law: Distribution | None, common: Distribution | None, is_scheduled: bool) -> int:
        """The line of a row's own `law`, which has the same number in all the rows, even where its rate is 0."""
        if not (is_scheduled and common and common.exponential_rate()):
            return self.law(law)
        first = self.add([(len(self.starts), 1.0)])
        self.add([(0, (law.exponential_rate() or 0.0) if law else 0.0)], with_zeros=True)
        return first


def margin_of(relevance: Relevance) -> int:
    """No event adds more rows, choices or tallies than this. A change of rows may start or admit many at once."""
    network, changed = relevance.network, 0
    for own in zip(*(row.nodes for row in relevance.rows), strict=True):
        for limits in ([n.servers * n.has_line for n in own], [(n.capacity or NO_LIMIT) * n.blocks for n in own]):
            changed += own[0].copies * (max(limits) - min(limits))
    if changed > _MOST_CHANGED:
        raise TooLarge(f"the schedule changes the servers or the room by more than {_MOST_CHANGED:,}")
    return 8 * (sum(node.copies for node in network.nodes) + network.most_tasks + changed) + 16


def work_for(network: GeneralNetwork, level: int, limit: int | None, whole: bool, relevance: Relevance) -> Work:
    """Arrivals are cut at a load of `limit`. States hold the `whole` network, or what matters to the passage.

    The rows of a schedule have the same lines, with the same steps. Those that a row lacks have the weight 0.
    """
    lines, nodes, margin = _Lines(level), network.nodes, margin_of(relevance)
    owners = np.repeat(np.arange(len(nodes) + 1), [1, *(node.copies * (not node.members) for node in nodes)])
    within = np.zeros((len(nodes) + 1,) * 2, bool)
    for index in range(len(nodes)):
        within[index + 1, [inner + 1 for inner in network.within([index])]] = True
    streams = [
        (index + 1, kind, lines.of_a_row(nodes[index].visits[kind].arrivals, visit.arrivals, bool(network.whole)))
        for index, node in enumerate((network.whole or network).nodes)
        for kind, visit in enumerate(node.visits)
        if visit.arrivals
    ]
    scratch = np.zeros(1, state.SCRATCH)
    scratch["limit"], scratch["slack"] = limit or NO_LIMIT, network.most_tasks
    scratch["queueing"] = network.queueing
    tables = _nodes(network, lines, owners), _visits(network, lines, relevance, whole), _classes(network, lines)
    tables[0]["ordered"][[index + 1 for index in relevance.varying]] = True
    head = [lines.steps[lines.starts[law]][1] for _, _, law in streams] + [0] * (len(nodes) + 1)
    return Work(
        scratch,
        np.zeros((2 * margin, state.ORDER + 1), np.int64),
        np.array(head, np.int64),
        np.zeros((margin, 2), np.int64),
        np.zeros(margin, np.int64),
        np.zeros(len(owners), bool),
        *tables,
        np.array(streams, state.STREAM_RULES),
        owners,
        np.array([member + 1 for node in nodes for member in node.members], np.int64),
        within,
        np.array(lines.starts),
        np.array(lines.steps, state.STEP),
        *_views(network, relevance, whole),
    )


def _nodes(network: GeneralNetwork, lines: _Lines, owners: np.ndarray) -> np.ndarray:
    table, members = np.zeros(len(network.nodes) + 1, state.NODE_RULES), 0
    for number, node in enumerate(network.nodes, 1):
        row = table[number]
        row["servers"], row["capacity"], row["blocks"] = (
            min(node.width, NO_LIMIT),
            node.capacity or NO_LIMIT,
            node.blocks,
        )
        row["has_line"], row["shares"] = node.has_line, node.discipline == "ps"
        row["preempts"] = node.discipline == "preemptive" and len({k.priority for k in network.classes}) > 1
        row["is_group"], row["size"] = bool(node.members), len(node.members) or node.copies
        row["first"], members = (
            members if node.members else np.searchsorted(owners, number),
            members + len(node.members),
        )
        row["cycles"], row["balances"] = node.dispatch == "round-robin", node.dispatch == "shortest"
        if (fork := node.fork) and network.users[number - 1]:
            row["fanout"], row["need"], row["cancel"] = fork.fanout, fork.need, fork.cancel
            row["stagger"] = lines.law(fork.stagger)
    return table


def _visits(network: GeneralNetwork, lines: _Lines, relevance: Relevance, whole: bool) -> np.ndarray:
    table = np.zeros((len(network.nodes) + 1, len(network.classes)), state.VISIT_RULES)
    for index, node in enumerate(network.nodes):
        for kind in network.users[index]:
            row, visit = table[index + 1, kind], node.visits[kind]
            row["level"] = -network.classes[kind].priority * node.has_priorities
            common, shares = (network.whole or network).nodes[index].visits[kind], dict(visit.routing)
            row["service"] = lines.of_a_row(visit.service, common.service, bool(network.whole))
            row["patience"] = lines.law(visit.patience)
            row["forgets"] = bool(visit.service and visit.service.exponential_rate() and not visit.patience)
            routes = [(onward + 1, shares.get(onward, 0.0)) for onward, _ in common.routing]
            row["routes"] = lines.add([*routes, *[(0, visit.leaving)] * (common.leaving > 0)], with_zeros=True)
            row["unjoined"] = relevance.is_unjoined(kind, index)
            row["alias"] = kind if whole else relevance.alias(kind, index)
    return table


def _classes(network: GeneralNetwork, lines: _Lines) -> np.ndarray:
    table = np.zeros(len(network.classes), state.CLASS_RULES)
    for kind, span, row in zip(network.classes, network.spans, table, strict=True):
        row["home"] = 0 if kind.home is None else kind.home + 1
        row["timeout"], row["retries"] = lines.law(kind.timeout), kind.retries
        if span is not None:
            row["start"], row["from_outside"] = span.start + 1, span.from_outside
            row["end"] = 0 if span.end is None or network.queueing else span.end + 1
    return table


def _views(network: GeneralNetwork, relevance: Relevance, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """View 0 is that of a state with no tagged customer."""
    size = len(network.nodes) + 1
    views = np.zeros(len(network.classes) * size, state.VIEW_RULES)
    kept = np.zeros((len(views), 2, size), np.int8)
    kept[0, 0, [index + 1 for index in (range(size - 1) if whole else relevance.before_tagging())]] = 1
    for kind, span in enumerate(network.spans):
        for at in network.routed[kind] if span and not whole else ():
            view, number = relevance.view(kind, at), kind * size + at + 1
            views[number] = view.sheltered, view.sheltered_in_service, view.ignores_those_behind
            for sheltered, nodes in enumerate([view.nodes, view.downstream]):
                kept[number, sheltered, [index + 1 for index in nodes]] = 1
            kept[number, :, [index + 1 for index in network.within([at]) & view.nodes]] = 2
    return views, kept
