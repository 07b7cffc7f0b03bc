"""Compiling loops, with a disk cache that is safe on a cluster. The solver's kernels use it too."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from inspect import isfunction
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _SharedCache(FunctionCache):
    """Numba's cache, with four gaps closed.

    Ranks that save different signatures at once can pick the same file name, so access takes a lock. A full or
    read-only disk costs only the caching. And a kernel is compiled again when a kernel that it imports has changed.
    Loading does not set up the compiler, which would take a third of a small run.
    """

    @contextmanager
    def _locked(self, mode: int) -> Iterator[None]:
        with open(os.path.join(self.cache_path, "kernels.lock"), "a+") as lock:
            # Some parallel file systems have no locks. A rare clash is better than compiling at every start.
            with suppress(OSError):
                fcntl.flock(lock, mode)
            yield

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        imported: Iterator[Any] = (getattr(item, "__wrapped__", None) for item in self._py_func.__globals__.values())
        ours = (function for function in imported if isfunction(function) and function.__module__.startswith("hydra_"))
        stamps = sorted(os.stat(file).st_mtime for file in {function.__code__.co_filename for function in ours})
        return super()._index_key(sig, codegen), tuple(stamps)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError), self._locked(fcntl.LOCK_SH):
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._locked(fcntl.LOCK_EX):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """The function, compiled on first use with these numba options. It releases the interpreter lock."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    # Numba raises RuntimeError where no folder at all can be written.
    with suppress(RuntimeError):
        dispatcher._cache = _SharedCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function of plain arrays."""
    return compiled(function, _nrt=True)
