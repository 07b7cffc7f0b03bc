"""One rank's block of a sparse pattern, and the exchange of values for rows that other ranks hold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

T = TypeVar("T")
Count = TypeVar("Count", int, np.ndarray)

IMBALANCE = 1.05
"""The most non-zeros that a part may hold, as a multiple of the mean."""


class PartitionError(ValueError):
    """A request that cannot be met. It is raised on every rank alike."""


class Team(Protocol):
    """The ranks that hold a pattern between them. Every method is collective."""

    rank: int
    size: int

    def allgather(self, item: T) -> list[T]: ...
    def gather(self, item: T) -> list[T]: ...
    def broadcast(self, item: T, root: int = 0) -> T: ...
    def alltoall(self, parcels: Sequence[T]) -> list[T]: ...
    def sum(self, value: Count) -> Count: ...


@runtime_checkable
class Ranks(Team, Protocol):
    """A team that can also speak to chosen ranks alone, and add up an array over the lower ranks."""

    def exchange(self, parcels: Mapping[int, T], sources: Iterable[int] | None = None) -> dict[int, T]: ...
    def before(self, counts: np.ndarray) -> np.ndarray: ...


class _Completed:
    """The `Ranks` of a caller's own team. They work, but cost more as the team grows."""

    def __init__(self, team: Team) -> None:
        self.rank, self.size = team.rank, team.size
        self.allgather, self.gather, self.broadcast = team.allgather, team.gather, team.broadcast
        self.alltoall, self.sum = team.alltoall, team.sum

    def exchange(self, parcels: Mapping[int, T], sources: Iterable[int] | None = None) -> dict[int, T]:
        arrived = self.alltoall([parcels.get(rank) for rank in range(self.size)])
        return {rank: parcel for rank, parcel in enumerate(arrived) if parcel is not None}

    def before(self, counts: np.ndarray) -> np.ndarray:
        return sum(self.allgather(counts)[: self.rank], np.zeros(len(counts), np.int64))


def ranks_of(team: Team) -> Ranks:
    return team if isinstance(team, Ranks) else _Completed(team)


@dataclass(frozen=True)
class Pattern:
    """This rank's n consecutive rows of a square matrix, in compressed sparse row form.

    A column c < n is the global offsets[rank] + c. A column c >= n is the global ghosts[c - n]; ghosts are sorted and
    belong to other ranks. The diagonal is not listed, but counts as one non-zero in every row.
    """

    indptr: np.ndarray
    columns: np.ndarray
    offsets: np.ndarray
    ghosts: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def nonzeros(self) -> int:
        return len(self.columns) + self.rows

    def row_weights(self) -> np.ndarray:
        """The non-zeros in each row."""
        return np.diff(self.indptr) + 1

    def global_columns(self, local: np.ndarray, rank: int) -> np.ndarray:
        found = local.astype(np.int64) + self.offsets[rank]
        is_ghost = local >= self.rows
        found[is_ghost] = self.ghosts[local[is_ghost] - self.rows]
        return found


def check(pattern: Pattern, parts: int, team: Team, owner: np.ndarray | None = None) -> None:
    """Raises on all ranks if the pattern or the owners are malformed, since the kernels check no index."""
    if parts < 1:
        raise PartitionError(f"the number of parts is {parts}; it must be at least 1")
    for rank, fault in enumerate(team.allgather(_fault(pattern, parts, team, owner))):
        if fault:
            raise PartitionError(f"on rank {rank}, {fault}")


def _fault(pattern: Pattern, parts: int, team: Team, owner: np.ndarray | None) -> str | None:
    indptr, columns, offsets, ghosts = pattern.indptr, pattern.columns, pattern.offsets, pattern.ghosts
    if len(offsets) != team.size + 1 or offsets[team.rank + 1] - offsets[team.rank] != pattern.rows:
        return "the offsets do not match the ranks and their rows"
    if indptr[0] != 0 or indptr[-1] != len(columns) or np.any(indptr[1:] < indptr[:-1]):
        return "the row starts do not rise from 0 to the number of columns listed"
    if not _within(columns, pattern.rows + len(ghosts)):
        return "a column is neither one of the rank's rows nor a ghost"
    is_own = (ghosts >= offsets[team.rank]) & (ghosts < offsets[team.rank + 1])
    if not _within(ghosts, offsets[-1]) or np.any(ghosts[1:] <= ghosts[:-1]) or is_own.any():
        return "the ghosts are not sorted rows of other ranks"
    if owner is not None and (len(owner) != pattern.rows or not _within(owner, parts)):
        return f"the owners are not one part from 0 to {parts - 1} for each row"
    return None


def _within(values: np.ndarray, end: int) -> bool:
    return len(values) == 0 or (values.min() >= 0 and values.max() < end)


def pieces(array: np.ndarray, bounds: np.ndarray) -> dict[int, np.ndarray]:
    """array[bounds[r] : bounds[r + 1]] for each rank r, where that is not empty."""
    return {rank: array[bounds[rank] : bounds[rank + 1]] for rank in np.flatnonzero(np.diff(bounds)).tolist()}


class Halo:
    """The exchange of ghosts: elements, given by sorted global index, that this rank reads and others own.

    Once it is made, it speaks only to its neighbours: the `owners` of its ghosts, and the `readers` of its elements.
    """

    def __init__(self, team: Ranks, offsets: np.ndarray, ghosts: np.ndarray) -> None:
        self._team = team
        self.receive_bounds = np.searchsorted(ghosts, offsets)
        asking = {r: (part - offsets[r]).astype(np.int32) for r, part in pieces(ghosts, self.receive_bounds).items()}
        wanted = team.exchange(asking)
        self.owners, self.readers = list(asking), list(wanted)
        counts = np.zeros(team.size + 1, np.int64)
        counts[1:][self.readers] = [len(part) for part in wanted.values()]
        self.send_bounds = np.cumsum(counts)
        # The local index of each element that another rank reads, rank after rank.
        self.shared = np.concatenate([np.empty(0, np.int32), *wanted.values()])

    def _pulled(self, local: np.ndarray) -> Iterable[np.ndarray]:
        return self._team.exchange(pieces(local[self.shared], self.send_bounds), self.owners).values()

    def pull(self, local: np.ndarray) -> np.ndarray:
        """The ghosts' elements of a distributed vector."""
        return np.concatenate([local[:0], *self._pulled(local)])

    def extend(self, local: np.ndarray) -> np.ndarray:
        """A vector that a matrix's columns can index: the local elements, and then the ghosts."""
        return local if self._team.size == 1 else np.concatenate([local, *self._pulled(local)])

    def push(self, at_ghosts: np.ndarray) -> np.ndarray:
        """Sends a value for each ghost to its owner. What arrives lines up with `shared`."""
        arrived = self._team.exchange(pieces(at_ghosts, self.receive_bounds), self.readers)
        return np.concatenate([at_ghosts[:0], *arrived.values()])


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """Random-looking 31-bit integers that depend on the numbers alone, and so not on the rank that asks."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return (mixed >> np.uint64(33)).astype(np.int32)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """The sorted distinct numbers. Sorts in place, which on millions is far quicker than numpy.unique's hashing."""
    numbers.sort()
    is_first = np.ones(len(numbers), bool)
    is_first[1:] = numbers[1:] != numbers[:-1]
    return numbers[is_first]
