"""The threads of one rank. Kernels release the interpreter lock, so they run side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Part = TypeVar("Part")

# Below this much work a thread costs more to wake than it saves.
_LEAST_ENTRIES_A_THREAD = 500_000


class Threads:
    """As many of the `allowed` threads as a matrix of so many `entries` keeps busy. The caller's is one of them."""

    def __init__(self, allowed: int, entries: int) -> None:
        self.count = max(1, min(allowed, entries // _LEAST_ENTRIES_A_THREAD))
        self._pool = ThreadPoolExecutor(self.count - 1) if self.count > 1 else None

    def map(self, work: Callable[[Part], T], parts: Sequence[Part]) -> list[T]:
        if self._pool is None:
            return list(map(work, parts))
        others = [self._pool.submit(work, part) for part in parts[1:]]
        return [work(parts[0]), *(other.result() for other in others)]

    def stretches(self, length: int) -> list[slice]:
        """An equal part of a vector for each thread."""
        return [slice(length * k // self.count, length * (k + 1) // self.count) for k in range(self.count)]
