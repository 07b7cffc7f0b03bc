"""Versioned HDF5 files of distributed arrays: written atomically by the ranks in turn, and checked as they are read.

Taking turns needs only the serial HDF5 library and a file system that all ranks share.
"""

from __future__ import annotations

import errno
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numba import uint64

from hydra_passage.core.atomic import replacing, writing
from hydra_passage.core.errors import InputError, Place, RunError
from hydra_passage.core.jit import bare_kernel
from hydra_passage.core.parallel import Team

if TYPE_CHECKING:
    import h5py

_ROWS_A_CHUNK = 1 << 16
_ROWS_A_WRITE = 1 << 22
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A damaged address can cause these. Any other error number is the system's own trouble.
_OF_CONTENT = (None, errno.EINVAL, errno.EOVERFLOW)
# What h5py and numpy raise at content that makes no sense.
_NONSENSE = (OSError, KeyError, RuntimeError, ValueError, TypeError, AttributeError, IndexError, OverflowError)
_HELD = "a program has the file open for writing, or ended without closing it"


@dataclass(frozen=True)
class Format:
    name: str
    version: int


@dataclass(frozen=True)
class Column:
    """This rank's rows of a dataset, made piece by piece so that a converted copy never exists whole."""

    count: int
    piece: Callable[[slice], np.ndarray]


class Damaged(InputError):
    """A file of the right kind whose content cannot be trusted."""


@bare_kernel
def _weighted_sum(words: np.ndarray, first: int) -> np.uint64:
    total = uint64(0)
    for k in range(len(words)):
        mixed = (uint64(words[k]) + uint64(first + k + 1) * uint64(0x9E3779B97F4A7C15)) * uint64(0xD6E8FEB86659FD93)
        total += mixed ^ (mixed >> uint64(32))
    return total


def _checksum(rows: np.ndarray, first_row: int) -> int:
    """A checksum that adds up over any split of the rows. HDF5's own Fletcher sum would pass a chunk of zeros."""
    words = np.ascontiguousarray(rows).reshape(-1).view(f"u{rows.itemsize}")
    return int(_weighted_sum(words, first_row * int(np.prod(rows.shape[1:]))))


def from_first_rank(team: Team, array: np.ndarray) -> np.ndarray:
    """This rank's rows to write of an array that all ranks hold: all on rank 0, and none elsewhere."""
    return array if team.rank == 0 else array[:0]


def as_json(team: Team, content: object) -> np.ndarray:
    return from_first_rank(team, np.frombuffer(json.dumps(content).encode(), np.uint8))


def _held_by_a_writer(raw: IO[bytes]) -> bool:
    """Whether the file is open for writing, by the flag that HDF5 sets in superblocks from version 3 on."""
    start = os.pread(raw.fileno(), 12, 0)
    return len(start) == 12 and start.startswith(_SIGNATURE) and start[8] >= 3 and bool(start[11] & 1)


def _copy_to_add_to(path: Path, temporary: Path) -> None:
    with open(path, "rb") as raw:
        # The copy takes the file's place, so whatever that program went on to write would be lost.
        if _held_by_a_writer(raw):
            raise RunError(f"cannot write {path}: {_HELD}; close it there, or write it again")
    shutil.copy(path, temporary)


