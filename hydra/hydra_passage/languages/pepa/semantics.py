"""Cooperation and hiding, with exact apparent rates (Harrison and Bradley, Performance Analysis).

Activities of rates r and s, in components of apparent rates R and S, cooperate at (r / R) (s / S) min(R, S). Any
active rate is less than any passive one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import product

from hydra_passage.errors import InputError, Place
from hydra_passage.languages.pepa.encoding import encode
from hydra_passage.languages.pepa.faults import Faults
from hydra_passage.languages.pepa.structure import TAU, Component, Cooperation, Copies, Derivative, Hiding, bottom_up
from hydra_passage.model.expression import Expr, apply
from hydra_passage.model.model import Action, Invariant, Synchronisation, Transition, Variable

# Up to this many pairs of plain transitions are written out, which generates faster than joining them.
_FEW_PAIRS = 4
DEEPEST_COOPERATION = 100


@dataclass(frozen=True)
class _Offer:
    """The ways in which a component does one action, all active or all passive.

    `ways` are listed under the action that the watched copy does in them, or under "" if it takes no part. `waiting`
    holds, for a passive offer, the number of each sequential component in it and the place of its activity.
    """

    ways: dict[str, list[Action]]
    apparent: Expr
    waiting: tuple[tuple[int, str, Place], ...] = ()
    depth: int = 0

    def beside(self, other: _Offer) -> _Offer:
        ways = {seen: self.ways.get(seen, []) + other.ways.get(seen, []) for seen in self.ways | other.ways}
        apparent = apply("add", self.apparent, other.apparent)
        return _Offer(ways, apparent, self.waiting + other.waiting, max(self.depth, other.depth))


# The keys are (action, passive).
_Offers = dict[tuple[str, bool], _Offer]


@dataclass
class Behaviour:
    """A component in the terms of a Model. `populations` holds each derivative's count in each sequential component."""

    variables: list[Variable] = field(default_factory=list)
    populations: list[tuple[Derivative, Expr]] = field(default_factory=list)
    invariants: list[Invariant] = field(default_factory=list)
    offers: _Offers = field(default_factory=dict)
    _partnered: set[tuple[int, str, Place]] = field(default_factory=set)

    def actions(self, passive: bool = False, watched: bool = False) -> tuple[Action, ...]:
        """The active or the passive actions. With `watched` they have the names that the watched copy gives them."""
        return tuple(
            replace(way, name=seen if watched else action)
            for (action, kind), offer in self.offers.items()
            if kind == passive
            for seen, ways in offer.ways.items()
            for way in ways
        )

    def close(self, faults: Faults) -> None:
        """Takes this as the whole system, in which nothing may stay passive."""
        for offer in (offer for (_, passive), offer in self.offers.items() if passive):
            for key in offer.waiting:
                if key not in self._partnered:
                    cause = f"the passive action '{key[1]}' has no active partner to set its rate"
                    faults.error(f"{cause}; cooperate on it with a component that does it actively", key[2])
            _, action, place = offer.waiting[0]
            text = f"that the passive action '{action}' has an active partner"
            self.invariants.append(Invariant(apply("not", offer.apparent), text, place))

    def _sequential(self, copies: Copies) -> _Offers:
        number = len(self.variables)
        variables, counts, moves = encode(copies, number)
        self.variables += variables
        self.populations += zip(copies.automaton.derivatives, counts, strict=True)
        offers = {}
        for (action, passive), (transitions, apparent) in moves.items():
            waiting = ((number, action, transitions[0].place or copies.place),) * passive
            offers[action, passive] = _Offer({"": list(transitions)}, apparent, waiting)
            if passive and action in copies.shared and (action, False) in moves:
                self._partnered.update(waiting)
        return offers

    def _cooperation(self, node: Cooperation, left: _Offers, right: _Offers) -> _Offers:
        offers: _Offers = {}
        for side in (left, right):
            for (action, passive), offer in side.items():
                if action not in node.shared:
                    _include(offers, action, passive, offer)
                elif passive and (action, False) in side:
                    text = f"that '{action}' is never both active and passive on one side of this cooperation"
                    both = apply("and", offer.apparent, side[action, False].apparent)
                    self.invariants.append(Invariant(apply("not", both), text, node.place))
        for action, *kinds in product(sorted(node.shared), (False, True), (False, True)):
            one, other = left.get((action, kinds[0])), right.get((action, kinds[1]))
            if one and other:
                if kinds[0] != kinds[1]:
                    self._partnered.update(one.waiting + other.waiting)
                _include(offers, action, kinds[0] and kinds[1], _shared(action, one, other, node.place))
        return offers


