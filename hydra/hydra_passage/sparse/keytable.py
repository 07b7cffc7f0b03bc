"""An exact hash table that numbers keys of one or more 64-bit words in the order they first arrive."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils

from hydra_passage.core.jit import Numba, bare_kernel, inline_kernel, intrinsic

_GREATEST_LOAD = 0.75
# Slots of one word are cheap enough to leave half empty, which saves a third of the time of a probe.
_GREATEST_LOAD_OF_WORDS = 0.5
_LOOK_AHEAD = 32
_MARK = 1 << 63


@intrinsic
def _prefetch(_: Numba, table: Numba, row: Numba) -> Numba:
    def emit(context: Numba, builder: Numba, signature: Numba, args: Numba) -> None:
        array = context.make_array(table)(context, builder, args[0])
        address = builder.gep(array.data, [builder.mul(args[1], builder.extract_value(array.shape, 1))])
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])

    return types.void(table, types.uint64), emit


@inline_kernel
def _mix(h: Numba) -> Numba:
    h = (h ^ (h >> uint64(32))) * uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> uint64(29))) * uint64(0xD6E8FEB86659FD93)
    return h ^ (h >> uint64(32))


@inline_kernel
def _hash(keys: np.ndarray, row: int, words: int) -> Numba:
    h = _mix(keys[row, 0])
    for word in range(1, words):
        h = _mix(h + keys[row, word])
    return h


@inline_kernel
def hash_of(keys: np.ndarray, row: int) -> Numba:
    """The 64-bit hash of a key. Its low bits choose a slot, which leaves the high bits to choose an owning rank."""
    return _hash(keys, row, keys.shape[1])


@inline_kernel
def _insert(table: tuple, count: int, batch: np.ndarray, numbers: np.ndarray, words: int, width: int) -> int:
    """`insert`, for slots of `width` words whose last is 0 while they are empty. Whole keys are compared."""
    slots, keys = table
    mask, mark = uint64(len(slots) - 1), uint64(_MARK if width == words else 0)
    for ahead in range(len(batch) + _LOOK_AHEAD):
        if ahead < len(batch):
            _prefetch(slots, _hash(batch, ahead, words) & mask)
        if ahead < _LOOK_AHEAD:
            continue
        row = uint64(ahead - _LOOK_AHEAD)
        slot, last = _hash(batch, row, words) & mask, batch[row, words - 1] | mark
        while slots[slot, width - 1] != 0:
            same = slots[slot, words - 1] == last
            for word in range(words - 1):
                same &= slots[slot, word] == batch[row, word]
            if same:
                break
            slot = (slot + uint64(1)) & mask
        else:
            for word in range(words):
                slots[slot, word] = keys[uint64(count), word] = batch[row, word]
            count += 1
            slots[slot, width - 1] = last if width == words else uint64(count)
        if width > words and len(numbers):
            numbers[row] = slots[slot, words] - uint64(1)
    return count


@bare_kernel
def insert(slots: np.ndarray, keys: np.ndarray, count: int, batch: np.ndarray, numbers: np.ndarray) -> int:
    """Adds the batch, for which there must be room, and returns the new count. Fills `numbers` unless it is empty."""
    # The commonest shape is spelt out, so that the compiler drops its loops over words.
    if slots.shape[1] == 1:
        return _insert((slots, keys), count, batch, numbers, 1, 1)
    return _insert((slots, keys), count, batch, numbers, batch.shape[1], slots.shape[1])


_NO_NUMBERS = np.empty(0, np.int64)


class KeyTable:
    """A set of keys, by open addressing. A slot holds a key and its number plus one, so a probe touches one cache line.

    A table that is never asked for `number` need not be `numbered`, and takes less memory. Its keys must leave the top
    bit of their last word clear, since that marks a slot as taken.
    """

    def __init__(self, words: int, numbered: bool = True) -> None:
        self.count = 0
        self.slots = np.zeros((0, words + numbered), np.uint64)
        self.store = np.empty((0, words), np.uint64)
        self.reserve(64)

    @property
    def keys(self) -> np.ndarray:
        """The keys, by number."""
        return self.store[: self.count]

    def reserve(self, more: int) -> None:
        """Makes room for `more` new keys."""
        if self.count + more <= len(self.store):
            return
        keys, words, width = self.keys, self.store.shape[1], self.slots.shape[1]
        load = _GREATEST_LOAD_OF_WORDS if width == 1 else _GREATEST_LOAD
        size = 1 << int((self.count + more) / load).bit_length()
        self.slots = np.zeros((size, width), np.uint64)
        self.store = np.empty((int(size * load), words), np.uint64)
        insert(self.slots, self.store, 0, keys, _NO_NUMBERS)

    def add(self, batch: np.ndarray, numbers: np.ndarray = _NO_NUMBERS) -> None:
        self.reserve(len(batch))
        self.count = insert(self.slots, self.store, self.count, batch, numbers)

    def number(self, batch: np.ndarray) -> np.ndarray:
        """The number of each key, new ones being added."""
        numbers = np.empty(len(batch), np.int64)
        self.add(batch, numbers)
        return numbers
