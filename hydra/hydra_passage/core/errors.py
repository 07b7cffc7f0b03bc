"""The failures that HYDRA reports, each with the exit code of the command."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """A position in a file, or the flag that carried a piece of text. Lines and columns count from 1."""

    file: str
    line: int | None = None
    column: int | None = None

    def __str__(self) -> str:
        return ":".join(str(part) for part in (self.file, self.line, self.column) if part is not None)


class HydraError(Exception):
    """A failure with a known cause."""

    exit_code = 1
    # Set once all ranks are known to raise this error, so that none needs to be aborted.
    on_all_ranks = False

    def __init__(self, message: str, place: Place | None = None) -> None:
        super().__init__(message, place)
        self.message = message
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {self.message}" if self.place else self.message


class InputError(HydraError, ValueError):
    """The model, a file or an argument is at fault."""

    exit_code = 2


class Unstable(InputError):
    """The model is well formed, but some queue grows for ever, so it has no long run."""


class Overflow(InputError):
    """A transition takes a variable out of its type or its range."""


class Unbounded(InputError):
    """The search has met a variable that nothing bounds, and its caller can keep only the likely states instead."""


class TooManyStates(InputError):
    """The search has passed the limit that the caller set."""


class RunError(HydraError, RuntimeError):
    """The input is sound but the run failed: no convergence, no memory, no disk."""


class TooLarge(RunError):
    """A chain would have too many states. A caller may turn to a coarser one, or to simulation."""


class Stopped(HydraError):
    """A signal ended the run after a checkpoint was saved."""

    exit_code = 75


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt name: "; did you mean 'x'?", or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower()[:200], by_lower_case, n=1)
    return f"; did you mean '{by_lower_case[close[0]]}'?" if close else ""


def one_of(value: str, choices: Iterable[str], what: str, place: Place | None = None) -> str:
    """Returns `value` if it is among `choices`, and refuses it otherwise."""
    known = list(choices)
    if value not in known:
        hint = suggestion(str(value), known)
        raise InputError(f"unknown {what} '{value}' (choose from {', '.join(known)}){hint}", place)
    return value


def keyword(value: str, choices: Iterable[str], what: str, place: Place | None = None) -> str:
    """`one_of` in any letter case. It returns the spelling in `choices`, which is the one that the caller must use."""
    known = {choice.lower(): choice for choice in choices}
    return one_of(known.get(value.lower(), value) if isinstance(value, str) else value, known.values(), what, place)
