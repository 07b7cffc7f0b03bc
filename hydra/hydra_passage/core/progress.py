"""The logger for remarks, and a hook that reports the progress of long steps."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

log = logging.getLogger("hydra_passage")


@contextmanager
def silence() -> Iterator[None]:
    """Drops the remarks on the enclosed work, which only serves some other answer."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(refuse)
    try:
        yield
    finally:
        log.removeFilter(refuse)


class Display(Protocol):
    """Shows the progress of steps. Steps nest, so `update` and `finish` concern the latest one started."""

    def start(self, title: str, unit: str) -> None: ...

    def update(self, done: float, total: float | None) -> None: ...

    def finish(self) -> None: ...


_displays: list[Display] = []


@contextmanager
def shown_on(display: Display) -> Iterator[None]:
    """Sends the progress of the enclosed work to `display`."""
    _displays.append(display)
    try:
        yield
    finally:
        _displays.pop()


@contextmanager
def step(title: str, unit: str = "") -> Iterator[None]:
    """Encloses one long step, such as step("generate", "states").

    One with no unit counts nothing. It is named only while no step within it has anything to show.
    """
    for display in _displays:
        display.start(title, unit)
    try:
        yield
    finally:
        for display in _displays:
            display.finish()


def report(done: float, total: float | None = None) -> None:
    """States how far the innermost step has come, and its present estimate of the whole."""
    for display in _displays:
        display.update(done, total)
