"""Reads the cases of a sweep that were run apart, and refuses what another run has left in their place."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_passage.cli.sweep import Case
from hydra_passage.core.errors import InputError, Place
from hydra_passage.output import records
from hydra_passage.output.records import Record
from hydra_passage.studies.cases import in_case

if TYPE_CHECKING:
    from hydra_passage.languages.schedule import Schedule
    from hydra_passage.languages.source import Source

# The `settings` that make a result's question. The first few are there as their flags gave them.
_AS_GIVEN = ("source", "target", "exclude", "clock", "horizon")
_QUESTION = (*_AS_GIVEN, "weighting", "start", "stop", "vanishing", "schedule")


def gathered(
    cases: Sequence[Case],
    paths: Sequence[Path],
    source: Source | None,
    schedule: Schedule | None,
    flags: Mapping[str, object],
) -> list[Record]:
    """The saved result of each case. Whatever the `flags` leave open of the question must be as in the first."""
    wanted: Record = {key: flags[key] for key in _AS_GIVEN if flags.get(key) is not None}
    wanted |= {"schedule": schedule.setting() | {"at": None}} if schedule else {}
    results = []
    for case, path in zip(cases, paths, strict=True):
        try:
            results.append(record := records.read(path))
            own = _question_of(record)
            wanted = own | wanted
            others = (f"another {key}" for key in own if own[key] != wanted[key])
            if other := _other_model(record, case, source) or next(others, None):
                raise InputError(f"this is the result of {other}; run the case again", Place(str(path)))
        except InputError as error:
            raise in_case(error, case.swept) from None
    return results


def _question_of(record: Record) -> Record:
    """The question, but for the time of its start. A case that has failed, or is of no passage, has none."""
    settings = record.get("result", record).get("settings") or {}
    own: Record = {key: settings.get(key) for key in _QUESTION if settings}
    return own | {"schedule": own["schedule"] | {"at": None}} if own.get("schedule") else own


def _other_model(record: Record, case: Case, source: Source | None) -> str | None:
    from hydra_passage.api.cases import under

    model = record.get("model", {})
    # A stored chain has constants that no case sets.
    if record.get("case") != case.swept or (case.constants and model.get("constants") not in (None, case.constants)):
        return "other constants"
    if source and "hash" in model and model["hash"] != under(source, case.constants, scheduled=True).origin.digest:
        return "another model"
    return None
