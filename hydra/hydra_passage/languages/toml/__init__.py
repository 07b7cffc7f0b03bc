"""TOML files. Their `kind` picks a reader, which gives a queueing system or automata."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from hydra_passage.core.spelling import argument
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.languages.source import Source
from hydra_passage.languages.toml.automata import KEYS, read_automata
from hydra_passage.languages.toml.network import read_network
from hydra_passage.languages.toml.queues import read_feedback, read_g_queue, read_mg1
from hydra_passage.languages.toml.table import Table, document, with_settings
from hydra_passage.languages.toml.tandems import read_erlang_tandem, read_g_tandem, tandem_automata
from hydra_passage.model.automata import Automata, threshold
from hydra_passage.model.model import ROLES, Model, Origin
from hydra_passage.queueing import ErlangTandem, GTandem, System
from hydra_passage.queueing.chains import model_of
from hydra_passage.queueing.general import GeneralNetwork

# What a cut may lose where no question decides it. That of a queue gets half of the default tolerance.
_TOLERANCE, _AUTOMATA_TOLERANCE = 5e-11, 1e-12

KINDS: dict[str, Callable[[Table, Origin], System | GeneralNetwork | Automata]] = {
    "network": read_network,
    "mg1": read_mg1,
    "g-queue": read_g_queue,
    "feedback": read_feedback,
    "erlang-tandem": read_erlang_tandem,
    "g-tandem": read_g_tandem,
    "automata": read_automata,
}


@dataclass(frozen=True, eq=False, repr=False)
class TomlSource(Source):
    """A TOML document. A constant sets one of its keys, and a dotted name one in a nested table."""

    top: Table

    @property
    def constants(self) -> Collection[str]:
        declared = self.top.values.get("constants")
        return {*self.top, *KEYS, *(declared if isinstance(declared, dict) else ())}

    @cached_property
    def settled(self) -> Table:
        """The document with the constants set."""
        return with_settings(self.top, self.origin.constants)

    @property
    def numbers(self) -> Mapping[str, float]:
        found = dict(_numbers_in(self.settled.values))
        # A declared constant is set by a top-level key of its name.
        declared = {
            name.removeprefix("constants."): found.pop(name) for name in list(found) if name.startswith("constants.")
        }
        return {name: value for name, value in declared.items() if name not in self.origin.constants} | found

    @cached_property
    def description(self) -> System | GeneralNetwork | Automata:
        return KINDS[self.settled.choice("kind", KINDS)](self.settled, self.origin)

    def validated(self) -> Self:
        # A system with a closed form need not have a chain.
        self.description  # noqa: B018
        return self

    @property
    def system(self) -> System | None:
        if isinstance(self.description, GeneralNetwork):
            return self.description.plain
        return None if isinstance(self.description, Automata) else self.description

    @property
    def network(self) -> GeneralNetwork | None:
        return self.description if isinstance(self.description, GeneralNetwork) else None

    @property
    def is_network(self) -> bool:
        return self.settled.choice("kind", KINDS) == "network"

    @property
    def automata(self) -> Automata | None:
        if isinstance(self.description, ErlangTandem | GTandem):
            return tandem_automata(self.description)
        return self.description if isinstance(self.description, Automata) else None

    def compile(self) -> Model:
        return self.truncated(_TOLERANCE if self.system else _AUTOMATA_TOLERANCE)

    def truncated(self, tolerance: float, level: int | None = None, asked: Mapping[str, str] = {}) -> Model:
        if isinstance(described := self.description, Automata):
            model = joint_model(described, tolerance, level, asked)
        else:
            model = model_of(self.system, tolerance, level) if self.system else self._untagged
            model = replace(model, parse=Scope([variable.name for variable in model.variables]))
        return replace(model, cut=model.cut and replace(model.cut, tolerance=tolerance))

    @cached_property
    def _untagged(self) -> Model:
        from hydra_passage.statespace.networks.models import untagged_model  # It has kernels of its own.

        assert self.network is not None
        return untagged_model(self.network)


def _numbers_in(table: dict, prefix: str = "") -> Iterator[tuple[str, float]]:
    """Each number that a dotted key can name."""
    for key, value in table.items():
        if isinstance(value, dict) and "." not in key:
            yield from _numbers_in(value, f"{prefix}{key}.")
        elif type(value) in (int, float) and "." not in key:
            yield prefix + key, float(value)


def parse(origin: Origin, path: Path | None = None) -> Source:
    return TomlSource(origin, document(origin))


def joint_model(
    system: Automata, tolerance: float = _AUTOMATA_TOLERANCE, level: int | None = None, asked: Mapping[str, str] = {}
) -> Model:
    """The automata as one model. Unless the file has its own top, a cut lies above all that the conditions mention."""
    if (top := system.truncate) is not None:
        held = (automaton.cut(dict.fromkeys(range(len(automaton.variables)), top)) for automaton in system.automata)
        return replace(system, automata=tuple(held)).model()
    from hydra_passage.productform.cutting import cut

    sets = [system.parse(asked[role], argument(role)) if role in asked else system.passage[role] for role in ROLES]
    return cut(system, tolerance, threshold(filter(None, sets)) if level is None else level)
