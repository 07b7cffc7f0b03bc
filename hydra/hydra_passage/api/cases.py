"""The cases that a Python caller gives to `sweep` and `size`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from hydra_passage.api.loading import with_settings
from hydra_passage.core.errors import InputError
from hydra_passage.core.spelling import argument
from hydra_passage.languages.source import Source
from hydra_passage.output.records import MOST_CASES
from hydra_passage.studies.cases import joined

Case = dict[str, object]


def under(source: Source, constants: Mapping[str, object], scheduled: bool = False) -> Source:
    """The source with more constants set. One that is `scheduled` need be sound only under its schedule."""
    changed = with_settings(source, joined(source, constants)) if constants else source
    return changed if scheduled else changed.validated()


def cases_in(cases: object) -> list[Case]:
    place = argument("cases")
    if hasattr(cases, "columns") and hasattr(cases, "to_dict"):
        cases = cases.to_dict("records")
    if cases is None or isinstance(cases, Mapping):
        values = {name: _values(name, given) for name, given in (cases or {}).items()}
        if (count := math.prod(map(len, values.values()))) > MOST_CASES:
            raise InputError(f"the sweep has {count:,} cases, and the limit is {MOST_CASES:,}", place)
        rows = [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())]
    elif isinstance(cases, list | tuple) and cases and all(isinstance(row, Mapping) for row in cases):
        rows = list(map(dict, cases))
    else:
        raise InputError(
            "give a dict of each constant's values, or a table or a list of dicts with a row a case", place
        )
    for number, row in enumerate(rows):
        if row.keys() != rows[0].keys() or not all(isinstance(name, str) for name in row):
            raise InputError(f"every case must name the same constants, as text, and row {number} does not", place)
    return rows


def _values(name: str, given: object) -> list[object]:
    """A text, a table or a number is one value."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    values = list(itertools.islice(given, MOST_CASES + 1))
    if not values:
        raise InputError(f"{name} has no value", argument("cases"))
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def with_starts(rows: list[Case], starts: object) -> list[Case]:
    if starts is not None and "at" in rows[0]:
        raise InputError("the constant 'at' and the start of the passage cannot both vary", argument("cases"))
    if starts is None and not rows[0]:
        raise InputError("nothing varies; give some constant its values", argument("cases"))
    times = [] if starts is None else _values("at", starts)
    return [row | {"at": at} for row in rows for at in times] or rows
