"""`Schedule`: the constants of a model as they change with time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hydra_passage.languages.source import Source
from hydra_passage.output.records import Record


@dataclass(frozen=True)
class Schedule:
    """Row k gives its constants their values from times[k] until the next time. The first time is 0.

    With a `period` the schedule repeats, and otherwise its last row holds for ever. The passage starts `at` a time, or
    with None over all the starts in a period.
    """

    times: tuple[float, ...]
    rows: tuple[Mapping[str, str], ...]
    period: float | None = None
    at: float | None = None

    def sources(self, source: Source) -> list[Source]:
        """The source under each row."""
        return [source.with_constants({**source.origin.constants, **row}) for row in self.rows]

    def setting(self) -> Record:
        """A JSON value that `Schedule(**value)` reads back."""
        return {"times": list(self.times), "rows": list(map(dict, self.rows)), "period": self.period, "at": self.at}


ScheduleLike = Schedule | None


def schedule_of(given: ScheduleLike, period: float | None, at: float | None) -> Schedule | None:
    """The schedule that the arguments of a public function describe, if they describe one."""
    return given if isinstance(given, Schedule) else None
