"""The distribution of a built model's timer."""

from __future__ import annotations

from collections.abc import Mapping

from hydra_passage.core.errors import InputError, Place
from hydra_passage.distributions.distribution import Family
from hydra_passage.distributions.families import FAMILIES
from hydra_passage.distributions.foreign import table_of
from hydra_passage.languages.toml.distributions import read_distribution
from hydra_passage.languages.toml.table import Table
from hydra_passage.model.terms import Term


def _names() -> list[str]:
    return ["exponential", "erlang", *(family.name for family in FAMILIES.values())]


def _no_family(what: str, place: Place | None = None) -> InputError:
    cause = f"{what} must be a fixed time, or a distribution that is {', '.join(_names())}, with no shift"
    return InputError(f"{cause}; write any other as phases, with a variable and rates", place)


def named_law(given: object, what: str) -> tuple[str, dict[str, object]]:
    """The name and the keys of a delay that is a number, a frozen scipy.stats law, or a table as in TOML."""
    table = given if isinstance(given, Mapping) else None if isinstance(given, Term) else table_of(given)
    if table is None:
        return "deterministic", {"value": given}
    name = table.get("distribution")
    if not isinstance(name, str) or name.lower() not in _names():
        raise _no_family(what)
    return name.lower(), {str(key): value for key, value in table.items() if key != "distribution"}


def family_of(name: str, values: Mapping[str, float], what: str, place: Place) -> Family:
    law = read_distribution(Table({"distribution": name, **values}, ("delay",), {(): place}))
    if not isinstance(law, Family):
        raise _no_family(what, place)
    return law
