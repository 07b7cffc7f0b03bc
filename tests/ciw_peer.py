"""A network's TOML keys as a Ciw simulation, and what its records show. It uses nothing of HYDRA.

Where Ciw means something else by default, the difference is bridged by one of its hooks, and a comment says so. What
cannot be bridged is refused: forks, timeouts, paths, and the cases in `Peer._refuse_what_differs`.
"""

import gc
import math
import random
from collections import Counter, defaultdict
from typing import NamedTuple

import ciw
import numpy as np
import scipy.stats
from ciw import dists, routing

EXIT = -1
_SHARED = {"arrivals", "rate", "service", "routing", "patience"}
_OF_A_NODE = _SHARED | {"servers", "discipline", "capacity", "when_full", "classes", "copies", "members", "dispatch"}


class Pareto(dists.Distribution):
    """Ciw has none of its own."""

    def __init__(self, shape, scale):
        self.shape, self.scale = shape, scale

    def sample(self, t=None, ind=None):
        return self.scale * random.paretovariate(self.shape)


def _two_moments(mean, cv):
    square = cv**2
    if cv in (0, 1):
        return dists.Exponential(1 / mean) if cv else dists.Deterministic(mean)
    if cv > 1:
        p = (1 + math.sqrt((square - 1) / (square + 1))) / 2
        return dists.HyperExponential([2 * p / mean, 2 * (1 - p) / mean], [p, 1 - p])
    k = math.ceil(1 / square)
    p = (k * square - math.sqrt(k * (1 + square) - k * k * square)) / (1 + square)
    return dists.MixtureDistribution([dists.Gamma(n, mean / (k - p)) for n in (k - 1, k)], [p, 1 - p])


def _lognormal(mean, cv):
    """Ciw's parameters are those of the logarithm."""
    variance = math.log1p(cv**2)
    return dists.Lognormal(math.log(mean) - variance / 2, math.sqrt(variance))


def _phase_type(initial, generator):
    """Ciw lists the absorbing state too."""
    return dists.PhaseType([*initial, 0.0], [*([*row, -sum(row)] for row in generator), [0.0] * (len(initial) + 1)])


_FAMILIES = {
    "exponential": dists.Exponential,
    "erlang": lambda shape, rate: dists.Erlang(rate, shape),
    "gamma": lambda shape, rate: dists.Gamma(shape, 1 / rate),
    "uniform": lambda low, high: dists.Uniform(low, high),
    "deterministic": dists.Deterministic,
    "lognormal": _lognormal,
    "weibull": dists.Weibull,
    "pareto": Pareto,
    "phase-type": _phase_type,
    "mixture": lambda weights, components: dists.MixtureDistribution([law(each) for each in components], weights),
}


def law(keys, bare=dists.Deterministic):
    """A time as Ciw draws it. `bare` makes one from a bare number."""
    if not isinstance(keys, dict):
        return None if keys is None else bare(keys)
    if "samples" in keys:
        return dists.Empirical([time * keys.get("scale", 1) for time in keys["samples"]])
    parameters = {key: value for key, value in keys.items() if key != "distribution"}
    return (_FAMILIES[keys["distribution"]] if "distribution" in keys else _two_moments)(**parameters)


class ByArrival(ciw.Node):
    """Ciw's priorities hold at every node. Ours hold only where the discipline says so."""

    def choose_next_customer(self):
        waiting = (customer for customer in self.all_individuals if not customer.server)
        return min(waiting, key=lambda customer: customer.arrival_date, default=None)


class PatientOnceServed(ciw.Node):
    """Ciw lets a displaced customer give up, even at a date that has passed. Our patience ends when service starts."""

    def attach_server(self, server, individual):
        individual.reneging_date = math.inf
        super().attach_server(server, individual)


class Onward(routing.Probabilistic):
    """Routing that may lead to a group, or to a node that drops. Ciw itself drops only outside arrivals."""

    def __init__(self, chances, choosers, dropping):
        super().__init__(list(chances), list(chances.values()))
        self.choosers, self.dropping = choosers, dropping

    def initialise(self, simulation, node):
        super().initialise(simulation, node)
        for chooser in self.choosers.values():
            chooser.initialise(simulation, node)

    def next_node(self, ind):
        node = super().next_node(ind)
        while node.id_number in self.choosers:
            node = self.choosers[node.id_number].next_node(ind)
        if node.id_number in self.dropping and node.number_of_individuals >= node.node_capacity:
            ind.dropped = node.id_number, self.simulation.current_time
            return self.simulation.nodes[EXIT]
        return node


