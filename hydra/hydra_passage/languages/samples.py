"""Reads measured times from a CSV file, as a spreadsheet or a monitoring tool saves it."""

from __future__ import annotations

import csv
import io
import itertools
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydra_passage.core.errors import InputError, Place, suggestion
from hydra_passage.core.text import read_text
from hydra_passage.languages.explicit.cells import BLANK, MISSING, NUMBER, TEXT, WORDS, kinds_of, numbers_in
from hydra_passage.languages.explicit.entries import remark

MOST_BYTES = 2**28
# The layout is judged by this many rows, of which at most _MOST_TITLES are above the header.
_JUDGED, _MOST_TITLES = 300, 30

_COMMENT = re.compile(r'(?m)^ *"?(?:#(?!N/A|[A-Z]+[!?]|DIV/0|##)|//|% ).*|^[ \t|+:]*[-=]{3}[-= \t|+:]*$')
_UNITS = "[nuµμm]?s|m?secs?|seconds?|mins?|h|hours?"
_UNIT = re.compile(f"(?<=[0-9]) ?({_UNITS})$")
_UNIT_ALONE = re.compile(rf"[(\[]?(?:{_UNITS}|-*|%|bytes|UTC)[)\]]?")
_NO_NAME = re.compile(r"[-+.]?\d[^ ]*$|\d+[-/.:]\d|#[A-Z/0]+[!?]|(?i:[-+]?inf(inity)?)$|[^ ]* [-+]?\d+[.,]\d+$")
_PLAIN = re.compile(r"[-+.0-9eE\n]*")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std ?dev):?")
_NO_TIME = re.compile(r"(?i)(.*[ _.-])?(time ?stamp|ts|date|epoch|id|index|row|no\.?|nr\.?|#|status|code|port)")
_CLOCK = re.compile(r"(?i)_?(t|time|start|end|.*[ _]at)\b.*")


@dataclass(frozen=True)
class _Sheet:
    """The rows that hold anything, each with its line in the file."""

    file: str
    separator: str
    rows: list[list[str]]
    lines: np.ndarray

    def place(self, row: int | np.integer) -> Place:
        return Place(self.file, int(self.lines[row]))

    def column(self, index: int, rows: slice) -> np.ndarray:
        return np.strings.strip(np.array([row[index] if index < len(row) else "" for row in self.rows[rows]], TEXT))


def read_samples(path: Path, column: str | None = None) -> np.ndarray:
    """The times in one column, in the file's order. `column` is a name in the header, or a number from 1.

    Without it, there must be one column of numbers, apart from those that count the rows or tell the time of day.
    """
    sheet = sheet_of(str(path), read_text(path, MOST_BYTES))
    top = np.column_stack([sheet.column(k, slice(_JUDGED)) for k in range(max(map(len, sheet.rows[:_JUDGED])))])
    kinds = _kinds(top)
    if column is None and len(top) == 1 and (kinds == NUMBER).sum() > 2:
        cells = [[cell] for cell in top[0, int(kinds[0, 0] == WORDS) :].tolist() if cell]
        return _times(_Sheet(sheet.file, sheet.separator, cells, sheet.lines.repeat(len(cells))), 0, len(cells), 0, [])
    named = _named(top, column) if column is not None else None
    header, first = (named[0], _below(top, named[0])) if named else _layout(top, kinds)
    names = top[header].tolist() if first else []
    _refuse_longer_rows(sheet, first, end := _end_of_data(sheet, first))
    index = named[1] if named else _chosen(sheet, top[first:], kinds[first:], names, column)
    if header > 0:
        remark(f"the header is taken to be on line {sheet.lines[header]}; what is above is skipped", sheet.place(0))
    return _times(sheet, first, end, index, names)


