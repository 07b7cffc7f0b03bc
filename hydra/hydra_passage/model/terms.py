"""`Term`: an expression that a Python program builds with operators. Nothing here recurses, so depth is no danger."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from numbers import Integral, Real
from typing import NoReturn, SupportsFloat, TypeAlias

from hydra_passage.core.errors import InputError
from hydra_passage.model.expression import LARGEST_INTEGER

Operand: TypeAlias = "Term | SupportsFloat"

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# How each operation is written, and how tightly it binds. Any other is written as a call.
_SYMBOLS = {
    "or": (" | ", 1),
    "and": (" & ", 2),
    **{op: (f" {sign} ", 4) for op, sign in _COMPARISONS.items()},
    "add": (" + ", 5),
    "sub": (" - ", 5),
    "mul": (" * ", 6),
    "div": (" / ", 6),
}
_COMPARISON, _SIGN, _ATOM = 4, 7, 9
_MOST_WRITTEN = 1_000_000


def _operator(op: str, reflected: bool = False) -> Callable[[Term, Operand], Term]:
    return lambda self, other: combined(op, other, self) if reflected else combined(op, self, other)


class Term:
    """An expression over the variables, parameters and labels of a `Builder`.

    `op` is "number", "name" or an operation on `args`. `owner` tells the builder, and is empty for a plain number.
    """

    # Makes a numpy number on the left leave the operation to the term.
    __array_ufunc__ = None

    def __init__(
        self, op: str, args: tuple[Term, ...] = (), value: float | str = 0, owner: str = "", is_condition: bool = False
    ) -> None:
        self.op, self.args, self.value, self.owner, self.is_condition = op, args, value, owner, is_condition
        self._size: int = min(1 + sum(arg._size for arg in args), _MOST_WRITTEN)

    @property
    def text(self) -> str:
        """The same expression in the syntax of a built model, which a property may hold too."""
        if self._size == _MOST_WRITTEN:
            raise InputError("the expression is too long to write out; give it a name with label() or reward()")
        return "".join(self._words())

    def _words(self) -> Iterator[str]:
        waiting: list[Term | str] = [self]
        while waiting:
            if isinstance(item := waiting.pop(), str):
                yield item
            else:
                waiting += reversed(item._parts())

    def _parts(self) -> list[Term | str]:
        op, args = self.op, self.args
        if op == "number":
            return [repr(self.value).lower()]
        if op == "name":
            return [str(self.value) if str(self.value).isidentifier() else f'"{self.value}"']
        if op in _SYMBOLS:
            symbol, power = _SYMBOLS[op]
            return [*args[0]._within(power + (power == _COMPARISON)), symbol, *args[1]._within(power + 1)]
        if op in ("neg", "not"):
            return ["-" if op == "neg" else "!", *args[0]._within(_ATOM)]
        if op == "select":
            return [*args[0]._within(1), " ? ", *args[1]._within(1), " : ", args[2]]
        return [f"{op}(", args[0], *(part for arg in args[1:] for part in (", ", arg)), ")"]

    def _within(self, power: int) -> list[Term | str]:
        """This term as an operand, in brackets if it binds less tightly than `power`."""
        own = {"select": 0, "not": _COMPARISON - 1, "neg": _SIGN}.get(self.op, _ATOM)
        return ["(", self, ")"] if _SYMBOLS.get(self.op, ("", own))[1] < power else [self]

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Term {self._brief}>"

    @property
    def _brief(self) -> str:
        text = "".join(word for word, _ in zip(self._words(), range(81), strict=False))
        return text if len(text) <= 80 else f"{text[:77]}..."

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __rfloordiv__ = _operator("floordiv"), _operator("floordiv", True)
    __mod__, __rmod__ = _operator("mod"), _operator("mod", True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", True)
    __and__, __rand__ = _operator("and"), _operator("and", True)
    __or__, __ror__ = _operator("or"), _operator("or", True)
    __lt__, __le__, __gt__, __ge__ = _operator("lt"), _operator("le"), _operator("gt"), _operator("ge")

    def __eq__(self, other: Operand) -> Term:  # type: ignore[override]
        return combined("eq", self, other)

    def __ne__(self, other: Operand) -> Term:  # type: ignore[override]
        return combined("ne", self, other)

    def __hash__(self) -> int:
        """No two terms have the same hash, so a dict finds its keys without `==`."""
        return id(self)

    def __neg__(self) -> Term:
        return combined("neg", self)

    def __pos__(self) -> Term:
        return self

    def __invert__(self) -> Term:
        return combined("not", self)

    def __abs__(self) -> Term:
        return combined("abs", self)

    def __floor__(self) -> Term:
        return combined("floor", self)

    def __ceil__(self) -> Term:
        return combined("ceil", self)

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"'{self._brief}' has a value only in a state, so Python cannot test it. Write (a) & (b) for 'and', "
            "(a) | (b) for 'or', ~(a) for 'not', (0 < n) & (n < 5) for 0 < n < 5, and the builder's "
            "where(condition, x, y), min(x, y) and max(x, y) for 'if', min and max"
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            f"'{self._brief}' is an expression, and Python needs a number here. Write x // 1 for int(x), x ** 0.5 for "
            "a root, math.e ** x for exp(x), and the builder's where(n == 0, x, y) to choose from a list"
        )

    __int__ = __index__ = __float__


def term_of(given: object, what: str = "an operand") -> Term:
    """A term, or a number of Python's or numpy's as one."""
    if isinstance(given, Term):
        return given
    value = given.item() if hasattr(given, "item") and getattr(given, "ndim", None) == 0 else given
    if isinstance(value, bool):
        return Term("number", value=value, is_condition=True)
    if not isinstance(value, Real):
        found = "None" if given is None else type(given).__name__
        raise InputError(f"{what} must be a number or an expression of the builder's variables, not {found}")
    if isinstance(value, Integral) and abs(int(value)) <= LARGEST_INTEGER:
        return Term("number", value=int(value))
    with suppress(OverflowError):
        if abs(float(value)) < 1e308:
            return Term("number", value=float(value))
    raise InputError(f"{what} must be a finite number, not {value if isinstance(value, float) else 'so large'}")


def condition_of(given: object, what: str) -> Term:
    """The same for what must be true or false. A number is refused, since `n == 1 & b` is `n == (1 & b)` in Python."""
    if not (term := term_of(given, what)).is_condition:
        raise InputError(
            f"{what} must be a condition, and '{term._brief}' is a number; compare it, and put each comparison in "
            "brackets, as in (n > 0) & (k == 1)"
        )
    return term


def combined(op: str, *operands: object) -> Term:
    """An operation of `expression.OPERATIONS`, or "floordiv", on terms and numbers."""
    sign = {"and": "&", "or": "|", "not": "~"}.get(op)
    args = tuple(condition_of(each, f"an operand of {sign}") if sign else term_of(each) for each in operands)
    owners = {arg.owner for arg in args} - {""}
    if len(owners) > 1:
        named = " and ".join(f"'{arg._brief}'" for arg in args if arg.owner)
        raise InputError(f"{named} come from different builders; an expression belongs to one model")
    if op == "add" and args[0].op == "number" and args[0].value == 0:
        return args[1]  # This is how sum() begins.
    is_choice = op in ("select", "min", "max") and all(arg.is_condition for arg in args)
    is_condition = is_choice or sign is not None or op in _COMPARISONS
    return Term(op, args, owner=min(owners, default=""), is_condition=is_condition)


def extreme(op: str, values: tuple[object, ...]) -> Term:
    """The "min" or "max" of several values, or of the items of a single one, as Python's own take them."""
    items = list(values[0]) if len(values) == 1 and hasattr(values[0], "__iter__") else values
    if not len(items):
        raise InputError(f"{op}() needs at least one value")
    return reduce(lambda a, b: combined(op, a, b), map(term_of, items))
