"""The kernels that pass a flux on from state to state, beyond those that are kept.

States are expanded in waves. A move leads back to an earlier wave, sideways within its own, or forward. A state's
time is taken as its inflow over the greater of its rates back and forward. That is detailed balance where the chain
drifts back, and loses no mass where it drifts on. Fast moves within a wave do not hide the slow ones across it.
Some of what goes back or sideways never returns, so a small share of those rates, the damping, counts as well.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hydra_passage.core.jit import bare_kernel
from hydra_passage.model.program import LANES, Program
from hydra_passage.sparse.keytable import insert
from hydra_passage.statespace.evaluation import evaluate
from hydra_passage.statespace.exploration import owner_of
from hydra_passage.statespace.packing import Layout
from hydra_passage.statespace.successors import Machine, Moves, expand

# What stands in the place of a wave's number for a state that is not expanded yet.
WAITING, QUEUED = 0, -1
# The places in `Frontier.marks`. The queue is done up to HEAD, and the present wave ends at WAVE_END. It is filled up
# to TAIL, and may be up to MOST. The table has COUNT states.
HEAD, WAVE_END, TAIL, MOST, WAVE, COUNT = range(6)
NO_ROOM, MORE = -3, 1
_STATES_A_CALL = 1 << 16


class Frontier(NamedTuple):
    """The estimated inflow and the wave of each state, by its number in the table, and the queue of such numbers."""

    inflow: np.ndarray
    wave: np.ndarray
    queue: np.ndarray
    marks: np.ndarray


class Rule(NamedTuple):
    """The `program` says whether a state ends a path, and whether it vanishes. Paths also end at the rate `fading`.

    If the rule `knows_times`, the program also gives the time that is spent in the state, which needs no estimate then.
    """

    program: Program
    fading: float
    knows_times: bool
    damping: float


@bare_kernel
def owners(states: np.ndarray, ranks: int, out: np.ndarray) -> None:
    for row in range(len(states)):
        out[row] = owner_of(states, row, ranks)


@bare_kernel
def next_wave(front: Frontier) -> None:
    marks = front.marks
    marks[WAVE] += 1
    for number in front.queue[marks[WAVE_END] : marks[TAIL]]:
        front.wave[number] = marks[WAVE]
    marks[WAVE_END] = marks[TAIL]


@bare_kernel
def share_out(rule: Rule, layout: Layout, front: Frontier, block: np.ndarray, moves: Moves, scratch: tuple) -> None:
    """Replaces the rate of each move by its flux. `block` has the states at the head of the queue.

    `scratch` has the wave of each move's destination, and six numbers for each state.
    """
    waves, sums = scratch
    evaluate(rule.program, layout, block, sums[:3])
    ends, vanishes, times = sums[0], sums[1], sums[2]
    back, forward, side = sums[3], sums[4], sums[5]
    for row in range(len(block)):
        back[row] = forward[row] = side[row] = 0.0
    for m in range(len(moves.row)):
        if waves[m] <= WAITING:
            forward[moves.row[m]] += moves.rate[m]
        elif waves[m] < front.marks[WAVE]:
            back[moves.row[m]] += moves.rate[m]
        else:
            side[moves.row[m]] += moves.rate[m]
    for row in range(len(block)):
        greater, lesser = max(back[row], forward[row]), min(back[row], forward[row]) + side[row]
        leaving = greater + lesser if vanishes[row] == 1 else greater + rule.damping * lesser + rule.fading
        if ends[row] == 1 and vanishes[row] != 1:
            times[row] = 0.0
        elif not rule.knows_times:
            times[row] = front.inflow[front.queue[front.marks[HEAD] + row]] / leaving if leaving > 0 else 0.0
    for m in range(len(moves.row)):
        moves.rate[m] *= times[moves.row[m]]


@bare_kernel
def credit(front: Frontier, numbers: np.ndarray, flux: np.ndarray, least: float) -> None:
    """Adds to the inflow of the states that are not expanded, and queues those that reach the `least`."""
    marks = front.marks
    for m, number in enumerate(numbers):
        if front.wave[number] <= WAITING:
            front.inflow[number] += flux[m]
            if front.wave[number] == WAITING and front.inflow[number] >= least and marks[TAIL] < marks[MOST]:
                front.wave[number], front.queue[marks[TAIL]] = QUEUED, number
                marks[TAIL] += 1


@bare_kernel
def spread(machine: Machine, moves: Moves, rule: Rule, front: Frontier, least: float, arrays: tuple) -> int:
    """Expands wave after wave on one rank. Returns 0 when the queue is empty, MORE, or what has stopped it."""
    slots, store, block, numbers, waves, sums = arrays
    marks, stop = front.marks, front.marks[HEAD] + _STATES_A_CALL
    while marks[HEAD] < min(marks[TAIL], stop):
        if marks[HEAD] == marks[WAVE_END]:
            next_wave(front)
        count = min(LANES, marks[WAVE_END] - marks[HEAD])
        for row in range(count):
            for word in range(store.shape[1]):
                block[row, word] = store[front.queue[marks[HEAD] + row], word]
        end = expand(machine, block, 0, count, moves, 0)
        if end < 0:
            return end
        if marks[COUNT] + end > len(store):
            return NO_ROOM
        marks[COUNT] = insert(slots, store, marks[COUNT], moves.state[:end], numbers[:end])
        for m in range(end):
            waves[m] = front.wave[numbers[m]]
        own = Moves(moves.row[:end], moves.state[:end], moves.rate[:end], moves.site[:end])
        share_out(rule, machine.layout, front, block[:count], own, (waves, sums))
        credit(front, numbers[:end], own.rate, least)
        marks[HEAD] += count
    return MORE if marks[HEAD] < marks[TAIL] else 0