def behaviour(root: Component) -> Behaviour:
    whole, stack = Behaviour(), list[_Offers]()
    for part in bottom_up(root):
        if isinstance(part, Copies):
            stack.append(whole._sequential(part))
        elif isinstance(part, Cooperation):
            stack[-2:] = [whole._cooperation(part, *stack[-2:])]
        else:
            offers: _Offers = {}
            for (action, passive), offer in stack.pop().items():
                if isinstance(part, Hiding):
                    _include(offers, TAU if action in part.hidden else action, passive, offer)
                else:
                    offers[action, passive] = replace(offer, ways={action: offer.ways[""]})
            stack.append(offers)
    whole.offers = stack[0]
    return whole


def _include(offers: _Offers, action: str, passive: bool, offer: _Offer) -> None:
    offers[action, passive] = offers[action, passive].beside(offer) if (action, passive) in offers else offer


def _only(offer: _Offer) -> Transition | None:
    """The offer's transition, if it has just one. Where that is enabled, its rate is the apparent rate."""
    first, *others = (way for ways in offer.ways.values() for way in ways)
    return first if isinstance(first, Transition) and not others else None


def _shared(action: str, one: _Offer, other: _Offer, place: Place) -> _Offer:
    if one.waiting and not other.waiting:
        one, other = other, one
    alike = bool(one.waiting) == bool(other.waiting)
    singles = _only(one), _only(other)
    rates = [single.rate if single else offer.apparent for single, offer in zip(singles, (one, other), strict=True)]
    divisor = apply("max", *rates) if alike else rates[1]

    def pair(a: Transition, b: Transition) -> Transition:
        if singles[1] and not alike:
            rate = a.rate
        elif all(singles):
            rate = apply("min", a.rate, b.rate)
        else:
            rate = apply("mul", a.rate, apply("div", b.rate, divisor))
        return Transition(action, apply("and", a.guard, b.guard), rate, a.updates + b.updates, a.place)

    ways: dict[str, list[Action]] = {}
    depth = max(one.depth, other.depth)
    for (seen, these), (seen_too, those) in product(one.ways.items(), other.ways.items()):
        plain = [[way for way in side if isinstance(way, Transition)] for side in (these, those)]
        found = ways.setdefault(seen or seen_too, [])
        if len(these) * len(those) == len(plain[0]) * len(plain[1]) <= _FEW_PAIRS:
            found += (pair(a, b) for a, b in product(*plain))
        else:
            found.append(Synchronisation(action, (tuple(these), tuple(those)), apply("div", 1, divisor), place))
    nested = [way for found in ways.values() for way in found if isinstance(way, Synchronisation)]
    depth += any(isinstance(member, Synchronisation) for way in nested for part in way.parts for member in part)
    if depth > DEEPEST_COOPERATION:
        raise InputError(f"cooperations on '{action}' are nested more than {DEEPEST_COOPERATION} deep", place)
    if alike:
        return _Offer(ways, apply("min", one.apparent, other.apparent), one.waiting + other.waiting, depth)
    return _Offer(ways, apply("mul", one.apparent, apply("gt", other.apparent, 0)), (), depth)
