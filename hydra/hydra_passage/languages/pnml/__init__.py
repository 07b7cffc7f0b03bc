"""Generalised stochastic Petri nets in PNML, as the PIPE editor saves them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

from hydra_passage.errors import InputError, Place, one_of, suggestion
from hydra_passage.languages.pnml import document
from hydra_passage.languages.pnml.document import Element
from hydra_passage.languages.pnml.marking import Marking, parameter, whole_number
from hydra_passage.model.expression import ONE, ZERO, Expr, all_of, apply, const, sum_of, var
from hydra_passage.model.firing import firing_rates
from hydra_passage.model.model import Invariant, Measure, Model, Origin, Transition
from hydra_passage.progress import log

_PARTS = ("place", "transition", "arc", "token", "definition")
# These draw or annotate the net, and do not change what it does.
_DECORATION = ("name", "graphics", "toolspecific", "labels", "stategroup", "orientation", "arcpath", "tagged")
_TRANSITION = (*_DECORATION, "rate", "timed", "infiniteServer", "priority")
_ARC = (*_DECORATION, "inscription", "type")
_ARC_TYPES = ("normal", "inhibitor", "inhibition")
_TRUTH = {"true": True, "1": True, "false": False, "0": False, "": False}


@dataclass
class _Arcs:
    """What the arcs of one transition take from each variable and give to it, and what else they ask."""

    takes: dict[int, Expr] = field(default_factory=dict)
    gives: dict[int, Expr] = field(default_factory=dict)
    conditions: list[Expr] = field(default_factory=list)
    varying: list[tuple[Expr, Place]] = field(default_factory=list)


def read(origin: Origin, path: Path | None = None) -> Model:
    parts = _parts(document.parse(origin.text, origin.name))
    marking = Marking(parts, origin)
    arcs = {element.attribute("id"): _Arcs() for element in parts["transition"]}
    for arc in parts["arc"]:
        _connect(arc, marking, arcs)
    transitions, invariants = [], []
    for element, its_arcs in zip(parts["transition"], arcs.values(), strict=True):
        transitions.append(transition := _transition(element, its_arcs, marking))
        for weight, place in its_arcs.varying:
            sound = apply("or", apply("not", transition.guard), apply("ge", weight, 0))
            invariants.append(Invariant(sound, "that this arc's weight is not negative", place))
    timed = [element for element, each in zip(parts["transition"], transitions, strict=True) if not each.immediate]
    if len({element.label("priority")[0] or "1" for element in timed}) > 1:
        log.warning("%s: as in PIPE, the priorities of timed transitions have no effect", origin.name)
    marking.actions = transitions

    flows: dict[str, list[Expr]] = {}
    for transition, rate in zip(transitions, firing_rates(transitions), strict=True):
        flows.setdefault(transition.name, []).append(rate)
    immediate = {transition.name for transition in transitions if transition.immediate}
    measures = [Measure(variable.name, var(index)) for index, variable in enumerate(marking.variables)]
    measures += [Measure(f"throughput({name})", flow=sum_of(flows[name])) for name in flows if name not in immediate]
    return Model(origin, tuple(marking.variables), tuple(transitions), marking, tuple(invariants), tuple(measures))


def _parts(root: Element) -> dict[str, list[Element]]:
    """The elements of the one net, from all its pages."""
    if root.tag != "pnml":
        raise root.error(f"this is not a PNML file: it begins with <{root.tag[:40]}>, not <pnml>")
    if (net := root.child("net")) is None:
        raise root.error("the file has no <net>")
    parts: dict[str, list[Element]] = {tag: [] for tag in _PARTS}
    pages = [net]
    for page in pages:
        page.allow((*_PARTS, *_DECORATION, "page"))
        for child in page.children:
            if child.tag == "page":
                pages.append(child)
            elif child.tag in parts:
                parts[child.tag].append(child)
    nodes: dict[str, Element] = {}
    for node in [*parts["place"], *parts["transition"]]:
        if (first := nodes.setdefault(node.attribute("id"), node)) is not node:
            raise node.error(f"the id '{node.attribute('id')}' is also used on line {first.place.line}")
    if not parts["place"]:
        raise net.error("the net has no places")
    if not any(transition.child("timed") for transition in parts["transition"]):
        raise net.error("this is not a stochastic net: no transition says whether it is <timed>")
    return parts


def _connect(arc: Element, marking: Marking, arcs: dict[str, _Arcs]) -> None:
    arc.allow(_ARC)
    source, target = arc.attribute("source"), arc.attribute("target")
    for end in (source, target):
        if end not in arcs and end not in marking.by_id:
            raise arc.error(f"no place or transition has the id '{end}'{suggestion(end, [*arcs, *marking.by_id])}")
    if (source in arcs) == (target in arcs):
        raise arc.error(f"an arc must join a place and a transition, but this joins '{source}' and '{target}'")
    outward = source in arcs
    place, mine = marking.by_id[target if outward else source], arcs[source if outward else target]
    kind, at = arc.label("type")
    inhibits = one_of((kind or arc.attributes.get("type", "normal")).lower(), _ARC_TYPES, "arc type", at) != "normal"
    if inhibits and outward:
        raise arc.error("an inhibitor arc must lead from a place to a transition")
    if _flag(arc, "tagged"):
        log.warning("%s: this arc is tagged, but tokens are not told apart; use a colour for that", arc.place)

    text, at = arc.label("inscription")
    weights = {}
    for colour, weight in marking.by_colour(text or "1" * (not inhibits), at).items():
        if weight.is_constant:
            weight = const(whole_number(weight, "the weight of this arc", at))
        else:
            mine.varying.append((weight, at))
        if weight is not ZERO:
            weights[marking.index(place, colour)] = weight if weight.integer else apply("floor", weight)
    if inhibits:
        limits = [apply("lt", var(index), weight) for index, weight in weights.items()]
        mine.conditions += limits or [apply("eq", marking.total(place), 0)]
        return
    flow = mine.gives if outward else mine.takes
    for index, weight in weights.items():
        flow[index] = apply("add", flow.get(index, ZERO), weight)


def _flag(element: Element, tag: str) -> bool:
    text, place = element.label(tag)
    if text.lower() not in _TRUTH:
        raise InputError(f"<{tag}> must be true or false, not '{text[:40]}'", place)
    return _TRUTH[text.lower()]


def _transition(element: Element, arcs: _Arcs, marking: Marking) -> Transition:
    element.allow(_TRANSITION)
    name, timed = element.label("name")[0] or element.attribute("id"), _flag(element, "timed")
    # As in PIPE, an input arc needs a token even where its weight comes to 0.
    needs = {index: apply("max", weight, 1) for index, weight in arcs.takes.items()}
    conditions = [*(apply("ge", var(index), need) for index, need in needs.items()), *arcs.conditions]
    changes = {
        index: apply("sub", arcs.gives.get(index, ZERO), arcs.takes.get(index, ZERO))
        for index in sorted(arcs.takes | arcs.gives)
        if arcs.gives.get(index) is not arcs.takes.get(index)
    }
    colours = len(marking.colours)
    for place in sorted({index // colours for index in arcs.gives}):
        if marking.capacities[place]:
            growth = sum_of(change for index, change in changes.items() if index // colours == place)
            conditions.append(apply("le", marking.total(place), apply("sub", marking.capacities[place], growth)))

    text, at = parameter(element, "rateDefinition") or element.label("rate")
    if timed and not text:
        raise element.error(f"the timed transition '{name}' has no <rate>")
    rate = marking(text, at) if text else ONE
    if _flag(element, "infiniteServer") and not timed:
        log.warning("%s: '%s' is immediate, so its being an infinite server has no effect", element.place, name)
    elif _flag(element, "infiniteServer"):
        if not needs:
            raise element.error(f"the infinite server '{name}' has no input place, so its rate has no bound")
        degrees = [var(k) if need is ONE else apply("floor", apply("div", var(k), need)) for k, need in needs.items()]
        rate = apply("mul", rate, reduce(lambda a, b: apply("min", a, b), degrees))
    text, at = element.label("priority")
    priority = whole_number(marking(text or "1", at), f"the priority of '{name}'", at)
    updates = tuple((index, apply("add", var(index), change)) for index, change in changes.items())
    return Transition(name, all_of(conditions), rate, updates, element.place, not timed, 0 if timed else priority)
