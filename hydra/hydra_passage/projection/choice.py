"""Whether a question is answered on a truncated chain, and of which model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from hydra_passage.core.errors import InputError, Unbounded
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument
from hydra_passage.languages.source import Source
from hydra_passage.model.model import Model
from hydra_passage.statespace.exploration import watching
from hydra_passage.store.stored_chain import StoredChain

T = TypeVar("T")


def whole_or_truncated(source: Source, truncate: bool, whole: Callable[[], T], truncated: Callable[[], T]) -> T:
    """Truncates where that is asked for, where a stored chain was, and where the search finds the model unbounded."""
    if truncate or (isinstance(source, StoredChain) and source.is_truncated):
        with watching(False):
            return truncated()
    try:
        with watching():
            return whole()
    except Unbounded as found:
        log.info("%s, so only the states that matter are kept", found.message)
    with watching(False):
        return truncated()


def can_truncate(model: Model) -> bool:
    """False, with a remark, for a chain that is given state by state and so is whole already."""
    if model.listing is None and model.transitions:
        return True
    log.info("this chain lists all its states, so all are kept")
    return False


def no_schedule() -> InputError:
    cause = "a schedule needs the whole chain, so it cannot be put on a truncated or an unbounded one"
    return InputError(f"{cause}; bound the model, or simulate its passage", argument("schedule"))


def to_explore(source: Source) -> Source:
    """The source whose model is explored. The states in a chain file are of no use to another question."""
    return source.written if isinstance(source, StoredChain) and not source.has_timers else source


def uncut(source: Source) -> Model | None:
    """The model of automata with no cut, which truncation needs none of. None for any other source."""
    if source.origin.language != "toml" or source.system or source.network:
        return None
    return automata.model() if (automata := source.automata) and automata.truncate is None else None
