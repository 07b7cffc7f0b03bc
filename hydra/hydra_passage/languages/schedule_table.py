"""Reads the table of a schedule: a CSV file as a spreadsheet saves it, a DataFrame or a dict of columns."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from hydra_passage.core.errors import InputError, Place, suggestion
from hydra_passage.core.spelling import argument
from hydra_passage.core.text import read_text, tidy
from hydra_passage.languages.explicit.cells import NUMBER, TEXT, kinds_of, numbers_in
from hydra_passage.languages.explicit.entries import remark
from hydra_passage.languages.samples import sheet_of

MOST_ROWS = 100_000

# The times, the cells of each row that are not empty, and the places of the header and of the rows.
Table = tuple[tuple[float, ...], tuple[Mapping[str, str], ...], Place, tuple[Place, ...]]
Cell = str | float

_TIME = re.compile(r"(?i)time(\s*[(\[].*[)\]])?")
_TIME_OF_DAY = re.compile(r"(?i).*\d:\d\d.*|\d+ ?[ap]m")


def read_table(given: object) -> Table:
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given))
    if not hasattr(given, "items"):
        cause = f"expected the path of a CSV file, a DataFrame or a dict of columns, not {type(given).__name__}"
        raise InputError(cause, argument("schedule"))
    columns = [(tidy(str(name)).strip(), cells) for name, cells in given.items()]
    index = getattr(given, "index", None)
    if isinstance(index, Iterable) and _TIME.fullmatch(str(getattr(index, "name", "")).strip()):
        columns.insert(0, ("time", index))
    return _from_columns(columns, argument("schedule"))


def _from_file(path: Path) -> Table:
    sheet = sheet_of(str(path), read_text(path))
    rows = [[cell.strip() for cell in row] for row in sheet.rows]
    # A title may be the word itself, and a header has a constant beside it.
    headers = (k for k, row in enumerate(rows) if any(map(_TIME.fullmatch, row)) and sum(map(bool, row)) > 1)
    if top := next(headers, 0):
        if (kinds_of(np.array([cell for row in rows[:top] for cell in row[:1]], TEXT)) == NUMBER).any():
            raise InputError("there are rows of values above the header; move it to the top", sheet.place(top))
        remark(f"the header is taken to be on line {sheet.lines[top]}; what is above is skipped", sheet.place(0))
    names, width = rows[top], max(map(len, rows[top:]))
    body = [k for k in range(top + 1, len(rows)) if rows[k] != names]
    for k in body:
        if any(rows[k][len(names) :]):
            cause = f"this row has {len(rows[k])} cells, and the header has {len(names)}"
            raise InputError(f"{cause}; a cell that holds '{sheet.separator}' needs quotes", sheet.place(k))
    cells = [[*rows[k], *[""] * (width - len(rows[k]))] for k in body]
    columns = [(name, [row[k] for row in cells]) for k, name in enumerate(names)]
    return _table(columns, sheet.place(top), tuple(map(sheet.place, body)), sheet.separator == ";")


def _from_columns(given: Sequence[tuple[str, object]], place: Place) -> Table:
    columns = []
    for name, cells in given:
        if isinstance(cells, str | Mapping) or not isinstance(cells, Iterable):
            raise InputError(f"column '{name}' must be a list of values, not {type(cells).__name__}", place)
        columns.append((name, list(map(_cell, cells))))
        if len(columns[-1][1]) != len(columns[0][1]):
            counts = f"{len(columns[-1][1])} values, and '{columns[0][0]}' has {len(columns[0][1])}"
            raise InputError(f"column '{name}' has {counts}", place)
    count = len(columns[0][1]) if columns else 0
    return _table(columns, place, tuple(Place(f"{place}, row {row + 1}") for row in range(count)), False)


def _cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        return "" if math.isnan(value) else float(value)
    return "" if value is None or str(value) == "<NA>" else tidy(str(value)).strip()


def _table(
    columns: Sequence[tuple[str, Sequence[Cell]]], header: Place, places: tuple[Place, ...], comma_is_usual: bool
) -> Table:
    if len(places) > MOST_ROWS:
        raise InputError(f"the schedule has {len(places):,} rows, and may have at most {MOST_ROWS:,}", header)
    named = _named(columns, header)
    if not places:
        raise InputError("the schedule has no rows", header)
    values = _values(named, places, comma_is_usual)
    times = []
    for time, place in zip(values.pop("time"), places, strict=True):
        if isinstance(time, str):
            raise InputError(f"expected a time, found '{time}'" if time else "this row has no time", place)
        times.append(time)
    for name in (name for name, column in values.items() if all(value == "" for value in column)):
        raise InputError(f"column '{name}' has no values; fill it in or remove it", header)
    rows = ({name: _text(column[k]) for name, column in values.items() if column[k] != ""} for k in range(len(places)))
    return tuple(times), tuple(rows), header, places


def _named(columns: Sequence[tuple[str, Sequence[Cell]]], header: Place) -> dict[str, Sequence[Cell]]:
    """The columns by their names. One with no name must be empty, or count the rows as pandas does."""
    named: dict[str, Sequence[Cell]] = {}
    for number, (written, cells) in enumerate(columns):
        name = "time" if _TIME.fullmatch(written) else written
        if name in named:
            raise InputError(f"column '{written}' is repeated; give each constant one column", header)
        if name:
            named[name] = cells
        elif any(cell != "" for cell in cells) and (number or list(cells) != list(map(str, range(len(cells))))):
            raise InputError(f"column {number + 1} has values but no name", header)
    if "time" not in named:
        close = suggestion("time", named).replace("did you mean", "is it") or "; the first line must name the columns"
        raise InputError(f"the schedule has no column 'time'{close}", header)
    if len(named) == 1:
        raise InputError("the schedule has only times; add a column for each constant that changes", header)
    return named


def _values(
    columns: Mapping[str, Sequence[Cell]], places: Sequence[Place], comma_is_usual: bool
) -> dict[str, list[Cell]]:
    """Each cell as a number, as "true" or "false", or empty. The whole table has one decimal mark."""
    values = {name: [_truth(cell) for cell in cells] for name, cells in columns.items()}
    unread = [
        (name, row)
        for row in range(len(places))
        for name, cells in values.items()
        if isinstance(cells[row], str) and cells[row] not in ("", "true", "false")
    ]
    if not unread:
        return values
    texts = np.array([values[name][row] for name, row in unread], TEXT)
    if (wrong := kinds_of(texts) != NUMBER).any():
        (name, row), text = unread[wrong.argmax()], texts[wrong.argmax()]
        way_out = "" if name == "time" else "; to keep the value above, leave the cell empty"
        if name != "time" and not (kinds_of(np.array(list(map(str, values[name])), TEXT)) == NUMBER).any():
            way_out = "; each column must set a constant, so remove one that only holds remarks"
        if name == "time" and _TIME_OF_DAY.fullmatch(text):
            way_out = "; write it in the model's unit of time, such as 8.5 for 8:30 if that is hours"
        raise InputError(f"expected a number in column '{name}', found {text[:60]!r}{way_out}", places[row])
    numbers = numbers_in(texts, lambda k: places[unread[k][1]], comma_is_usual)[0]
    for (name, row), number in zip(unread, numbers.tolist(), strict=True):
        values[name][row] = number
    return values


def _truth(cell: Cell) -> Cell:
    return cell.lower() if isinstance(cell, str) and cell.lower() in ("true", "false") else cell


def _text(value: Cell) -> str:
    """A whole number is written whole, however it was saved."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else str(value)
