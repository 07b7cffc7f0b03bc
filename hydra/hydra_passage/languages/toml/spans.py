"""Reads the [passage] of a network."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

from hydra_passage.core.errors import InputError
from hydra_passage.languages.toml.nodes import index_of, refuse
from hydra_passage.languages.toml.table import Key, Table
from hydra_passage.queueing.general import GeneralNetwork, Span


def with_passage(network: GeneralNetwork, table: Table) -> GeneralNetwork:
    table.allow("from", "to", "path", "class", "measure")
    queueing = table.choice("measure", ("response", "queueing"), "response") == "queueing"
    if queueing:
        refuse(table, ["to", "path"], 'does not go with measure = "queueing", which ends when service starts')
    steps = table.array("path") if "path" in table else None
    path = [_node(network, steps, step) for step in steps] if steps else []
    start = _node(network, table, "from") if "from" in table else next(iter(path), None)
    tagged = [kind for kind, nodes in enumerate(network.routed) if nodes]
    if "class" in table:
        tagged = [index_of(table.text("class"), [kind.name for kind in network.classes], "class", table, "class")]
        if not network.routed[tagged[0]]:
            raise table.error("class", "has arrivals at the rate 0, so none of its customers can be tagged")
    if start is not None and not (tagged := [kind for kind in tagged if start in network.routed[kind]]):
        who = f"of the class '{table.text('class')}' " if "class" in table else ""
        cause = f"no customer {who}ever arrives at '{network.nodes[start].name}', where the passage begins"
        raise InputError(cause, table.place("from"))
    spans = {kind: _span(network, table, kind, start) for kind in tagged}
    if not any(span.end is None or span.end in _later(network, kind, span) for kind, span in spans.items()):
        raise table.error("to", f"cannot be reached from '{network.nodes[spans[tagged[0]].start].name}'")
    for kind, span in spans.items():
        if network.classes[kind].customers and span.end not in _later(network, kind, span):
            raise table.error("to", f"is never reached by the class '{network.classes[kind].name}'; name a 'class'")
    all_spans = tuple(map(spans.get, range(len(network.classes))))
    network = replace(network, spans=all_spans, queueing=queueing, place=table.place())
    return replace(network, path=_path(network, table, path, spans[tagged[0]])) if path else network


def _node(network: GeneralNetwork, table: Table, key: Key) -> int:
    index = index_of(table.text(key), [node.name for node in network.nodes], "node", table, key)
    for group in network.nodes:
        if index in group.members and not any(index in routed for routed in network.routed):
            raise table.error(key, f"is a member of '{group.name}', which customers arrive at as a whole; name that")
    return index


def _span(network: GeneralNetwork, table: Table, kind: int, start: int | None) -> Span:
    is_closed = bool(network.classes[kind].customers)
    first = network.entries(kind)[0] if start is None else start
    end = first if is_closed else None
    if "to" in table and not table.says("to", "exit", [node.name for node in network.nodes]):
        end = _node(network, table, "to")
    elif "to" in table and is_closed:
        what = "network" if len(network.classes) == 1 else "class"
        raise table.error("to", f"is 'exit', but nobody leaves a closed {what}; name a node")
    return Span(first, end, from_outside=start is None and not is_closed)


def _later(network: GeneralNetwork, kind: int, span: Span) -> set[int]:
    return network.reachable(kind, network.onward(kind, span.start))


def _path(network: GeneralNetwork, table: Table, path: list[int], span: Span) -> tuple[int, ...]:
    if beyond := network.beyond_formulas():
        raise table.error("path", f"needs one class and plain queues, but {beyond[0]}; use 'from' and 'to'")
    if path[0] != span.start:
        raise table.error("path", f"must begin at '{network.nodes[span.start].name}', where the passage does")
    for step, (here, onward) in enumerate(pairwise(path), 1):
        if onward not in network.onward(0, here):
            cause = f"cannot follow '{network.nodes[here].name}', which routes nobody to it"
            raise table.array("path").error(step, cause)
    if "to" in table:
        path = path[:-1] if len(path) > 1 and path[-1] == span.end else path
        leads = (
            network.nodes[path[-1]].visits[0].leaving if span.end is None else span.end in network.onward(0, path[-1])
        )
        if span.end in path[1:] or not leads:
            raise table.error("path", f"must end where it first leads to '{table.text('to')}'")
    return tuple(path)
