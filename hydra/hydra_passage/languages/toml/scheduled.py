"""A queueing network under a schedule: the network of each row, and the refusal of what cannot be scheduled."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hydra_passage.core.errors import InputError, Place, Unstable
from hydra_passage.core.spelling import argument
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.families import Gamma
from hydra_passage.languages.schedule import Schedule, unknown_column
from hydra_passage.languages.source import Source
from hydra_passage.languages.toml import TomlSource
from hydra_passage.languages.toml.network import as_written, checked
from hydra_passage.languages.toml.table import Table
from hydra_passage.queueing.general import GeneralNetwork, GeneralNode, Visit
from hydra_passage.queueing.loads import require_stable_nodes

_FIXED = re.compile(
    r"kind|customers|(timeout|passage|classes)\..*|nodes\.[^.]*(\.classes\.[^.]*)?\."
    r"((service|patience|stagger)(\..*)?|arrivals\..*|discipline|when_full|copies|members|dispatch|fanout|need|cancel)"
)


@dataclass(frozen=True)
class ScheduledNetwork:
    """`rows` has the network under each row of the schedule. Equal rows share one object.

    All have the same nodes, classes and spans, and the same `entries`, `routed`, `users` and `causes`. They differ only
    in a node's `servers` and `capacity`, and in a visit's `routing`, `leaving` and exponential `service` and `arrivals`
    (None for the rate 0). A row may be overloaded. `whole` is one network with every arrival and route of any row: it
    has the mean rates and shares, and the fewest servers and the lowest capacities.
    """

    rows: tuple[GeneralNetwork, ...]
    whole: GeneralNetwork


def scheduled_network(source: Source, schedule: Schedule) -> ScheduledNetwork:
    """The network of a source under each row. The source need not be sound with the values in its own file.

    It refuses unknown columns, keys that cannot be scheduled, and bad values with their row. With a period it raises
    Unstable if a node is sure to be overloaded over the whole period. With none, it does not look at the loads.
    """
    sources = schedule.sources(source)
    _check_columns(_top(source), schedule)
    read: dict[Source, GeneralNetwork] = {}
    for row, under in enumerate(sources):
        if under not in read:
            with schedule.within(row):
                read[under] = as_written(_top(under), under.origin)
    lengths = schedule.lengths if schedule.period else (1.0,) * len(sources)
    shares = [length / math.fsum(lengths) for length in lengths]
    versions = list(zip(*(read[under].nodes for under in sources), strict=True))
    nodes = tuple(_merged(node, shares, schedule.header or argument("schedule")) for node in versions)
    whole = checked(replace(read[sources[0]], origin=source.origin, nodes=nodes), _top(sources[-1]))
    if schedule.period:
        least = tuple(_lightest(node, rows, shares) for node, rows in zip(whole.nodes, versions, strict=True))
        try:
            require_stable_nodes(replace(whole, nodes=least))
        except Unstable as error:
            raise Unstable(f"over a whole period, {error.message}", error.place) from None
    rows = {
        under: replace(whole, origin=under.origin, nodes=tuple(map(_as_part, network.nodes, whole.nodes)), whole=whole)
        for under, network in read.items()
    }
    return ScheduledNetwork(tuple(rows[under] for under in sources), whole)


def _top(source: Source) -> Table:
    assert isinstance(source, TomlSource)
    return source.settled


def _keys(top: Table) -> Iterator[str]:
    """The dotted keys that can be scheduled."""
    nodes = list(top.table("nodes"))
    for node in nodes:
        yield from (f"nodes.{node}.servers", f"nodes.{node}.capacity")
        for owner in (f"nodes.{node}", *(f"nodes.{node}.classes.{name}" for name in top.table("classes", {}))):
            yield from (f"{owner}.{key}" for key in ("arrivals", "rate", *(f"routing.{other}" for other in nodes)))


def _check_columns(top: Table, schedule: Schedule) -> None:
    known, place = set(_keys(top)), schedule.header or argument("schedule")
    for name in (name for name in schedule.names if name not in known):
        if _FIXED.fullmatch(name):
            cause = f"'{name}' cannot be scheduled, since a change has no clear meaning for the customers under way"
            raise InputError(f"{cause}; a schedule can set arrivals, rate, servers, capacity and routing", place)
        in_full = [key for key in known if key.lower().endswith(f".{name.lower()}")]
        if len(in_full) == 1:
            raise InputError(f"unknown column '{name}'; did you mean '{in_full[0]}'?", place)
        raise unknown_column(name, in_full or known, place)


def _mean_law(laws: Sequence[Distribution | None], shares: Sequence[float]) -> Distribution | None:
    """The exponential law with the mean rate, or else the one law that all the rows have."""
    rates = [law.exponential_rate() if law else 0.0 for law in laws]
    if len(set(rates)) == 1:
        return laws[0]
    return Gamma(1.0, math.fsum(share * (rate or 0.0) for share, rate in zip(shares, rates, strict=True)))


def _merged(versions: Sequence[GeneralNode], shares: Sequence[float], header: Place) -> GeneralNode:
    first, visits = versions[0], []
    for own in zip(*(node.visits for node in versions), strict=True):
        laws = {"arrivals": [visit.arrivals for visit in own], "service": [visit.service for visit in own]}
        for key, column in laws.items():
            general = {bool(law and not law.exponential_rate()) for law in column}
            if len(general) > 1 or (key == "service" and len(set(map(bool, column))) > 1):
                cause = f"node '{first.name}' has no exponential {key} of its own to hold before the schedule's"
                raise InputError(f"{cause}; give a value for time 0", header)
        routing: dict[int, float] = {}
        for share, visit in zip(shares, own, strict=True):
            routing |= {onward: routing.get(onward, 0.0) + share * part for onward, part in visit.routing}
        leaving = math.fsum(share * visit.leaving for share, visit in zip(shares, own, strict=True))
        arrivals, service = (_mean_law(column, shares) for column in laws.values())
        visits.append(Visit(arrivals, service, own[0].patience, tuple(routing.items()), leaving))
    capacity = min((node.capacity for node in versions if node.capacity is not None), default=None)
    servers, blocks = min(node.servers for node in versions), any(node.blocks for node in versions)
    return replace(first, visits=tuple(visits), servers=servers, capacity=capacity, blocks=blocks)


def _as_part(node: GeneralNode, whole: GeneralNode) -> GeneralNode:
    """A row's node, which shares with the whole network each law that is not scheduled."""

    def shared(own: Distribution | None, common: Distribution | None) -> Distribution | None:
        return common if common and not common.exponential_rate() else own

    visits = tuple(
        Visit(shared(v.arrivals, w.arrivals), shared(v.service, w.service), w.patience, v.routing, v.leaving)
        for v, w in zip(node.visits, whole.visits, strict=True)
    )
    return replace(whole, visits=visits, servers=node.servers, capacity=whole.capacity and node.capacity)