def sheet_of(file: str, text: str) -> _Sheet:
    told = re.match(r'(?i)\s*"?sep=(.)"?[;,\t]*$', text[:200], re.MULTILINE)
    whole = "\n" * told[0].count("\n") + text[told.end() :] if told else text
    text = _COMMENT.sub("", whole)
    lines = [line[0].strip(" ") for line in itertools.islice(re.finditer(r".*\S.*", text), _JUDGED)]
    separator = told[1] if told else _separator(lines, Place(file))
    rows, numbers = _rows(file, text, separator)
    if not rows:
        raise InputError("there are no times in this file", Place(file))
    # A comment just above the numbers, with a cell for each of theirs, is their header.
    above = whole.split("\n", numbers[0])[numbers[0] - 2].strip() if numbers[0] > 1 else ""
    if above.startswith("#") and (_kinds(np.array([cell.strip() for cell in rows[0]], TEXT)) == NUMBER).any():
        header = _rows(file, above if above[1:2] == separator != " " else above[1:].strip(), separator)[0]
        if header and len(header[0]) == len(rows[0]) and not re.match(r"[-+.]?\d", header[0][-1]):
            rows, numbers = [*header, *rows], [numbers[0] - 1, *numbers]
    return _Sheet(file, separator, rows, np.array(numbers))


