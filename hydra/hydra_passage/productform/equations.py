"""RCAT's rate equations: the rate x of a passive action is the reversed rate of its active partner.

All automata are solved at once, as the blocks of one matrix, by elimination with no subtraction. So the ratios of tiny
probabilities, which reversed rates are, keep their accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hydra_passage.core.errors import InputError, RunError, Unstable
from hydra_passage.core.spelling import command
from hydra_passage.equations.elimination import plan_elimination
from hydra_passage.productform.components import MOST_STATES, Component, Edges, Explorer

# A level is followed until the cut holds less than _EDGE_MASS. A state is trusted if its tail holds _MARGIN times more.
_EDGE_MASS, _MARGIN = 1e-32, 1e15
# A queue whose probabilities still rise at this many levels is taken to be unstable.
_MOST_RISING_LEVELS = 1 << 14
_MOST_WORK = 1e10


class Channel(NamedTuple):
    """A synchronised action, with the numbers of its two automata."""

    action: str
    active: int
    passive: int


class NoSolution(InputError):
    """The rate equations have no positive solution: the rate of `action` goes to zero or to infinity."""

    action = ""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The rate of each channel, and each automaton's steady state under those rates.

    `trusted` marks the states whose probabilities, and those of their neighbours, owe nothing to the cut.
    """

    components: Sequence[Component]
    rates: dict[str, float]
    marginals: list[np.ndarray]
    trusted: list[np.ndarray]

    def reversed_rates(self, index: int, action: str) -> np.ndarray:
        """The total reversed rate of an active action in each state: the flow that it brings, over the probability."""
        p, (source, target, rate) = self.marginals[index], self.components[index].actions[action]
        return np.bincount(target, p[source] * rate, len(p)) / np.maximum(p, 1e-300)

    def throughput(self, index: int, action: str) -> float:
        source, _, rate = self.components[index].actions[action]
        return float(self.marginals[index][source] @ rate)


def _trusted(component: Component, p: np.ndarray) -> np.ndarray:
    space = component.space
    if space.level is None:
        return p > 1e-280
    levels = space.values[:, space.level]
    tails = np.cumsum(np.bincount(levels, p)[::-1])[::-1]
    return (tails[levels] > max(_MARGIN * p[space.edge].sum(), 1e-200)) & (p > 1e-280)


