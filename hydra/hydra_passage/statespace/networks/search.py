"""The search for a network's states. Every rank finds them all, in the same order."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core import progress
from hydra_passage.core.errors import TooLarge
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.relevance import Relevance
from hydra_passage.statespace.networks import expansion, state
from hydra_passage.statespace.networks.expansion import EFFORT, EXPANDED, WRITTEN, Output, States
from hydra_passage.statespace.networks.rules import margin_of, work_for

# The columns of the outcomes and of the cut come first in a matrix of moves, and those of the states after them.
OUTCOMES = -state.CUT
_STATES_A_CALL = 1 << 12
# What a state may cost on average, before the search counts as too large for that reason.
_ENTRIES_A_STATE, _KEY_BYTES_A_STATE, _EFFORT_A_STATE = 24, 160, 400


def _longer(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros(max(length, len(array)), array.dtype)
    longer[: len(array)] = array
    return longer


class StateSet:
    def __init__(self, *keys: bytes) -> None:
        """It begins with the states of these keys, which differ."""
        starts, size = np.zeros(4 << len(keys).bit_length(), np.int64), np.array([len(keys)], np.int64)
        starts[1 : len(keys) + 1] = np.cumsum([len(key) for key in keys])
        self.arrays = States(np.frombuffer(b"".join(keys), np.uint8).copy(), starts, np.zeros(0, np.int32), size)
        self.grow()

    def __len__(self) -> int:
        return int(self.arrays.size[0])

    def key(self, number: int) -> bytes:
        return self.arrays.keys[self.arrays.starts[number] : self.arrays.starts[number + 1]].tobytes()

    def grow(self) -> None:
        keys, starts, slots, size = self.arrays
        if len(slots) and len(self) + 2 < len(starts):
            self.arrays = States(_longer(keys, 2 * len(keys) + (1 << 16)), starts, slots, size)
        else:
            self.arrays = States(keys, _longer(starts, 2 * len(starts)), np.zeros(4 * len(starts), np.int32), size)
            expansion.fill_slots(self.arrays)


class Search:
    """The states of a network under one cut, and one level of fits. It gives up beyond `most_states`."""

    def __init__(
        self,
        network: GeneralNetwork,
        level: int,
        limit: int | None,
        whole: bool,
        most_states: int,
        relevance: Relevance | None = None,
    ) -> None:
        """The rows of a schedule share one `relevance`, and then their states are numbered alike."""
        self.network, self.most_states = network, min(most_states, 2**31 - 16)
        relevance = relevance or Relevance(network)
        self._work, self._margin = work_for(network, level, limit, whole, relevance), margin_of(relevance)
        self._first_phases = self._work.head[: len(self._work.streams)].tolist()

    def with_random_weights(self) -> Search:
        """The same search, in which each step has a weight of its own that nothing else equals."""
        other, steps = copy.copy(self), self._work.steps.copy()
        steps["weight"] = np.random.default_rng(0).uniform(1, 2, len(steps))
        other._work = self._work._replace(steps=steps)
        return other

    def has_the_rules_of(self, other: Search) -> bool:
        """Whether the two differ in nothing but the weights of their steps."""
        mine, its = (
            (w.nodes, w.visits, w.classes, w.lines, w.steps["to"], w.views, w.kept) for w in (self._work, other._work)
        )
        return all(map(np.array_equal, mine, its))

    def _empty(self, phases: Sequence[int]) -> bytes:
        """The key of the state with no customer, and with the streams in these phases."""
        turns = [0] * int(np.sum(self._work.nodes["cycles"] & self._work.nodes["is_group"]))
        key = bytearray()
        for number in (0, *phases, *turns):
            while number > 127:
                key.append(number & 127 | 128)
                number >>= 7
            key.append(number)
        return bytes(key)

    def initial(self) -> StateSet:
        """One state with no open customer, and with each closed one at its home."""
        work, states, last = self._work, StateSet(self._empty(self._first_phases)), 0
        out = Output(np.zeros(self.network.closed_customers + 3, np.int64), *self._no_entries())
        for kind, customers in enumerate(self.network.classes):
            for _ in range(customers.customers):
                work.scratch["placing"], out.marks[EXPANDED], out.ends[last] = kind, last, 0
                out = self._expanded(state.PLACEMENT, states, last + 1, states, out)
                last = int(out.columns[0])
        return StateSet(states.key(last))

    def at_time_zero(self) -> tuple[StateSet, np.ndarray]:
        """All such states, with their chances: each time has just begun, in any of its first phases."""
        work = self._work
        firsts = [work.steps[work.lines[law] : work.lines[law + 1]].tolist() for law in work.streams["law"]]
        if math.prod(map(len, firsts)) > self.most_states:
            raise TooLarge(f"the chain has more than {self.most_states:,} states")
        ways = list(itertools.product(*firsts))
        states = StateSet(*(self._empty([phase for _, phase in way]) for way in ways))
        chances = np.array([math.prod(chance for chance, _ in way) for way in ways], float)
        for kind, customers in enumerate(self.network.classes):
            for _ in range(customers.customers):
                self._work.scratch["placing"], placed = kind, StateSet()
                states, chances = placed, (chances @ self.matrix(state.SCATTER, states, placed))[OUTCOMES:]
        return states, chances

    def changes(self, states: StateSet, changed: StateSet, first: int = 0) -> csr_array:
        """The chances of what the states of another row become as this one begins. They are added to `changed`."""
        return self.matrix(state.CHANGE, states, changed, first)

    def moves(self, states: StateSet, first: int = 0) -> csr_array:
        """Adds all the states that those from `first` on lead to, and gives their rates. Self-loops are among them."""
        return self.matrix(state.MOVES, states, states, first)

    def taggings(self, states: StateSet, tagged: StateSet) -> csr_array:
        """The rate at which a passage starts from each state, by its first outcome or `tagged` state."""
        return self.matrix(state.TAGGINGS, states, tagged)

    def tallies(self, states: StateSet, task: int) -> csr_array:
        """The FLOWS or the CONTENTS of each state, with a column for each node from 0, class and tally."""
        return self.matrix(task, states, None)

    @staticmethod
    def _no_entries() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(0, np.int32), np.zeros(0), np.zeros(3, np.int64)

    def matrix(self, task: int, states: StateSet, found: StateSet | None, first: int = 0) -> csr_array:
        """What one pass gives for the states from `first` on. The states that it leads to are added to `found`."""
        out, into = Output(np.zeros(first + 2, np.int64), *self._no_entries()), StateSet() if found is None else found
        out.marks[EXPANDED] = first
        with progress.step("generate", "states"):
            while (done := int(out.marks[EXPANDED])) < len(states):
                out = self._expanded(task, states, done + min(done + 16, _STATES_A_CALL), into, out)
                progress.report(*[len(states)] if found is states else [out.marks[EXPANDED], len(states)])
        entries, columns = out.marks[WRITTEN], out.columns[: out.marks[WRITTEN]]
        width = self._work.visits.size * state.TALLIES if found is None else OUTCOMES + len(found)
        if found is not None:
            columns = np.where(columns < 0, ~columns, columns + OUTCOMES)
        matrix = csr_array((out.values[:entries], columns, out.ends[: len(states) + 1]), shape=(len(states), width))
        matrix.sum_duplicates()
        return matrix

    def _expanded(self, task: int, states: StateSet, last: int, found: StateSet, out: Output) -> Output:
        self._work.scratch["task"] = task
        while True:
            work = self._work
            lists = np.empty((5, len(work.rows) + len(work.owners) + 1), np.int64)
            status = expansion.expand(work, lists, states.arrays, last, found.arrays, out, self._margin)
            sizes = found.arrays.starts[len(found)], out.marks[WRITTEN], out.marks[EFFORT]
            allowed = np.array([_KEY_BYTES_A_STATE, _ENTRIES_A_STATE, _EFFORT_A_STATE]) * max(self.most_states, 10**5)
            if len(found) > self.most_states or np.any(sizes > allowed):
                reached = "has more than" if len(found) > self.most_states else "takes more room or work than"
                raise TooLarge(f"the chain {reached} {self.most_states:,} states")
            if status == expansion.FINISHED:
                return out
            if status == expansion.NEEDS_ROWS:
                self._work = work._replace(rows=np.zeros((2 * len(work.rows), work.rows.shape[1]), np.int64))
            elif status == expansion.NEEDS_STATES:
                found.grow()
            else:
                room = 3 * int(out.marks[WRITTEN]) // 2 + 4 * len(work.rows)
                ends = _longer(out.ends, 2 * int(out.marks[EXPANDED]) + 16)
                out = Output(ends, _longer(out.columns, room), _longer(out.values, room), out.marks)
