"""Reads one node of a network."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra_passage.core.errors import InputError, suggestion
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.families import Deterministic, Gamma
from hydra_passage.languages.toml.distributions import read_distribution
from hydra_passage.languages.toml.table import ROUNDING, Key, Table
from hydra_passage.queueing.general import DISCIPLINES, DISPATCHES, CustomerClass, Fork, GeneralNode, Visit

MOST_CUSTOMERS, MOST_COPIES = 1_000_000, 10_000

_OF_A_CLASS = ("rate", "routing", "arrivals", "service", "patience")
_OF_A_STATION = ("rate", "service", "patience", "servers", "discipline", "capacity", "when_full", "copies")
_OF_A_FORK = ("fanout", "need", "stagger", "cancel")


def index_of(name: str, names: Sequence[str], what: str, table: Table, key: Key) -> int:
    if name not in names:
        listed = f"; the {what}{'es' if what.endswith('s') else 's'} are {', '.join(names)}"
        advice = suggestion(name, names) or (listed if any(names) else "; declare it under [classes]")
        raise InputError(f"unknown {what} '{name}'{advice}", table.place(key))
    return names.index(name)


def refuse(table: Table, keys: Sequence[str], complaint: str) -> None:
    for key in filter(table.__contains__, keys):
        raise table.error(key, complaint)


def timer(table: Table, key: str, folder: Path) -> Distribution:
    """A distribution, or a bare number for a fixed time."""
    if isinstance(table.values.get(key), dict):
        return read_distribution(table.table(key), folder)
    return Deterministic(table.positive(key))


@dataclass(frozen=True)
class NodeReader:
    """`names` are those of all the nodes. Files of samples are found from the `folder`."""

    names: Sequence[str]
    classes: Sequence[CustomerClass]
    folder: Path

    def node(self, tables: Table, name: str) -> GeneralNode:
        if name == "exit" or name.startswith("tagged_"):
            raise tables.error(name, "has a reserved name; a node cannot be called 'exit' or begin with 'tagged_'")
        table = tables.table(name)
        table.allow(*dict.fromkeys([*_OF_A_CLASS, *_OF_A_STATION, "classes", "members", "dispatch", *_OF_A_FORK]))
        own = self._of_classes(table)
        discipline = table.choice("discipline", DISCIPLINES, "fcfs")
        for part in (table, *own.values()):
            if "members" in table:
                refuse(part, _OF_A_STATION, "does not apply to a group of members; give it to the members")
            if discipline in ("ps", "delay"):
                refuse(part, ["patience"], f"does not apply to a {discipline} node, where service starts at once")
        if discipline == "delay":
            refuse(table, ["servers"], "does not apply to a delay node, which has a server for every customer")
        servers, copies = table.count("servers", MOST_CUSTOMERS, 1), table.count("copies", MOST_COPIES, 1)
        members = self._members(table)
        if "members" not in table and "copies" not in table:
            refuse(table, ["dispatch", *_OF_A_FORK], "needs a group; give 'copies' or 'members'")
        dispatch = table.choice("dispatch", DISPATCHES, "random")
        fork = self._fork(table, dispatch, len(members) or copies)
        visits = self._visits(table, own)
        limit = self._limit(table, servers)
        return GeneralNode(name, visits, servers, discipline, *limit, copies, members, dispatch, fork, table.place())

    def _of_classes(self, table: Table) -> dict[int, Table]:
        tables, names = table.table("classes", {}), [kind.name for kind in self.classes]
        own = {index_of(name, names, "class", tables, name): tables.table(name) for name in tables}
        for part in own.values():
            part.allow(*_OF_A_CLASS)
        return own

    def _visits(self, table: Table, own: Mapping[int, Table]) -> tuple[Visit, ...]:
        opened = [index for index, kind in enumerate(self.classes) if not kind.customers]
        arrivals, service, routing = self._arrivals(table), self._service(table), self._routing(table)
        patience = timer(table, "patience", self.folder) if "patience" in table else None
        if arrivals and not opened:
            raise table.error("arrivals", "is for open networks; remove it, or remove 'customers'")
        if arrivals and len(opened) > 1:
            name = self.classes[opened[0]].name
            raise table.error("arrivals", f"does not say of which class; write classes.{name}.arrivals")
        visits = []
        for index in range(len(self.classes)):
            part = own.get(index, Table({}, table.path, table.places))
            if "arrivals" in part and (arrivals or index not in opened):
                cause = "repeats the node's own 'arrivals'" if index in opened else "is of a closed class"
                raise part.error("arrivals", f"{cause}; remove one of the two")
            visits.append(
                Visit(
                    self._arrivals(part) or (arrivals if index in opened else None),
                    self._service(part) or service,
                    timer(part, "patience", self.folder) if "patience" in part else patience,
                    *(self._routing(part) if "routing" in part else routing),
                )
            )
        if "members" not in table and not any(visit.service for visit in visits):
            table.positive("rate")
        return tuple(visits)

    def _arrivals(self, table: Table) -> Distribution | None:
        if isinstance(table.values.get("arrivals"), dict):
            return read_distribution(table.table("arrivals"), self.folder)
        return Gamma(1.0, rate) if (rate := table.number("arrivals", 0.0)) else None

    def _service(self, table: Table) -> Distribution | None:
        if "service" not in table:
            return Gamma(1.0, table.positive("rate")) if "rate" in table else None
        if "rate" in table:
            raise table.error("service", "replaces 'rate'; give only one of them")
        return read_distribution(table.table("service"), self.folder)

    def _routing(self, table: Table) -> tuple[tuple[tuple[int, float], ...], float]:
        routes = table.table("routing", {})
        shares = [(index_of(name, self.names, "node", routes, name), routes.number(name)) for name in routes]
        total = math.fsum(share for _, share in shares)
        if total > 1 + ROUNDING:
            raise table.error("routing", f"sums to {total:.12g}; it must not sum past 1")
        scale, leaving = (total, 0.0) if total >= 1 - ROUNDING else (1.0, 1 - total)
        return tuple((onward, share / scale) for onward, share in shares if share > 0), leaving

    @staticmethod
    def _limit(table: Table, servers: int) -> tuple[int | None, bool]:
        if "capacity" not in table:
            refuse(table, ["when_full"], "needs a 'capacity'")
            return None, False
        if (capacity := table.count("capacity", MOST_CUSTOMERS)) < servers:
            raise table.error("capacity", f"is {capacity}, but it includes those in service at the {servers} servers")
        return capacity, table.choice("when_full", ("drop", "block"), "drop") == "block"

    def _members(self, table: Table) -> tuple[int, ...]:
        if "members" not in table:
            return ()
        listed = table.array("members")
        members = [index_of(listed.text(k), self.names, "node", listed, k) for k in listed]
        for k, member in enumerate(members):
            if member in members[:k]:
                raise listed.error(k, f"names '{self.names[member]}' again; for several of one node, give it 'copies'")
        return tuple(members)

    def _fork(self, table: Table, dispatch: str, size: int) -> Fork | None:
        if dispatch != "fork":
            refuse(table, _OF_A_FORK, f'needs dispatch = "fork", and the dispatch is "{dispatch}"')
            return None
        fanout = table.count("fanout", size, size)
        at_once = not isinstance(table.values.get("stagger"), dict) and not table.number("stagger", 0.0)
        stagger = None if at_once else timer(table, "stagger", self.folder)
        need, cancel = table.count("need", fanout, fanout), table.flag("cancel", True)
        return Fork(fanout, need, stagger if fanout > 1 else None, cancel)
