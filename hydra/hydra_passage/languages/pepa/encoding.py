"""Sequential components as variables and transitions. One copy is a derivative's number, and an array is counts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations_with_replacement, groupby
from typing import NamedTuple

from hydra_passage.errors import InputError
from hydra_passage.languages.pepa.structure import Activity, Copies
from hydra_passage.model.expression import ONE, ZERO, Expr, all_of, any_of, apply, const, sum_of, var
from hydra_passage.model.model import Transition, Variable

MOST_OUTCOMES = 20_000


class Moves(NamedTuple):
    """The ways of doing one action, all active or all passive, and their summed rate: 0 where none is enabled."""

    transitions: list[Transition]
    apparent: Expr


class Encoding(NamedTuple):
    """`counts` holds the number of copies in each derivative, and the keys of `moves` are (action, passive)."""

    variables: list[Variable]
    counts: list[Expr]
    moves: dict[tuple[str, bool], Moves]


def encode(copies: Copies, first: int) -> Encoding:
    """The component's variables take the indices from `first` on."""
    automaton = copies.automaton
    size = len(automaton.derivatives)
    groups: dict[tuple[str, bool], list[Activity]] = {}
    for activity in automaton.activities:
        groups.setdefault((activity.action, activity.passive), []).append(activity)
    if copies.count == 1:
        variable = Variable(f"{automaton.derivatives[automaton.initial].label}.state", 0, size - 1, automaton.initial)
        counts = [apply("eq", var(first), number) for number in range(size)]
        return Encoding([variable], counts, {key: _alone(group, first, size) for key, group in groups.items()})
    variables = [
        Variable(derivative.label, 0, copies.count, copies.count * (number == automaton.initial))
        for number, derivative in enumerate(automaton.derivatives)
    ]
    moves = {}
    for (action, passive), group in groups.items():
        if action not in copies.shared:
            moves[action, passive] = _any_copy(group, first)
        else:
            # One active copy makes the whole cooperation active.
            partners = [] if passive else groups.get((action, True), [])
            moves[action, passive] = _all_copies(copies, group, partners, first)
    return Encoding(variables, [var(first + number) for number in range(size)], moves)


def _among(x: Expr, numbers: Sequence[int], size: int) -> Expr:
    """Whether x, which lies in range(size), is one of the numbers."""
    ranges = []
    for _, run in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        low, *rest = (number for _, number in run)
        high = rest[-1] if rest else low
        bounds = [apply("ge", x, low)] * (low > 0) + [apply("le", x, high)] * (high < size - 1)
        ranges.append(apply("eq", x, low) if len(bounds) == 2 and not rest else all_of(bounds))
    return any_of(ranges)


def _apparent_rates(group: Sequence[Activity]) -> dict[int, float]:
    rates: dict[int, float] = {}
    for activity in group:
        rates[activity.source] = rates.get(activity.source, 0.0) + activity.rate
    return rates


def _alone(group: Sequence[Activity], index: int, size: int) -> Moves:
    """Activities with one rate that step equally far are one transition, so a queue of any length needs two."""
    x = var(index)
    alike: dict[tuple[float, int], list[Activity]] = {}
    for activity in group:
        alike.setdefault((activity.rate, activity.target - activity.source), []).append(activity)
    transitions = [
        Transition(
            members[0].action,
            _among(x, [member.source for member in members], size),
            const(rate),
            ((index, apply("add", x, step)),) if step else (),
            members[0].place,
        )
        for (rate, step), members in alike.items()
    ]
    return Moves(transitions, sum_of(apply("mul", move.guard, move.rate) for move in transitions))


def _any_copy(group: Sequence[Activity], first: int) -> Moves:
    transitions = []
    for activity in group:
        source, target = first + activity.source, first + activity.target
        updates = (source, apply("sub", var(source), 1)), (target, apply("add", var(target), 1))
        guard, rate = apply("gt", var(source), 0), apply("mul", var(source), activity.rate)
        transitions.append(Transition(activity.action, guard, rate, updates * (source != target), activity.place))
    return Moves(transitions, sum_of(move.rate for move in transitions))


def _all_copies(copies: Copies, leading: Sequence[Activity], partners: Sequence[Activity], first: int) -> Moves:
    """Every copy moves at once, at the least apparent rate among the `leading` activities' occupied derivatives.

    Each copy picks its branch by itself, so the numbers that take the branches of a derivative are multinomial.
    """
    size, action = len(copies.automaton.derivatives), leading[0].action
    count = [var(first + number) for number in range(size)]
    totals, pace = _apparent_rates([*leading, *partners]), _apparent_rates(leading)
    ready = apply("eq", sum_of(count[source] for source in totals), copies.count)
    if partners:
        ready = apply("and", ready, apply("gt", sum_of(count[source] for source in pace), 0))
    paces = [apply("select", count[source], rate, max(pace.values())) for source, rate in pace.items()]
    least = reduce(lambda a, b: apply("min", a, b), paces) if len(set(pace.values())) > 1 else const(pace[min(pace)])

    # A derivative's last branch takes the copies that its other branches leave.
    last = {activity.source: activity for activity in [*leading, *partners]}
    others = [activity for activity in [*leading, *partners] if activity is not last[activity.source]]
    if math.comb(copies.count + len(others), len(others)) > MOST_OUTCOMES:
        raise InputError(
            f"the {copies.count:,} copies can do '{action}' together in more than {MOST_OUTCOMES:,} ways; "
            "use fewer copies, or make the choice in an action of its own",
            copies.place,
        )
    transitions = []
    for taken in _shares(copies.count, len(others)):
        rest, arrivals, logarithm = {source: count[source] for source in last}, [ZERO] * size, ZERO
        for activity, number in zip(others, taken, strict=True):
            rest[activity.source] = apply("add", rest[activity.source], -number)
            arrivals[activity.target] = apply("add", arrivals[activity.target], number)
            chance = math.log(activity.rate / totals[activity.source])
            logarithm = apply("add", logarithm, number * chance - math.lgamma(number + 1))
        branching = list(dict.fromkeys(activity.source for activity in others))
        for source in branching:
            ways = apply("sub", _log_factorial(count[source]), _log_factorial(rest[source]))
            chance = math.log(last[source].rate / totals[source])
            logarithm = sum_of([logarithm, ways, apply("mul", rest[source], chance)])
        for source, activity in last.items():
            arrivals[activity.target] = apply("add", arrivals[activity.target], rest[source])
        guard = all_of([ready, *(apply("ge", rest[source], 0) for source in branching)])
        updates = tuple(
            (first + number, new)
            for number, new in enumerate(arrivals)
            if new is not count[number] and (number in last or new is not ZERO)
        )
        rate = apply("mul", least, apply("exp", logarithm) if others else ONE)
        transitions.append(Transition(action, guard, rate, updates, leading[0].place))
    return Moves(transitions, apply("mul", ready, least))


def _log_factorial(number: Expr) -> Expr:
    return apply("lgamma", apply("add", number, 1))


def _shares(most: int, parts: int) -> Iterator[list[int]]:
    """All lists of `parts` whole numbers whose sum is at most `most`."""
    for cuts in combinations_with_replacement(range(most + 1 if parts else 0), parts):
        yield [high - low for low, high in zip((0, *cuts), cuts, strict=False)]
