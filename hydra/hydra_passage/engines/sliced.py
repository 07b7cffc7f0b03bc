"""The native engine's matrix format: a rank's local block and its remote block, each in slices of eight rows.

In a sorted state space, neighbouring rows mostly read neighbouring columns, with a few recurring patterns of values. A
*run* stores up to eight such entries in six or eight bytes, and costs one vector multiplication. Entries with no such
neighbours go into *gathers* of one entry a row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from hydra_passage.core.jit import Numba, bare_kernel, inline_kernel, kernel
from hydra_passage.engines import lanes
from hydra_passage.engines.lanes import WIDTH, padded_vector
from hydra_passage.sparse.codebook import Codebook
from hydra_passage.sparse.keytable import KeyTable
from hydra_passage.sparse.rows import Rows

# The local block, its triangles, and the entries in ghost columns.
WHOLE, LOWER, UPPER, REMOTE = range(4)
# A lone entry is quick as a run while its patterns stay in cache. With more values than this they would not.
_FEW_VALUES = 1024
_STRIDE = 2
_ROWS_A_BATCH = 1 << 14


class Sliced(NamedTuple):
    """A sparse matrix in slices of eight rows.

    Slice s has the runs, gathers and inner entries from bounds[s] up to bounds[s + 1], in that order.
    Run k adds the eight values from patterns[run_pattern[k]] times the eight elements from x[run_start[k]]. A gather
    has eight columns, and eight codes into `table`, or eight doubles where there are too many values for 16 bits. A
    triangle lists the entries that lie within a slice apart, as (8 * row + column, code) in the order of a sweep, since
    they must be applied in turn.
    """

    bounds: np.ndarray
    table: np.ndarray
    patterns: np.ndarray
    run_start: np.ndarray
    run_pattern: np.ndarray
    # None if a whole block has no gathers. Its product is then compiled without their loop, which crowds the registers.
    gather_columns: Numba
    gather_entries: np.ndarray
    inner_place: np.ndarray
    inner_code: np.ndarray
    # Runs come in pairs. The compiler must not know that, or it unrolls the loop and adds a branch that mispredicts.
    stride: int


@inline_kernel
def _add_run(total: Numba, matrix: Sliced, k: int, x: np.ndarray) -> Numba:
    values = lanes.load(matrix.patterns, matrix.run_pattern[k])
    return lanes.add_product(total, values, lanes.load(x, matrix.run_start[k]))


@inline_kernel
def _add_gathers(total: Numba, matrix: Sliced, columns: np.ndarray | None, s: int, x: np.ndarray) -> Numba:
    if columns is not None:
        for g in range(matrix.bounds[s, 1], matrix.bounds[s + uint64(1), 1]):
            total = lanes.add_gathered(total, matrix.table, matrix.gather_entries, x, columns, WIDTH * g)
    return total


@inline_kernel
def slice_product(matrix: Sliced, s: int, x: np.ndarray) -> Numba:
    """The product of a slice's runs and gathers with a padded vector."""
    total = other = lanes.zeros()
    # The length of a row of bounds is spelt out, since the loop cannot start until it has these.
    at = uint64(3) * uint64(s)
    k, end = uint64(matrix.bounds.flat[at]), uint64(matrix.bounds.flat[at + uint64(3)])
    while k < end:
        total, other = _add_run(total, matrix, k, x), _add_run(other, matrix, k + uint64(1), x)
        k += uint64(matrix.stride)
    return lanes.add(_add_gathers(total, matrix, matrix.gather_columns, s, x), other)


# The fields of a run that is being put together: the code in each lane, then these.
_START, _ONLY_LANE = WIDTH, WIDTH + 1


@inline_kernel
def _enter(runs: np.ndarray, slots: np.ndarray, count: int, stamp: int, start: int, code: int, lane: int) -> int:
    """Enters a code in the run that begins at column `start`, and returns the number of runs."""
    slot = (uint64(start) * uint64(0x9E3779B97F4A7C15)) >> uint64(32)
    while True:
        slot &= uint64(len(slots) - 1)
        if slots[slot, 0] != stamp:
            slots[slot, 0], slots[slot, 1] = stamp, count
            for other in range(WIDTH):
                runs[count, other] = 0
            runs[count, lane], runs[count, _START], runs[count, _ONLY_LANE] = code, start, lane
            return count + 1
        run = uint64(slots[slot, 1])
        if runs[run, _START] == start and runs[run, lane] == 0:
            runs[run, lane], runs[run, _ONLY_LANE] = code, WIDTH
            return count
        slot += uint64(1)


@inline_kernel
def _gathers_needed(runs: np.ndarray, lone: np.ndarray, least: int) -> int:
    """How many gathers the lone entries can fill with at least `least` entries each."""
    lone[:] = 0
    for run in range(len(runs)):
        lone[runs[run, _ONLY_LANE]] += 1
    depth = 0
    while True:
        filled = 0
        for lane in range(WIDTH):
            filled += lone[lane] > depth
        if filled < least:
            return depth
        depth += 1