class Place(NamedTuple):
    """One of Ciw's nodes. A group has a gate, which takes no time and passes its outside arrivals to its `parts`."""

    name: str
    # The outermost group, whose routing applies.
    top: str
    parts: list[int]


class Stay(NamedTuple):
    place: Place
    arrival: float
    # When service first started, or infinity.
    start: float
    end: float
    busy: float
    fate: str


class Run(NamedTuple):
    """The passages of one replication, infinite where they never end, and each figure's numerator and denominator."""

    times: np.ndarray
    figures: dict[str, tuple[float, float]]


class Peer:
    def __init__(self, keys):
        self.nodes, self.passage = keys["nodes"], keys.get("passage", {})
        self.classes = keys.get("classes") or {"": {}}
        self.places, self.doors = {}, {}
        members = {member for node in self.nodes.values() for member in node.get("members", ())}
        for name in self.nodes:
            if name not in members:
                self.doors[name] = self._add(name, name)
        self._refuse_what_differs(keys)

    def _add(self, name, top, is_copy=False):
        node = self.nodes[name]
        parts = [self._add(member, top) for member in node.get("members", ())]
        parts += [] if is_copy else [self._add(name, top, True) for _ in range(node.get("copies", 0))]
        self.places[len(self.places) + 1] = Place(name, top, parts)
        return len(self.places)

    def _own(self, name, kind):
        """A node's keys, as one class sees them."""
        node = self.nodes[name]
        own = node.get("classes", {}).get(kind, {})
        hidden = {"rate", "service"} if own.keys() & {"rate", "service"} else set()
        return {key: value for key, value in node.items() if key not in hidden} | own

    def _refuse_what_differs(self, keys):
        unknown = keys.keys() - {"kind", "nodes", "classes", "passage"}
        unknown |= self.passage.keys() - {"class", "from", "to", "measure"}
        unknown |= {key for own in self.classes.values() for key in own} - {"priority", "customers", "at"}
        unknown |= {key for node in self.nodes.values() for key in node} - _OF_A_NODE
        unknown |= {"fork" for node in self.nodes.values() if node.get("dispatch") == "fork"}
        if unknown:
            raise ValueError(f"Ciw cannot state {', '.join(sorted(unknown))}")
        for place in self.places.values():
            discipline = self.nodes[place.name].get("discipline")
            for onward in {name for kind in self.classes for name in self._own(place.top, kind).get("routing", {})}:
                blocks = self.nodes[onward].get("when_full") == "block"
                if onward == place.top and "capacity" in self.nodes[place.name]:
                    raise ValueError(f"in Ciw, a customer that returns to a full {onward} blocks itself for good")
                if blocks and discipline in ("ps", "preemptive"):
                    raise ValueError(f"in Ciw, a blocked customer at {place.name} is treated as if still in service")
                if onward == place.top and self.nodes[onward].get("dispatch") == "shortest":
                    raise ValueError(f"in Ciw, a customer that returns to {onward} counts itself among those present")

    def _station(self, place, has_priorities):
        """Ciw's class of node, its servers, its waiting room and its threshold of sharing."""
        node = self.nodes[place.name]
        discipline, servers = node.get("discipline", "fcfs"), node.get("servers", 1)
        capacity = node.get("capacity", math.inf)
        if place.parts:
            return ciw.Node, math.inf, math.inf, 1
        # Ciw's "servers" under sharing are the most who may share; its threshold is our number of servers.
        if discipline == "ps":
            return ciw.PSNode, capacity, 0, servers
        if discipline == "delay":
            return ByArrival if has_priorities else ciw.Node, capacity, 0, 1
        plain = ByArrival if has_priorities and discipline == "fcfs" else ciw.Node
        # Ciw's capacity leaves out those in service.
        return PatientOnceServed if discipline == "preemptive" else plain, servers, capacity - servers, 1

    def _chooser(self, place):
        dispatch = self.nodes[place.name].get("dispatch", "random")
        if dispatch == "random":
            return routing.Probabilistic(place.parts, [1 / len(place.parts)] * len(place.parts))
        # Ciw's JoinShortestQueue counts only those who wait. LoadBalancing counts all, as our "shortest" does.
        return {"round-robin": routing.Cycle, "shortest": routing.LoadBalancing}[dispatch](place.parts)

    def _arrivals(self, number, kind):
        name, own = self.places[number].name, self.classes[kind]
        if self.doors.get(name) != number:
            return None
        # Ciw has no closed classes. All the customers arrive at the start, and their routing never lets them out.
        if "customers" in own:
            return dists.Sequential([0.0] * own["customers"] + [math.inf]) if own["at"] == name else None
        return law(self._own(name, kind).get("arrivals"), dists.Exponential)

    def _service(self, place, kind):
        own = {} if place.parts else self._own(place.name, kind)
        return dists.Exponential(own["rate"]) if "rate" in own else law(own.get("service", 0.0))

    def _routing(self, kind, choosers):
        limited = {n: self.nodes[place.name] for n, place in self.places.items() if not place.parts}
        dropping = {n for n, node in limited.items() if "capacity" in node and node.get("when_full") != "block"}
        routers = []
        for number, place in self.places.items():
            onward = {self.doors[name]: p for name, p in self._own(place.top, kind).get("routing", {}).items()}
            onward = {number: 1.0} if place.parts else onward
            if onward.keys() & (choosers.keys() | dropping):
                routers.append(Onward(onward, choosers, dropping))
            else:
                routers.append(routing.Probabilistic([*onward], [*onward.values()]) if onward else routing.Leave())
        return routing.NetworkRouting(routers)

    def simulation(self, seed):
        """Ciw's simulation at time 0."""
        ciw.seed(seed)
        places, classes = self.places.values(), self.classes
        # In Ciw, 0 goes first.
        levels = sorted({own.get("priority", 0) for own in classes.values()}, reverse=True)
        ranks = {kind: levels.index(own.get("priority", 0)) for kind, own in classes.items()}
        # Ciw displaces the one that started last. Within a class that is the one that arrived last, as with us.
        resumes = [self.nodes[place.name].get("discipline") == "preemptive" and "resume" for place in places]
        types, servers, rooms, thresholds = map(
            list, zip(*(self._station(p, len(levels) > 1) for p in places), strict=True)
        )
        # A group has one turn for all its classes and all the ways into it.
        choosers = {number: self._chooser(place) for number, place in self.places.items() if place.parts}
        network = ciw.create_network(
            arrival_distributions={kind: [self._arrivals(number, kind) for number in self.places] for kind in classes},
            service_distributions={kind: [self._service(place, kind) for place in places] for kind in classes},
            reneging_time_distributions={
                kind: [None if place.parts else law(self._own(place.name, kind).get("patience")) for place in places]
                for kind in classes
            },
            routing={kind: self._routing(kind, choosers) for kind in classes},
            number_of_servers=servers,
            queue_capacities=rooms,
            ps_thresholds=thresholds,
            priority_classes=(ranks, resumes),
        )
        return ciw.Simulation(network, node_class=types)

    def _stays(self, customer):
        stays, start, busy = [], math.inf, 0.0
        for record in customer.data_records:
            fate = {"rejection": "dropped", "renege": "abandoned"}.get(record.record_type, "served")
            if fate == "served":
                start = min(start, record.service_start_date)
                # Ciw's own utilisation counts a blocked server as busy. Ours counts only service.
                is_whole = record.record_type == "service"
                busy += (record.service_end_date if is_whole else record.exit_date) - record.service_start_date
            if record.record_type != "interrupted service":
                if not (place := self.places[record.node]).parts:
                    stays.append(Stay(place, record.arrival_date, start, record.exit_date, busy, fate))
                start, busy = math.inf, 0.0
        if hasattr(customer, "dropped"):
            number, time = customer.dropped
            stays.append(Stay(self.places[number], time, math.inf, time, 0.0, "dropped"))
        return stays

    def _origin(self, kind):
        entries = (name for name in self.doors if "arrivals" in self._own(name, kind))
        return self.passage.get("from") or self.classes[kind].get("at") or next(entries)

    def _target(self, kind):
        return self.passage.get("to", self._origin(kind) if "customers" in self.classes[kind] else "exit")

    def _passage(self, stays, first, target):
        """The time and the fate of the passage that begins with one of a customer's stays."""
        begun = stays[first]
        if self.passage.get("measure") == "queueing":
            return begun.start - begun.arrival, begun.fate
        for stay in stays[first + 1 :]:
            if stay.place.top == target:
                return stay.arrival - begun.arrival, "served"
        last = stays[-1]
        return last.end - begun.arrival if last.fate == "served" and target == "exit" else math.inf, last.fate

    def _is_settled(self, customer, end):
        """Whether a customer that is still inside has finished all that it began before the `end`."""
        kind, records = customer.customer_class, customer.data_records
        if "customers" not in self.classes[kind]:
            return (records[0] if records else customer).arrival_date >= end
        later = (self.places[r.node] for r in records if r.arrival_date >= end and r.record_type == "service")
        return any(place.top == self._target(kind) and not place.parts for place in later)

    def run(self, seed, warm_up, length):
        """One replication. It counts all that begins within `length` after the warm-up, and follows that to its end."""
        simulation = self.simulation(seed)
        # The window is shifted at random, since arrivals at fixed gaps never forget their phase.
        begin = warm_up * random.uniform(1, 1.2)
        horizon = end = begin + length
        simulation.simulate_until_max_time(horizon)
        while not all(self._is_settled(c, end) for node in simulation.transitive_nodes for c in node.all_individuals):
            horizon += warm_up / 10
            assert horizon < 3 * end, "Ciw's network is deadlocked or unstable"
            simulation.simulate_until_max_time(horizon)
        return self._observed(simulation, begin, end)

    def _begun(self, simulation, begin, end):
        """Each stay that began between two times, with its class, and the passage that began with it, if any."""
        origins, targets = ({kind: of(kind) for kind in self.classes} for of in (self._origin, self._target))
        for customer in simulation.get_all_individuals():
            kind, stays = customer.customer_class, self._stays(customer)
            is_tagged = self.passage.get("class", kind) == kind
            # With no `from`, only an arrival from outside starts an open class's clock.
            every_arrival = "from" in self.passage or "customers" in self.classes[kind]
            for k, stay in enumerate(stays):
                if begin <= stay.arrival < end:
                    starts = is_tagged and stay.place.top == origins[kind] and (every_arrival or k == 0)
                    yield stay, kind, self._passage(stays, k, targets[kind]) if starts else None

    def spans(self, simulation, begin, end, count):
        """The times of the passages that began in each of `count` equal spans. They must all be over."""
        spans = [[] for _ in range(count)]
        for stay, _, passage in self._begun(simulation, begin, end):
            if passage:
                spans[int(count * (stay.arrival - begin) / (end - begin))].append(passage[0])
        return [np.array(span) for span in spans]

    def _observed(self, simulation, begin, end):
        passages, by_node = [], defaultdict(list)
        for stay, kind, passage in self._begun(simulation, begin, end):
            by_node[stay.place.name, kind].append(stay)
            passages += [passage] if passage else []
        fates = Counter(fate for _, fate in passages)
        figures = {cause: (fates[cause], len(passages)) for cause in ("dropped", "abandoned")}
        for (name, kind), stays in by_node.items():
            figures |= self._figures(name, kind, stays, end - begin)
        return Run(np.array([time for time, _ in passages]), figures)

    def _figures(self, name, kind, stays, length):
        """By Little's law, a mean number is the time that the stays last, over the time in which they begin."""
        node, whose = self.nodes[name], f"({name}, {kind})" if kind else f"({name})"
        served = sum(stay.fate == "served" for stay in stays)
        figures = {
            f"length{whose}": (sum(stay.end - stay.arrival for stay in stays), length),
            f"throughput{whose}": (served, length),
            f"loss{whose}": (len(stays) - served, len(stays)),
        }
        # Ciw's records do not show a customer's share of a processor.
        if node.get("discipline") not in ("ps", "delay"):
            servers = node.get("servers", 1) * node.get("copies", 1)
            figures[f"utilisation{whose}"] = sum(stay.busy for stay in stays), length * servers
        return figures

    def replications(self, count, warm_up, length, seed=0):
        """Independent runs. Python's collector is held off within each, since it would scan every record many times."""
        runs = []
        for number in range(count):
            gc.disable()
            try:
                runs.append(self.run(seed * count + number, warm_up, length))
            finally:
                gc.enable()
        return runs


def estimate(parts, confidence):
    """A ratio of sums over independent runs, and half the width of Student's interval for it."""
    totals, sizes = np.array(parts, float).T
    ratio = totals.sum() / sizes.sum()
    error = np.std(totals - ratio * sizes, ddof=1) / sizes.mean() / math.sqrt(len(sizes))
    return float(ratio), float(error * scipy.stats.t.ppf((1 + confidence) / 2, len(sizes) - 1))
