"""Python values as TOML: the setting of one key, or a whole document."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from numbers import Real

from hydra_passage.core.errors import InputError
from hydra_passage.core.spelling import constant_argument
from hydra_passage.languages.source import setting_text

_DISTRIBUTION_KEYS = ("service", "arrivals", "patience", "after", "stagger")
_DEEPEST = 50


def toml_setting(name: str, value: object) -> str:
    """The value of a dotted key, as an `Origin` holds it."""
    value = _with_tables(name, value)
    return _inline(name, value) if isinstance(value, Mapping) else setting_text(value)


def toml_text(keys: Mapping[str, object]) -> str:
    """A document with these top-level keys."""
    return "".join(f"{pair}\n" for pair in _pairs("", {key: _with_tables(key, item) for key, item in keys.items()}))


def _with_tables(name: str, value: object, depth: int = 0) -> object:
    """The value of a TOML key, with a table in place of each distribution that is a Python object."""
    if isinstance(value, Mapping) and depth < _DEEPEST:
        return {key: _with_tables(f"{name}.{key}", item, depth + 1) for key, item in value.items()}
    if name.rpartition(".")[2] not in _DISTRIBUTION_KEYS or isinstance(value, str | int | float | None):
        return value
    from hydra_passage.distributions.foreign import table_of

    try:
        return table_of(value) or value
    except InputError as error:
        raise InputError(error.message, constant_argument(name)) from None


def _pairs(prefix: str, table: Mapping[object, object] | Mapping[str, object], depth: int = 0) -> list[str]:
    """A key whose value is None is left out, and so has its default."""
    pairs: dict[str, str] = {}
    for key, item in table.items():
        if (name := str(key)) in pairs:
            raise InputError("this key is given twice", constant_argument(prefix + name))
        if item is not None:
            written = name if name.isascii() and name.isidentifier() else _string(name)
            pairs[name] = f"{written} = {_inline(prefix + name, item, depth + 1)}"
    return list(pairs.values())


def _inline(name: str, value: object, depth: int = 0) -> str:
    """A value as TOML, on one line."""
    if depth > _DEEPEST:
        raise InputError("lists or dicts are nested too deeply", constant_argument(name.partition(".")[0]))
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(f"{name}.", value, depth)) + " }"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(_inline(name, item, depth + 1) for item in value)}]"
    if isinstance(value, str | os.PathLike):
        return _string(os.fsdecode(value))
    if isinstance(value, Real):
        return json.dumps(value) if isinstance(value, int) else repr(float(value))
    found = "None" if value is None else type(value).__name__
    takers = f"; a distribution suits only {', '.join(_DISTRIBUTION_KEYS)}" * hasattr(value, "ppf")
    raise InputError(f"expected a number, text, a list or a dict, not {found}{takers}", constant_argument(name))


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
