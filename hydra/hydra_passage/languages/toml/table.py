"""TOML tables that know where each key was written, and check each value as it is taken."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Container, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypeAlias

from hydra_passage.core.errors import InputError, Place, keyword, suggestion
from hydra_passage.core.spelling import constant_argument
from hydra_passage.languages.tokens import Text
from hydra_passage.model.model import Origin

Key = str | int
Path = tuple[Key, ...]
# A key or a value as tomllib gives it.
Toml: TypeAlias = Any

# Probabilities that are written with ten digits or so still count as summing to 1.
ROUNDING = 1e-9

_TOKEN = re.compile(
    r'''#[^\n]*|"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|[\[\]{}=,.\n]|[^\s\[\]{}=,.#"']+''',
    re.DOTALL,
)


def _key_offsets(text: str) -> Iterator[tuple[Path, int]]:
    """Where each key and array element of a valid document begins, which tomllib does not tell."""
    table: Path = ()
    path: Path = ()
    enclosing: list[Path] = []
    repeats: dict[Path, int] = {}
    expecting, brackets = "key", 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] == "#" or token == "." or (token == "\n" and enclosing):
            continue
        if token == "\n":
            path, expecting, brackets = table, "key", 0
        elif token in "]}" and enclosing:
            path, expecting = enclosing.pop()[:-1], "value"
        elif token == ",":
            *outer, last = enclosing[-1]
            enclosing[-1] = (*outer, last + 1 if isinstance(last, int) else last)
            path, expecting = (enclosing[-1], "element") if isinstance(last, int) else (tuple(outer), "key")
        elif expecting != "key":
            if expecting == "element":
                yield path, match.start()
            expecting = {"[": "element", "{": "key"}.get(token, "value")
            if token in "[{":
                enclosing.append((*path, 0 if token == "[" else ""))
                path = enclosing[-1] if token == "[" else path
        elif token == "[":
            path, brackets = (), brackets + 1
        elif token == "]":
            if brackets == 2:
                repeats[path] = repeats.get(path, -1) + 1
                path = (*path, repeats[path])
                yield path, match.start()
            table, brackets = path, 0
        elif token == "=":
            expecting = "value"
        else:
            name = next(iter(tomllib.loads(f"{token} = 0"))) if token[0] in "\"'" else token
            path = (*path, repeats[path], name) if brackets and path in repeats else (*path, name)
            yield path, match.start()


def _set(values: dict[str, Toml], name: str, text: str, place: Place) -> Path:
    """Sets a key. Text that is no TOML value is a string, so that names need no quotes."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = float(text) if re.fullmatch(r"[-+]?(\d+\.|\.\d+)", text) else text
    *outer, last = name.split(".")
    for part in outer:
        values = values.setdefault(part, {})
        if not isinstance(values, dict):
            raise InputError(f"'{part}' is not a table, so it has no keys to set", place)
    values[last] = value
    return (*outer, last)


def document(origin: Origin) -> Table:
    """The top-level table."""
    try:
        values = tomllib.loads(origin.text)
    except RecursionError:
        raise InputError("arrays or tables are nested too deeply", Place(origin.name, 1)) from None
    except ValueError as error:
        cause, _, position = str(error).partition(" (at ")
        line_and_column = [int(number) for number in re.findall(r"\d+", position)]
        place = Place(origin.name, *(line_and_column or [len(origin.text.splitlines())]))
        raise InputError(f"this is not valid TOML: {cause[:1].lower()}{cause[1:]}", place) from None
    text = Text(origin.text, Place(origin.name, 1))
    places: dict[Path, Place] = {(): text.start}
    for path, offset in _key_offsets(origin.text):
        places.setdefault(path, text.place(offset))
    return Table(values, (), places)


def with_settings(top: Table, constants: Mapping[str, str]) -> Table:
    """A copy of a document in which the constants are set."""
    values, places = deepcopy(top.values) if constants else top.values, top.places
    for name, text in constants.items():
        flag = constant_argument(name)
        changed = _set(values, name, text, flag)
        places = {path: place for path, place in places.items() if path[: len(changed)] != changed} | {changed: flag}
        for length in range(1, len(changed)):
            places.setdefault(changed[:length], flag)
    return Table(values, (), places)


