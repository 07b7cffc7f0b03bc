"""The transforms that \\sojourntimeLT may call, and its variable s."""

from __future__ import annotations

from collections.abc import Callable

from hydra_passage.languages.dnamaca.c_arithmetic import check_arguments
from hydra_passage.languages.tokens import Token
from hydra_passage.model import sojourn
from hydra_passage.model.expression import Expr

# Each one's parameters, which s follows, and its tree.
TRANSFORMS: dict[str, tuple[tuple[str, ...], Callable[..., Expr]]] = {
    "expLT": (("rate",), lambda rate: sojourn.gamma(rate, 1)),
    "erlangLT": (("rate", "stages"), sojourn.erlang),
    "gammaLT": (("rate", "shape"), sojourn.gamma),
    "uniformLT": (("low", "high"), sojourn.uniform),
    "detLT": (("delay",), sojourn.deterministic),
}


def transform_call(name: Token, values: list[Expr]) -> Expr:
    parameters, build = TRANSFORMS[name.text]
    if not values or values[-1] is not sojourn.S:
        form = f"{name.text}({', '.join(parameters)}, s)"
        raise name.error(f"write {form}, with the plain s of \\sojourntimeLT last")
    check_arguments(name, len(values), len(parameters) + 1)
    return build(*values[:-1])
