"""Service levels, such as `p95 <= 8`, and whether a passage time meets them."""

from __future__ import annotations

import math
import operator
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

from hydra_passage.core.errors import InputError, suggestion
from hydra_passage.output.records import CURVES, Record

if TYPE_CHECKING:
    from hydra_passage.results.passage_time import PassageTime

_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_PLAIN = ("mean", "var", "std", "reach_probability")
_QUANTITIES = "p95, p99.9, median, mean, var, std, reach_probability, cdf(T), sf(T) or pdf(T)"


@dataclass(frozen=True)
class Requirement:
    """A bound on a quantity. `function` names a member of `PassageTime`, which may take an `argument`."""

    quantity: str
    function: str
    argument: float | None
    comparison: str
    bound: float

    @classmethod
    def parse(cls, text: str) -> Requirement:
        if re.search(r"\d,\d", text):
            raise InputError(f"'{text}' has a decimal comma; write a point")
        found = re.fullmatch(rf"([^<>=]+)(<=|>=|<|>)(-?{_NUMBER})", "".join(text.split()))
        if found is None or not math.isfinite(float(found[3])):
            raise InputError(f"'{text}' is not a quantity, one of <= < >= >, and a number; write it as 'p95 <= 8'")
        quantity = found[1].lower()
        return cls(quantity, *_meaning(quantity), found[2], float(found[3]))

    def __str__(self) -> str:
        return f"{self.quantity} {self.comparison} {self.bound:.15g}"

    def holds_at(self, value: float) -> bool:
        return bool(_COMPARISONS[self.comparison](value, self.bound))

    def value_in(self, result: PassageTime) -> float:
        member = getattr(result, self.function)
        return float(member(*[] if self.argument is None else [self.argument]) if callable(member) else member)

    def check(self, result: PassageTime) -> Record:
        return {"requirement": str(self), "value": (value := self.value_in(result)), "met": self.holds_at(value)}


def _meaning(quantity: str) -> tuple[str, float | None]:
    if quantity in _PLAIN:
        return quantity, None
    if quantity == "median":
        return "ppf", 0.5
    if found := re.fullmatch(r"p(\d+(?:\.\d+)?)", quantity):
        if not 0 < (percent := Decimal(found[1])) < 100:
            raise InputError(f"{quantity} needs a percentage between 0 and 100; write the 0.999 quantile as p99.9")
        return "ppf", float(percent / 100)
    if found := re.fullmatch(rf"({'|'.join(CURVES)})\(({_NUMBER})\)", quantity):
        return found[1], float(found[2])
    raise InputError(f"unknown quantity '{quantity}'{suggestion(quantity, [*_PLAIN, 'median'])}; use {_QUANTITIES}")
