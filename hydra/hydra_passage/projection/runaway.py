"""Tells a model that drifts away for ever from one that only needs more states. It is a diagnosis, and no proof."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.model.automata import threshold
from hydra_passage.model.expression import Expr, var, walk
from hydra_passage.model.model import Model, Time
from hydra_passage.statespace import Chain
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.growth import far_value, unbounded_variable
from hydra_passage.statespace.packing import extremes, layout_for, pack, unpack
from hydra_passage.statespace.vanishing import Resolver

# A variable is on the move if it has come this share of its way of late. One of them must have come so far.
_LEAST_MOVE, _LEAST_DISTANCE = 0.2, 32
_FARTHEST, _NEARER, _MOST_TRIED = 1 << 30, 32, 1 << 15
# The most values of the other variables that are tried with one that is very great.
_MOST_SETTINGS = 512


class Span(NamedTuple):
    """The least and the greatest value of each variable in the kept states."""

    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, chain: Chain) -> Span:
        least, greatest = extremes(chain.layout, chain.states[: len(chain.states) - chain.rim])
        return cls(-chain.team.max(-least), chain.team.max(greatest))

    @property
    def lengths(self) -> np.ndarray:
        return self.greatest - self.least


class Runaway(NamedTuple):
    """A variable that does not turn back. It is `explosive` if its drift grows faster than it does."""

    name: str
    reached: int
    # The factor by which its way has grown.
    stretch: float
    explosive: bool

    def __str__(self) -> str:
        how = "explosive" if self.explosive else "unstable"
        does = "grows ever faster, and passes every bound in a finite time" if self.explosive else "does not drift back"
        return f"the model seems to be {how}: {self.name} has reached {self.reached}, and {does}"


def front_of(chain: Chain, flux: np.ndarray) -> np.ndarray:
    """The mean of each variable where the `flux` leaves the kept states. It is collective."""
    rows = np.arange(len(flux)) if len(flux) <= _MOST_TRIED else np.argpartition(flux, -_MOST_TRIED)[-_MOST_TRIED:]
    values = chain.values(len(chain.states) - chain.rim + rows)
    return chain.team.sum(flux[rows] @ values) / (chain.team.sum(flux[rows].sum()) or 1.0)


def runaway(
    chain: Chain, stay: np.ndarray, fronts: tuple[np.ndarray, np.ndarray], conditions: Sequence[Expr]
) -> Runaway | None:
    """The variable that has moved most between two `fronts`, if all that are on the move drift away. It is collective.

    None does while it is short of a number that the question's `conditions` compare it with.
    """
    (before, now), span, model, found = fronts, Span.of(chain), chain.model, []
    growth = now - before
    # How far each has come from the end of its range that lies behind it.
    distance = np.where(growth > 0, now - span.least, span.greatest - now)
    moving = abs(growth) > np.maximum(_LEAST_MOVE * distance, 1e-9)
    if distance[moving].max(initial=0) < _LEAST_DISTANCE:
        return None
    expander, kept = Expander(model, chain.layout), chain.states[: len(chain.states) - chain.rim]
    for v in sorted(np.flatnonzero(moving).tolist(), key=lambda v: -abs(growth[v])):
        direction = int(np.sign(growth[v]))
        far, naming = far_value(model, v, direction), [part for part in conditions if var(v) in walk(part)]
        if far is None or (naming and direction * now[v] <= threshold(naming)):
            return None
        if unbounded_variable(chain.team, expander, kept, growth * moving, only=v) is None:
            return None
        far = direction * min(abs(far), _FARTHEST)
        (drift, activity), (nearer, _) = (_drift(chain, stay, span, v, value) for value in (far, far // _NEARER))
        if not direction * drift >= -1e-9 * activity:
            return None
        explosive = model.time is Time.CONTINUOUS and direction * drift > _NEARER**1.05 * direction * nearer > 0
        stretch = distance[v] / max(distance[v] - abs(growth[v]), 1.0)
        found.append(Runaway(model.variables[v].name, round(now[v]), float(stretch), explosive))
    return max(found, key=lambda each: each.explosive)


def _drift(chain: Chain, stay: np.ndarray, span: Span, v: int, value: int) -> tuple[float, float]:
    """The mean rate at which variable v changes where it has this value, and that at which it moves either way.

    The other variables are distributed as they are in the middle of its range, away from both ends.
    """
    model, team = chain.model, chain.team
    rows = np.flatnonzero((stay > 0) & ~chain.on_rim)
    rows = rows[np.argsort(-stay[rows], kind="stable")[: 8 * _MOST_TRIED]]
    values = chain.values(rows)
    middle = abs(2 * (values[:, v] - span.least[v]) - span.lengths[v]) <= span.lengths[v] / 2
    chosen = np.flatnonzero(middle if team.any(middle.any()) else rows >= 0)[:_MOST_TRIED]
    values, weights = values[chosen], stay[rows[chosen]]
    weights = weights / (team.sum(weights.sum()) or 1.0)
    values[:, v] = value
    moves = _moves_out_of(model, values)
    if team.any(moves is None) or moves is None:
        return np.nan, np.nan
    change = weights[moves[0]] * moves[2] * (moves[1][:, v] - value)
    drift, activity = team.sum(np.array([change.sum(), np.abs(change).sum()]))
    return float(drift), float(activity)


def distant_runaway(chain: Chain, stay: np.ndarray) -> tuple[Runaway, bool] | None:
    """A variable that drifts away at very great values, though no mass goes near them. It is collective.

    It must do so whatever the other variables become meanwhile. The flag says whether all that was tried, or only some.
    """
    model, team, span = chain.model, chain.team, Span.of(chain)
    rows = np.argsort(-stay[: len(stay) - chain.rim], kind="stable")[: _MOST_SETTINGS // 8]
    likely, initial = np.concatenate(team.allgather(chain.values(rows))), [each.initial for each in model.variables]
    for v in np.flatnonzero(span.lengths).tolist():
        direction = 1 if span.greatest[v] - initial[v] >= initial[v] - span.least[v] else -1
        if (far := far_value(model, v, direction)) is None:
            continue
        far, settings, tried = direction * min(abs(far), _FARTHEST), likely, 0
        while tried < len(settings := np.unique(np.where(np.arange(len(initial)) == v, far, settings), axis=0)):
            tried, moves = len(settings), _moves_out_of(model, settings)
            if moves is None or np.bincount(moves[0], direction * moves[2] * (moves[1][:, v] - far), tried).min() <= 0:
                break
            if tried > _MOST_SETTINGS:
                return _if_free(chain, span, v, direction, sure=False)
            settings = np.concatenate([settings, moves[1]])
        else:
            if found := _if_free(chain, span, v, direction, sure=True):
                return found
    return None


def _if_free(chain: Chain, span: Span, v: int, direction: int, sure: bool) -> tuple[Runaway, bool] | None:
    growth, kept = span.lengths.copy(), chain.states[: len(chain.states) - chain.rim]
    growth[v] *= direction
    if unbounded_variable(chain.team, Expander(chain.model, chain.layout), kept, growth, only=v) is None:
        return None
    reached = span.greatest[v] if direction > 0 else span.least[v]
    return Runaway(chain.model.variables[v].name, int(reached), 1.0, False), sure


def _moves_out_of(model: Model, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The row, the new values and the rate of each move out of some states, or None if the model has a fault there."""
    layout = layout_for(model.variables, *zip(*((each.low, each.high) for each in model.variables), strict=True))
    expander = Expander(model, layout)
    try:
        moves = Resolver(expander)(expander(pack(layout, values)))
    except InputError:
        return None
    rates = moves.rate
    if model.time is not Time.CONTINUOUS:
        rates = rates / np.bincount(moves.row, rates)[moves.row]
    return moves.row, unpack(layout, moves.state), rates
