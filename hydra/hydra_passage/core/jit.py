"""The decorators that compile kernels."""

from __future__ import annotations

from collections.abc import Callable

import numba
from hydra_partition.jit import Kernel, Numba, compiled, kernel
from numba import extending, types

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

# Declares a function that emits LLVM instructions. Its callers leave out the first parameter, the typing context.
intrinsic: Callable[[Kernel], Kernel] = extending.intrinsic


def bare_kernel(function: Kernel) -> Kernel:
    """A kernel that allocates nothing, and so can pass arrays around without counting references."""
    return compiled(function, _nrt=False)


def inline_kernel(function: Kernel) -> Kernel:
    """A bare kernel that is always merged into its callers."""
    return compiled(function, _nrt=False, forceinline=True)


def reducing_kernel(function: Kernel) -> Kernel:
    """A bare kernel whose sums may be reordered, so that they use vector instructions."""
    return compiled(function, _nrt=False, fastmath={"reassoc", "contract"})


def inner_kernel(function: Kernel, inline: bool = False) -> Kernel:
    """A bare kernel that only other kernels call, which is several times quicker to compile.

    It has no entry from Python and no cache of its own, and one version serves integers of any width, and constants.
    """
    options: Numba = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    dispatcher: Numba = numba.njit(forceinline=inline, **options)(function)
    template = dispatcher.get_call_template

    def widened(args: Numba, keywords: Numba) -> Numba:
        return template([types.int64 if isinstance(a, types.Integer) else types.unliteral(a) for a in args], keywords)

    dispatcher.get_call_template = widened
    return dispatcher


def merged_kernel(function: Kernel) -> Kernel:
    """An inner kernel that is always merged into its callers."""
    return inner_kernel(function, inline=True)
