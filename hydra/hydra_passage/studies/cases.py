"""The cases of a study: one model under other constants, and what becomes of a case that fails."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from hydra_passage.core.errors import HydraError, InputError, RunError, Unstable
from hydra_passage.output.records import Record, settings_text

if TYPE_CHECKING:
    from hydra_passage.core.parallel import Team
    from hydra_passage.languages.source import Source

T = TypeVar("T")


def joined(source: Source, constants: Mapping[str, T]) -> dict[str, str | T]:
    """The constants that the source has been given, and then these."""
    own = source.origin.constants if source.constants else {}
    return {**{name: text for name, text in own.items() if name not in constants}, **constants}


def attempt(team: Team, work: Callable[[], T]) -> T | HydraError:
    """What the work gives, or its failure. One that only some ranks have met ends the study, as does a signal."""
    try:
        return work()
    except MemoryError:
        if team.size > 1:
            raise
        return RunError("out of memory; use more ranks or nodes, or a smaller model")
    except (InputError, RunError) as error:
        if team.size > 1 and not error.on_all_ranks:
            raise
        # The frames hold the case's chain, and the next case needs the memory.
        error.__context__ = None
        return error.with_traceback(None)


def failure_record(error: HydraError) -> Record:
    """The JSON keys that stand for the result of a case that has failed."""
    status = "unstable" if isinstance(error, Unstable) else "refused" if isinstance(error, InputError) else "failed"
    return {"status": status, "error": str(error)}


def in_case(error: HydraError, case: Mapping[str, object]) -> HydraError:
    """The error, with the constants that it was met under."""
    if case:
        error.message += f" (in the case {','.join(settings_text({name: value}) for name, value in case.items())})"
        error.args = error.message, error.place
    return error


def all_refused(records: Sequence[Record]) -> bool:
    """Whether every case had bad input, which is then no fault of the constants that vary."""
    return all(record.get("status") == "refused" for record in records)
