"""Reading a model or a stored chain."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra_passage import languages
from hydra_passage.api.automata import automata_in, joint_model
from hydra_passage.errors import InputError, Place
from hydra_passage.model.automata import Automata
from hydra_passage.model.model import Model
from hydra_passage.parallel import Team

_CHAIN_SUFFIXES = (".h5", ".hdf5")


def load(path: str | os.PathLike[str], /, *, language: str | None = None, **constants: object) -> Any:
    """Reads a model file or a stored chain. The suffix tells the language, unless `language` does.

    Other keywords set constants. The result is what `passage`, `steady` and the other functions take.
    """
    return load_file(path, language, constants)


def load_file(path: str | os.PathLike[str], language: str | None, constants: Mapping[str, object]) -> Any:
    """`load`, for constants of any name. It needs no other rank."""
    if language is not None or Path(path).suffix.lower() not in _CHAIN_SUFFIXES:
        return languages.load_file(path, language, constants)
    from hydra_passage.store.chain_file import StoredChain

    if constants:
        cause = f"a stored chain's constants are fixed, so {next(iter(constants))} cannot be set; generate it again"
        raise InputError(cause, Place(str(path)))
    return StoredChain.open(Path(path), Team())


def loaded(model: Any) -> Any:
    """Lets every function take a path in place of a model."""
    return load(model) if isinstance(model, str | os.PathLike) else model


def is_stored(model: Any) -> bool:
    """Whether this is a `StoredChain`, found out without importing h5py."""
    return hasattr(model, "passage_facts")


def model_of(model: Any) -> Model:
    # A stored chain of automata was cut in just this way.
    system = automata_in(model.model) if is_stored(model) and model.model.origin.language == "toml" else model
    if isinstance(system, Automata):
        return joint_model(system)
    return model.model if is_stored(model) else languages.as_model(model)
