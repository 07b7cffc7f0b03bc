"""Finds the vanishing states that meet a target or an exclusion, and tells if eliminating them changes the answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.core.spelling import option
from hydra_passage.model.expression import apply, walk
from hydra_passage.model.firing import vanishing
from hydra_passage.model.model import Time, leaves
from hydra_passage.sparse.halo import Halo
from hydra_passage.statespace.chain import Chain
from hydra_passage.statespace.evaluation import Evaluator
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.interception import ARRIVED, LOST, ONWARD, Ends, Stopper
from hydra_passage.statespace.ordering import global_indices, rising_indices
from hydra_passage.statespace.packing import unpack
from hydra_passage.statespace.successors import Moves
from hydra_passage.statespace.vanishing import Resolver

_BATCH = 1 << 13
_PLAIN_STEPS, _MOST_PLAIN_MOVES = 4, 32 * _BATCH
_TANGIBLE = 3


class Skipped(NamedTuple):
    """A vanishing state as messages show it, and what it would mean for a path: ARRIVED or LOST."""

    state: str
    outcome: int

    def warning(self, target: str = "the target holds", exclude: str = "the exclusion holds") -> str:
        return skipping_matters(f"{target if self.outcome == ARRIVED else exclude} in the vanishing state {self.state}")


def skipping_matters(cause: str = "the target or the exclusion holds in a vanishing state") -> str:
    return f"{cause}, and skipping such states changes the answer; use {option('vanishing', 'count')} to let them count"


def may_differ(chain: Chain, ends: Ends) -> bool:
    """Whether counting the vanishing states that meet one of the `ends` may give another answer than skipping them.

    It is false only if such a state always leads to states that meet the same end.
    It looks at the model's text, and then takes at most one step from each vanishing state that the chain has kept.
    """
    model, team = chain.model, chain.team
    immediate = [leaf for action in model.transitions if action.immediate for leaf in leaves(action)]
    updated = {index for leaf in immediate for index, _ in leaf.updates}
    if not updated or not any(node.op == "var" and node.value in updated for node in walk(ends.outcome)):
        return False
    if chain.vanishing is None:
        return True
    outcome = Evaluator(model, chain.layout, ends.outcome, "a condition", dtype=np.uint8)

    def is_left(states: np.ndarray) -> bool:
        expander, met = Expander(model, chain.layout), outcome(states)
        rows = np.flatnonzero(met)
        for first in range(0, len(rows), _BATCH):
            moves = expander(states[rows[first : first + _BATCH]])
            if (outcome(moves.state) != met[rows[first + moves.row.astype(np.int64)]]).any():
                return True
        return False

    try:
        found = is_left(chain.vanishing)
    except InputError:
        found = True
    return team.any(found)


class _StopFinder:
    """Finds where a `Stopper` would stop in a vanishing state, without working out the probabilities.

    Most runs of immediate transitions are short, so it takes their first steps without merging equal states.
    """

    def __init__(self, chain: Chain, ends: Ends) -> None:
        self._expander = Expander(chain.model, chain.layout)
        self.stop = Stopper(self._expander, ends)
        meaning = apply("select", vanishing(chain.model.transitions), ends.outcome, _TANGIBLE)
        self._meaning = Evaluator(chain.model, chain.layout, meaning, "a condition", dtype=np.uint8)

    def __call__(self, states: np.ndarray) -> Moves:
        """Some moves out of these tangible states, including all that stop in a vanishing state."""
        found, rows = [], np.arange(len(states), dtype=np.int32)
        for step in range(_PLAIN_STEPS, -1, -1):
            moves = self._expander(states)
            moves, meaning = moves._replace(row=rows[moves.row]), self._meaning(moves.state)
            found.append(moves.part(np.flatnonzero((meaning == ARRIVED) | (meaning == LOST))))
            passing = np.flatnonzero(meaning == ONWARD)
            if not step or not 0 < len(passing) < _MOST_PLAIN_MOVES:
                break
            states, rows = moves.state.take(passing, axis=0), moves.row[passing]
        return Moves(*map(np.concatenate, zip(*found, self.stop(moves.part(passing)), strict=True)))


def _stops(chain: Chain, ends: Ends, rows: np.ndarray, at_start: bool) -> Iterator[tuple[Moves, np.ndarray]]:
    """The moves that stop in a vanishing state, with their outcomes, in as many batches on every rank.

    They leave the states in the mask `rows`, or `at_start` the initial state, which is row -1. Each batch is spread
    over all the rows, so that a search mostly ends with the first.
    """
    team, finder, chosen = chain.team, _StopFinder(chain, ends), np.flatnonzero(rows)
    batches = -(-int(team.max(len(chosen))) // _BATCH)
    for batch in range(-at_start, batches):
        with team.together():
            part = np.array([-1]) if batch < 0 else chosen[batch::batches]
            moves = finder.stop.start() if batch < 0 else finder(chain.states[part])
            met = finder.stop.met(moves.state)
        yield moves._replace(row=part[moves.row]).part(met != ONWARD), met[met != ONWARD]


def _first(chain: Chain, states: np.ndarray, outcomes: np.ndarray) -> Skipped | None:
    """The first of the states on any rank."""
    pairs = zip(unpack(chain.layout, states[:1]), outcomes[:1].tolist(), strict=True)
    found = chain.team.allgather([Skipped(chain.model.describe(state), outcome) for state, outcome in pairs])
    return next((some[0] for some in found if some), None)


def met_in_passing(chain: Chain, ends: Ends) -> Skipped | None:
    """Some reachable vanishing state that meets one of the `ends`. One where they have no value ends the search."""
    if not chain.model.has_immediate:
        return None
    with suppress(InputError):
        for moves, met in _stops(chain, ends, np.ones(chain.rates.count, bool), at_start=True):
            if found := _first(chain, moves.state, met):
                return found
    return None


def changing_skip(
    chain: Chain,
    ends: Ends,
    rows: np.ndarray,
    won: np.ndarray,
    lost: np.ndarray,
    at_start: bool,
    leaves_first: bool = False,
) -> Skipped | None:
    """Finds a vanishing state that meets an end, and leads to a tangible state in which the outcome differs.

    The paths are those that leave the mask `rows`, and `at_start` the initial state. The masks `won` and `lost` hold
    the tangible states in which a path has as good as arrived, and those from which it never does. With `leaves_first`,
    as in a passage, a path arrives only by leaving its first tangible state or by a semi-Markov jump. A condition with
    no value in some vanishing state is no fault while such states are skipped, so it only ends the search.
    """
    team, resolve = chain.team, Resolver(Expander(chain.model, chain.layout))
    outcomes = np.where(won, ARRIVED, np.where(lost, LOST, ONWARD)).astype(np.uint8)
    with suppress(InputError):
        for moves, met in _stops(chain, ends, rows, at_start):
            onward = resolve(moves._replace(row=np.arange(len(met), dtype=np.int32), rate=np.ones(len(met))))
            if chain.model.is_truncated:
                onward = onward.part(global_indices(team, chain.states, onward.state) >= 0)
            rising, place = rising_indices(team, chain.states, onward.state)
            landing = Halo(team, chain.rates.offsets, rising).pull(outcomes)[place]
            if leaves_first:
                origin = moves.row[onward.row]
                returns = (rising[place] == chain.rates.first + origin) & (chain.model.time is not Time.SEMI_MARKOV)
                landing[(landing == ARRIVED) & (returns | (origin < 0))] = ONWARD
            changed = onward.row[landing != met[onward.row]]
            if found := _first(chain, moves.state[changed], met[changed]):
                return found
    return None
