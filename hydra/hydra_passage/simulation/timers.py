"""The timers of the paths in a walk: each holds the time that it has left, drawn from its true distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
from numba import int64

from hydra_passage.core.jit import bare_kernel
from hydra_passage.distributions.distribution import Family
from hydra_passage.distributions.families import FAMILIES, Deterministic
from hydra_passage.distributions.streams import exponential, uniform
from hydra_passage.model.program import Program
from hydra_passage.simulation.delays import draw, empty_stack, node_table

# The time left of a timer that is not set.
UNSET = -1.0
# Fixed delays are due at once if they differ by less than this share of their lengths.
_ROUNDING = 1e-12


class Timers(NamedTuple):
    """Timer k is the action actions[k], and its law has row k of `forms` and of `parameters`.

    `fixed` has the length of each fixed delay, and 0 for any other. The program's operand first + 2 k says whether
    the timer's condition holds, and the next one whether it also runs, with no higher priority enabled.
    """

    actions: np.ndarray
    first: int
    forms: np.ndarray
    parameters: np.ndarray
    fixed: np.ndarray
    stack: np.ndarray

    @classmethod
    def of(cls, laws: dict[int, Family], first: int) -> Timers:
        """For the laws of the actions that have one, by their positions."""
        number = {family: node for node, family in FAMILIES.items()}
        forms = node_table([(number[type(law)],) for law in laws.values()])[0]
        parameters = _padded([np.array(astuple(law), float) for law in laws.values()])
        fixed = np.array([law.value if isinstance(law, Deterministic) else 0 for law in laws.values()], float)
        return cls(np.array(list(laws), np.int64), first, forms, parameters, fixed, empty_stack())


class Ages(NamedTuple):
    """In source j, timer k is in phase phases[j, k] of the Coxian law with rates[k] and ends[k]. Phase 0 is new."""

    phases: np.ndarray
    rates: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, phases: np.ndarray, stages: Sequence[tuple[np.ndarray, np.ndarray]]) -> Ages:
        tables = _padded([rates for rates, _ in stages]), _padded([ends for _, ends in stages])
        return cls(np.ascontiguousarray(phases, np.int64), *tables)


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    table = np.zeros((len(rows), max(map(len, rows), default=0)))
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


ALL_NEW = Ages.of(np.zeros((0, 0)), ())


@bare_kernel
def begin(timers: Timers, ages: Ages, source: int, left: np.ndarray, streams: np.ndarray, lane: int) -> None:
    """Gives each timer that is not new the rest of its phases. Those of a fixed delay take their mean times."""
    for k in range(len(left)):
        left[k, lane] = UNSET
        if len(ages.phases) and ages.phases[source, k]:
            left[k, lane] = 0.0
            for phase in range(ages.phases[source, k], ages.rates.shape[1]):
                left[k, lane] += (1.0 if timers.fixed[k] else exponential(streams, lane)) / ages.rates[k, phase]
                if ages.ends[k, phase] and uniform(streams, lane) < ages.ends[k, phase]:
                    break


@bare_kernel
def soonest(timers: Timers, program: Program, left: np.ndarray, streams: np.ndarray, lane: int) -> int:
    """Sets and clears the timers as their conditions say. Returns the running one that is due first, or -1.

    Of several fixed delays that are due at once, each has the same chance.
    """
    _, operands, registers = program
    first, ties = -1, 1
    for k in range(len(left)):
        if not registers[operands[timers.first + 2 * k], lane]:
            left[k, lane] = UNSET
        elif left[k, lane] == UNSET:
            left[k, lane] = draw(timers.forms, int64(k), timers.parameters[k], timers.stack, streams, int64(lane))
        if not registers[operands[timers.first + 2 * k + 1], lane]:
            continue
        if first >= 0 and abs(left[k, lane] - left[first, lane]) <= _ROUNDING * (timers.fixed[k] + timers.fixed[first]):
            ties += 1
            first = k if ties * uniform(streams, lane) < 1 else first
        elif first < 0 or left[k, lane] < left[first, lane]:
            first, ties = k, 1
    return first


@bare_kernel
def spend(timers: Timers, program: Program, left: np.ndarray, lane: int, time: float) -> None:
    """Takes the time off every timer that runs."""
    _, operands, registers = program
    for k in range(len(left)):
        if registers[operands[timers.first + 2 * k + 1], lane]:
            left[k, lane] = max(left[k, lane] - time, 0.0)
