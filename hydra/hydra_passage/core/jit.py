"""The decorators that compile kernels."""

from __future__ import annotations

from collections.abc import Callable

from hydra_partition.jit import Compiled, Entry, Kernel, Numba, kernel
from numba import extending

from hydra_passage.core import precompile

__all__ = [
    "Numba",
    "bare_kernel",
    "inline_kernel",
    "inner_kernel",
    "intrinsic",
    "kernel",
    "merged_kernel",
    "reducing_kernel",
]

Entry.missing = staticmethod(precompile.missing)

# Declares a function that emits LLVM instructions. Its callers leave out the first parameter, the typing context.
intrinsic: Callable[[Kernel], Kernel] = extending.intrinsic


def bare_kernel(function: Kernel) -> Kernel:
    """A kernel that allocates nothing, and so can pass arrays around without counting references."""
    return Compiled(function, _nrt=False)


def inline_kernel(function: Kernel) -> Kernel:
    """A bare kernel that is always merged into its callers."""
    return Compiled(function, _nrt=False, forceinline=True)


def reducing_kernel(function: Kernel) -> Kernel:
    """A bare kernel whose sums may be reordered, so that they use vector instructions."""
    return Compiled(function, _nrt=False, fastmath={"reassoc", "contract"})


def inner_kernel(function: Kernel, inline: bool = False) -> Kernel:
    """A bare kernel that only other kernels call. One version of it serves integers of any width."""
    return Compiled(function, widens=True, _nrt=False, forceinline=inline)


def merged_kernel(function: Kernel) -> Kernel:
    """An inner kernel that is always merged into its callers."""
    return inner_kernel(function, inline=True)
