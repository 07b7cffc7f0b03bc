"""Tells a model that drifts away for ever from one that only needs more states. It is a diagnosis, and no proof.

A variable is held at a very great value, and the others settle as they would there. Its mean drift then says whether
it comes back, as in the stability condition of a quasi-birth-death process.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.errors import HydraError
from hydra_passage.core.parallel import Team
from hydra_passage.core.progress import silence
from hydra_passage.engines.choice import engine_named
from hydra_passage.equations.steady import steady_state
from hydra_passage.model.automata import threshold
from hydra_passage.model.expression import Expr, var, walk
from hydra_passage.model.model import Model, SolverHints, Time, leaves
from hydra_passage.sparse.keytable import KeyTable
from hydra_passage.sparse.rows import from_block
from hydra_passage.statespace import Chain
from hydra_passage.statespace.expander import Expander
from hydra_passage.statespace.growth import far_value, unbounded_variable
from hydra_passage.statespace.packing import extremes, layout_for, pack, unpack
from hydra_passage.statespace.vanishing import Resolver

# A variable is on the move if it has come this share of its way of late. One of them must have come so far.
_LEAST_MOVE, _LEAST_DISTANCE = 0.2, 32
_FARTHEST, _NEARER, _MOST_ON_THE_FRONT = 1 << 30, 32, 1 << 15
# The other variables start from so many states of each rank, and may take about so many values.
_FIRST_SETTINGS, _MOST_SETTINGS = 16, 1024
# Those with a range, such as the phases of timers, may take up to so many. A drift is unknown if they need more.
_MOST_IN_RANGES = 1 << 16
# A drift within this share of the variable's movement is none.
_NO_DRIFT = 1e-9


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


class _Drift(NamedTuple):
    """A variable's mean rate outwards, and that of its moves either way. `whole` if no value was left out."""

    outwards: float
    movement: float
    whole: bool


def front_of(chain: Chain, flux: np.ndarray) -> np.ndarray:
    """The mean of each variable where the `flux` leaves the kept states. It is collective."""
    rows = _greatest(flux, _MOST_ON_THE_FRONT)
    values = chain.values(len(chain.states) - chain.rim + rows)
    return chain.team.sum(flux[rows] @ values) / (chain.team.sum(flux[rows].sum()) or 1.0)


def _greatest(weights: np.ndarray, count: int) -> np.ndarray:
    return np.arange(len(weights)) if len(weights) <= count else np.argpartition(weights, -count)[-count:]


