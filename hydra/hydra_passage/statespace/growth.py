"""Finds a variable that seems to have no bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hydra_passage.core.parallel import Team
from hydra_passage.model.expression import LARGEST_INTEGER, Undefined, value_of
from hydra_passage.model.firing import firing_rates
from hydra_passage.model.model import Model, leaves
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.packing import unpack

_SAMPLE, _TRIALS = 2048, 4
# The sizes of the limits that a variable has from its type, where the model declares no range.
_TYPE_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, LARGEST_INTEGER}


def _is_open(model: Model, limit: int) -> bool:
    return abs(limit) in (_TYPE_LIMITS if model.origin.language != "prism" else {LARGEST_INTEGER})


def may_be_unbounded(model: Model) -> bool:
    """Whether some variable has no declared range."""
    return any(_is_open(model, limit) for variable in model.variables for limit in (variable.low, variable.high))


def far_value(model: Model, v: int, direction: int) -> int | None:
    """A value of variable v close to the limit of its type, or None if it has a range."""
    limit = model.variables[v].high if direction > 0 else model.variables[v].low
    return limit - limit // 1024 if _is_open(model, limit) else None


def unbounded_variable(
    team: Team, expander: Expander, states: np.ndarray, growth: np.ndarray, only: int | None = None
) -> int | None:
    """The fastest growing variable that no range, guard or conservation law holds back. It is collective.

    `states` are this rank's expanded states. `growth` is how far each variable's extreme has moved of late, with its
    sign. A sample of the moves gives the steps that the model takes, and the states in which to try its guards.
    With `only`, no other variable is the answer.
    """
    model, layout = expander.model, expander.layout
    sample = states[np.random.default_rng(0).integers(len(states) or 1, size=min(len(states), _SAMPLE))]
    moves = expander(sample)
    some = np.random.default_rng(0).permutation(len(moves.row))[: 8 * _SAMPLE]
    origins = unpack(layout, sample[moves.row[some]])
    steps = unpack(layout, moves.state[some]) - origins
    direction = np.sign(growth)
    free = np.zeros(len(growth), bool)
    for v in np.flatnonzero(growth).tolist():
        free[v] = _moves_on_far_out(model, v, direction[v], origins[steps[:, v] * direction[v] > 0][:_TRIALS])
    free = team.max(free)
    steps = np.concatenate(team.allgather(np.unique(steps, axis=0))) * np.where(free, direction, 1)
    by_growth, free = np.argsort(-abs(growth), kind="stable"), free & ~_conserved(steps, free)
    return next(
        (int(v) for v in by_growth if free[v] and only in (None, v) and _gains_in_a_cycle(steps, free, v)), None
    )


def _moves_on_far_out(model: Model, v: int, direction: int, states: np.ndarray) -> bool:
    """Whether some transition still takes variable v further, in one of the states with v close to its type's limit."""
    if (far := far_value(model, v, direction)) is None:
        return False
    rates = firing_rates(model.transitions)

    def further(state: Sequence[float]) -> bool:
        try:
            return any(
                value_of(rate, state) > 0 and (value_of(new, state) - far) * direction > 0
                for action, rate in zip(model.transitions, rates, strict=True)
                for leaf in leaves(action)
                for index, new in leaf.updates
                if index == v
            )
        except Undefined:
            return False

    return any(further([*state[:v], far, *state[v + 1 :]]) for state in states.tolist())


def _conserved(steps: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The `free` variables that the plainest conservation law bounds: their sum, less its part along the steps."""
    if not free.any() or not len(steps):
        return np.zeros(len(free), bool)
    weights = free - steps.T @ np.linalg.lstsq(steps.T, 1.0 * free)[0]
    return free & (weights > 1e-6) & bool(np.all(weights[free] > -1e-9))


def _gains_in_a_cycle(steps: np.ndarray, free: np.ndarray, v: int) -> bool:
    """Whether some mix of the steps raises variable v, lowers none, and restores all that are not `free`.

    If none does, a weighted sum of the variables bounds v, by Farkas' lemma.
    """
    from scipy.optimize import linprog

    least = (np.arange(len(free)) == v)[free]
    mix = linprog(np.ones(len(steps)), -steps.T[free], -1.0 * least, steps.T[~free], np.zeros(np.sum(~free)))
    return bool(mix.success)
