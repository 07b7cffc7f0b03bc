"""A network with one tagged customer, as a Model whose stationary source weights are those of the arrival theorem.

At a single FCFS server, the states with the tagged customer last in line have exactly those weights. At any other node
they do not, so a flag marks the state just after its arrival. Each flagged state is left at one and the same total
rate, which makes its probability proportional to the flow of arrivals into it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.spelling import command
from hydra_passage.model.cut import Cut, Edge
from hydra_passage.model.expression import ONE, TRUE, ZERO, Expr, all_of, any_of, apply, const, sum_of, var
from hydra_passage.model.firing import total_rate
from hydra_passage.model.model import Conditions, Model, Sources, Transition, Variable
from hydra_passage.queueing.itinerary import Itinerary, itinerary
from hydra_passage.queueing.likely import likely_lengths
from hydra_passage.queueing.network import Network, Node, log_constants, traffic
from hydra_passage.queueing.truncation import NoChain, least_cut

_SETTLES = "tagged_settles"


def network_chain(network: Network, tolerance: float, level: int | None = None) -> Model:
    for node in network.nodes:
        if node.service is not None:
            raise NoChain(
                f"node '{node.name}' has service that is not exponential, so the network is no Markov chain; "
                f"use {command('exact')}",
                node.place,
            )
    route = itinerary(network)
    if network.customers is not None:
        return _Encoding(network, route, network.customers).model()
    cut = cut_of(network, tolerance, level)
    kept, nodes = cut.truncation, len(network.visited())
    encoding, states = _Encoding(network, route, kept + 1), len(route.stages) * math.comb(kept + nodes + 1, nodes + 1)
    edge = Edge(apply("not", encoding.room), kept, kept, nodes + 1, encoding.log_beyond, encoding.fleeting())
    return replace(encoding.model(), cut=Cut(kept, Bound(cut.lost.size, "proven"), edge, states))


def cut_of(network: Network, tolerance: float, level: int | None = None) -> Cut:
    """How many others the tagged customer of an open network may meet, and what that loses."""
    return least_cut(_lost_mass(network, itinerary(network)), tolerance, network.place, level)


def _lost_mass(network: Network, route: Itinerary) -> Callable[[int], float]:
    """Bounds the chance that the tagged customer finds over K others, or that an arrival is turned away meanwhile.

    By the product form, a visit to a server of rate mu spends at most (K + 1) P(K others) / mu at the limit.
    """
    throughputs = traffic(network)
    passages = route.visits[route.last] + (0.0 if route.lost is None else route.visits[route.lost])
    demand = sum(route.visits[index] / network.nodes[route.stages[index].node].rate for index in range(route.last))
    exposure = sum(node.arrivals for node in network.nodes) * demand / passages
    totals = np.zeros(0)

    def lost_mass(kept: int) -> float:
        nonlocal totals
        while len(totals) < 2 * kept + 2 or (totals[-1] >= totals[-2] and totals[-1] > 0):
            logs = log_constants(network.nodes, throughputs, max(4 * kept, 2 * len(totals)))
            totals = np.exp(logs - logs.max())
        # The law of the total is log-concave, so its last ratio bounds all later ones.
        ratio = totals[-1] / totals[-2] if totals[-2] > 0 else 0.0
        beyond = totals[kept + 1 :].sum() + totals[-1] * ratio / (1 - ratio)
        lost, within = beyond + exposure * (kept + 1) * totals[kept], totals[: kept + 1].sum()
        return lost / within if lost < within else 1.0

    return lost_mass


class _Encoding:
    """The variables: queue lengths, then the tagged customer's stage (from 1), the number ahead, and flags."""

    def __init__(self, network: Network, route: Itinerary, population: int) -> None:
        self.network, self.route, self.population = network, route, population
        self.nodes = network.nodes
        self.stage, self.ahead, self.lap = (len(self.nodes) + offset for offset in range(3))
        self.fresh = None if self.nodes[network.start].keeps_order else self.lap + route.laps
        # Above every state's total rate, with room to spare for rounding.
        self.ceiling = 1.001 * sum(node.arrivals + node.rate * min(node.width, population) for node in self.nodes)
        self.room = apply("lt", sum_of(map(var, range(len(self.nodes)))), population)

    def fleeting(self) -> tuple[Expr, str] | None:
        """The flag and its action, if more customers would raise the rate at which it is cleared."""
        rises = any(node.width > self.population for node in self.nodes)
        return (var(self.fresh), _SETTLES) if self.fresh is not None and rises else None

    def model(self) -> Model:
        network, route = self.network, self.route
        present = network.customers or 1
        variables = [
            Variable(node.name, 0, self.population, present * (index == network.start))
            for index, node in enumerate(self.nodes)
        ]
        in_line = self.nodes[network.start].discipline == "fcfs"
        variables.append(Variable("tagged_stage", 1, len(route.stages), route.first + 1))
        variables.append(Variable("tagged_ahead", 0, self.population - 1, (present - 1) * in_line))
        source, target = self._joined(route.first), self._joined(route.last)
        if route.laps:
            variables.append(Variable("tagged_lap", 0, 1, 0))
            source, target = (
                all_of([end, apply("eq", var(self.lap), lap)]) for lap, end in enumerate([source, target])
            )
        transitions = [*self._arrivals(), *self._others(), *self._tagged()]
        if self.fresh is not None:
            variables.append(Variable("tagged_fresh", 0, 1, 1))
            flagged, clear = apply("eq", var(self.fresh), 1), ((self.fresh, ZERO),)
            source = all_of([source, flagged])
            rest = apply("sub", self.ceiling, sum_of(map(total_rate, transitions)))
            transitions = [
                move if self.fresh in dict(move.updates) else replace(move, updates=move.updates + clear)
                for move in transitions
            ]
            transitions.append(Transition(_SETTLES, flagged, rest, clear, network.place))
        exclude = None if route.lost is None else self._at(route.lost)
        return Model(
            network.origin,
            tuple(variables),
            tuple(transitions),
            passage=Conditions(source, target, exclude, place=network.place),
            log_stationary=self.log_stationary,
            likely_sources=self.likely_sources,
        )

    def _at(self, stage: int) -> Expr:
        return apply("eq", var(self.stage), stage + 1)

    def _joined(self, stage: int) -> Expr:
        """The tagged customer is at `stage`, and last in line if there is a line."""
        index = self.route.stages[stage].node
        last = apply("eq", var(self.ahead), apply("sub", var(index), 1))
        return all_of([self._at(stage), last if self.nodes[index].discipline == "fcfs" else TRUE])

    @staticmethod
    def _move(leaves: int | None, joins: int | None) -> tuple[tuple[int, Expr], ...]:
        changes = [] if leaves == joins else [(leaves, "sub"), (joins, "add")]
        return tuple((index, apply(op, var(index), 1)) for index, op in changes if index is not None)

    def _arrivals(self) -> Iterator[Transition]:
        for index, node in enumerate(self.nodes):
            if node.arrivals:
                joins = self._move(None, index)
                yield Transition(f"arrive_{node.name}", self.room, const(node.arrivals), joins, node.place)

    def _others(self) -> Iterator[Transition]:
        for index, node in enumerate(self.nodes):
            routes: list[tuple[int | None, float]] = [*node.routing, *([(None, node.leaving)] if node.leaving else [])]
            for guard, servers, shuffle in self._other_services(index, node):
                for onward, share in routes:
                    name = f"other_{node.name}_to_{'exit' if onward is None else self.nodes[onward].name}"
                    rate = apply("mul", node.rate * share, servers)
                    yield Transition(name, guard, rate, self._move(index, onward) + shuffle, node.place)

    def _other_services(self, index: int, node: Node) -> Iterator[tuple[Expr, Expr, tuple[tuple[int, Expr], ...]]]:
        """Each way to serve an untagged customer: when, by how many servers, and the change to the number ahead."""
        length, ahead = var(index), var(self.ahead)
        here = any_of(self._at(stage) for stage, visit in enumerate(self.route.stages) if visit.node == index)
        if node.keeps_order:
            guard = all_of([apply("gt", length, 0), apply("not", all_of([here, apply("eq", ahead, 0)]))])
            yield guard, ONE, ((self.ahead, apply("sub", ahead, here)),)
        elif node.discipline == "fcfs":
            closer = ((self.ahead, apply("sub", ahead, 1)),)
            yield all_of([here, apply("gt", ahead, 0)]), apply("min", ahead, node.servers), closer
            behind = apply("sub", apply("min", length, node.servers), apply("mul", here, apply("add", ahead, 1)))
            yield apply("gt", behind, 0), behind, ()
        else:
            others = apply("sub", length, here)
            yield apply("gt", others, 0), apply("mul", others, self._share(index)), ()

    def _share(self, index: int) -> Expr:
        """The part of a server that a customer in service has."""
        node = self.nodes[index]
        if node.discipline != "ps":
            return ONE
        return apply("div", node.servers, apply("max", var(index), node.servers))

    def _tagged(self) -> Iterator[Transition]:
        route = self.route
        for stage, visit in enumerate(route.stages):
            node = self.nodes[visit.node]
            guard = all_of([self._at(stage), apply("lt", var(self.ahead), node.servers)])
            for onward, share in visit.moves:
                joins = route.stages[onward].node
                found = apply("sub", var(joins), 1) if joins == visit.node else var(joins)
                updates = [*self._move(visit.node, joins), (self.stage, const(onward + 1))]
                updates.append((self.ahead, found if self.nodes[joins].discipline == "fcfs" else ZERO))
                if route.laps and onward == route.last:
                    updates.append((self.lap, apply("sub", 1, var(self.lap))))
                if self.fresh is not None and onward == route.first:
                    updates.append((self.fresh, ONE))
                rate = apply("mul", node.rate * share, self._share(visit.node))
                name = f"tagged_{node.name}_to_{self.nodes[joins].name}"
                yield Transition(name, guard, rate, tuple(updates), node.place)

    def log_stationary(self, states: np.ndarray) -> np.ndarray:
        """The product form of Baskett, Chandy, Muntz and Palacios, with the tagged customer as a class of its own."""
        visits = np.where((flow := traffic(self.network)) > 0, flow, 1.0)
        logs = np.zeros(len(states))
        for index, node in enumerate(self.nodes):
            logs += node.log_weights(visits[index], self.population)[states[:, index].astype(np.intp)]
        stage = states[:, self.stage].astype(np.intp) - 1
        homes = np.array([visit.node for visit in self.route.stages])
        logs += np.log(np.where(self.route.visits > 0, self.route.visits, 1.0) / visits[homes])[stage]
        for index, node in enumerate(self.nodes):
            if node.discipline != "fcfs":
                # With no line to stand in, one state stands for each of the tagged customer's places.
                here = homes[stage] == index
                logs[here] += np.log(states[here, index].astype(float))
        if self.fresh is not None:
            node, length = self.nodes[self.network.start], states[:, self.network.start].astype(float)
            last = states[:, self.ahead] == length - 1 if node.discipline == "fcfs" else 1 / np.maximum(length, 1)
            flagged = (stage == self.route.first) * last * np.minimum(length, node.width) * node.rate / self.ceiling
            logs += np.log(np.maximum(np.where(states[:, self.fresh] == 1, flagged, 1 - flagged), math.ulp(0.0)))
        return logs

    def likely_sources(self, allowed: float) -> Sources:
        """By the arrival theorem, the tagged customer finds the others in their own steady state."""
        network, start = self.network, self.network.start
        found = likely_lengths(network, self.population - 1, allowed)
        lengths, count = found.values, len(found.values)
        ahead = lengths[:, start] * (self.nodes[start].discipline == "fcfs")
        lengths[:, start] += 1
        flags = [0] * self.route.laps + [1] * (self.fresh is not None)
        rest = np.full(count, self.route.first + 1), ahead, *(np.full(count, flag) for flag in flags)
        return replace(found, values=np.column_stack([lengths, *rest]), log_time=self._log_time())

    def _log_time(self) -> Expr:
        """`log_stationary` as an expression, but for the flag. The steady state is made of passages."""
        flow, terms = traffic(self.network), []
        for index, node in enumerate(self.nodes):
            if flow[index] > 0:
                length, servers = var(index), min(node.width, self.population)
                busy = apply("min", length, servers)
                waiting = apply("mul", apply("sub", length, busy), math.log(servers))
                ways = ZERO if servers == 1 else apply("add", apply("lgamma", apply("add", busy, 1)), waiting)
                terms.append(apply("sub", apply("mul", length, math.log(flow[index] / node.rate)), ways))
        for stage, (visit, visits) in enumerate(zip(self.route.stages, self.route.visits, strict=True)):
            places = ONE if self.nodes[visit.node].discipline == "fcfs" else var(visit.node)
            if visits > 0 and flow[visit.node] > 0:
                terms.append(
                    apply(
                        "select",
                        self._at(stage),
                        apply("log", apply("mul", places, float(visits / flow[visit.node]))),
                        0.0,
                    )
                )
        return sum_of(terms)

    def log_beyond(self) -> tuple[float, float]:
        """`Edge.log_beyond`. The states with N customers weigh at most c N G(N) together.

        G is the normalising constant, and c the most that the stages at one node add to the weight of a customer there.
        N^2 G(N) is log-concave, so its last ratio bounds all later ones.
        """
        flow, homes = traffic(self.network), [visit.node for visit in self.route.stages]
        stages = np.bincount(homes, self.route.visits, len(flow))
        most, ratio = self.population, 1.0
        while ratio >= 1:
            most *= 2
            totals = np.arange(self.population, most + 1)
            logs = log_constants(self.nodes, flow, most)[self.population :] + np.log(totals)
            ratio = math.exp(logs[-1] - logs[-2]) * most / (most - 1)
        logs[-1] -= math.log1p(-ratio)
        logs += math.log((stages[flow > 0] / flow[flow > 0]).max())
        # No state is left faster than this, which grows no faster than N does.
        fastest = 1.001 * sum(node.arrivals + node.rate * np.minimum(node.width, totals) for node in self.nodes)
        return float(np.logaddexp.reduce(logs)), float(np.logaddexp.reduce(logs + np.log(fastest)))