def _rows(file: str, text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        numbered = [(row, reader.line_num) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"this is not CSV: {error}; is a quote left open?", Place(file, reader.line_num)) from None
    if text.count('"') % 2 and numbered and "\n" in "".join(numbered[-1][0]):
        raise InputError("a quote is left open", Place(file, numbered[-2][1] + 1 if len(numbered) > 1 else 1))
    return [row for row, _ in numbered], [line for _, line in numbered]


def _separator(lines: list[str], place: Place) -> str:
    """The mark that parts the cells, which is a zero byte if there is only one column."""
    body = [re.sub(r'"[^"]*"', "q", line) for line in lines[min(len(lines) // 2, _MOST_TITLES) :]]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    numeric = _kinds(np.array(lines, TEXT)) == NUMBER
    if 2 * numeric.sum() >= len(lines) > 0:
        # Whole lines read as numbers, yet 1,5 and 1 234 may each be two cells.
        first = int(numeric.argmax())
        for mark in ", ":
            pairs = [line.split(mark) for line in itertools.compress(lines, numeric) if not _UNIT.search(line)]
            if pairs and all(len(pair) > 1 for pair in pairs):
                counts = len(pairs) > 2 and _counts(np.array([pair[0] for pair in pairs], TEXT))
                if counts or (first and mark in lines[first - 1]):
                    return mark
                if not first:
                    cause = f"'{lines[0]}' may be one number or two; put a line above it that names each column"
                    raise InputError(cause, place)
        return "\0"
    return next((mark for mark in ", " if 2 * sum(mark in line for line in body) > len(body)), "\0")


def _kinds(cells: np.ndarray) -> np.ndarray:
    """A number may have a unit of time. A percentage or a fraction, which may be a date, is no time."""
    bare = np.array([_UNIT.sub("", cell) for cell in cells.ravel().tolist()], TEXT).reshape(cells.shape)
    kinds = kinds_of(bare)
    odd = (np.strings.find(bare, "%") >= 0) | (np.strings.find(bare, "/") >= 0)
    return np.where(odd & (kinds == NUMBER), WORDS, kinds)


def _numeric(kinds: np.ndarray) -> np.ndarray:
    """The columns that hold mostly numbers. One word is allowed for, as the header."""
    numbers = (kinds == NUMBER).sum(axis=0)
    return np.flatnonzero((numbers > 0) & (numbers >= (kinds == WORDS).sum(axis=0) - 1))


def _named(top: np.ndarray, column: str) -> tuple[int, int] | None:
    """The row and the column of a name in the header."""
    titles, name = top[: 1 if column.isdigit() else _MOST_TITLES], column.strip()
    if column.isdigit() and not (kinds_of(titles) == WORDS).any():
        return None
    for found in (titles == name, np.strings.lower(titles) == name.lower()):
        if found.any():
            # A title may repeat the name, so the header is the last row that has it before any number.
            rows, columns = np.nonzero(found)
            begun = np.cumsum(_kinds(titles) == NUMBER, axis=0)[rows, columns] > 0
            row = rows[~begun].max(initial=rows[0])
            if found[row].sum() > 1:
                return None
            return int(row), int(found[row].argmax())
    return None


def _layout(top: np.ndarray, kinds: np.ndarray) -> tuple[int, int]:
    """The row of the header, or -1, and the first row of data. A faulty first time must not pass for a header."""
    if top[0].tolist() == ["", "0"]:  # pandas gives a series with no name this header.
        return 0, 1
    numeric, filled = _numeric(kinds), (kinds != BLANK).sum(axis=1)
    numbers = (kinds[:, numeric] == NUMBER).any(axis=1)
    full = numbers & (filled >= np.median(filled[numbers])) if numbers.any() else np.arange(len(top)) > 0
    rows = [
        row
        for row in range(min(int(full.argmax()), _MOST_TITLES))
        if not numbers[row]
        and ((kinds[row, numeric] == WORDS).any() or not len(numeric))
        and not any(map(_NO_NAME.match, top[row].tolist()))
    ]
    if not rows:
        return -1, 0
    # With one column, a title is told from a name by its spaces.
    widest = [row for row in rows if filled[row] == filled[rows].max()]
    header = next((row for row in widest if top.shape[1] > 1 or " " not in top[row, 0]), widest[-1])
    return header, _below(top, header)


def _below(top: np.ndarray, header: int) -> int:
    """The first row after the header and any row of units."""
    has_units = header + 1 < len(top) and all(map(_UNIT_ALONE.fullmatch, top[header + 1].tolist()))
    return header + 1 + has_units


def _floats(cells: np.ndarray) -> np.ndarray:
    """The cells that are plain numbers. It serves only to tell what a column is for."""
    return np.array(
        [c.replace(",", ".") for c in cells.tolist() if re.fullmatch(r"\d+([.,]\d+)?([eE]\+?\d+)?", c)], float
    )


def _counts(cells: np.ndarray) -> bool:
    values = _floats(cells)
    return len(values) > 1 and bool((np.diff(values) == 1).all() and values[0] % 1 == 0)


def _is_bookkeeping(name: str, cells: np.ndarray, alone: bool) -> bool:
    """Whether a column of numbers labels the rows or tells when they were taken."""
    values = _floats(cells)
    if _NO_TIME.fullmatch(name) or (len(values) > 1 and values.min() > 1e9 and np.ptp(values) < 0.05 * values.min()):
        return True
    ordered = len(values) > 2 and ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
    return not alone and (_counts(cells) or bool(ordered and _CLOCK.fullmatch(name) and name.isalpha()))


def _chosen(sheet: _Sheet, cells: np.ndarray, kinds: np.ndarray, names: list[str], column: str | None) -> int:
    width, header = cells.shape[1], sheet.place(max(len(sheet.rows[:_JUDGED]) - len(cells) - 1, 0))
    if column is not None:
        if column.isdigit() and 1 <= int(column) <= width:
            return int(column) - 1
        if [name.lower() for name in names].count(column.strip().lower()) > 1:
            raise InputError(f"several columns are named '{column}'; give the column's number, from 1", header)
        known = [name for name in names if name]
        listed = f"the columns are {', '.join(known)}" if known else f"with no header, give a number from 1 to {width}"
        raise InputError(f"there is no column '{column}'{suggestion(column, known) or f'; {listed}'}", header)
    if width == 1 and not _is_bookkeeping("".join(names), cells[:, 0], alone=True):
        return 0
    numeric, labels = _numeric(kinds).tolist(), names or [""] * width
    found = [k for k in numeric if not _is_bookkeeping(labels[k], cells[:, k], len(numeric) == 1)]
    if len(found) == 1:
        return found[0]
    if not numeric:
        raise InputError("no column holds numbers; a time is written as a plain number, such as 0.25", header)
    listed = ", ".join(f"'{labels[k]}'" if labels[k] else str(k + 1) for k in found or numeric)
    cause = f"the times may be in any of the columns {listed}" if found else f"no times are seen in column {listed}"
    raise InputError(f"{cause}; say which column holds them, by its name or its number from 1", header)


def _times(sheet: _Sheet, first: int, end: int, index: int, names: list[str]) -> np.ndarray:
    cells, rows = sheet.column(index, slice(first, end)), np.arange(first, end)
    repeated = (cells == names[index]) & (cells != "") & (names[index] != "0") if names else np.zeros(len(cells), bool)
    for skipped, what in ((repeated, "repeats of the header"), (cells == "", "empty cells")):
        if skipped.any():
            remark(f"{what} are skipped: {skipped.sum():,} from this line on", sheet.place(rows[skipped.argmax()]))
    kept = ~repeated & (cells != "")
    cells, rows = cells[kept], rows[kept]
    if not len(cells):
        raise InputError("there are no times in this column", sheet.place(max(first - 1, 0)))
    values = _numbers(sheet, cells, rows)
    for wrong, cause in ((values < 0, "must not be negative"), (values > 1e100, "must be finite, and at most 1e100")):
        if wrong.any():
            raise InputError(f"the time {cells[wrong.argmax()]} {cause}", sheet.place(rows[wrong.argmax()]))
    if len(values) > 8 and values[-1] > 0 and abs(values[:-1].sum() / values[-1] - 1) < 1e-6:
        raise InputError(f"{cells[-1]} is the total of the times above it; remove it", sheet.place(rows[-1]))
    return values + 0.0


def _end_of_data(sheet: _Sheet, first: int) -> int:
    """The row at which a spreadsheet's totals and means begin, if it has any."""
    last = range(max(len(sheet.rows) - 8, first + 1), len(sheet.rows))
    earlier = {cell.strip() for row in sheet.rows[first : min(last.start, first + _JUDGED)] for cell in row}
    for row in last:
        if any(_SUMMARY.fullmatch(cell.strip()) and cell.strip() not in earlier for cell in sheet.rows[row]):
            remark("this line and those below it are taken for a summary, and are skipped", sheet.place(row))
            return row
    return len(sheet.rows)


def _refuse_longer_rows(sheet: _Sheet, first: int, end: int) -> None:
    """A separator within a cell that has no quotes shifts the cells after it."""
    lengths = np.fromiter(map(len, sheet.rows[first:end]), np.intp)
    width = max(map(len, sheet.rows[:first])) if first else int(np.bincount(lengths, minlength=1).argmax())
    for row in first + np.flatnonzero(lengths > width):
        if "".join(sheet.rows[row][width:]).strip():
            cause = f"this row has {len(sheet.rows[row])} cells, and the table has {width} columns"
            raise InputError(f"{cause}; a cell that holds '{sheet.separator}' needs quotes", sheet.place(row))


def _numbers(sheet: _Sheet, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if sheet.separator != ";" and _PLAIN.fullmatch("\n".join(cells.tolist())):
        with suppress(ValueError), np.errstate(over="ignore"):
            return cells.astype(float)
    if (wrong := (kinds := _kinds(cells)) != NUMBER).any():
        k = wrong.argmax()
        way_out = "; if nothing was measured, leave the cell empty" if kinds[k] == MISSING else ""
        raise InputError(f"expected a time, found {cells[k][:60]!r}{way_out}", sheet.place(rows[k]))
    units = np.array([found[1] if (found := _UNIT.search(cell)) else "" for cell in cells.tolist()])
    if (other := units != units[0]).any():
        cause = f"'{cells[other.argmax()]}' and '{cells[0]}' differ in their units; save the times with no formatting"
        raise InputError(cause, sheet.place(rows[other.argmax()]))
    bare = np.strings.rstrip(cells, f"{units[0]} ")
    values, decimals = numbers_in(bare, lambda k: sheet.place(rows[k]), sheet.separator == ";")
    marked = decimals == 3
    if marked.any() and set(decimals[~marked]) == {0} and np.median(values[~marked]) > values[marked].max():
        cause = f"'{cells[marked.argmax()]}' may have three decimals or a thousands separator"
        raise InputError(f"{cause}; save the times with no such separator", sheet.place(rows[marked.argmax()]))
    return values
