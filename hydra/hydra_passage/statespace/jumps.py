"""The second pass of generation for a semi-Markov model: the probability and the distribution of each jump."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.distributions.families import GAMMA
from hydra_passage.distributions.table import Form, Laws
from hydra_passage.model.expression import Expr, value_of, walk
from hydra_passage.model.model import Listing, Model, Transition, leaves
from hydra_passage.model.program import Program, program_for
from hydra_passage.model.sojourn import law_of, mixture_error, sojourn_error
from hydra_passage.sparse.codebook import Codebook
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.keytable import KeyTable
from hydra_passage.sparse.rows import Rows, even_offsets, from_block, from_global
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace.chain import SemiMarkovChain
from hydra_passage.statespace.evaluation import evaluate
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.generator import Tangible, listed_chain
from hydra_passage.statespace.ordering import columns_for, locate
from hydra_passage.statespace.packing import unpack
from hydra_passage.statespace.successors import Moves
from hydra_passage.statespace.vanishing import Resolver

_BATCH = 1 << 13
_RACING, _VARYING = -1, -2


class _DistributionIndex:
    """Numbers the distinct laws of a model. A key is the number of a form, and then the bits of its parameters."""

    def __init__(self, transforms: Sequence[Expr]) -> None:
        laws = [law_of(transform) for transform in transforms]
        self._forms = {form: k for k, form in enumerate(sorted({(GAMMA,), *(law.form for law in laws)}))}
        self._table = KeyTable(1 + max([2, *(len(law.parameters) for law in laws)]))

    def number(self, form: Form, parameters: Sequence[np.ndarray | float]) -> np.ndarray:
        """The numbers of laws of one form. Each parameter is a vector with one element a law, or the same for all."""
        columns = np.column_stack(np.broadcast_arrays(self._forms[form], *parameters))
        keys = np.zeros((len(columns), self._table.store.shape[1]))
        keys[:, : columns.shape[1]] += columns
        return self._table.number(keys.view(np.uint64))

    def agreed(self, team: Team, numbers: np.ndarray) -> tuple[Laws, np.ndarray]:
        """One sorted table of the laws that the ranks' `numbers` use, and this rank's numbers in that table."""
        used = np.flatnonzero(np.bincount(numbers, minlength=self._table.count))
        parts = team.allgather(self._table.keys[used].view(float))
        keys, position = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
        new = np.zeros(self._table.count, np.int32)
        new[used] = position.ravel()[sum(map(len, parts[: team.rank])) :][: len(used)]
        return Laws(tuple(self._forms), keys[:, 0].astype(np.int64), keys[:, 1:].copy()), new[numbers]


def jumps_between(found: Tangible, team: Team) -> SemiMarkovChain:
    """The chain of the states that the first pass has found."""
    with progress.step("jumps", "states"):
        jumps, law, laws, rim = _Builder(found.expander, found.resolve).build(team, found.states)
    return _checked(SemiMarkovChain.on(found.chain(_between_different_states(jumps), rim), jumps, law, laws))


def listed_jumps(model: Model, listing: Listing, team: Team) -> SemiMarkovChain:
    assert listing.sojourn_of is not None
    first, last = even_offsets(team, len(listing.values))[team.rank : team.rank + 2]
    block, book = listing.rates[first:last], _DistributionIndex(listing.sojourns)
    numbers = np.array([_fixed_number(book, transform) for transform in listing.sojourns], np.int64)
    laws, law = book.agreed(team, numbers[listing.sojourn_of[slice(*listing.rates.indptr[[first, last]])]])
    jumps = from_block(team, block)
    embedded = listed_chain(model, listing, _between_different_states(jumps))
    return _checked(SemiMarkovChain.on(embedded, jumps, law, laws))


def _fixed_number(book: _DistributionIndex, transform: Expr) -> int:
    law = law_of(transform)
    return int(book.number(law.form, [value_of(parameter) for parameter in law.parameters])[0])


def _between_different_states(jumps: Rows) -> Rows:
    block = jumps.block()
    block.data[jumps.columns == np.repeat(np.arange(jumps.count, dtype=np.int32), np.diff(jumps.indptr))] = 0
    block.eliminate_zeros()
    block.sum_duplicates()
    return from_block(jumps.team, block)


def _checked(chain: SemiMarkovChain) -> SemiMarkovChain:
    """Refuses a chain that can jump for ever in no time."""
    if chain.laws.moment_series(1)[1].all():
        return chain
    takes_time = (chain.mean_sojourns() > 0) | (np.diff(chain.jumps.indptr) == 0)
    trapped = np.flatnonzero(~reached(transposed(chain.rates), takes_time))
    with chain.team.together():
        if len(trapped):
            state = chain.model.describe(chain.values(trapped[:1])[0])
            cause = f"timeless trap: from state {state} every sojourn is 0, so time never passes"
            raise InputError(f"{chain.model.origin.name}: {cause}; give some transition a delay")
    return chain


class _Builder:
    """Turns the moves out of states into probabilities and laws."""

    def __init__(self, expander: Expander, resolve: Resolver) -> None:
        self._expander, self._resolve, self._model = expander, resolve, expander.model
        leaf_at = {site: action for site, action in expander.sites.items() if isinstance(action, Transition)}
        transforms = {site: action.sojourn for site, action in leaf_at.items() if action.sojourn is not None}
        for action in self._model.transitions:
            if not isinstance(action, Transition) and any(leaf.sojourn is not None for leaf in leaves(action)):
                raise InputError(f"'{action.name}' synchronises transitions that have sojourn times", action.place)
        self._book = _DistributionIndex(list(transforms.values()))
        # The law of each site's moves, where it is the same in all states.
        self._law_at = np.full(len(expander.machine.program.code), _RACING)
        self._varying: dict[int, tuple[Transition, Program]] = {}
        variables = len(self._model.variables)
        for site, transform in transforms.items():
            if any(node.op == "var" for node in walk(transform)):
                law = law_of(transform)
                self._law_at[site] = _VARYING
                self._varying[site] = leaf_at[site], program_for([law.sound, *law.parameters], variables)
            else:
                self._law_at[site] = _fixed_number(self._book, transform)

    def build(self, team: Team, states: np.ndarray) -> tuple[Rows, np.ndarray, Laws, np.ndarray]:
        n, chances, elsewhere = len(states), Codebook(), KeyTable(states.shape[1])
        near = np.zeros(len(self._law_at) + 1, np.int64)
        indptr = np.zeros(n + 1, np.int64)
        parts = [(np.empty(0, np.int32), np.empty(0, np.uint16), np.empty(0, np.int32))]
        with team.together():
            sample = states[:: n // 1024 + 1]
            expected = n * len(self._jumps(sample)[1]) // max(len(sample), 1) if n > _BATCH else 0
        # A jump takes ten bytes, and is held twice while the parts are joined.
        team.require_memory(indptr.nbytes + 18 * expected, "the jumps between the states")
        with team.together():
            for first in range(0, n, _BATCH):
                block = states[first : first + _BATCH]
                moves, law = self._jumps(block)
                to = np.empty(len(law), np.int32)
                locate(states, moves.state, moves.site, near, to)
                remote = np.flatnonzero(to < 0)
                to[remote] = n + elsewhere.number(moves.state[remote])
                order = np.argsort(moves.row.astype(np.uint16), kind="stable")
                indptr[first + 1 : first + 1 + len(block)] = np.bincount(moves.row, minlength=len(block))
                parts.append((to[order], chances.encode(moves.rate[order]), law[order].astype(np.int32)))
                progress.report((first + len(block)) * team.size, n * team.size)
        to, codes, law = map(np.concatenate, zip(*parts, strict=True))
        del parts
        rim, ghosts, place = columns_for(team, states, elsewhere.keys)
        own = team.offsets(n + len(rim))[team.rank] + np.arange(n + len(rim))
        index = np.concatenate([own[:n], np.concatenate([own[n:], ghosts])[place]])
        laws, law = self._book.agreed(team, law)
        indptr = np.pad(np.cumsum(indptr), (0, len(rim)), "edge")
        return from_global(team, indptr, index[to], codes, chances.values), law, laws, rim

    def _jumps(self, block: np.ndarray) -> tuple[Moves, np.ndarray]:
        """The moves to tangible states, with probabilities in the place of rates, and the law of each."""
        moves = self._expander(block)
        law = self._law_at[moves.site]
        if (law == _RACING).any():
            self._refuse_mixed(block, moves, law == _RACING)
        for site in np.unique(moves.site[law == _VARYING]):
            here = np.flatnonzero(moves.site == site)
            law[here] = self._laws_in(block[moves.row[here]], *self._varying[site])
        if self._model.has_immediate:
            # Each move is resolved as a row of its own, so that what it becomes keeps its law.
            moves = Moves(*(array.copy() for array in moves))
            resolved = self._resolve(moves._replace(row=np.arange(len(law), dtype=np.int32)))
            moves, law = resolved._replace(row=moves.row[resolved.row]), law[resolved.row]
        if (racing := law == _RACING).any():
            # As in a Markov chain, a firing at a rate that changes nothing is no event.
            kept = ~racing | (moves.state != block[moves.row]).any(axis=1)
            moves, law, racing = moves.part(kept), law[kept], racing[kept]
        total = np.bincount(moves.row, moves.rate, len(block))[moves.row]
        if not np.isfinite(total).all():
            state = self._model.describe(unpack(self._expander.layout, block)[moves.row[np.argmax(total)]])
            raise InputError(f"{self._model.origin.name}: the weights in state {state} are too large to add up")
        if racing.any():
            law[racing] = self._book.number((GAMMA,), [1.0, total[racing]])
        return moves._replace(rate=moves.rate / total), law

    def _laws_in(self, states: np.ndarray, transition: Transition, program: Program) -> np.ndarray:
        assert transition.sojourn is not None
        law, values = law_of(transition.sojourn), np.empty((len(program.operands), len(states)))
        evaluate(program, self._expander.layout, states, values)
        if len(wrong := np.flatnonzero((values[0] != 1) | ~np.isfinite(values).all(axis=0))):
            raise sojourn_error(self._model, transition, unpack(self._expander.layout, states[wrong[:1]])[0])
        return self._book.number(law.form, list(values[1:]))

    def _refuse_mixed(self, block: np.ndarray, moves: Moves, racing: np.ndarray) -> None:
        weighted = np.bincount(moves.row[~racing], minlength=len(block)) > 0
        if len(clashes := np.flatnonzero(racing & weighted[moves.row])):
            row = moves.row[clashes[0]]
            sites = moves.site[clashes[0]], moves.site[~racing & (moves.row == row)][0]
            racer, other = (self._expander.sites[site] for site in sites)
            assert isinstance(racer, Transition) and isinstance(other, Transition)
            raise mixture_error(self._model, racer, other, unpack(self._expander.layout, block[row : row + 1])[0])