class _RateEquations:
    """The rate equations, in unknowns y that each sum the passive actions that do the same to an automaton.

    With `self_loops`, an action's rate is its highest reversed rate, to which self-loops can raise all the others.
    Otherwise it is the mean over the states that the action enters.
    """

    def __init__(self, components: Sequence[Component], channels: Sequence[Channel], self_loops: bool) -> None:
        self.components, self.channels, self.self_loops = components, channels, self_loops
        self.starts = np.cumsum([0, *(component.size for component in components)])
        self.size = size = int(self.starts[-1])
        groups: dict[tuple, int] = {}
        # For each automaton, its unknowns.
        self.unknowns: list[list[int]] = [[] for _ in components]
        rows = [
            (edges, start, -1)
            for component, start in zip(components, self.starts, strict=False)
            for action, edges in component.actions.items()
            if action not in component.automaton.passive
        ]
        group = []
        for action, _, passive in channels:
            edges = components[passive].actions[action]
            if (key := (passive, *(part.tobytes() for part in edges))) not in groups:
                self.unknowns[passive].append(groups.setdefault(key, len(groups)))
                rows.append((edges, self.starts[passive], groups[key]))
            group.append(groups[key])
        self.count, self.group = len(groups), np.array(group, np.intp)
        self.owner = np.array([channel.active for channel in channels], np.intp)
        source, target, self._rate, self._factor = _stacked(rows)
        cells, self._cell = np.unique(source * size + target, return_inverse=True)
        self._pattern = cells % size, np.searchsorted(cells, np.arange(size + 1) * size)
        offers = [(components[k].actions[action], self.starts[k], c) for c, (action, k, _) in enumerate(channels)]
        self._source, target, self._offer, channel = _stacked(offers)
        entries, self._entry = np.unique(channel * size + target, return_inverse=True)
        self._channel, self._entered = np.divmod(entries, size)

    def marginals(self, y: np.ndarray) -> np.ndarray:
        data = np.bincount(self._cell, self._rate * np.append(y, 1.0)[self._factor])
        plan = plan_elimination(sparse.csr_array((data, *self._pattern), shape=(self.size,) * 2), _MOST_WORK)
        if plan is None:
            raise RunError(f"an automaton is too large to solve by elimination; use {command('steady')}")
        p = plan.factor(np.zeros(self.size)).stationary()
        return p / np.repeat(np.add.reduceat(p, self.starts[:-1]), np.diff(self.starts))

    def rates(self, p: np.ndarray) -> np.ndarray:
        """The rate of each channel."""
        inflow, there = np.bincount(self._entry, p[self._source] * self._offer), p[self._entered]
        flow, mass = (np.bincount(self._channel, part, len(self.group)) for part in (inflow, there))
        x = np.maximum(flow / np.maximum(mass, 1e-300), 1e-300)
        if self.self_loops:
            counts = np.concatenate(list(map(_trusted, self.components, np.split(p, self.starts[1:-1]))))[self._entered]
            np.maximum.at(x, self._channel[counts], inflow[counts] / there[counts])
        return x

    def equilibrium(self, x: np.ndarray, p: np.ndarray) -> Equilibrium:
        rates = {channel.action: float(rate) for channel, rate in zip(self.channels, x, strict=True)}
        marginals = np.split(p, self.starts[1:-1])
        return Equilibrium(self.components, rates, marginals, list(map(_trusted, self.components, marginals)))

    def summed(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, x, self.count)

    def newton_step(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Newton's step in y. An automaton depends only on its own unknowns, so one difference serves all automata."""
        slopes = sparse.csc_array((self.count,) * 2)
        for turn in range(max(map(len, self.unknowns))):
            varied = np.array([own[turn] if turn < len(own) else -1 for own in self.unknowns])
            nudged = y.copy()
            nudged[varied[varied >= 0]] *= 1 + 1e-7
            column = varied[self.owner]
            change = (self.rates(self.marginals(nudged)) - x) / 1e-7 / y[column]
            felt = column >= 0
            slopes += sparse.csc_array((change[felt], (self.group[felt], column[felt])), shape=slopes.shape)
        # A closed network fixes its rates only up to a factor. The shift keeps that factor as it is.
        return spsolve(sparse.csc_array((1 + 1e-5) * sparse.eye_array(self.count) - slopes), self.summed(x) - y)


def _stacked(rows: Sequence[tuple[Edges, int, int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sources, targets, rates and tags of a list of (edges, first state, tag)."""
    lengths = [len(edges.rate) for edges, _, _ in rows]
    source, target, rate = (np.concatenate([np.zeros(0, np.intp), *(row[0][k] for row in rows)]) for k in range(3))
    first, tag = (np.repeat(np.array([row[k] for row in rows], np.intp), lengths) for k in (1, 2))
    return source + first, target + first, rate, tag


def _iterate(equations: _RateEquations, y: np.ndarray, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, with a damped fixed-point step wherever that does not help. Returns x and the marginals."""

    def tried(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        x = equations.rates(p := equations.marginals(y))
        return y, x, p, float(np.abs(np.log(equations.summed(x) / y)).max(initial=0.0))

    began, (y, x, p, error) = y, tried(y)
    for _ in range(most_steps):
        if error < 1e-14:
            return x, p
        newton = tried(np.fmax(y + equations.newton_step(y, x), y / 1000))
        if error < 1e-11 and not newton[3] < error / 2:
            return x, p
        y, x, p, error = newton if newton[3] < error * (1 + 1e-6) else tried(np.sqrt(y * equations.summed(x)))
        if (drift := np.abs(np.log(y / began))).max() > 100:
            action = equations.channels[int(np.argmax(drift[equations.group]))].action
            failure = NoSolution(f"the rate equations have no positive solution: the rate of '{action}' never settles")
            failure.action = action
            raise failure
    raise RunError(f"the rate equations did not converge in {most_steps} steps; they are still {error:.1g} apart")


def _levels_needed(component: Component, p: np.ndarray) -> int:
    space, automaton = component.space, component.automaton
    if space.level is None or (mass := p[space.edge].sum()) <= _EDGE_MASS:
        return 0
    rising = mass > 0.5 / space.cut
    wanted = int(space.cut * (8 if rising else min(1.1 * math.log(_EDGE_MASS) / math.log(mass), 8.0))) + 1
    too_far = space.cut >= max(_MOST_RISING_LEVELS, 8 * automaton.horizon)
    if (rising and too_far) or wanted * component.size > MOST_STATES * space.cut:
        name = automaton.variables[space.level].name
        cause = f"'{automaton.name}' is unstable, or nearly: its level '{name}' has not settled by {space.cut:,}"
        raise Unstable(f"{cause}; lower the arrivals or serve faster", automaton.place)
    return wanted


def _low_rates(components: Sequence[Component], channels: Sequence[Channel]) -> np.ndarray:
    own = (edges.rate for c in components for name, edges in c.actions.items() if name not in c.automaton.passive)
    slowest = min((rate.min() for rate in own if len(rate)), default=1.0)
    # Every queue is stable under rates this low, which matters where a closed network keeps their scale.
    return np.full(len(channels), slowest / (2 * len(channels) + 1))


def first_guess(components: Sequence[Component], channels: Sequence[Channel]) -> Equilibrium:
    """The marginals under arbitrary passive rates, with the reversed rates that they give. It takes one solve."""
    equations = _RateEquations(components, channels, self_loops=False)
    p = equations.marginals(equations.summed(_low_rates(components, channels)))
    return equations.equilibrium(equations.rates(p), p)


def solve(
    explorer: Explorer,
    components: Sequence[Component],
    channels: Sequence[Channel],
    self_loops: bool = False,
    most_steps: int = 200,
) -> Equilibrium:
    """Solves the rate equations, and follows each unbounded level as far as that solution needs."""
    x = _low_rates(components, channels)
    while True:
        equations = _RateEquations(components, channels, self_loops)
        x, p = _iterate(equations, equations.summed(x), most_steps)
        needs = list(map(_levels_needed, components, np.split(p, equations.starts[1:-1])))
        if not any(needs):
            return equations.equilibrium(x, p)
        pairs = zip(components, needs, strict=True)
        components = [explorer.component(old.automaton, levels) if levels else old for old, levels in pairs]