def _lightest(whole: GeneralNode, versions: Sequence[GeneralNode], shares: Sequence[float]) -> GeneralNode:
    """A node with constant values that is no more loaded than the scheduled one is over a period.

    Each route has its least share. The work of a class is counted at its mean rate, and in each row the servers work
    as fast as they do for the class that the row favours. That is exact unless shares or the ratios of rates change.
    """

    def speeds(node: GeneralNode) -> Iterator[float]:
        pairs = zip(node.visits, whole.visits, strict=True)
        return (mean.service.mean() / own.service.mean() for own, mean in pairs if own.service and mean.service)

    widths = (min(node.width, node.capacity or math.inf) * max(speeds(node), default=1.0) for node in versions)
    width = math.fsum(share * width for share, width in zip(shares, widths, strict=True))
    servers = 1 if math.isinf(width) else math.ceil(width)
    visits = []
    for kind, visit in enumerate(whole.visits):
        routes = [dict(node.visits[kind].routing) for node in versions]
        routing = tuple((onward, min(own.get(onward, 0.0) for own in routes)) for onward, _ in visit.routing)
        # Whole servers, each a little slower, do the same work.
        slower = visit.service and math.isfinite(width) and width != servers
        service = Gamma(1.0, width / servers / visit.service.mean()) if visit.service and slower else visit.service
        visits.append(replace(visit, routing=routing, service=service))
    capacity = whole.capacity and servers + (math.isinf(width) * 10**9)
    return replace(whole, visits=tuple(visits), servers=servers, capacity=capacity)
