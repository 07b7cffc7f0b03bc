"""Draws sojourn times from the forms of `distributions.table`.

A family's kernel is called by its address, so the kernels that draw are compiled once for all families.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import float64, int64, types, uint64

from hydra_passage.core.jit import Numba, bare_kernel, intrinsic
from hydra_passage.distributions.families import BOTH, EITHER, FAMILIES
from hydra_passage.distributions.streams import uniform
from hydra_passage.distributions.table import MOST_NODES, Form, node_of

_DRAW = types.CPointer(float64), types.CPointer(uint64), int64


def _address(kernel: Numba) -> int:
    kernel.entry.compile(_DRAW)
    compiled = kernel.entry.overloads[_DRAW]
    assert compiled.signature.return_type == float64
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _call(_: Numba, address: Numba, parameters: Numba, streams: Numba, lane: Numba) -> Numba:
    """Calls a family's kernel. All but the lane are addresses, which cost less to pass than arrays."""

    def emit(context: Numba, builder: Numba, _: Numba, args: Numba) -> Numba:
        kind = context.call_conv.get_function_type(float64, _DRAW).as_pointer()
        kernel, *pointers = map(builder.inttoptr, args, [kind, *map(context.get_value_type, _DRAW[:2])])
        return context.call_conv.call_function(builder, kernel, float64, _DRAW, [*pointers, args[3]])[1]

    return float64(int64, uint64, uint64, int64), emit


def node_table(forms: Sequence[Form]) -> tuple[np.ndarray, np.ndarray]:
    """A row for each node: its kind, first parameter, last part's row + 1 and kernel or 0. Also each form's root."""
    addresses = {node: _address(FAMILIES[node].draw) for node in FAMILIES.keys() & set().union(*forms)}
    rows: list[list[int]] = []
    roots = []
    for form in forms:
        roots.append(root := len(rows))
        firsts = np.cumsum([0, *(len(node_of(node)[1]) for node in form)])
        rows += [[node, first, 0, addresses.get(node, 0)] for node, first in zip(form, firsts, strict=False)]
        for row in range(len(rows) - 1, root - 1, -1):
            end = row + 1
            for _ in range(node_of(rows[row][0])[0]):
                end = rows[end][2]
            rows[row][2] = end
    return np.array(rows, np.int64).reshape(-1, 4), np.array(roots, np.int64)


def empty_stack() -> np.ndarray:
    return np.zeros((2 * MOST_NODES + 2, 2), np.int64)


@bare_kernel
def draw(
    nodes: np.ndarray, root: int, parameters: np.ndarray, stack: np.ndarray, streams: np.ndarray, lane: int
) -> float:
    """One time, for contiguous `parameters`. A row of `stack` is a node, and the draws from it that are still due."""
    stack[0, 0], stack[0, 1] = root, 1
    height, time = 1, 0.0
    while height:
        node = stack[height - 1, 0]
        stack[height - 1, 1] -= 1
        height -= stack[height - 1, 1] == 0
        kind, at = nodes[node, 0], nodes[node, 1]
        if nodes[node, 3]:
            time += _call(nodes[node, 3], parameters.ctypes.data + uint64(8 * at), streams.ctypes.data, lane)
        elif kind == BOTH:
            stack[height, 0], stack[height, 1] = node + 1, 1
            stack[height + 1, 0], stack[height + 1, 1] = nodes[node + 1, 2], 1
            height += 2
        elif kind == EITHER:
            first = uniform(streams, lane) < parameters[at]
            stack[height, 0], stack[height, 1] = node + 1 if first else nodes[node + 1, 2], 1
            height += 1
        elif parameters[at] >= 1:
            stack[height, 0], stack[height, 1] = node + 1, int(parameters[at])
            height += 1
    return time
