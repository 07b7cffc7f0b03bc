"""The native storage: a rank's local block in slices of eight rows, and its remote block apart.

In a sorted state space, neighbouring rows mostly have equal values in neighbouring columns. A *run* stores up to eight
such entries in seven bytes, and costs one vector load. What is left over goes into *gathers* of one entry a row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from hydra_passage.engines import lanes
from hydra_passage.engines.lanes import WIDTH
from hydra_passage.jit import bare_kernel, inline_kernel, kernel
from hydra_passage.sparse.codebook import Codebook
from hydra_passage.sparse.rows import Rows

WHOLE, LOWER, UPPER = range(3)
# A gather costs about as much as this many runs of a single entry.
_LEAST_GATHER = 6
# Runs come in fours, padded with empty ones: the loop then has fewer ends to mispredict.
_RUNS_A_STEP = 4
_ROWS_A_BATCH = 1 << 16


class Sliced(NamedTuple):
    """Slice s has the fours of runs, the gathers and the inner entries from bounds[s] up to bounds[s + 1].

    Run k adds table[run_code[k]] * x[run_start[k] + lane] to the lanes in run_mask[k]. A gather has eight columns, and
    eight codes, or eight doubles where there are too many values to code in 16 bits. A triangle lists the entries that
    lie within a slice apart, as (8 * row + column, code) in the order of a sweep, since they must be applied in turn.
    """

    bounds: np.ndarray
    table: np.ndarray
    run_start: np.ndarray
    run_code: np.ndarray
    run_mask: np.ndarray
    gather_columns: np.ndarray
    gather_entries: np.ndarray
    inner_place: np.ndarray
    inner_code: np.ndarray


@inline_kernel
def _add_run(total: Any, matrix: Sliced, k: int, x: np.ndarray) -> Any:
    return lanes.add_run(total, matrix.table[matrix.run_code[k]], x, matrix.run_start[k], matrix.run_mask[k])


@inline_kernel
def slice_product(matrix: Sliced, s: int, x: np.ndarray) -> Any:
    """The product of a slice's runs and gathers with a padded vector."""
    total = other = lanes.zeros()
    for four in range(uint64(matrix.bounds[s, 0]), uint64(matrix.bounds[s + uint64(1), 0])):
        k = four * uint64(_RUNS_A_STEP)
        total, other = _add_run(total, matrix, k, x), _add_run(other, matrix, k + uint64(1), x)
        total, other = _add_run(total, matrix, k + uint64(2), x), _add_run(other, matrix, k + uint64(3), x)
    for g in range(matrix.bounds[s, 1], matrix.bounds[s + uint64(1), 1]):
        total = lanes.add_gathered(total, matrix.table, matrix.gather_entries, x, matrix.gather_columns, WIDTH * g)
    return lanes.add(total, other)


@inline_kernel
def _group(groups: np.ndarray, slots: np.ndarray, count: int, stamp: int, start: int, code: int, lane: int) -> int:
    """Adds an entry to the group (start, code, mask, size) of its run. Returns the number of groups."""
    slot = ((uint64(start) + (uint64(code) << uint64(32))) * uint64(0x9E3779B97F4A7C15)) >> uint64(32)
    while True:
        slot &= uint64(len(slots) - 1)
        if slots[slot, 0] != stamp:
            slots[slot, 0], slots[slot, 1] = stamp, count
            groups[count, 0], groups[count, 1], groups[count, 2], groups[count, 3] = start, code, 1 << lane, lane
            return count + 1
        g = uint64(slots[slot, 1])
        if groups[g, 0] == start and groups[g, 1] == code:
            groups[g, 2] |= 1 << lane
            groups[g, 3] = WIDTH
            return count
        slot += uint64(1)


