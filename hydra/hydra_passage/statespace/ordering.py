"""Sorting packed states across the ranks, and finding them again."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from hydra_passage.core.jit import bare_kernel, inline_kernel
from hydra_passage.core.parallel import Team
from hydra_passage.sparse.halo import pieces
from hydra_passage.statespace.successors import Moves, empty_moves

_SAMPLES_A_RANK = 1024
# A state's own vectors cost about as much time and memory as this many of its moves.
_MOVES_A_STATE = 3
_DIGIT_BITS = 10
_LEAST_FOR_RADIX = 100_000


@bare_kernel
def _by_digit(keys: np.ndarray, shift: int, places: np.ndarray, out: np.ndarray) -> None:
    """One stable pass of a radix sort. `places` comes as zeros, one more than a digit has values."""
    mask = uint64(len(places) - 2)
    for key in keys:
        places[((key >> uint64(shift)) & mask) + uint64(1)] += 1
    for digit in range(1, len(places)):
        places[digit] += places[digit - 1]
    for key in keys:
        digit_of_key = (key >> uint64(shift)) & mask
        out[uint64(places[digit_of_key])] = key
        places[digit_of_key] += 1


def _radix_sorted(keys: np.ndarray) -> np.ndarray:
    """Radix sort on the bits that vary, which beats numpy's as states seldom fill a word. Overwrites `keys`."""
    varying, spare = int(np.bitwise_or.reduce(keys) ^ np.bitwise_and.reduce(keys)), np.empty_like(keys)
    while varying:
        shift = (varying & -varying).bit_length() - 1
        _by_digit(keys, shift, np.zeros((1 << _DIGIT_BITS) + 1, np.int64), spare)
        keys, spare, varying = spare, keys, varying >> (shift + _DIGIT_BITS) << (shift + _DIGIT_BITS)
    return keys


def _sorted(states: np.ndarray) -> np.ndarray:
    if states.shape[1] > 1:
        return states[np.lexsort(states.T[::-1])]
    if len(states) >= _LEAST_FOR_RADIX:
        return _radix_sorted(states.reshape(-1))[:, None]
    states.reshape(-1).sort()
    return states


def _order(states: np.ndarray) -> np.ndarray:
    return np.argsort(states[:, 0]) if states.shape[1] == 1 else np.lexsort(states.T[::-1])


