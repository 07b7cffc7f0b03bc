"""Sums and maxima over the ranks, as MPI reductions of buffers.

The MPI standard requires an all-reduce to give every rank an identical result, so all may take decisions from it. The
ranks' values must have one shape, but need not have one type: a rank with no rows often has integer zeros where the
others have floats. So each value travels as doubles, with its type beside it in the same buffer.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

_EXACT_IN_A_DOUBLE = 2**53
_ALL_BUT_THE_SIGN = np.int64(2**63 - 1)
_BOOLEAN, _INTEGER, _LONG_INTEGER, _REAL = range(4)


def _reduced(comm: MPI.Comm, buffer: np.ndarray, operation: MPI.Op) -> np.ndarray:
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer


def _is_long(array: np.ndarray, limit: int) -> bool:
    """Whether the array is of integers, of which one has at least this magnitude."""
    return array.dtype.kind in "iuO" and array.size > 0 and not -limit < int(array.min()) <= int(array.max()) < limit


def total(comm: MPI.Comm, value: object) -> object:
    """The sum. That of integers is exact, and that of numpy's booleans is their disjunction, as with `+`."""
    if not isinstance(value, int | float | complex | list | tuple | np.ndarray | np.generic):
        # A sparse matrix has no buffer of a fixed size. mpi4py adds it up a tree, and broadcasts the sum.
        return comm.allreduce(value)
    array = np.asarray(value)
    kind, from_numpy = array.dtype.kind, type(value) not in (bool, int, float, complex)
    buffer = np.empty(array.size + 5)
    buffer[:-5] = array.real.ravel()
    is_long = _is_long(array, _EXACT_IN_A_DOUBLE // comm.Get_size())
    buffer[-5:] = kind == "c", kind == "f", is_long, kind != "b" or not from_numpy, from_numpy
    sums = _reduced(comm, buffer, MPI.SUM)[:-5].reshape(array.shape)
    any_complex, any_real, any_long, any_number, any_numpy = buffer[-5:].tolist()
    if any_complex:
        sums = sums.astype(complex)
        sums.imag = _reduced(comm, np.array(array.imag, float).ravel(), MPI.SUM).reshape(array.shape)
    elif not any_real:
        if any_long and not array.ndim:
            # Python's integers have any length.
            return comm.allreduce(int(array))
        if any_long:
            sums = _reduced(comm, array.astype(np.uint64).ravel(), MPI.SUM).reshape(array.shape)
        sums = sums.astype(bool if not any_number else np.uint64 if array.dtype == np.uint64 else np.int64)
    return sums[()] if any_numpy else sums.item()


def _in_order(bits: np.ndarray) -> np.ndarray:
    """Turns the bits of doubles into integers of the same order, and back."""
    return bits ^ ((bits >> 63) & _ALL_BUT_THE_SIGN)


def greatest(comm: MPI.Comm, value: object) -> object:
    """The greatest of each element, as numpy's type. NaN is the greatest of all.

    Doubles are compared as integers, since MPI's maximum with a NaN depends on the order of its operands.
    """
    array = np.asarray(value)
    kind = {"b": _BOOLEAN, "f": _REAL}.get(array.dtype.kind, _INTEGER + _is_long(array, _EXACT_IN_A_DOUBLE))
    doubles = array.astype(float).ravel()
    doubles[np.isnan(doubles)] = np.nan
    buffer = np.empty(array.size + 1, np.int64)
    buffer[:-1], buffer[-1] = _in_order(doubles.view(np.int64)), kind
    kind = int(_reduced(comm, buffer, MPI.MAX)[-1])
    if kind == _LONG_INTEGER:
        found = _reduced(comm, array.astype(np.int64).ravel(), MPI.MAX)
    else:
        found = _in_order(buffer[:-1]).view(float).astype({_BOOLEAN: bool, _INTEGER: np.int64, _REAL: float}[kind])
    return found.reshape(array.shape)[()]


def first_rank(comm: MPI.Comm, flag: bool) -> int | None:
    """The lowest rank on which the flag is set."""
    size = comm.Get_size()
    rank = int(_reduced(comm, np.array([comm.Get_rank() if flag else size]), MPI.MIN)[0])
    return rank if rank < size else None


def before(comm: MPI.Comm, counts: np.ndarray) -> np.ndarray:
    """The sum of an array of integers over the lower ranks."""
    sums = np.array(counts, np.int64, order="C")
    MPI.Intracomm(comm).Scan(MPI.IN_PLACE, sums, MPI.SUM)
    return sums - counts
