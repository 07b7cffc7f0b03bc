"""What a chain file keeps of the phases of timers, from which their model is made again."""

from __future__ import annotations

from dataclasses import dataclass

from hydra_passage.model.model import Phasing


@dataclass(frozen=True)
class PhasesRecord:
    """The fields of `Phasing`. `fit_error` is that of the passage in the file, and None if the phases are exact."""

    level: int
    marked: bool
    fresh: bool
    fit_error: float | None

    @classmethod
    def of(cls, phasing: Phasing) -> PhasesRecord:
        return cls(phasing.level, phasing.marked, phasing.fresh, phasing.fit_error)