def sort_across(team: Team, states: np.ndarray, expand: Callable[[np.ndarray], Moves] | None = None) -> np.ndarray:
    """This rank's block of all states in rising order, by sample sort. Overwrites `states`.

    The blocks have about equal shares of the states and of the moves that `expand` gives them. A move that leaves
    its block counts twice, for the ghost that it needs.
    """
    states = _sorted(states)
    if team.size == 1:
        return states
    stride = max(1, team.sum(len(states)) // (_SAMPLES_A_RANK * team.size))
    # The ranks' states are spread alike, so their samples start at different places lest they bunch together.
    sample = states[stride * (2 * team.rank + 1) // (2 * team.size) :: stride].copy()
    moves = expand(sample) if expand else empty_moves(0, states.shape[1])
    weights = _MOVES_A_STATE + np.bincount(moves.row, minlength=len(sample))
    splitters = _splitters(team, sample, weights)
    leaving = positions(splitters, moves.state) != positions(splitters, sample)[moves.row]
    splitters = _splitters(team, sample, weights + np.bincount(moves.row[leaving], minlength=len(sample)))
    parts = pieces(states, np.concatenate([[0], positions(states, splitters), [len(states)]]))
    states = np.concatenate([states[:0], *team.exchange(parts).values()])
    del parts
    return _sorted(states)


def _splitters(team: Team, sample: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where each block after the first begins, such that the blocks have equal weights of all samples."""
    if samples := team.gather((sample, weights)):
        sample, weights = map(np.concatenate, zip(*samples, strict=True))
        order = _order(sample)
        ends = np.cumsum(weights[order])
        at = np.searchsorted(ends, np.arange(1, team.size) * ends[-1] / team.size, "right")
        sample = _roundest(sample[order[np.maximum(at - 1, 0)]], sample[order[at]])
    return team.broadcast(sample)


def _roundest(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The places above `low`, and up to `high`, at which the earliest variable changes.

    With blocks cut there, states that differ only in their last variables share a rank. A Gauss-Seidel sweep then
    treats them alike, as it does on one rank.
    """
    differing = low ^ high
    for shift in (1, 2, 4, 8, 16, 32):
        differing |= differing >> np.uint64(shift)
    after_difference = np.cumsum(differing != 0, axis=1) > (differing != 0)
    return np.where(after_difference, np.uint64(0), high & ~(differing >> np.uint64(1)))


@inline_kernel
def _below(states: np.ndarray, row: int, wanted: np.ndarray, m: int, words: int) -> bool:
    for word in range(words - 1):
        if states[uint64(row), word] != wanted[m, word]:
            return states[uint64(row), word] < wanted[m, word]
    return states[uint64(row), words - 1] < wanted[m, words - 1]


@inline_kernel
def _equal(states: np.ndarray, row: int, wanted: np.ndarray, m: int, words: int) -> bool:
    found = row < len(states)
    for word in range(words):
        found = found and states[uint64(row), word] == wanted[m, word]
    return found


@inline_kernel
def _gallop(states: np.ndarray, wanted: np.ndarray, m: int, near: int, words: int) -> int:
    """The first row that is not below wanted[m], by doubling steps from `near` and then halving."""
    low, high, stride = near - 1, near, 1
    while high < len(states) and _below(states, high, wanted, m, words):
        low, high, stride = high, min(high + stride, len(states)), 2 * stride
    while low >= 0 and not _below(states, low, wanted, m, words):
        low, high, stride = max(low - stride, -1), low, 2 * stride
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if _below(states, middle, wanted, m, words) else (low, middle)
    return high


@inline_kernel
def _locate_all(
    states: np.ndarray, wanted: np.ndarray, site: np.ndarray, near: np.ndarray, out: np.ndarray, words: int
) -> None:
    current, row = -1, 0
    for m in range(len(wanted)):
        if site[m] != current:
            near[max(current, 0)] = row
            current = int64(site[m])
            row = near[current]
        found = _equal(states, row, wanted, m, words)
        if not found:
            row = _gallop(states, wanted, m, row, words)
            found = _equal(states, row, wanted, m, words)
        out[m] = row if found else -1 - row
        row += found


@bare_kernel
def locate(states: np.ndarray, wanted: np.ndarray, site: np.ndarray, near: np.ndarray, out: np.ndarray) -> None:
    """Finds each wanted state among the sorted `states`: its row, or -1 - the row at which it would stand.

    One transition takes neighbouring states to neighbouring states. So each search starts at near[site[m]], where the
    last one for the same site ended, and mostly succeeds at once.
    """
    if states.shape[1] == 1:
        _locate_all(states, wanted, site, near, out, 1)
    else:
        _locate_all(states, wanted, site, near, out, states.shape[1])


def _located(states: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    out = np.empty(len(wanted), np.int32)
    locate(states, wanted, np.zeros(len(wanted), np.int32), np.zeros(1, np.int64), out)
    return out


def positions(states: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted state, the first row of the sorted `states` that is not below it."""
    rows = _located(states, wanted)
    return np.where(rows >= 0, rows, -1 - rows)


def global_indices(team: Team, states: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The global index of each wanted state, asked of the ranks whose sorted blocks hold them."""
    rising, place = rising_indices(team, states, wanted)
    return rising[place]


def rising_indices(team: Team, states: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The global indices of the wanted states in their sorted order, and the place of each wanted state among them.

    A state that no rank holds has the index -1.
    """
    order = _order(wanted)
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    wanted = wanted[order]
    del order
    offsets, firsts = team.offsets(len(states)), np.concatenate(team.allgather(states[:1].copy()))
    # A rank with no states has no first one, and is asked nothing.
    cuts = np.append(positions(wanted, firsts), len(wanted))[np.append(0, np.cumsum(np.diff(offsets) > 0))]
    cuts[: np.searchsorted(offsets, 0, "right")] = 0
    asking = pieces(wanted, cuts)
    owners = list(asking)
    answers = {rank: _located(states, asked) for rank, asked in team.exchange(asking).items()}
    del wanted, asking
    found = [np.where(rows < 0, -1, offsets[rank] + rows) for rank, rows in team.exchange(answers, owners).items()]
    return np.concatenate([offsets[:0], *found]), place


class Columns(NamedTuple):
    """Where the successors stand that are not among a rank's own states.

    Those that no rank holds are its `rim`, and follow its own states as further rows. The others are the rows `ghosts`.
    Successor k is the one at `place[k]` in the rim and the ghosts together.
    """

    rim: np.ndarray
    ghosts: np.ndarray
    place: np.ndarray


def columns_for(team: Team, states: np.ndarray, wanted: np.ndarray) -> Columns:
    rising, place = rising_indices(team, states, wanted)
    absent = rising < 0
    rims = team.offsets(count := int(np.count_nonzero(absent)))
    if not rims[-1]:
        return Columns(wanted[:0].copy(), rising, place)
    place = np.where(absent, np.cumsum(absent, dtype=np.int32), count + np.cumsum(~absent, dtype=np.int32))[place] - 1
    rim, ghosts = np.empty((count, wanted.shape[1]), np.uint64), rising[~absent]
    rim[place[place < count]] = wanted[place < count]
    return Columns(rim, ghosts + rims[np.searchsorted(team.offsets(len(states)), ghosts, "right") - 1], place)
