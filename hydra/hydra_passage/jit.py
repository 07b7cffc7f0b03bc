"""The decorators that compile kernels, with a disk cache that is safe on a cluster."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba import extending
from numba.core.caching import FunctionCache

# Declares a function that emits LLVM instructions. Its callers leave out the first parameter, the typing context.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class _SharedCache(FunctionCache):
    """Numba's cache, with three gaps closed.

    Ranks that save different signatures at once can pick the same file name, so access takes a lock. A full or
    read-only disk costs only the caching. And a kernel is compiled again when a kernel that it imports has changed.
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
        files = {function.__code__.co_filename for function in imported if hasattr(function, "__code__")}
        stamps = sorted(os.stat(file).st_mtime for file in files if file.startswith(os.path.dirname(__file__)))
        return super()._index_key(sig, codegen), tuple(stamps)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError), self._locked(fcntl.LOCK_SH):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._locked(fcntl.LOCK_EX):
            super().save_overload(sig, data)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    # Numba raises RuntimeError where no folder at all can be written.
    with suppress(RuntimeError):
        dispatcher._cache = _SharedCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function of plain arrays. It releases the interpreter lock."""
    return _compiled(function, _nrt=True)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can pass arrays around without counting references."""
    return _compiled(function, _nrt=False)


def inline_kernel(function: Callable[..., Any]) -> Any:
    """A bare kernel that is always merged into its callers."""
    return _compiled(function, _nrt=False, forceinline=True)


def reducing_kernel(function: Callable[..., Any]) -> Any:
    """A bare kernel whose sums may be reordered, so that they use vector instructions."""
    return _compiled(function, _nrt=False, fastmath={"reassoc", "contract"})
