"""Warnings about a PEPA model that only its chain can give: deadlocks, and derivatives that are never reached."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from hydra_passage.core.errors import Place
from hydra_passage.core.progress import log
from hydra_passage.model.expression import Expr, any_of, value_of
from hydra_passage.model.firing import enabled
from hydra_passage.sparse.paths import shortest_path
from hydra_passage.statespace import Chain
from hydra_passage.statespace.evaluation import Evaluator
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.packing import unpack
from hydra_passage.statespace.successors import Moves
from hydra_passage.statespace.vanishing import Resolver

if TYPE_CHECKING:
    from hydra_passage.languages.pepa import Populations

# A longer trace shows this many steps at each end.
_STEPS_SHOWN = 25
_SAMPLE = 4096


def warn_of_dead_ends(chain: Chain) -> None:
    """Warns of a deadlock, or else of dead code. A sound model costs only a look at a sample of its states."""
    # A model in another language has not loaded PEPA's parser, and need not.
    if "hydra_passage.languages.pepa" not in sys.modules:
        return
    from hydra_passage.languages.pepa import Populations

    if not isinstance(scope := chain.model.parse, Populations) or _warn_of_deadlock(chain, scope):
        return
    # The chain does not tell which derivatives occur in vanishing states.
    if not chain.model.has_immediate:
        _warn_of_dead_code(chain, scope)


def _warn_of_deadlock(chain: Chain, scope: Populations) -> bool:
    model, rates = chain.model, chain.rates
    dead = rates.indptr[1:] == rates.indptr[:-1]
    if dead.any():
        # An action that changes nothing leaves no entry, but is no deadlock.
        alive = Evaluator(model, chain.layout, any_of(map(enabled, model.transitions)), "an action", dtype=bool)
        dead[dead] = ~alive(chain.states[dead])
    if not (count := chain.count(dead)):
        return False
    path = shortest_path(rates, chain.initial() > 0, dead)
    steps = len(path) - 1
    stretches = [path] if steps <= 2 * _STEPS_SHOWN else [path[: _STEPS_SHOWN + 1], path[-_STEPS_SHOWN - 1 :]]
    states = [_states(chain, stretch) for stretch in stretches]
    trace = ", ..., ".join(_actions(chain, stretch) for stretch in states)
    values = unpack(chain.layout, states[-1][-1:])[0]
    held = [(derivative, int(value_of(number, values))) for derivative, number in scope.derivatives]
    held = [(derivative, number) for derivative, number in held if number]
    log.warning(
        "%s: deadlock%s: nothing can happen in (%s), which %s",
        Place(model.origin.name, held[0][0].place.line),
        f" in {count:,} states" * (count > 1),
        ", ".join(derivative.label + f"[{number}]" * (number > 1) for derivative, number in held),
        f"a shortest trace reaches in {steps:,} step{'s' * (steps > 1)}: {trace}" if steps else "is the initial state",
    )
    return True


def _states(chain: Chain, numbers: np.ndarray) -> np.ndarray:
    """A few packed states by their global numbers, on every rank."""
    rows = numbers - chain.rates.first
    here = (rows >= 0) & (rows < chain.rates.count)
    states = np.zeros((len(rows), chain.layout.words), np.uint64)
    states[here] = chain.states[rows[here]]
    return chain.team.sum(states)


def _actions(chain: Chain, states: np.ndarray) -> str:
    """The timed actions that lead from each state to the next. A hidden one has the name from its component."""
    expander = Expander(chain.model, chain.layout)
    moves = Moves(*map(np.copy, expander(states[:-1])))
    # Each move gets a row of its own, so that it is known again after the immediate actions that follow it.
    ends = Resolver(expander)(moves._replace(row=np.arange(len(moves.row), dtype=moves.row.dtype)))
    fitting = ends.row[(ends.state == states[moves.row[ends.row] + 1]).all(axis=1)]
    sites = moves.site[fitting[np.unique(moves.row[fitting], return_index=True)[1]]]
    names = [getattr(expander.sites[site], "name", "") for site in sites]
    runs = [(name, len(list(run))) for name, run in groupby(names)]
    return ", ".join(f"{name} ({count} times)" if count > 2 else ", ".join([name] * count) for name, count in runs)


def _warn_of_dead_code(chain: Chain, scope: Populations) -> None:
    from hydra_passage.languages.pepa.definitions import listed

    derivatives = [derivative for derivative, _ in scope.derivatives]
    counts = [count for _, count in scope.derivatives]
    for states in (chain.states[:: len(chain.states) // _SAMPLE + 1], chain.states):
        met = chain.team.max(_met(chain, states, counts))
        reached = {derivative for derivative, seen in zip(derivatives, met, strict=True) if seen}
        counts = [count for derivative, count in zip(derivatives, counts, strict=True) if derivative not in reached]
        derivatives = [derivative for derivative in derivatives if derivative not in reached]
        if not derivatives:
            return
    unreached = list(dict.fromkeys(derivatives))
    actions = list(dict.fromkeys(action for derivative in unreached for action in derivative.actions))
    log.warning(
        "%s: dead code: the cooperations never let the system reach %s%s",
        unreached[0].place,
        listed([derivative.label for derivative in unreached]),
        f", with the action{'s' * (len(actions) > 1)} {listed(actions)}" if actions else "",
    )


def _met(chain: Chain, states: np.ndarray, counts: Sequence[Expr]) -> np.ndarray:
    """Whether each count is above 0 in some state. A count is a variable, or the test of a variable for a number."""
    layout, met = chain.layout, np.zeros(len(counts), bool)
    taken: dict[int, np.ndarray] = {}
    for k, count in enumerate(counts):
        v = int((count.args or (count,))[0].value)
        if v not in taken:
            fields = ((states[:, layout.word[v]] >> layout.shift[v]) & layout.mask[v]).view(np.int64) + layout.low[v]
            taken[v] = np.flatnonzero(np.bincount(fields if count.args else fields > 0))
        met[k] = (count.args[1].value if count.args else 1) in taken[v]
    return met
