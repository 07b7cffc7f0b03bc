"""Lowers the true communication volume by moving single rows between parts, with simulated annealing.

Column j and the rows that use it, row j among them, form a net; the rows are its pins. A product sends element j to
every part of the net but its own, so the volume is the sum over the nets of the parts spanned, less one. All ranks
sweep their rows at once, and then learn the moves that the others made in the nets that they share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hydra_partition.jit import kernel
from hydra_partition.pattern import IMBALANCE, Halo, Pattern, Ranks

_HOTTEST, _COLDEST = 3.0, 0.15
_QUENCHES = 4
_TURNS = 4
_LEAST_SHARE = 0.75


class PinCounts(NamedTuple):
    """The pins of each net in each part. Net j has spans[j] slots of (part, pins), from slots[starts[j]] on."""

    starts: np.ndarray
    spans: np.ndarray
    slots: np.ndarray


def refine(pattern: Pattern, owner: np.ndarray, parts: int, sweeps: int, team: Ranks) -> tuple[int, np.ndarray]:
    """Improves the partition `owner` within the imbalance allowed. Returns the least volume met, and its partition."""
    owner, weights = owner.copy(), pattern.row_weights()
    foreign_nets, foreign_rows = _foreign_pins(pattern, team)
    wanted, foreign_rows = np.unique(foreign_rows, return_inverse=True)
    halo = Halo(team, pattern.offsets, wanted)
    foreign_parts = halo.pull(owner)[foreign_rows]
    counts = _count_pins(pattern, owner, parts, foreign_nets, foreign_parts)

    held = np.bincount(owner, weights, parts).astype(np.int64)

    def volume() -> int:
        return team.sum(int(counts.spans[: pattern.rows].sum()) - pattern.rows)

    best, least = owner.copy(), volume()
    turns = min(team.size, _TURNS)
    noise = 1 + team.rank
    for step, temperature in enumerate([*np.geomspace(_HOTTEST, _COLDEST, sweeps), *[0.0] * _QUENCHES * turns]):
        lower, upper = _allowance(held, step, team)
        # Two moves that each cost nothing may cost something together, so at the end the ranks take turns.
        if temperature > 0 or (step - team.rank) % turns == 0:
            noise = _sweep((pattern.indptr, pattern.columns), owner, counts, (held, lower, upper), temperature, noise)
        moved = halo.pull(owner)[foreign_rows]
        _move_pins(*counts, foreign_nets, foreign_parts, moved)
        foreign_parts = moved
        if temperature == 0 and (sent := volume()) < least:
            best, least = owner.copy(), sent
    return least, best


def _allowance(held: np.ndarray, step: int, team: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """The least and most that this rank may hold of each part, such that all ranks together keep the balance."""
    totals, lower_ranks = team.sum(held), team.before(held + 1)
    # Ranks share a part's slack by how much of it they hold. The order turns, so that the remainder goes round.
    whole_share, leader = totals + team.size, -step % team.size
    ahead = (lower_ranks - team.broadcast(lower_ranks, leader)) % whole_share
    before, after = ahead / whole_share, (ahead + held + 1) / whole_share

    def share_of(slack: np.ndarray) -> np.ndarray:
        whole = np.floor(np.maximum(slack, 0))
        return (np.floor(whole * after) - np.floor(whole * before)).astype(np.int64)

    return held - share_of(totals - _LEAST_SHARE * totals.mean()), held + share_of(IMBALANCE * totals.mean() - totals)


def _foreign_pins(pattern: Pattern, team: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """The pins that other ranks have in this rank's nets: each one's local column, and its global row."""
    rows, first = pattern.rows, pattern.offsets[team.rank]
    halo = Halo(team, pattern.offsets, pattern.ghosts)
    exports = np.split(halo.shared, halo.send_bounds[1:-1])
    is_shared = np.ones(rows + len(pattern.ghosts), bool)
    is_shared[:rows] = False
    is_shared[halo.shared] = True
    listed, diagonal = np.flatnonzero(is_shared[pattern.columns]), np.flatnonzero(is_shared[:rows])
    net = pattern.global_columns(np.concatenate([pattern.columns[listed], diagonal]), team.rank)
    pin = np.concatenate([np.searchsorted(pattern.indptr, listed, "right") - 1, diagonal]) + first

    # A net's own rank collects all of its pins, and passes them to each rank that has the net as a ghost.
    order = np.argsort(net, kind="stable")
    parcels = np.split(np.stack([net, pin], axis=1)[order], np.searchsorted(net[order], pattern.offsets[1:-1]))
    net, pin = np.concatenate(team.alltoall(parcels)).T
    own = sparse.csr_array((np.ones(len(pin), bool), (net - first, pin)), (rows, pattern.offsets[-1]))
    everything = sparse.vstack([own, *team.alltoall([own[wanted] for wanted in exports])], format="csr").tocoo()
    is_foreign = (everything.col < first) | (everything.col >= first + rows)
    return everything.row[is_foreign].astype(np.int64), everything.col[is_foreign].astype(np.int64)


def _count_pins(
    pattern: Pattern, owner: np.ndarray, parts: int, foreign_nets: np.ndarray, foreign_parts: np.ndarray
) -> PinCounts:
    size = pattern.rows + len(pattern.ghosts)
    pins = np.bincount(pattern.columns, minlength=size) + np.bincount(foreign_nets, minlength=size)
    pins[: pattern.rows] += 1
    starts = np.concatenate([[0], np.cumsum(np.minimum(pins, parts))])
    counts = PinCounts(starts, np.zeros(size, np.int32), np.empty((starts[-1], 2), np.int32))
    _enter_rows(pattern.indptr, pattern.columns, owner, *counts)
    _move_pins(*counts, foreign_nets, np.full_like(foreign_parts, -1), foreign_parts)
    return counts


@kernel
def _move_pin(starts: np.ndarray, spans: np.ndarray, slots: np.ndarray, net: int, old: np.int64, new: np.int64) -> None:
    """Moves one of a net's pins from part `old`, or from nowhere if that is -1, to part `new`."""
    start = starts[net]
    end = start + spans[net]
    for at in range(start, end):
        if slots[at, 0] == old:
            slots[at, 1] -= 1
            if slots[at, 1] == 0:
                end -= 1
                slots[at, 0], slots[at, 1] = slots[end, 0], slots[end, 1]
            break
    at = start
    while at < end and slots[at, 0] != new:
        at += 1
    if at == end:
        slots[at, 0], slots[at, 1] = new, 0
        end += 1
    slots[at, 1] += 1
    spans[net] = end - start


