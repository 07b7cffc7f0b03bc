"""A TOML document that was given as Python values. Nobody has seen its text, so its places are keys and not lines."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass

from hydra_passage.core.errors import Place
from hydra_passage.languages.toml import TomlSource
from hydra_passage.languages.toml.table import Path, Table
from hydra_passage.model.model import Origin


@dataclass(frozen=True, eq=False, repr=False)
class KeyedSource(TomlSource):
    """Its own class, so that a pickle comes back through the `parse` below."""


def parse(origin: Origin) -> KeyedSource:
    top = Table(tomllib.loads(origin.text), (), {(): Place(origin.name)})
    waiting: list[tuple[Path, object]] = [((), top.values)]
    while waiting:
        path, value = waiting.pop()
        if path:
            top.places[path] = Place(top.name(*path))
        if isinstance(value, dict):
            waiting += [((*path, key), item) for key, item in value.items()]
        elif isinstance(value, list):
            waiting += [((*path, index), item) for index, item in enumerate(value) if isinstance(item, dict)]
    return KeyedSource(origin, top)