@dataclass(frozen=True)
class Table:
    """A table, or an array as a table whose keys are 0, 1, 2, ... A getter with no default requires its key."""

    values: dict[Toml, Toml]
    path: Path
    places: dict[Path, Place]

    def __contains__(self, key: Key) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[Toml]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def place(self, *key: Key) -> Place:
        """Where a key was written, or else the nearest table around it."""
        path = (*self.path, *key)
        return next(self.places[path[:length]] for length in range(len(path), -1, -1) if path[:length] in self.places)

    def name(self, *key: Key) -> str:
        parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in (*self.path, *key))
        return "".join(parts).removeprefix(".")

    def error(self, key: Key, complaint: str) -> InputError:
        return InputError(f"'{self.name(key)}' {complaint}", self.place(key))

    def allow(self, *keys: str) -> None:
        """Refuses every other key."""
        for key in self.values:
            if key not in keys:
                advice = suggestion(key, keys) or f"; the keys here are {', '.join(keys)}"
                raise InputError(f"unknown key '{self.name(key)}'{advice}", self.place(key))

    def _take(self, key: Key, kinds: tuple[type, ...], what: str, default: Toml) -> Toml:
        value = self.values.get(key, default)
        if value is None:
            raise self.error(key, f"is missing; it must be {what}")
        if type(value) not in kinds:
            raise self.error(key, f"must be {what}, not {value!r:.60}")
        return value

    def text(self, key: Key, default: str | None = None) -> str:
        return self._take(key, (str,), "a name in quotes", default)

    def choice(self, key: Key, choices: Iterable[str], default: str | None = None) -> str:
        """One of the format's own words, in any letter case."""
        known = list(choices)
        return keyword(self._take(key, (str,), f"one of {', '.join(known)}", default), known, str(key), self.place(key))

    def says(self, key: Key, word: str, names: Container[str]) -> bool:
        """Whether the value is the format's `word`, in any letter case that is none of the file's own `names`."""
        value = self.values.get(key)
        return isinstance(value, str) and value.lower() == word and value not in names

    def number(self, key: Key, default: float | None = None, least: float = 0.0) -> float:
        value = self._take(key, (int, float), "a number", default)
        if not (value == 0 or 1e-100 <= abs(value) <= 1e100):
            raise self.error(key, f"is {value!r:.60}; it must be finite, and its size between 1e-100 and 1e100")
        if value < least:
            raise self.error(key, f"is {value:g}; it must be at least {least:g}")
        return float(value)

    def positive(self, key: Key) -> float:
        value = self.number(key, least=-math.inf)
        if value <= 0:
            raise self.error(key, f"is {value:g}; it must be above 0")
        return value

    def count(self, key: Key, most: int, default: int | None = None, least: int = 1) -> int:
        value = self.number(key, default, least=-math.inf)
        if value != int(value) or not least <= value <= most:
            raise self.error(key, f"is {value:.12g}; it must be a whole number from {least:,} to {most:,}")
        return int(value)

    def flag(self, key: Key, default: bool) -> bool:
        return self._take(key, (bool,), "true or false", default)

    def table(self, key: Key, default: dict[str, Toml] | None = None) -> Table:
        return Table(self._take(key, (dict,), "a table", default), (*self.path, key), self.places)

    def array(self, key: Key) -> Table:
        items = self._take(key, (list,), "an array", None)
        if not items:
            raise self.error(key, "is empty; it needs at least one entry")
        return Table(dict(enumerate(items)), (*self.path, key), self.places)

    def numbers(self, key: Key, least: float = 0.0) -> tuple[float, ...]:
        items = self.array(key)
        return tuple(items.number(index, least=least) for index in items)

    def probabilities(self, key: Key) -> tuple[float, ...]:
        shares = self.numbers(key)
        total = math.fsum(shares)
        if abs(total - 1) > ROUNDING:
            raise self.error(key, f"sums to {total:.12g}; probabilities must sum to 1")
        return tuple(share / total for share in shares)

    def rate_matrix(self, key: Key) -> tuple[tuple[float, ...], ...]:
        """A square matrix with no negative entry off the diagonal."""
        rows = self.array(key)
        matrix = tuple(rows.numbers(index, least=-math.inf) for index in rows)
        for index, row in enumerate(matrix):
            if len(row) != len(matrix):
                raise rows.error(index, f"has {len(row)} entries, but a square matrix needs {len(matrix)}")
            if any(rate < 0 for column, rate in enumerate(row) if column != index):
                raise rows.error(index, "has a negative rate off the diagonal")
        return matrix