@kernel
def _move_pins(
    starts: np.ndarray, spans: np.ndarray, slots: np.ndarray, nets: np.ndarray, old: np.ndarray, new: np.ndarray
) -> None:
    for pin in range(len(nets)):
        if old[pin] != new[pin]:
            _move_pin(starts, spans, slots, nets[pin], np.int64(old[pin]), np.int64(new[pin]))


@kernel
def _enter_rows(
    indptr: np.ndarray, columns: np.ndarray, owner: np.ndarray, starts: np.ndarray, spans: np.ndarray, slots: np.ndarray
) -> None:
    for row in range(len(owner)):
        for at in range(indptr[row], indptr[row + 1] + 1):
            net = columns[at] if at < indptr[row + 1] else row
            _move_pin(starts, spans, slots, net, np.int64(-1), np.int64(owner[row]))


@kernel
def _sweep(graph: tuple, owner: np.ndarray, counts: PinCounts, loads: tuple, temperature: float, noise: int) -> int:
    """Offers each row its best other part. A move that adds d elements is taken with chance exp(-d / temperature).

    `noise` is the state of a random generator, and the new state is returned.
    """
    indptr, columns = graph
    starts, spans, slots = counts
    held, lower, upper = loads
    present = np.zeros(len(held), np.int64)
    candidates = np.empty(len(held), np.int64)
    for row in range(len(owner)):
        first, last, part = indptr[row], indptr[row + 1], np.int64(owner[row])
        weight = last - first + 1
        noise = (noise * 69069 + 1) & 0xFFFFFFFF
        uncut = np.int64(spans[row] == 1)
        for at in range(np.uint64(first), np.uint64(last)):
            uncut += spans[np.uint32(columns[at])] == 1
        if uncut == weight or held[part] - weight < lower[part]:
            continue

        # Of the row's nets, `alone` would leave its part with it, and present[p] already span part p.
        alone, met = 0, 0
        for at in range(first, last + 1):
            net = np.uint64(columns[at] if at < last else row)
            if spans[net] == 1:
                alone += at == last and starts[row + 1] - starts[row] == 1
                continue
            for slot in range(np.uint64(starts[net]), np.uint64(starts[net] + spans[net])):
                other = np.uint32(slots[slot, 0])
                if other == part:
                    alone += slots[slot, 1] == 1
                else:
                    if present[other] == 0:
                        candidates[met] = other
                        met += 1
                    present[other] += 1
        best, most = np.int64(-1), 0
        for candidate in candidates[:met]:
            fits = held[candidate] + weight <= upper[candidate]
            if fits and (present[candidate] > most or (present[candidate] == most and held[candidate] < held[best])):
                best, most = candidate, present[candidate]
            present[candidate] = 0
        added = weight - most - alone
        if best < 0 or (added > 0 and added > -temperature * np.log((noise + 1) / 2**32)):
            continue
        for at in range(first, last + 1):
            _move_pin(starts, spans, slots, columns[at] if at < last else row, part, best)
        owner[row] = best
        held[part] -= weight
        held[best] += weight
    return noise
