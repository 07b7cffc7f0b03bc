"""Follows paths through a chain that is given state by state."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.jit import bare_kernel, kernel
from hydra_passage.distributions.streams import exponential, stream_of, uniform
from hydra_passage.simulation.clocked_walk import ACCOUNT, NEARLY, catch_up, open_account
from hydra_passage.simulation.delays import draw, empty_stack, node_table
from hydra_passage.simulation.walk import IS_TARGET, NEVER_ARRIVES, Sampling, first_above
from hydra_passage.simulation.walker import PathTooLong

_STEPS_A_CALL = 1 << 22


@kernel
def _running_sums(indptr: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = weights.copy()
    for row in range(len(indptr) - 1):
        for k in range(indptr[row] + 1, indptr[row + 1]):
            sums[k] += sums[k - 1]
    return sums


@bare_kernel
def _walk(matrix: tuple, laws: tuple, question: Sampling, wanted: np.ndarray, times: np.ndarray, scratch: tuple) -> int:
    """Draws samples for a while. Returns how many, or -1 if a path is too long."""
    indptr, columns, sums = matrix
    law_of_entry, roots, nodes, parameters = laws
    stream, stack, accounts, earning, horizon = scratch
    account, work = accounts[0], 0
    for position in range(len(wanted)):
        if work > _STEPS_A_CALL:
            return position
        stream[0] = stream_of(question.key, wanted[position])
        row = first_above(question.cumulative, uniform(stream, 0) * question.cumulative[-1])
        state, clock, steps = int(question.sources[min(row, len(question.sources) - 1), 0]), 0.0, 0
        open_account(account)
        while not (steps and question.flags[state] == IS_TARGET) and clock < horizon * NEARLY:
            first, last = indptr[state], indptr[state + 1]
            if len(earning):
                catch_up(account, clock)
                account["held"] = earning[state]
            if question.flags[state] & NEVER_ARRIVES or first == last:
                clock = np.inf if question.flags[state] & NEVER_ARRIVES else horizon
                break
            if steps >= question.most_steps:
                return -1
            k = min(first + first_above(sums[first:last], uniform(stream, 0) * sums[last - 1]), last - 1)
            if len(law_of_entry):
                clock += draw(nodes, roots[law_of_entry[k]], parameters[law_of_entry[k]], stack, stream, 0)
            else:
                clock += exponential(stream, 0) / sums[last - 1]
            state, steps = columns[k], steps + 1
        if len(earning) and clock < np.inf:
            clock = catch_up(account, clock if clock < horizon * NEARLY else horizon)
        times[position], work = clock, work + steps + 1
    return len(wanted)


class ListedWalker:
    """Draws passage times of a listed chain.

    `matrix` holds rates. With `forms` it holds probabilities, and its entry k takes the time of law law_of_entry[k].
    The question's sources are state numbers, and its flags are those of all the states in order. After
    `measure`, it draws what the paths earn.
    """

    def __init__(
        self,
        matrix: csr_array,
        law_of_entry: np.ndarray | None = None,
        forms: list[tuple[int, ...]] | None = None,
        parameters: np.ndarray | None = None,
    ) -> None:
        indptr = matrix.indptr.astype(np.int64)
        self._matrix = indptr, matrix.indices.astype(np.int64), _running_sums(indptr, matrix.data)
        nodes, roots = node_table(forms or [])
        entries = np.zeros(0, np.int64) if law_of_entry is None else law_of_entry.astype(np.int64)
        self._laws = entries, roots, nodes, np.zeros((0, 0)) if parameters is None else parameters.copy("C")
        self._earning, self._horizon = np.zeros(0), math.inf

    def measure(self, earning: np.ndarray, horizon: float) -> None:
        """Each state earns its rate in `earning`, and a path ends at the `horizon` if not before."""
        self._earning, self._horizon = np.ascontiguousarray(earning, float), horizon

    def run(self, question: Sampling, wanted: np.ndarray, times: np.ndarray) -> Iterator[int]:
        """Puts the time of sample wanted[k] in times[k]. Now and then it yields the number of samples done."""
        done, scratch = 0, (np.zeros(1, np.uint64), empty_stack(), np.zeros(1, ACCOUNT), self._earning, self._horizon)
        while done < len(wanted):
            if (count := _walk(self._matrix, self._laws, question, wanted[done:], times[done:], scratch)) < 0:
                raise PathTooLong
            yield (done := done + count)
