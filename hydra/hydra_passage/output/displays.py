"""Shows remarks and progress on stderr: bars on a terminal, and sparse plain lines in a log."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hydra_passage.core import progress
from hydra_passage.output.terminal import complain, duration, printable

if TYPE_CHECKING:
    from rich.live import Live

_SECONDS_BEFORE_A_BAR = 1.0
_SECONDS_BEFORE_A_LINE = 10.0
_MOST_SECONDS_BETWEEN_LINES = 600.0
# A step that starts again within this time is the same piece of work, as when a quantile needs a few more hops.
_SECONDS_OF_PAUSE = 1.0


def _seconds(seconds: float) -> str:
    return duration(seconds) if seconds >= 10 else f"{seconds:.0f} s"


@dataclass
class Step:
    title: str
    unit: str
    began: float
    done: float = 0.0
    total: float | None = None
    # The time and count of the first report. Work resumed from a checkpoint does not start at 0.
    first: tuple[float, float] | None = None
    reported: float = 0.0
    ended: float = 0.0
    next_line: float = _SECONDS_BEFORE_A_LINE

    def status(self, now: float) -> str:
        """The progress in words, such as "1,200 of 5,000 hops, 340/s, 11 s left"."""
        so_far = f"{_seconds(now - self.began)} so far"
        if self.first is None:
            return so_far
        parts = [f"{self.done:,.0f}{f' of {self.total:,.0f}' if self.total else ''} {self.unit}"]
        if self.reported > self.first[0] and self.done > self.first[1]:
            rate = (self.done - self.first[1]) / (self.reported - self.first[0])
            parts.append(f"{rate:,.0f}/s" if rate >= 10 else f"{rate:.2g}/s")
            if self.total:
                left = max(self.total - self.done, 0) / rate
                parts.append(f"{_seconds(left)} left")
        if now - self.reported >= _SECONDS_BEFORE_A_LINE:
            # The count and its rate may no longer hold.
            parts[1:] = [so_far]
        return ", ".join(parts)


class Steps:
    """A `progress.Display` that keeps the record of the steps under way."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.open: list[Step] = []
        self._finished: dict[str, Step] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()

    def start(self, title: str, unit: str) -> None:
        now, last = self.clock(), self._finished.pop(title, None)
        resumed = last if last and now - last.ended < _SECONDS_OF_PAUSE else None
        self.open.append(resumed or Step(title, unit, now))

    def update(self, done: float, total: float | None) -> None:
        if self.open:
            step = self.open[-1]
            step.reported = self.clock()
            if step.first is None or done < step.done:
                step.first = step.reported, done
            step.done, step.total = done, total

    def finish(self) -> None:
        step = self.open.pop()
        step.ended, self._finished[step.title] = self.clock(), step

    def beat(self) -> None:
        """Shows what is due. A thread calls this several times a second, whether or not the steps report."""

    def keep_beating(self) -> None:
        while not self._closed.wait(0.2):
            self.beat()

    def remark(self, message: str) -> None:
        complain(message)

    def close(self) -> None:
        """Leaves stderr as it was found."""
        self._closed.set()


class Lines(Steps):
    """Prints progress as lines. The gaps between lines double, so that six hours take about forty."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__(clock)
        self._began = self._said = clock()

    def update(self, done: float, total: float | None) -> None:
        super().update(done, total)
        self.beat()

    def beat(self) -> None:
        with self._lock:
            now, steps = self.clock(), list(self.open)
            if not steps or self._closed.is_set():
                return
            step = steps[-1]
            is_due = step.unit and now - step.began >= step.next_line
            # Many short steps in a row, or the work between steps, must not leave a longer gap than one long step.
            gap = min(max(self._said - self._began, _SECONDS_BEFORE_A_LINE), _MOST_SECONDS_BETWEEN_LINES)
            if is_due or now - self._said > gap:
                step = next((inner for inner in reversed(steps) if now - inner.began >= _SECONDS_BEFORE_A_BAR), step)
                age, self._said = now - step.began, now
                step.next_line = age + min(max(age, _SECONDS_BEFORE_A_LINE), _MOST_SECONDS_BETWEEN_LINES)
                complain(f"{step.title}: {step.status(now)}")

    def close(self) -> None:
        # A thread that is printing as the interpreter exits would abort it.
        with self._lock:
            super().close()


class Bars(Steps):
    """Draws bars for the steps that have lasted. A quick command never imports rich."""

    def __init__(self) -> None:
        super().__init__()
        self._live: Live | None = None

    def beat(self) -> None:
        with self._lock, suppress(OSError):
            now = self.clock()
            lasting = [step for step in list(self.open) if now - step.began >= _SECONDS_BEFORE_A_BAR]
            if lasting and not self._closed.is_set():
                self._draw([step for step in lasting if step.unit or step is lasting[-1]], now)
            else:
                self._erase()

    def _draw(self, steps: list[Step], now: float) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        grid = Table.grid(padding=(0, 1))
        for step in steps:
            bar = ProgressBar(step.total, step.done, width=20)
            grid.add_row(Text(printable(step.title)), bar, Text(step.status(now), no_wrap=True))
        if self._live is None:
            console = Console(file=sys.stderr, force_terminal=True)
            self._live = Live(
                console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
            )
            self._live.start()
            # A process that is killed could not bring the cursor back.
            console.show_cursor(True)
        self._live.update(grid, refresh=True)

    def _erase(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            live.stop()

    def finish(self) -> None:
        with self._lock, suppress(OSError):
            super().finish()
            if not self.open:
                self._erase()

    def remark(self, message: str) -> None:
        with self._lock, suppress(OSError):
            self._erase()
            complain(message)

    def close(self) -> None:
        super().close()
        with self._lock, suppress(OSError):
            self._erase()


class _Remarks(logging.Handler):
    def __init__(self, display: Steps) -> None:
        super().__init__()
        self._display = display

    def emit(self, record: logging.LogRecord) -> None:
        self._display.remark(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


_in_use: list[Steps] = []


def _on_terminal() -> bool:
    told = os.environ.get("TTY_COMPATIBLE")
    is_terminal = told == "1" if told in ("0", "1") else sys.stderr is not None and sys.stderr.isatty()
    return is_terminal and os.environ.get("TERM") != "dumb"


@contextmanager
def remarks_and_progress(silent: bool) -> Iterator[None]:
    """Shows the log, Python's warnings and the progress of the enclosed work, or else none of them."""
    display = Steps() if silent else Bars() if _on_terminal() else Lines()
    handler = logging.NullHandler() if silent else _Remarks(display)
    level = progress.log.level
    progress.log.addHandler(handler)
    progress.log.setLevel(logging.INFO)
    _in_use.append(display)
    if not silent:
        threading.Thread(target=display.keep_beating, daemon=True).start()
    try:
        with progress.shown_on(display), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: progress.log.warning("%s", message)
            yield
    finally:
        _in_use.pop().close()
        progress.log.removeHandler(handler)
        progress.log.setLevel(level)


def restore_terminal() -> None:
    """Removes any bar, for a process that is about to end without unwinding."""
    for display in _in_use:
        display.close()