class _DeferredErrors:
    """A file that records a failed write and does not raise, since HDF5 cannot close a file after one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)

    def _attempt(self, action: Callable[[], object]) -> None:
        if self.failure is None:
            try:
                action()
            except OSError as error:
                self.failure = error

    def write(self, data: bytes | memoryview) -> int:
        def write_all() -> None:
            rest = memoryview(data).cast("B")
            while len(rest):
                rest = rest[self._file.write(rest) :]

        self._attempt(write_all)
        return len(data)

    def truncate(self, size: int) -> None:
        self._attempt(lambda: self._file.truncate(size))


@contextmanager
def _opened_for_writing(path: Path) -> Iterator[tuple[h5py.File, _DeferredErrors]]:
    import h5py

    with open(path, "r+b", buffering=0) as raw:
        guarded = _DeferredErrors(raw)
        try:
            with h5py.File(guarded, "r+" if path.stat().st_size else "w", libver=("v110", "v110")) as file:
                yield file, guarded
        finally:
            if guarded.failure is not None:
                raise guarded.failure
        os.fsync(raw.fileno())


def write(
    team: Team, path: Path, kind: Format, datasets: Mapping[str, np.ndarray | Column], adding: bool = False
) -> None:
    """Writes each dataset as the ranks' rows, one rank after another. With `adding`, the file's other datasets stay."""
    columns = {
        name: data if isinstance(data, Column) else Column(len(data), data.__getitem__)
        for name, data in datasets.items()
    }
    counts = np.array([column.count for column in columns.values()], np.int64)
    totals, firsts = team.sum(counts).tolist(), team.before(counts).tolist()
    with replacing(team, path) as temporary:
        for turn in range(team.size):
            with team.together(), writing(path):
                if turn != team.rank:
                    continue
                if turn == 0 and adding:
                    _copy_to_add_to(path, temporary)
                with _opened_for_writing(temporary) as (file, guarded):
                    file.attrs["format"], file.attrs["version"] = np.bytes_(kind.name), kind.version
                    for (name, column), rows, first in zip(columns.items(), totals, firsts, strict=True):
                        dataset = _created(file, name, column, rows) if turn == 0 else file[name]
                        _fill(dataset, column, first, guarded)


def _created(file: h5py.File, name: str, column: Column, rows: int) -> h5py.Dataset:
    sample = column.piece(slice(0, 0))
    layout = {"chunks": (min(rows, _ROWS_A_CHUNK), *sample.shape[1:]), "fletcher32": True} if rows else {}
    file.pop(name, None)
    dataset = file.create_dataset(name, (rows, *sample.shape[1:]), sample.dtype, **layout)
    dataset.attrs["checksum"] = np.uint64(0)
    return dataset


def _fill(dataset: h5py.Dataset, column: Column, first: int, guarded: _DeferredErrors) -> None:
    checksum = int(dataset.attrs["checksum"])
    for start in range(0, column.count, _ROWS_A_WRITE):
        if guarded.failure is not None:
            return
        rows = column.piece(slice(start, min(start + _ROWS_A_WRITE, column.count))).astype(dataset.dtype, copy=False)
        dataset[first + start : first + start + len(rows)] = rows
        checksum += _checksum(rows, first + start)
    dataset.attrs.modify("checksum", np.uint64(checksum % 2**64))


class Reader:
    """An open file of a known format. Every method is collective, and a fault in the file raises on all ranks.

    HDF5 reads through a Python file, so it takes no lock and shares nothing with other handles on the same path. A
    file that is open elsewhere can therefore be read, and the checksums tell whether it is whole.
    """

    def __init__(self, team: Team, path: Path, kind: Format) -> None:
        self.team, self.path = team, path
        with ExitStack() as handles:
            with team.together():
                self._file = self._opened(kind, handles)
            self._handles = handles.pop_all()

    def _opened(self, kind: Format, handles: ExitStack) -> h5py.File:
        import h5py

        place = Place(str(self.path))
        try:
            raw = handles.enter_context(open(self.path, "rb", buffering=0))  # noqa: SIM115
            self._held, self._bytes = _held_by_a_writer(raw), os.fstat(raw.fileno()).st_size
            is_hdf5 = os.pread(raw.fileno(), len(_SIGNATURE), 0) == _SIGNATURE or h5py.is_hdf5(self.path)
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror or error}", place) from None
        if not is_hdf5:
            raise Damaged("this is not an HDF5 file, or its start is damaged", place)
        with self._reading():
            file = handles.enter_context(h5py.File(raw, "r"))
            name, version = file.attrs.get("format"), file.attrs.get("version")
        is_versioned = isinstance(version, int | np.integer)
        if not is_versioned or (name.decode() if isinstance(name, bytes) else name) != kind.name:
            raise InputError(f"this HDF5 file is not in the {kind.name} format; another program wrote it", place)
        if not 1 <= version <= kind.version:
            cause = f"the file has format version {version}, and this HYDRA reads up to version {kind.version}"
            raise InputError(f"{cause}; use a newer HYDRA", place)
        return file

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, *_: object) -> None:
        self._handles.close()

    def damaged(self, cause: str) -> Damaged:
        if self._held:
            text = f"{_HELD}, and it is not whole as it stands ({cause}); close it there, or write it again"
        else:
            text = f"the file is damaged or truncated ({cause}); write it again"
        return Damaged(text, Place(str(self.path)))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _NONSENSE as error:
            if isinstance(error, OSError) and error.errno not in _OF_CONTENT:
                cause = f"the system failed to read the file: {error.strerror}; try again, or check its disk"
                raise RunError(cause, Place(str(self.path))) from None
            raise self.damaged(str(error).strip("\"'")) from None

    def require(self, holds: object, what: str) -> None:
        if self.team.any(not holds):
            raise self.team.failing(self.damaged(what))

    def has(self, name: str) -> bool:
        with self.team.together(), self._reading():
            return name in self._file

    def length(self, name: str) -> int:
        with self.team.together(), self._reading():
            return len(self._file[name])

    def peek(self, name: str, row: int) -> np.number:
        """One element of a vector, with no check of the checksum."""
        with self.team.together(), self._reading():
            return self._file[name][row]

    def rows(self, name: str, first: int, last: int, dtypes: str) -> np.ndarray:
        """This rank's rows of a dataset whose type is among `dtypes`. The ranks' ranges must cover it once."""
        with self.team.together(), self._reading():
            dataset = self._file[name]
            # A damaged length must not pass for a want of memory, so no more is asked for than the file holds.
            size = min(dataset.nbytes * (last - first) // max(len(dataset), 1), self._bytes)
        self.team.require_memory(size, f"{name} of {self.path}")
        with self.team.together(), self._reading():
            rows, expected = dataset[first:last], int(dataset.attrs["checksum"])
        self.require(rows.dtype.str[1:] in dtypes.split() and len(rows) == last - first, f"{name} has the wrong shape")
        self.require(self.team.sum(_checksum(rows, first)) % 2**64 == expected, f"{name} fails its checksum")
        return rows

    def whole(self, name: str, dtypes: str) -> np.ndarray:
        """A small dataset, read by one rank for all."""
        length = self.length(name)
        return self.team.broadcast(self.rows(name, 0, length if self.team.rank == 0 else 0, dtypes))

    def json(self, name: str) -> Any:
        text = self.whole(name, "u1").tobytes()
        with self.team.together(), self._reading():
            return json.loads(text)
