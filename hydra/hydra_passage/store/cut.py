"""What a chain file keeps of a cut, and how the cut is made again from that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hydra_passage.core.accuracy import Bound, ErrorKind
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.spelling import command
from hydra_passage.languages.source import Source
from hydra_passage.model.cut import Cut
from hydra_passage.model.model import Model, Variable
from hydra_passage.queueing import Network, outcomes

# What the cuts in files of format version 1 were made to lose.
_VERSION_1, _VERSION_1_AUTOMATA = 1e-10, 1e-12


@dataclass(frozen=True)
class CutRecord:
    """`lost_mass` and `error_kind` are those of the passage in the file, if it has one."""

    truncation: int
    lost_mass: float
    error_kind: ErrorKind
    atom: float
    tolerance: float
    level: int | None
    losses: Mapping[str, float] | None = None
    guided: bool = False

    @classmethod
    def of(cls, cut: Cut) -> CutRecord:
        lost = float(cut.lost.size), cut.lost.kind
        return cls(int(cut.truncation), *lost, cut.atom, cut.tolerance, cut.level, cut.losses, cut.guided)


def cut_again(source: Source, variables: Sequence[Variable], record: CutRecord | None, place: Place) -> Model:
    """The model of a stored chain. With no record, a network's variables tell its cut, and any other is version 1's."""
    if record is not None and record.guided:
        return source.truncated(record.tolerance, record.level) if record.truncation else source.model
    if record is not None and source.network is not None and variables[-1].name == outcomes.NAMES[-1]:
        lost = Bound(record.lost_mass, record.error_kind)
        cut = Cut(record.truncation, lost, tolerance=record.tolerance, atom=record.atom, losses=record.losses)
        return outcomes.tagged_model(source.network, variables, cut)
    if record is not None:
        model = source.truncated(record.tolerance, record.level)
    else:
        level = variables[0].high - 1 if isinstance(source.system, Network) else None
        model = source.truncated(_VERSION_1 if source.system else _VERSION_1_AUTOMATA, level)
    moved = record is not None and record.truncation != (model.cut and model.cut.truncation)
    if moved or (model.cut is not None and model.variables != tuple(variables)):
        cause = f"the cut of this chain is not one that its model gives; write it again with {command('generate')}"
        raise InputError(cause, place)
    return model