def runaway(
    chain: Chain, stay: np.ndarray, fronts: tuple[np.ndarray, np.ndarray], conditions: Sequence[Expr]
) -> Runaway | None:
    """The variable that has moved most between two `fronts`, if all that are on the move drift away. It is collective.

    None does while it is short of a number that the rules or the question's `conditions` compare it with.
    """
    (before, now), span, model, found = fronts, Span.of(chain), chain.model, []
    growth = now - before
    # How far each has come from the end of its range that lies behind it.
    distance = np.where(growth > 0, now - span.least, span.greatest - now)
    moving = abs(growth) > np.maximum(_LEAST_MOVE * distance, 1e-9)
    if distance[moving].max(initial=0) < _LEAST_DISTANCE:
        return None
    rules = [leaf for action in model.transitions for leaf in leaves(action)]
    parts = [*conditions, *(part for leaf in rules for part in (leaf.guard, *(new for _, new in leaf.updates)))]
    for v in sorted(np.flatnonzero(moving).tolist(), key=lambda v: -abs(growth[v])):
        direction = int(np.sign(growth[v]))
        far, naming = _far(model, v, direction), [part for part in parts if var(v) in walk(part)]
        if far is None or direction * now[v] <= threshold(naming) or not _is_free(chain, growth * moving, v):
            return None
        likely = _outermost(chain, stay, v, direction)
        drift, nearer = (_drift(model, likely, v, value) for value in (far, far // _NEARER))
        if not drift.outwards >= -_NO_DRIFT * drift.movement:
            return None
        speeds_up = drift.outwards > _NEARER**1.05 * nearer.outwards > _NO_DRIFT * drift.movement
        stretch = float(distance[v] / max(distance[v] - abs(growth[v]), 1.0))
        found.append(
            Runaway(model.variables[v].name, round(now[v]), stretch, speeds_up and model.time is Time.CONTINUOUS)
        )
    return max(found, key=lambda each: each.explosive)


def distant_runaway(chain: Chain, stay: np.ndarray) -> tuple[Runaway, bool] | None:
    """A variable that drifts away at very great values, though no mass goes near them. It is collective.

    The flag says whether the other variables were followed to all their values.
    """
    model, span = chain.model, Span.of(chain)
    for v in np.flatnonzero(span.lengths).tolist():
        initial, growth = model.variables[v].initial, span.lengths
        direction = 1 if span.greatest[v] - initial >= initial - span.least[v] else -1
        growth[v] *= direction
        if (far := _far(model, v, direction)) is None:
            continue
        drift = _drift(model, _outermost(chain, stay, v, direction), v, far)
        if drift.outwards > _NO_DRIFT * drift.movement and _is_free(chain, growth, v):
            reached = span.greatest[v] if direction > 0 else span.least[v]
            return Runaway(model.variables[v].name, int(reached), 1.0, False), drift.whole
    return None


def _far(model: Model, v: int, direction: int) -> int | None:
    far = far_value(model, v, direction)
    return None if far is None else direction * min(abs(far), _FARTHEST)


def _is_free(chain: Chain, growth: np.ndarray, v: int) -> bool:
    kept = chain.states[: len(chain.states) - chain.rim]
    return unbounded_variable(chain.team, Expander(chain.model, chain.layout), kept, growth, only=v) is not None


def _outermost(chain: Chain, stay: np.ndarray, v: int, direction: int) -> np.ndarray:
    """The likeliest of the states in which variable v has gone furthest, on every rank."""
    reach = np.where((stay > 0) & ~chain.on_rim, direction * chain.evaluate(var(v), "a variable"), -np.inf)
    rows = np.flatnonzero(reach == chain.team.max(reach.max(initial=-np.inf)))
    rows = rows[_greatest(stay[rows], _FIRST_SETTINGS)]
    return np.concatenate(chain.team.allgather(chain.values(rows)))[: _MOST_SETTINGS // 2]


def _drift(model: Model, likely: np.ndarray, v: int, value: int) -> _Drift:
    """The drift of variable v while it is held at this value. It is no number if the model has a fault there."""
    layout = layout_for(model.variables, *zip(*((each.low, each.high) for each in model.variables), strict=True))
    expander, settings, found, done = Expander(model, layout), KeyTable(layout.words), [], 0
    resolve, held = Resolver(expander), np.arange(len(model.variables)) == v
    settings.add(pack(layout, np.where(held, value, likely)))
    ranged = (each for k, each in enumerate(model.variables) if k != v and far_value(model, k, 1) is None)
    first, in_ranges = settings.count, math.prod(each.high - each.low + 1 for each in ranged)
    most = min(max(_MOST_SETTINGS, 2 * in_ranges), _MOST_IN_RANGES)
    try:
        while done < settings.count and done < most:
            moves, rows, done = resolve(expander(settings.keys[done:])), done, settings.count
            new, rates = unpack(layout, moves.state), moves.rate.copy()
            if model.time is not Time.CONTINUOUS:
                rates /= np.bincount(moves.row, rates)[moves.row]
            columns = settings.number(pack(layout, np.where(held, value, new)))
            found.append((rows + moves.row, columns, rates, np.sign(value) * (new[:, v] - value)))
        if done < min(settings.count, in_ranges):
            return _Drift(np.nan, np.nan, False)
        origins, columns, rates, steps = map(np.concatenate, zip(*found, strict=True))
        inside = (columns < done) & (columns != origins)
        matrix = from_block(Team(), csr_array((rates[inside], (origins[inside], columns[inside])), shape=(done, done)))
        with silence():
            chances = steady_state(
                matrix, (np.arange(done) < first) / first, engine_named("native", 1), SolverHints()
            ).x
    except HydraError:
        return _Drift(np.nan, np.nan, False)
    change = chances[origins] * rates * steps
    return _Drift(float(change.sum()), float(np.abs(change).sum()), done == settings.count)
