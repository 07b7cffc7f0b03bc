"""`Schedule`: the constants of a model as they change with time.

`schedule_of` makes one from the arguments of a public function. `Schedule.sources` gives the model under each row, and
`languages.toml.scheduled.scheduled_network` gives a queueing network under each row.
"""

from __future__ import annotations

import bisect
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Protocol

from hydra_passage.core.errors import InputError, Place, suggestion
from hydra_passage.core.spelling import argument, constant_argument, option
from hydra_passage.languages.source import Source
from hydra_passage.output.records import Record

# A time that is meant to be that of a change may have been rounded down by this share of itself.
ROUNDING = 1e-15


@dataclass(frozen=True)
class Schedule:
    """Row k gives its constants their values from times[k] until the next time. The first time is 0.

    With a `period` the schedule repeats, and otherwise its last row holds for ever. The passage starts `at` a time, or
    with None over all the starts in a period. A constant that a row leaves out has the model's own value there.
    From `schedule_of`, `at` is below the period, and is None only with a period.
    """

    times: tuple[float, ...]
    rows: tuple[Mapping[str, str], ...]
    period: float | None = None
    at: float | None = None
    # Where the header and each row were written.
    header: Place | None = field(default=None, compare=False, repr=False)
    places: tuple[Place, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        object.__setattr__(self, "rows", tuple(self.rows))

    @property
    def names(self) -> list[str]:
        """The constants that are scheduled."""
        return list(dict.fromkeys(name for row in self.rows for name in row))

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """How long each row holds. With no period, the last length is infinite."""
        return tuple(end - start for start, end in pairwise((*self.times, self.period or math.inf)))

    def row_at(self, time: float) -> int:
        """The row that holds at a time. At a change, it is the new one."""
        return bisect.bisect_right(self.times, self.folded(time)[1]) - 1

    def folded(self, time: float) -> tuple[float, float]:
        """The whole periods before a time, and the rest. A time that misses a change only by rounding is at it."""
        periods, rest = divmod(time, self.period) if self.period else (0.0, time)
        following = bisect.bisect_left(self.times, rest)
        change = self.times[following] if following < len(self.times) else self.period or math.inf
        if not 0 < change - rest <= ROUNDING * time:
            return periods, rest
        return (periods + 1, 0.0) if change == self.period else (periods, change)

    def sources(self, source: Source) -> list[Source]:
        """The source under each row, not yet validated: do that `within` the row. Equal rows share one object.

        It refuses a column that is no constant of the source, or that the caller has also set.
        """
        place = self.header or argument("schedule")
        for name in self.names:
            if name in source.origin.constants:
                cause = f"'{name}' is a column of the schedule, and is also set as {constant_argument(name)}"
                raise InputError(f"{cause}; leave out one of the two", place)
            if source.origin.language != "toml" and name not in source.constants:
                raise unknown_column(name, source.constants, place)
        keys = [frozenset(row.items()) for row in self.rows]
        rows = dict(zip(keys, self.rows, strict=True))
        distinct = {key: source.with_constants({**source.origin.constants, **row}) for key, row in rows.items()}
        return [distinct[key] for key in keys]

    @contextmanager
    def within(self, row: int) -> Iterator[None]:
        """Makes an InputError of the enclosed work name the row."""
        try:
            yield
        except InputError as error:
            place = self.places[row] if self.places else argument("schedule")
            if name := next((name for name in self.rows[row] if error.place == constant_argument(name)), None):
                said = error.message if name in error.message else f"column '{name}': {error.message}"
                error.message, error.place = f"at time {self.times[row]:g}, {said}", place
            else:
                error.message += f" (under the row for time {self.times[row]:g} of {place})"
            error.args = error.message, error.place
            raise

    def setting(self) -> Record:
        """A JSON value that `Schedule(**value)` reads back."""
        return {"times": list(self.times), "rows": list(map(dict, self.rows)), "period": self.period, "at": self.at}


class Columns(Protocol):
    """A dict of columns, or a DataFrame."""

    def items(self) -> Iterable[tuple[object, Iterable[object]]]: ...


ScheduleLike = Schedule | str | os.PathLike[str] | Columns | None


def unknown_column(name: str, known: Iterable[str], place: Place) -> InputError:
    names = sorted(known)
    listed = f"; a column may be {', '.join(names[:20])}" if names else "; the model has no constants"
    return InputError(f"unknown column '{name}'{suggestion(name, names) or listed}", place)


def schedule_of(given: ScheduleLike, period: float | None, at: float | None) -> Schedule | None:
    """The schedule that the arguments of a public function describe, if they describe one.

    `given` is the path of a CSV file, a DataFrame, a dict of columns or a Schedule. An empty cell keeps the value above
    it. Before a constant's first value, its last one holds if there is a period, and otherwise the model's own.
    """
    if given is None:
        for name in (name for name, value in (("period", period), ("at", at)) if value is not None):
            raise InputError(f"{option(name)} needs a schedule; give one with {option('schedule')}")
        return None
    if isinstance(given, Schedule):
        written = given
        period, at = given.period if period is None else period, given.at if at is None else at
    else:
        from hydra_passage.languages.schedule_table import read_table  # It needs numpy.

        times, rows, header, places = read_table(given)
        written = Schedule(times, _filled(rows, period is not None), header=header, places=places)
    if period is not None and not (_is_time(period) and period > 0):
        raise InputError(f"the period must be a finite time above 0, not {period!r}", argument("period"))
    if at is not None and not _is_time(at):
        way_out = "; sweep() takes several" * (isinstance(at, Iterable) and not isinstance(at, str))
        raise InputError(f"the start must be a finite time of at least 0, not {at!r}{way_out}", argument("at"))
    _check_times(written, period)
    if written.times[0] > 0:
        rows, places = (written.rows[-1] if period else {}, *written.rows), written.places
        first = places[-1:] if period else places[:1]
        written = replace(written, times=(0.0, *written.times), rows=rows, places=first + places)
    written = replace(written, period=period and float(period))
    return replace(written, at=None if period and at is None else written.folded(float(at or 0))[1])


def _is_time(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1e100


def _filled(rows: Iterable[Mapping[str, str]], wraps: bool) -> tuple[dict[str, str], ...]:
    rows = list(rows)
    held = {name: value for row in rows for name, value in row.items()} if wraps else {}
    return tuple(held := {**held, **row} for row in rows)


def _check_times(schedule: Schedule, period: float | None) -> None:
    times = schedule.times
    places = schedule.places or (argument("schedule"),) * len(times)
    if not times or len(times) != len(schedule.rows):
        raise InputError("a schedule needs at least one time, and a row for each", argument("schedule"))
    for row, time in enumerate(times):
        if not _is_time(time):
            raise InputError(f"the time {time:g} must be finite, and at least 0", places[row])
        if row and time == times[row - 1]:
            raise InputError(f"the time {time:.12g} is repeated; give each time one row", places[row])
        if row and time < times[row - 1]:
            cause = f"the times are out of order: {time:.12g} comes after {times[row - 1]:.12g}"
            raise InputError(f"{cause}; sort the rows by time", places[row])
    if period is not None and period <= times[-1]:
        if period < times[-1]:
            cause = f"the period {period:.12g} is shorter than the schedule, whose last time is {times[-1]:.12g}"
            raise InputError(f"{cause}; it must be longer than that", places[-1])
        cause = f"the period {period:.12g} ends at the schedule's last time, where the first row takes over again"
        raise InputError(f"{cause}; remove the last row, or give a longer period", places[-1])