@kernel
def _slice_rows(matrix: tuple, diagonal: np.ndarray, part: int, first: int, last: int, out: Sliced) -> None:
    """Slices the local entries of rows first:last. A group's last field is its one lane, or 8 if it has several."""
    indptr, columns, codes = matrix
    n = len(indptr) - 1
    most = WIDTH + max([indptr[min(top + WIDTH, last)] - indptr[top] for top in range(first, last, WIDTH)])
    groups, slots = np.empty((most, 4), np.int64), np.full((8 << int(np.log2(most)), 2), -1)
    singles = np.empty(WIDTH, np.int64)
    runs = gathers = inner = 0
    for s, top in enumerate(range(first, last, WIDTH)):
        count, height = 0, min(WIDTH, last - top)
        for turn in range(height):
            lane = height - 1 - turn if part == UPPER else turn
            row = top + lane
            if len(diagonal):
                count = _group(groups, slots, count, s, top, diagonal[row], lane)
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                column = int64(columns[k])
                if column >= n or (part == LOWER and column > row) or (part == UPPER and column < row):
                    continue
                if part != WHOLE and top <= column < top + WIDTH:
                    out.inner_place[inner], out.inner_code[inner] = WIDTH * lane + column - top, codes[k] + 1
                    inner += 1
                else:
                    count = _group(groups, slots, count, s, column - lane, codes[k], lane)
        singles[:] = 0
        for g in range(count):
            if groups[g, 3] < WIDTH:
                singles[groups[g, 3]] += 1
        depth = 0
        while _rows_deeper(singles, depth) >= _LEAST_GATHER:
            depth += 1
        out.gather_columns[WIDTH * gathers : WIDTH * (gathers + depth)] = top
        out.gather_entries[WIDTH * gathers : WIDTH * (gathers + depth)] = 0
        singles[:] = 0
        for g in range(count):
            start, code, lane = groups[g, 0], groups[g, 1], groups[g, 3]
            if lane < WIDTH and singles[lane] < depth:
                at = WIDTH * (gathers + singles[lane]) + lane
                out.gather_columns[at], out.gather_entries[at] = start + lane, code + 1
                singles[lane] += 1
            else:
                out.run_start[runs], out.run_code[runs], out.run_mask[runs] = start, code + 1, groups[g, 2]
                runs += 1
        while runs % _RUNS_A_STEP:
            out.run_start[runs], out.run_code[runs], out.run_mask[runs] = out.run_start[runs - 1], 0, 0
            runs += 1
        gathers += depth
        out.bounds[s, 0], out.bounds[s, 1], out.bounds[s, 2] = runs // _RUNS_A_STEP, gathers, inner


@inline_kernel
def _rows_deeper(singles: np.ndarray, depth: int) -> int:
    rows = 0
    for count in singles:
        rows += count > depth
    return rows


def sliced(matrix: Rows, part: int = WHOLE, divisor: float = 1.0, diagonal: np.ndarray | None = None) -> Sliced:
    """The local block of matrix / divisor, or one triangle of it, with `diagonal` added. Code 0 pads the gathers."""
    book = Codebook()
    coded = np.empty(0, np.uint32) if diagonal is None else book.encode(diagonal) + np.uint32(len(matrix.values))
    table = np.concatenate([[0.0], matrix.values / divisor, book.values])
    code_type = np.uint16 if len(table) <= 1 << 16 else np.uint32
    types = (np.int32, code_type, np.uint8, np.uint32, code_type, np.uint8, code_type)
    arrays: list[list[np.ndarray]] = [[np.empty(0, dtype)] for dtype in types]
    bounds = np.zeros((-(-matrix.count // WIDTH) + 1, 3), np.int64)
    for first in range(0, matrix.count, _ROWS_A_BATCH):
        last = min(first + _ROWS_A_BATCH, matrix.count)
        room = (matrix.indptr[last] - matrix.indptr[first] + 2 * (last - first)) * WIDTH // _LEAST_GATHER + WIDTH
        ends = bounds[first // WIDTH + 1 : -(-last // WIDTH) + 1]
        batch = Sliced(ends, table, *(np.empty(room, dtype) for dtype in types))
        _slice_rows((matrix.indptr, matrix.columns, matrix.codes), coded, part, first, last, batch)
        for kept, array, used in zip(
            arrays, batch[2:], np.repeat(ends[-1] * (_RUNS_A_STEP, WIDTH, 1), (3, 2, 2)), strict=True
        ):
            kept.append(array[:used].copy())
        ends += bounds[first // WIDTH]
    narrow = bounds.astype(np.uint32) if bounds.max() < 2**32 else bounds
    result = Sliced(narrow, table, *(np.concatenate(arrays.pop(0)) for _ in types))
    return result if code_type is np.uint16 else result._replace(gather_entries=table[result.gather_entries])


class Remote(NamedTuple):
    """The entries in ghost columns, in the order of their rows: y[row[k]] += value[k] * ghosts[ghost[k]]."""

    row: np.ndarray
    ghost: np.ndarray
    value: np.ndarray


def remote_block(matrix: Rows, divisor: float = 1.0) -> Remote:
    entries = np.flatnonzero(matrix.columns >= matrix.count) if len(matrix.ghosts) else np.empty(0, np.int64)
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    ghosts = matrix.columns[entries] - matrix.count
    return Remote(rows.astype(np.uint32), ghosts.astype(np.uint32), matrix.values[matrix.codes[entries]] / divisor)


@bare_kernel
def add_remote(remote: Remote, ghosts: np.ndarray, sign: float, y: np.ndarray) -> None:
    for k in range(len(remote.row)):
        y[uint32(remote.row[k])] += sign * remote.value[k] * ghosts[remote.ghost[k]]
