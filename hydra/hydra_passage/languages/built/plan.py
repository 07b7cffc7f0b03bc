"""What a `Builder` has been told, and the JSON text in which chain files and pickles keep that.

Expressions are rows of one table, so a shared part is written once. A row names earlier rows by their positions:

    ["number", 2.5]    ["variable", "n"]    ["parameter", "mu", 0]    ["label", "full", 7]    ["add", 1, 0]

Stored chains hold this text, and checkpoints its hash. A change to it needs a new FORMAT, and the old must still read.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_passage.core.errors import InputError, Place
from hydra_passage.model.model import Origin

FORMAT = 1
Row = tuple[str | float, ...]

_ARITY = {
    **dict.fromkeys(("add", "sub", "mul", "div", "floordiv", "mod", "pow", "min", "max"), 2),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge", "and", "or"), 2),
    **dict.fromkeys(("neg", "not", "abs", "floor", "ceil"), 1),
    "select": 3,
}
_NAMED_ARITY = {"variable": 0, "parameter": 1, "label": 1}


class PlannedVariable(NamedTuple):
    """Here and below, a whole number is the position of a row."""

    name: str
    initial: int
    low: int
    high: int


class PlannedTransition(NamedTuple):
    """`kind` is "rate" or "weight", with that `amount`; or else the name of a timer's distribution, with its `law`."""

    name: str
    kind: str
    amount: int
    law: dict[str, int]
    when: int
    update: dict[str, int]
    priority: int


class PlannedReward(NamedTuple):
    name: str
    value: int
    firings: dict[str, int]


@dataclass(frozen=True)
class Plan:
    rows: list[Row] = field(default_factory=list)
    variables: list[PlannedVariable] = field(default_factory=list)
    transitions: list[PlannedTransition] = field(default_factory=list)
    rewards: list[PlannedReward] = field(default_factory=list)

    def text(self) -> str:
        parts = {name: [each._asdict() for each in items] for name, items in vars(self).items() if name != "rows"}
        return json.dumps({"format": FORMAT, "rows": self.rows, **parts}, separators=(",", ":"))


def read_plan(origin: Origin) -> Plan:
    """The plan in a text, which is checked since it may come from a file."""
    place = Place(origin.name)
    try:
        parts = json.loads(origin.text)
        if (version := parts["format"]) == FORMAT:
            plan = Plan(
                [tuple(row) for row in parts["rows"]],
                [PlannedVariable(**item) for item in parts["variables"]],
                [PlannedTransition(**item) for item in parts["transitions"]],
                [PlannedReward(**item) for item in parts["rewards"]],
            )
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError("this is not the text of a model that a Builder made", place) from None
    if version != FORMAT:
        raise InputError(f"this built model has format version {version!r:.20}; use a newer HYDRA", place)
    if not _is_sound(plan):
        raise InputError("the text of this built model is damaged", place)
    return plan


def _is_sound(plan: Plan) -> bool:
    def is_row(value: object, before: int = len(plan.rows)) -> bool:
        return type(value) is int and 0 <= value < before

    def fits(name: str, value: object) -> bool:
        if name in ("law", "update", "firings"):
            return isinstance(value, dict) and all(map(is_row, value.values()))
        return isinstance(value, str) if name in ("name", "kind") else is_row(value)

    def is_expression(position: int, op: object = None, *args: object) -> bool:
        if op == "number":
            return len(args) == 1 and isinstance(args[0], int | float) and abs(args[0]) < 1e308
        if (is_named := str(op) in _NAMED_ARITY) and not (args and isinstance(args[0], str)):
            return False
        earlier, count = args[is_named:], _NAMED_ARITY[str(op)] if is_named else _ARITY.get(str(op))
        is_known = op != "variable" or args[0] in variables
        return is_known and len(earlier) == count and all(is_row(arg, position) for arg in earlier)

    items: list[PlannedVariable | PlannedTransition | PlannedReward]
    items = [*plan.variables, *plan.transitions, *plan.rewards]
    if not all(fits(*pair) for item in items for pair in item._asdict().items()):
        return False
    variables = {item.name for item in plan.variables}
    updated = {name for item in plan.transitions for name in item.update}
    return updated <= variables and all(is_expression(position, *row) for position, row in enumerate(plan.rows))
