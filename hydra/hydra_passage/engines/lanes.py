"""Vectors of eight doubles for kernels. LLVM maps them to whatever vector instructions the running CPU has."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from hydra_passage.core.jit import Numba, intrinsic

WIDTH = 8
# A load waits for an earlier store at the same place in any 4 kB page, so vectors start at different places.
_PAGE = 512
_places = itertools.count(0, 23 * WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_MASK = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    """Numba's type of a vector of eight doubles."""


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Numba, kind: Numba) -> None:
        super().__init__(manager, kind, _DOUBLES)


def padded_vector(count: int, values: np.ndarray | None = None) -> np.ndarray:
    """A vector of `count` zeros or `values`, padded with zeros to whole slices and aligned to a cache line.

    A slice's worth of memory on either side belongs to the vector too, since a run may start or end outside it.
    """
    length = -(-count // WIDTH) * WIDTH
    memory = np.zeros(length + _PAGE + 2 * WIDTH)
    start = WIDTH + (next(_places) - memory.ctypes.data // 8) % _PAGE
    if values is not None:
        memory[start : start + count] = values
    return memory[start : start + length]


class _Emitter:
    """The instructions that the intrinsics share."""

    def __init__(self, context: Numba, builder: Numba, signature: Numba, args: Numba) -> None:
        self.context, self.builder, self.types, self.args = context, builder, signature.args, args

    def data(self, array: int) -> Numba:
        return self.context.make_array(self.types[array])(self.context, self.builder, self.args[array]).data

    def address(self, array: int, index: int) -> Numba:
        """The address of eight elements from args[array][args[index]]."""
        data = self.data(array)
        offset = self.context.cast(self.builder, self.args[index], self.types[index], types.int64)
        element = self.context.get_data_type(self.types[array].dtype)
        return self.builder.bitcast(self.builder.gep(data, [offset]), ir.VectorType(element, WIDTH).as_pointer())

    def load(self, array: int, index: int) -> Numba:
        return self.builder.load(self.address(array, index), align=self.types[array].dtype.bitwidth // 8)

    def splat(self, value: Numba) -> Numba:
        empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
        first = self.builder.insert_element(empty, value, cgutils.int32_t(0))
        return self.builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None))

    def gather(self, array: int, indices: Numba) -> Numba:
        """args[array][indices], by one gather instruction where the CPU has it, and by eight loads elsewhere."""
        builder, data = self.builder, self.data(array)
        features = self.context.codegen().magic_tuple()[2].split(",")
        indices = builder.zext(indices, ir.VectorType(cgutils.intp_t, WIDTH))
        if "+avx2" not in features:
            result = ir.Constant(_DOUBLES, ir.Undefined)
            for lane in map(cgutils.int32_t, range(WIDTH)):
                element = builder.load(builder.gep(data, [builder.extract_element(indices, lane)]))
                result = builder.insert_element(result, element, lane)
            return result
        pointers = ir.VectorType(data.type, WIDTH)
        # The builder cannot index a pointer by a vector, so the instruction gets its operand and type afterwards.
        addresses = builder.gep(data, [cgutils.intp_t(0)])
        addresses.indices, addresses.operands, addresses.type = [indices], [data, indices], pointers
        kind = ir.FunctionType(_DOUBLES, [pointers, cgutils.int32_t, _MASK, _DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.gather.v8f64.v8p0")
        every = ir.Constant(_MASK, [1] * WIDTH)
        return builder.call(function, [addresses, cgutils.int32_t(8), every, ir.Constant(_DOUBLES, None)])

    def absolute(self, lanes: Numba) -> Numba:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, "llvm.fabs.v8f64"), [lanes])

    def add_product(self, total: Numba, a: Numba, b: Numba) -> Numba:
        return self.builder.fadd(total, self.builder.fmul(a, b, flags=["contract"]), flags=["contract"])


def _emitting(signature: Numba, emit: Callable[[_Emitter], Numba]) -> Numba:
    return signature, lambda *parts: emit(_Emitter(*parts))


@intrinsic
def zeros(_: Numba) -> Numba:
    return _emitting(_LANES(), lambda e: ir.Constant(_DOUBLES, None))


@intrinsic
def filled(_: Numba, value: Numba) -> Numba:
    return _emitting(_LANES(types.float64), lambda e: e.splat(e.args[0]))


@intrinsic
def absolute(_: Numba, lanes: Numba) -> Numba:
    return _emitting(_LANES(lanes), lambda e: e.absolute(e.args[0]))


@intrinsic
def load(_: Numba, array: Numba, index: Numba) -> Numba:
    return _emitting(_LANES(array, index), lambda e: e.load(0, 1))


@intrinsic
def store(_: Numba, array: Numba, index: Numba, lanes: Numba) -> Numba:
    def emit(e: _Emitter) -> None:
        e.builder.store(e.args[2], e.address(0, 1), align=8)

    return _emitting(types.void(array, index, lanes), emit)


def _lane_by_lane(instruction: str) -> Numba:
    @intrinsic
    def operation(_: Numba, a: Numba, b: Numba) -> Numba:
        return _emitting(_LANES(a, b), lambda e: getattr(e.builder, instruction)(*e.args))

    return operation


add, subtract, multiply = map(_lane_by_lane, ("fadd", "fsub", "fmul"))


@intrinsic
def merge_bits(_: Numba, a: Numba, b: Numba) -> Numba:
    """The bitwise or. Unlike a sum, it cannot cancel to zero."""

    def emit(e: _Emitter) -> Numba:
        return e.builder.bitcast(e.builder.or_(*(e.builder.bitcast(arg, _WORDS) for arg in e.args)), _DOUBLES)

    return _emitting(_LANES(a, b), emit)


@intrinsic
def any_bit(_: Numba, lanes: Numba) -> Numba:
    """Whether some lane is other than +0.0."""

    def emit(e: _Emitter) -> Numba:
        bits = e.builder.bitcast(e.args[0], ir.IntType(64 * WIDTH))
        return e.builder.icmp_unsigned("!=", bits, bits.type(0))

    return _emitting(types.boolean(lanes), emit)


@intrinsic
def add_product(_: Numba, total: Numba, a: Numba, b: Numba) -> Numba:
    return _emitting(_LANES(total, a, b), lambda e: e.add_product(*e.args))


@intrinsic
def add_scaled(_: Numba, total: Numba, value: Numba, x: Numba, start: Numba) -> Numba:
    """total + value * x[start : start + 8]."""
    signature = _LANES(total, types.float64, x, start)
    return _emitting(signature, lambda e: e.add_product(e.args[0], e.splat(e.args[1]), e.load(2, 3)))


@intrinsic
def add_gathered(_: Numba, total: Numba, table: Numba, entries: Numba, x: Numba, columns: Numba, index: Numba) -> Numba:
    """total + values * x[columns[index : index + 8]]. `entries` holds the values, or their codes in `table`."""

    def emit(e: _Emitter) -> Numba:
        values = e.load(2, 5) if entries.dtype == types.float64 else e.gather(1, e.load(2, 5))
        return e.add_product(e.args[0], values, e.gather(3, e.load(4, 5)))

    return _emitting(_LANES(total, table, entries, x, columns, index), emit)


@intrinsic
def flushed(_: Numba, lanes: Numba, least: Numba) -> Numba:
    """The lanes, with those smaller in magnitude than `least` set to zero."""

    def emit(e: _Emitter) -> Numba:
        small = e.builder.fcmp_ordered("<", e.absolute(e.args[0]), e.splat(e.args[1]))
        return e.builder.select(small, ir.Constant(_DOUBLES, None), e.args[0])

    return _emitting(_LANES(lanes, types.float64), emit)


@intrinsic
def lane_sum(_: Numba, lanes: Numba) -> Numba:
    def emit(e: _Emitter) -> Numba:
        parts = [e.builder.extract_element(e.args[0], cgutils.int32_t(lane)) for lane in range(WIDTH)]
        while len(parts) > 1:
            parts = [e.builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return _emitting(types.float64(lanes), emit)
