"""`load`: from a file to a `Source`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path

from hydra_passage import languages
from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.core.spelling import constant_argument
from hydra_passage.languages.schedule import Schedule, ScheduleLike, schedule_of
from hydra_passage.languages.source import Source, setting_text

File = str | os.PathLike[str]
CHAIN_SUFFIXES = (".h5", ".hdf5")
_DISTRIBUTION_KEYS = ("service", "arrivals", "patience", "after", "stagger")


def load(path: File, /, *, language: str | None = None, **constants: object) -> Source:
    """Reads a model file or a stored chain. The suffix tells the language, unless `language` does.

    Other keywords set constants. The result is what `passage`, `steady` and the other functions take. A TOML key for
    a distribution also takes a frozen `scipy.stats` one, an array of samples, a `PassageTime` or the result of `fit`.
    """
    return with_constants(parse(path, language), constants)


def parse(path: File, language: str | None = None) -> Source:
    """The source in a file, with no constant set yet. It needs no other rank."""
    if not is_path(path):
        raise _wrong_type("the path of a model file or of a stored chain", path)
    if not isinstance(language, str | None):
        raise InputError(f"the language must be a name, such as 'prism', not {type(language).__name__}")
    if language is not None or Path(path).suffix.lower() not in CHAIN_SUFFIXES:
        return languages.parse_file(Path(path), language)
    from hydra_passage.store.stored_chain import StoredChain

    return StoredChain.open(Path(path), Team())


def with_constants(source: Source, constants: Mapping[str, object]) -> Source:
    is_toml = source.origin.language == "toml"
    texts = {name: _toml_setting(name, value) if is_toml else setting_text(value) for name, value in constants.items()}
    return source.with_constants(texts).validated()


def _toml_setting(name: str, value: object) -> str:
    value = _with_tables(name, value)
    return _inline(value) if isinstance(value, Mapping) else setting_text(value)


def _with_tables(name: str, value: object) -> object:
    """The value of a TOML key, with a table in place of each distribution that is a Python object."""
    if isinstance(value, Mapping):
        return {key: _with_tables(f"{name}.{key}", item) for key, item in value.items()}
    if name.rpartition(".")[2] not in _DISTRIBUTION_KEYS or isinstance(value, str | int | float):
        return value
    from hydra_passage.distributions.foreign import table_of

    try:
        return table_of(value) or value
    except InputError as error:
        raise InputError(error.message, constant_argument(name)) from None


def _inline(value: object) -> str:
    """A value as TOML, on one line."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(str(key))} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, default=str, ensure_ascii=False)


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)


def loaded(model: Source | File) -> Source:
    """Lets every function take a path in place of a source, and refuses what is neither."""
    if isinstance(model, Source):
        return model
    if not is_path(model):
        raise _wrong_type("a path, or a model from load() or from_generator()", model)
    return load(model)


def loaded_for(
    model: Source | File, schedule: ScheduleLike, period: float | None, at: float | None
) -> tuple[Source, Schedule | None]:
    """The source and its schedule. Under a schedule, the model need not be sound with the values in its own file."""
    changes = schedule_of(schedule, period, at)
    return parse(model) if changes and is_path(model) and not isinstance(model, Source) else loaded(model), changes


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and isinstance(os.fspath(given), str)


def _wrong_type(wanted: str, given: object) -> InputError:
    way_out = ""
    if isinstance(given, Source):
        way_out = "; this model is loaded already"
    elif isinstance(given, bytes | os.PathLike):
        way_out = "; os.fsdecode() turns a path in bytes into text"
    elif hasattr(given, "read"):
        way_out = "; give the file's path, and not the open file"
    elif getattr(given, "ndim", None) == 2 or (isinstance(given, list) and given and isinstance(given[0], list)):
        way_out = "; from_generator() makes a model of a matrix"
    return InputError(f"expected {wanted}, not {'None' if given is None else type(given).__name__}{way_out}")
