"""The values of rate expressions. A passive rate is a weight times the symbol infty."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hydra_passage.errors import InputError, Place, suggestion
from hydra_passage.languages import arithmetic
from hydra_passage.languages.infix import Postfix, constant_value, definition_order, evaluate, first_token, literal
from hydra_passage.languages.pepa.faults import Faults
from hydra_passage.languages.pepa.syntax import parse_rate
from hydra_passage.languages.tokens import Source, Token
from hydra_passage.model.expression import ONE, Expr, const

PASSIVE = ("infty", "T", "_", "\u22a4")
MOST_COPIES = 2**31 - 1
# Whether the result is passive, for each operator and its operands' being so. All else has no meaning.
_PASSIVE_RESULT = {
    ("*", True, False): True,
    ("*", False, True): True,
    ("/", True, False): True,
    ("+", True, True): True,
    ("/", True, True): False,
}


class Rate(NamedTuple):
    amount: Expr
    passive: bool = False


class _Reported(Exception):
    """The expression uses a name whose fault has been noted already."""


def rate_names(postfix: Postfix) -> list[str]:
    return [token.text for role, token, _ in postfix if role == "operand" and token.kind == "name"]


class Rates:
    """A model's named rates. A faulty expression is noted and counts as 1, so that the other checks can go on."""

    def __init__(
        self,
        definitions: Sequence[tuple[Token, Postfix]],
        settings: Mapping[str, str],
        components: Iterable[str],
        faults: Faults,
    ) -> None:
        self._faults, self._components = faults, set(components)
        self.values: dict[str, Rate] = {}
        self._texts = {name.text: postfix for name, postfix in definitions}
        self._texts |= {name: parse_rate(Source(text, Place(f"-c {name}"))) for name, text in settings.items()}
        tokens = {name: first_token(postfix) for name, postfix in self._texts.items()}
        for token, _ in definitions:
            if token.text in PASSIVE:
                faults.error(f"'{token.text}' is the passive rate, and cannot be defined", token.place)
        try:
            order = definition_order({name: rate_names(postfix) for name, postfix in self._texts.items()}, tokens)
        except InputError as error:
            faults.add(error)
            order = []
        for name in order:
            if (rate := self._value(self._texts[name], f"'{name}'")) is not None:
                self.values[name] = rate

    def _value(self, postfix: Postfix, what: str) -> Rate | None:
        try:
            rate = evaluate(postfix, self)
            return Rate(const(constant_value(rate.amount, what, first_token(postfix).place)), rate.passive)
        except InputError as error:
            self._faults.add(error)
        except _Reported:
            pass
        return None

    def of_activity(self, action: Token, postfix: Postfix) -> tuple[float, bool]:
        """The rate or weight, and whether the activity is passive."""
        rate = self._value(postfix, f"the rate of '{action.text}'") or Rate(ONE)
        if rate.amount.value > 0:
            return rate.amount.value, rate.passive
        first = first_token(postfix)
        named = f" '{first.text}'" if len(postfix) == 1 and first.kind == "name" else ""
        kind = "weight" if rate.passive else "rate"
        self._faults.error(
            f"the {kind}{named} of '{action.text}' is {rate.amount.value:g}; it must be above 0", first.place
        )
        return 1.0, rate.passive

    def of_array(self, postfix: Postfix) -> int:
        size = self._value(postfix, "the size of the array") or Rate(ONE)
        if not size.passive and size.amount.value.is_integer() and 1 <= size.amount.value <= MOST_COPIES:
            return int(size.amount.value)
        found = "passive" if size.passive else f"{size.amount.value:.16g}"
        cause = f"the size of the array is {found}; it must be a whole number from 1 to {MOST_COPIES:,}"
        self._faults.error(cause, first_token(postfix).place)
        return 1

    def operand(self, token: Token) -> Rate:
        name = token.text
        if token.kind == "number":
            return Rate(literal(token, name + ".0" * name.isdigit()))
        if name in PASSIVE:
            return Rate(ONE, True)
        if name in self.values:
            return self.values[name]
        if name in self._texts:
            raise _Reported
        if name in self._components:
            raise token.error(f"'{name}' is a component, and a rate cannot depend on the state")
        way_out = suggestion(name, [*self._texts, "infty"]) or f"; define it, or give -c {name}=VALUE"
        raise token.error(f"the rate '{name}' is not defined{way_out}")

    def operator(self, token: Token, values: list[Rate]) -> Rate:
        kinds = [value.passive for value in values]
        passive = _PASSIVE_RESULT.get((token.text, kinds[0], kinds[-1])) if any(kinds) else False
        if passive is None:
            raise token.error(f"'{token.text}' has no meaning for this passive rate; a weight is written 2 * infty")
        return Rate(arithmetic.operate(token, [value.amount for value in values]), passive)

    def call(self, token: Token, values: list[Rate]) -> Rate:
        if any(value.passive for value in values):
            raise token.error(f"'{token.text}' has no meaning for a passive rate")
        return Rate(arithmetic.call(token, [value.amount for value in values]))
