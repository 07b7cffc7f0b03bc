"""The expressions of PEPA models and Petri nets: real arithmetic over counts, with conditions as 0 or 1."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import reduce

from hydra_passage.core.errors import Place
from hydra_passage.core.text import tidy
from hydra_passage.languages.infix import Grammar, Postfix, decimal, evaluate
from hydra_passage.languages.tokens import Cursor, Text, Token, scan
from hydra_passage.model.expression import FALSE, TRUE, Expr, any_of, apply, folded
from hydra_passage.model.firing import firing_conditions
from hydra_passage.model.model import Action

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
PATTERN = re.compile(
    rf"""(?P<number>{NUMBER})|(?P<name>[^\W\d][\w.']*)|(?P<string>"[^"]*")"""
    r"|(?P<symbol>[<>=!]=|&&|\|\||[-+*/^<>=!&|?:(),#])|(?P<other>\S)"
)
_LEVELS: tuple[dict[str, str], ...] = (
    {"||": "or", "|": "or"},
    {"&&": "and", "&": "and"},
    {},  # The place of "!".
    {"==": "eq", "=": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"},
    {"+": "add", "-": "sub"},
    {"*": "mul", "/": "div"},
    {},  # The place of a sign.
    {"^": "pow"},
)
_OPERATIONS = {symbol: operation for level in _LEVELS for symbol, operation in level.items()}
# The number of arguments; None stands for two or more.
_FUNCTIONS = {"min": None, "max": None, "pow": 2, "mod": 2} | dict.fromkeys(
    ("floor", "ceil", "abs", "sqrt", "exp", "log"), 1
)
# These take a name in brackets, not a value. Each becomes one token, of its own kind, whose text is that name.
_OF_A_NAME = ("enabled", "cap", "#")


def _take(cursor: Cursor) -> Token:
    token = cursor.take()
    if token.text == "#" and cursor.token.kind == "name":
        return Token("#", cursor.take().text, token.offset, token.source)
    if token.text not in _OF_A_NAME or cursor.token.text != "(":
        return token
    first, depth = cursor.take().stop, 1
    while depth:
        if cursor.done:
            raise cursor.token.unexpected("')'")
        last = cursor.take()
        depth += (last.text == "(") - (last.text == ")")
    return Token(token.text, token.source.text[first : last.offset].strip(), token.offset, token.source)


GRAMMAR = Grammar(
    {symbol: power for power, level in enumerate(_LEVELS, 1) for symbol in level},
    {"!": 3, "-": 7, "+": 7},
    right_associative=("^",),
    operands=("name", "number", "string", *_OF_A_NAME),
    take=_take,
)


def parse_text(text: str, place: Place) -> Postfix:
    return Cursor(scan(Text(tidy(text), place), PATTERN)).whole(GRAMMAR.parse)


def operate(token: Token, values: Sequence[Expr]) -> Expr:
    if len(values) == 1:
        return values[0] if token.text == "+" else apply("not" if token.text == "!" else "neg", values[0])
    return apply("select" if len(values) == 3 else _OPERATIONS[token.text], *values)


def call(token: Token, values: Sequence[Expr]) -> Expr:
    name = token.text
    if name not in _FUNCTIONS:
        raise token.unknown("function", [*_FUNCTIONS, "enabled"])
    count = _FUNCTIONS[name]
    if len(values) != (count or max(len(values), 2)):
        raise token.error(f"'{name}' takes {count or 'two or more'} argument{'s' * (count != 1)}, not {len(values)}")
    return apply(name, *values) if count else reduce(lambda a, b: apply(name, a, b), values)


class Scope:
    """Names and their values, and the actions for `enabled(a)`. Calling it parses an expression, as `Model.parse`."""

    operator = staticmethod(operate)
    call = staticmethod(call)

    def __init__(self, values: Mapping[str, Expr], actions: Sequence[Action] = ()) -> None:
        self.values = {"true": TRUE, "false": FALSE, **values}
        self.actions = actions

    def __call__(self, text: str, place: Place) -> Expr:
        return folded(evaluate(parse_text(text, place), self))

    def operand(self, token: Token) -> Expr:
        if token.kind == "number":
            return decimal(token)
        name = token.text.strip('"')
        if token.kind == "enabled":
            pairs = zip(self.actions, firing_conditions(self.actions), strict=True)
            if not (conditions := [condition for action, condition in pairs if action.name == name]):
                raise token.unknown("action", [action.name for action in self.actions])
            return any_of(conditions)
        if token.kind == "cap":
            raise token.error("cap(...) is the capacity of a place, and has a meaning only in a Petri net")
        if name not in self.values:
            raise token.unknown("name", self.values)
        return self.values[name]
