"""The time that a semi-Markov transition takes: a transform as the model writes it, and the law that it stands for.

A transform is an expression in S, built from those of the families by sums, products, powers and choices.
`law_of` splits it into a form, which is the same in all states, and parameters, which are plain expressions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache

from hydra_passage.core.errors import InputError, Place
from hydra_passage.distributions.families import BOTH, EITHER, FAMILIES, FIXED, GAMMA, REPEAT
from hydra_passage.distributions.table import MOST_NODES, Form, idle_parameters
from hydra_passage.model.expression import ONE, ZERO, Expr, S, Undefined, all_of, apply, const, value_of, walk
from hydra_passage.model.model import Action, Model, Transition

_MASS_ROUNDING = 1e-9
_LARGE = const(1e300)


def transform_calls() -> dict[str, tuple[str, ...]]:
    """The name of each transform that a model may call, and its arguments, which s follows."""
    calls = {family.call[0]: family.call[1:] for family in FAMILIES.values()}
    # The field that TOML calls "value" is the "delay" of DNAmaca's messages.
    return {"expLT": ("rate",), "erlangLT": ("rate", "stages"), **calls, "detLT": ("delay",)}


@dataclass(frozen=True)
class Demand:
    """Where `holds` fails, `complaint` with the value of `shown` says what is wrong."""

    holds: Expr
    shown: Expr
    complaint: str


@dataclass(frozen=True)
class Law:
    """A distribution times `mass`, in the states that meet all its demands."""

    form: Form
    parameters: tuple[Expr, ...]
    demands: tuple[Demand, ...]
    mass: Expr = ONE

    @property
    def sound(self) -> Expr:
        return all_of(demand.holds for demand in self.demands)

    def fault(self, state: Sequence[float] = ()) -> str | None:
        """What is wrong with the law in one state."""
        for demand in self.demands:
            try:
                if not value_of(demand.holds, state):
                    return demand.complaint.format(f"{value_of(demand.shown, state):.12g}")
            except Undefined as cause:
                return f"has no value ({cause})"
        return None

    def only_if(self, chosen: Expr) -> Law:
        """The same law, with nothing asked of it where it is not `chosen`."""
        idle = idle_parameters(self.form)
        parameters = tuple(apply("select", chosen, *pair) for pair in zip(self.parameters, idle, strict=True))
        demands = (Demand(apply("or", apply("not", chosen), d.holds), d.shown, d.complaint) for d in self.demands)
        return Law(self.form, parameters, tuple(demands), apply("select", chosen, self.mass, ZERO))


class _NoLaw(Exception):
    """The expression is not one whose distribution is known."""


def _at_least(value: Expr, least: Expr | float, complaint: str, comparison: str = "ge") -> Demand:
    return Demand(all_of([apply(comparison, value, least), apply("lt", value, _LARGE)]), value, complaint)


def _whole(value: Expr, complaint: str) -> Demand:
    return Demand(apply("eq", value, apply("floor", value)), value, complaint)


def _leaf(node: Expr) -> Law:
    number = GAMMA if node.op == "erlangLT" else next(k for k in FAMILIES if FAMILIES[k].call[0] == node.op)
    family = FAMILIES[number]
    values = dict(zip(family.call[1:], node.args, strict=False))
    demands = [
        _at_least(values[name], values[least] if isinstance(least, str) else least, complaint, comparison)
        for name, comparison, least, complaint in family.limits
    ]
    if node.op == "erlangLT":
        complaint = "has {} Erlang stages; the order is erlangLT(rate, stages, s), or use gammaLT"
        demands.append(_whole(values["shape"], complaint))
    return Law((number,), tuple(values[field.name] for field in fields(family)), tuple(demands))


def _scaled(law: Law, weight: Expr) -> Law:
    part = law.only_if(apply("ne", weight, ZERO))
    demand = _at_least(weight, ZERO, "has the weight {}, which must not be negative")
    return Law(part.form, part.parameters, (demand, *part.demands), apply("mul", weight, part.mass))


def _either(a: Law, b: Law) -> Law:
    mass, demands = apply("add", a.mass, b.mass), a.demands + b.demands
    chance = apply("select", apply("gt", mass, ZERO), apply("div", a.mass, mass), ONE)
    if chance.is_constant and chance.value in (0, 1):
        only = a if chance.value else b
        return Law(only.form, only.parameters, demands, mass)
    return Law((EITHER, *a.form, *b.form), (chance, *a.parameters, *b.parameters), demands, mass)


def _power(law: Law, count: Expr) -> Law:
    demands = (*law.demands, _at_least(count, ZERO, "has the power {}, which must not be negative"))
    mass = apply("pow", law.mass, count)
    if law.form in ((GAMMA,), (FIXED,)):
        return Law(law.form, (apply("mul", law.parameters[0], count), *law.parameters[1:]), demands, mass)
    whole = _whole(count, "has the power {}, and only a gamma or a fixed delay takes a power that is not whole")
    return Law((REPEAT, *law.form), (count, *law.parameters), (*demands, whole), mass)


def _combined(node: Expr, laws: dict[Expr, Law]) -> Law:
    def part(arg: Expr) -> Law:
        # A plain number is a weight on a delay of zero.
        return laws.get(arg) or _scaled(Law((FIXED,), (ZERO,), ()), arg)

    first, last = node.args[0], node.args[-1]
    if node.op == "add":
        return _either(part(first), part(last))
    if node.op == "mul" and first in laws and last in laws:
        a, b = laws[first], laws[last]
        mass = apply("mul", a.mass, b.mass)
        return Law((BOTH, *a.form, *b.form), a.parameters + b.parameters, a.demands + b.demands, mass)
    if node.op == "mul":
        return _scaled(laws[first], last) if first in laws else _scaled(laws[last], first)
    if node.op == "div" and last not in laws:
        return _scaled(laws[first], apply("div", ONE, last))
    if node.op == "pow" and last not in laws:
        return _power(laws[first], last)
    if node.op == "select" and first not in laws:
        return _either(part(node.args[1]).only_if(first), part(last).only_if(apply("not", first)))
    if node.op == "real":
        return laws[first]
    raise _NoLaw("subtracts a transform" if node.op in ("sub", "neg") else "is not a transform of a known law")


@lru_cache(maxsize=4096)
def law_of(transform: Expr) -> Law:
    """The law of a transform that `check_transform` has passed."""
    laws: dict[Expr, Law] = {}
    for node in walk(transform):
        if node.op.endswith("LT"):
            if any(arg is S or arg in laws for arg in node.args[:-1]):
                raise _NoLaw("has a parameter that depends on s")
            laws[node] = _leaf(node)
        elif S in node.args or transform is S:
            raise _NoLaw("uses s other than as the last argument of a transform")
        elif any(arg in laws for arg in node.args):
            laws[node] = _combined(node, laws)
            if len(laws[node].form) > MOST_NODES:
                raise _NoLaw(f"has more than {MOST_NODES} parts")
    law = laws.get(transform) or Law((FIXED,), (ZERO,), (), transform)
    near_one = apply("le", apply("abs", apply("sub", law.mass, ONE)), _MASS_ROUNDING)
    proper = Demand(near_one, law.mass, "is {} at s = 0, where a transform must be 1; make its weights sum to 1")
    return Law(law.form, law.parameters, (*law.demands, proper))


def check_transform(transform: Expr, what: str, place: Place | None = None) -> None:
    """Refuses a transform with no known law, or one that is wrong whatever the state."""
    try:
        law = law_of(transform)
    except _NoLaw as cause:
        way_out = " and ".join(", ".join(transform_calls()).rsplit(", ", 1))
        raise InputError(f"{what} {cause}; combine {way_out} by weighted sums, products and pow", place) from None
    fixed = tuple(demand for demand in law.demands if not any(node.op == "var" for node in walk(demand.holds)))
    for demand in fixed:
        shown = demand.shown if demand.shown.is_constant else ZERO
        if fault := Law((), (), (Demand(demand.holds, shown, demand.complaint),)).fault():
            raise InputError(f"{what} {fault}", place)


def sojourn_error(model: Model, transition: Transition, state: Sequence[float]) -> InputError:
    """For a state in which the transition's law is not sound, or a parameter is not finite."""
    assert transition.sojourn is not None
    fault = law_of(transition.sojourn).fault(state) or "has a parameter too large to compute with"
    return InputError(
        f"in state {model.describe(state)}, the sojourn time of '{transition.name}' {fault}", transition.place
    )


def mixture_error(model: Model, racing: Action, weighted: Action, state: Sequence[float]) -> InputError:
    """For a state in which both a rate and a sojourn time can fire."""
    return InputError(
        f"in state {model.describe(state)}, '{racing.name}' has a \\rate and '{weighted.name}' a \\sojourntimeLT. "
        "Rates race and weights choose, so together they have no clear meaning; to let the two race, give "
        f"'{weighted.name}' a \\delay, such as \\delay{{det(2)}}, in place of its \\weight and \\sojourntimeLT. "
        "If one should always go first, give the two different priorities",
        racing.place,
    )