@kernel
def _slice_rows(matrix: tuple, diagonal: np.ndarray, part: int, first: int, last: int, least: int, out: Sliced) -> None:
    """Converts one part of rows first:last to slices. Here `out.run_pattern` gets each run's eight codes."""
    indptr, columns, codes = matrix
    n, most = len(indptr) - 1, 0
    for top in range(first, last, WIDTH):
        most = max(most, WIDTH + indptr[min(top + WIDTH, last)] - indptr[top])
    found, slots = np.empty((most, WIDTH + 2), np.int64), np.full((8 << int(np.log2(most)), 2), -1)
    lone = np.empty(WIDTH + 1, np.int64)
    runs = gathers = inner = 0
    for s, top in enumerate(range(first, last, WIDTH)):
        # An unused lane multiplies zero by an element that is near at hand.
        count, height, idle = 0, min(WIDTH, last - top), 0 if part == REMOTE else top
        for turn in range(height):
            lane = height - 1 - turn if part == UPPER else turn
            row = top + lane
            if len(diagonal):
                count = _enter(found, slots, count, s, top, diagonal[row] + 1, lane)
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                column = int64(columns[k])
                if (column >= n) != (part == REMOTE):
                    continue
                if (part == LOWER and column > row) or (part == UPPER and column < row):
                    continue
                if part == REMOTE:
                    count = _enter(found, slots, count, s, column - n - lane, codes[k] + 1, lane)
                elif part != WHOLE and top <= column < top + WIDTH:
                    out.inner_place[inner], out.inner_code[inner] = WIDTH * lane + column - top, codes[k] + 1
                    inner += 1
                else:
                    count = _enter(found, slots, count, s, column - lane, codes[k] + 1, lane)
        depth = _gathers_needed(found[:count], lone, least)
        out.gather_columns[WIDTH * gathers : WIDTH * (gathers + depth)] = idle
        out.gather_entries[WIDTH * gathers : WIDTH * (gathers + depth)] = 0
        lone[:] = 0
        for run in range(count):
            start, lane = found[run, _START], found[run, _ONLY_LANE]
            if lane < WIDTH and lone[lane] < depth:
                at = WIDTH * (gathers + lone[lane]) + lane
                out.gather_columns[at], out.gather_entries[at] = start + lane, found[run, lane]
                lone[lane] += 1
            else:
                out.run_start[runs] = start
                for lane in range(WIDTH):
                    out.run_pattern[runs, lane] = found[run, lane]
                runs += 1
        if runs % out.stride:
            out.run_start[runs], out.run_pattern[runs] = idle, 0
            runs += 1
        gathers += depth
        out.bounds[s, 0], out.bounds[s, 1], out.bounds[s, 2] = runs, gathers, inner


def sliced(matrix: Rows, part: int = WHOLE, divisor: float = 1.0, diagonal: np.ndarray | None = None) -> Sliced:
    """One part of matrix / divisor + diag(diagonal), in slices. Code 0 stands for no entry.

    The remote block multiplies the vector of ghosts, and has no slices at all if there are none.
    """
    count = matrix.count if part != REMOTE or len(matrix.ghosts) else 0
    book = Codebook()
    coded = np.empty(0, np.uint32) if diagonal is None else book.encode(diagonal) + np.uint32(len(matrix.values))
    table = np.concatenate([[0.0], matrix.values / divisor, book.values])
    least = WIDTH if len(matrix.values) <= _FEW_VALUES else 3
    code_type = np.uint16 if len(table) <= 1 << 16 else np.uint32
    patterns = KeyTable(np.dtype(code_type).itemsize)
    types = (np.int32, np.uint32, np.uint32, code_type, np.uint8, code_type)
    arrays: list[list[np.ndarray]] = [[np.empty(0, dtype)] for dtype in types]
    bounds = np.zeros((-(-count // WIDTH) + 1, 3), np.int64)
    for first in range(0, count, _ROWS_A_BATCH):
        last = min(first + _ROWS_A_BATCH, count)
        room = (matrix.indptr[last] - matrix.indptr[first] + 2 * (last - first)) * WIDTH // least + WIDTH
        ends = bounds[first // WIDTH + 1 : -(-last // WIDTH) + 1]
        made = [np.empty(room, dtype) for dtype in types]
        made[1] = np.empty((room, WIDTH), code_type)
        batch = Sliced._make([ends, table, table, *made, _STRIDE])
        _slice_rows((matrix.indptr, matrix.columns, matrix.codes), coded, part, first, last, least, batch)
        made[1] = WIDTH * patterns.number(made[1][: ends[-1, 0]].view(np.uint64))
        for kept, array, used in zip(arrays, made, np.repeat(ends[-1] * (1, WIDTH, 1), 2), strict=True):
            kept.append(array[:used].astype(kept[0].dtype))
        ends += bounds[first // WIDTH]
    narrow = bounds.astype(np.uint32) if bounds.max() < 2**32 else bounds
    values = padded_vector(WIDTH * patterns.count, table[patterns.keys.view(code_type)].ravel())
    if len(values) <= 1 << 16:
        arrays[1] = [array.astype(np.uint16) for array in arrays[1]]
    result = Sliced._make([narrow, table, values, *(np.concatenate(arrays.pop(0)) for _ in types), _STRIDE])
    if part == WHOLE and not len(result.gather_columns):
        result = result._replace(gather_columns=None)
    return result if code_type is np.uint16 else result._replace(gather_entries=table[result.gather_entries])


@inline_kernel
def has_entries(matrix: Sliced, s: int) -> bool:
    after = s + uint64(1)
    return matrix.bounds[s, 0] != matrix.bounds[after, 0] or matrix.bounds[s, 1] != matrix.bounds[after, 1]


@bare_kernel
def add_remote(remote: Sliced, ghosts: np.ndarray, y: np.ndarray) -> None:
    for s in range(uint64(0), uint64(len(remote.bounds) - 1)):
        if has_entries(remote, s):
            top = s * uint64(WIDTH)
            lanes.store(y, top, lanes.add(lanes.load(y, top), slice_product(remote, s, ghosts)))
