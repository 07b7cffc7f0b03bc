"""The conditions and measures of a built model as text: the arithmetic of nets, and Python's spellings too."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from hydra_passage.core.errors import Place
from hydra_passage.core.text import tidy
from hydra_passage.languages import arithmetic
from hydra_passage.languages.dnamaca.c_arithmetic import check_arguments
from hydra_passage.languages.infix import Postfix, evaluate
from hydra_passage.languages.tokens import Cursor, Text, Token, scan
from hydra_passage.model.expression import Expr, apply, folded

# The words that no name may be.
RESERVED = ("and", "or", "not", "true", "false", "True", "False", "init")

_PATTERN = re.compile(rf"(?P<python>\*\*|//|[%~]|(?:and|or|not)\b)|{arithmetic.PATTERN.pattern}")
# Each of Python's operators, with its operation and the symbol that binds as tightly.
_INFIX = {"or": ("or", "|"), "and": ("and", "&"), "//": ("floordiv", "/"), "%": ("mod", "/"), "**": ("pow", "^")}
_PREFIX = {"not": "!", "~": "-"}


def _refuse_chains(first: Token, second: Token) -> None:
    powers = arithmetic.GRAMMAR.infix
    if powers.get(first.text) == powers.get(second.text) == powers["=="]:
        raise second.error("comparisons cannot be chained; write 0 < n & n < 5 for 0 < n < 5")


_GRAMMAR = replace(
    arithmetic.GRAMMAR,
    infix={**arithmetic.GRAMMAR.infix, **{word: arithmetic.GRAMMAR.infix[like] for word, (_, like) in _INFIX.items()}},
    prefix={**arithmetic.GRAMMAR.prefix, **{word: arithmetic.GRAMMAR.prefix[like] for word, like in _PREFIX.items()}},
    right_associative=("^", "**"),
    competing=_refuse_chains,
)


def applied(op: str, *args: Expr) -> Expr:
    """`apply`, and "floordiv" as Python has it: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10."""
    if op != "floordiv":
        return apply(op, *args)
    if all(arg.integer and arg is folded(arg) for arg in args):
        return apply("floor", apply("div", *args))
    return apply("round", apply("div", apply("sub", args[0], apply("mod", *args)), args[1]))


def parse_text(text: str, place: Place) -> Postfix:
    return Cursor(scan(Text(tidy(text), place), _PATTERN)).whole(_GRAMMAR.parse)


class Scope(arithmetic.Scope):
    """The variables, parameters and labels. A label with spaces in its name needs no quotes where it stands alone."""

    def __call__(self, text: str, place: Place) -> Expr:
        return folded(self.values.get(text.strip()) or evaluate(parse_text(text, place), self))

    @staticmethod
    def operator(token: Token, values: Sequence[Expr]) -> Expr:
        if token.kind != "python":
            return arithmetic.operate(token, values)
        return applied("not" if token.text in _PREFIX else _INFIX[token.text][0], *values)

    @staticmethod
    def call(token: Token, values: Sequence[Expr]) -> Expr:
        if token.text not in ("floordiv", "where"):
            return arithmetic.call(token, values)
        op, count = ("select", 3) if token.text == "where" else ("floordiv", 2)
        check_arguments(token, len(values), count)
        return applied(op, *values)
