"""A source with timers, whose model is the Markov chain of their phases."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

from hydra_passage.languages.source import Source
from hydra_passage.model.model import Model, Phasing
from hydra_passage.model.timers import phased


@dataclass(frozen=True, eq=False, repr=False)
class PhasedSource(Source):
    """`written` has the timers. The other fields are those of `Phasing`."""

    written: Source
    level: int
    marked: bool = False
    fresh: bool = False
    fit_error: float | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return PhasedSource, (self.origin, self.written, self.level, self.marked, self.fresh, self.fit_error)

    @property
    def constants(self) -> Collection[str]:
        return self.written.constants

    @property
    def has_timers(self) -> bool:
        return True

    def with_constants(self, values: Mapping[str, str]) -> Self:
        written = self.written.with_constants(values)
        return replace(self, origin=written.origin, written=written)

    def compile(self) -> Model:
        return phased(Phasing(self.written.model, self.level, self.marked, self.fresh, self.fit_error))
