"""Compiling loops on first use, with a disk cache that is safe on a cluster. The solver's kernels use it too."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import TypeAlias

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from hydra_partition.kernel_cache import SharedCache, source_digest
from hydra_partition.linking import Numba as Numba
from hydra_partition.linking import linking_late

Kernel: TypeAlias = Callable[..., Numba]

# Another process that has claimed a kernel for this long may have been suspended.
_SECONDS_OF_PATIENCE = 60.0


class Entry(CPUDispatcher):
    """The versions of a kernel that Python calls: one for each signature, from the cache if it is there."""

    # Encloses each wait for a signature that is not in the cache. It gives a function that does some other useful
    # work, if there is any, and says whether there was. That is called while another process compiles the signature.
    missing: Numba = staticmethod(lambda entry, signature: nullcontext(lambda: False))
    targetctx: Numba
    overloads: Numba
    _cache: Numba

    @property
    def is_cached(self) -> bool:
        """Whether there is a folder for its machine code."""
        return isinstance(self._cache, SharedCache)

    def _compilation_chain_init_hook(self) -> None:
        """Leaves the search for numba's extensions to the compiler, which a warm run never starts."""

    def compile(self, sig: Numba) -> Numba:
        with global_compiler_lock:
            if sig not in self.overloads and not self._load(sig):
                deadline = time.monotonic() + _SECONDS_OF_PATIENCE
                with Entry.missing(self, sig) as work_ahead:
                    while not self._compile_unless_claimed(sig, time.monotonic() > deadline):
                        if not work_ahead():
                            time.sleep(0.02)
            return self.overloads[sig].entry_point

    def prepare(self, sig: Numba) -> bool:
        """Compiles a signature for the cache, unless it is there or claimed. Returns whether this did any work."""
        with global_compiler_lock:
            if not self.is_cached or sig in self.overloads:
                return False
            return not self._cache.holds(sig, self.targetctx.codegen()) and self._compile_unless_claimed(sig)

    def _load(self, sig: Numba) -> bool:
        if (result := self._cache.load_overload(sig, self.targetctx)) is not None:
            self.add_overload(result)
        return result is not None

    def _compile_unless_claimed(self, sig: Numba, anyway: bool = False) -> bool:
        with self._cache.claimed(sig, self.targetctx.codegen()) if self.is_cached else nullcontext(True) as is_ours:
            if (is_ours or anyway) and not self._load(sig):
                with linking_late(self.targetctx):
                    super().compile(sig)
        return is_ours or anyway


class _Inner(CPUDispatcher):
    """The versions of a kernel that other kernels call. A constant argument gets no version of its own."""

    widens = False
    targetctx: Numba

    def get_call_template(self, args: Numba, keywords: Numba) -> Numba:
        plain = [types.int64 if self.widens and isinstance(a, types.Integer) else types.unliteral(a) for a in args]
        with global_compiler_lock, linking_late(self.targetctx):
            return super().get_call_template(plain, keywords)


class Compiled:
    """A function that is compiled on first use with these numba options. It releases the interpreter lock.

    If it `widens`, other kernels pass it all integers as 64-bit ones. Defining it costs next to nothing.
    """

    def __init__(self, function: Kernel, widens: bool = False, **options: Numba) -> None:
        functools.update_wrapper(self, function)
        self._function, self._widens = function, widens
        self._options = options | {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        self._sources = None
        # The sources are read on import. By the first call, they may no longer be what this process is running.
        with suppress(KeyError, AttributeError, OSError):
            self._sources = source_digest(function.__module__) + source_digest(__name__)

    def __call__(self, *args: Numba, **keywords: Numba) -> Numba:
        return self.entry(*args, **keywords)

    @functools.cached_property
    def entry(self) -> Entry:
        entry = Entry(self._function, targetoptions=self._options)
        # Numba raises RuntimeError where no folder at all can be written.
        with suppress(RuntimeError, OSError):
            if self._sources is not None:
                entry._cache = SharedCache(self._function, self._options, self._sources)
        return entry

    @functools.cached_property
    def _inner(self) -> Numba:
        inner = _Inner(self._function, targetoptions=self._options | {"no_cpython_wrapper": True})
        inner.widens = self._widens
        return inner

    @property
    def _numba_type_(self) -> Numba:
        return types.Dispatcher(self._inner)


def kernel(function: Kernel) -> Kernel:
    """Compiles a function of plain arrays."""
    return Compiled(function, _nrt=True)
