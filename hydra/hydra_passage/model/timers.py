"""Timers as phases: the Markov model that stands for a model with timers.

Each timer gets a hidden variable, which is 0 while its condition fails. A transition with no name
moves it on, and the timer's own transition fires at the rate with which its phase ends. A timer that a higher priority
pre-empts does neither, and so keeps its age.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.families import Deterministic, Gamma
from hydra_passage.model.expression import ONE, ZERO, Expr, all_of, any_of, apply, const, substitute, sum_of, var
from hydra_passage.model.firing import firing_conditions, vanishing
from hydra_passage.model.model import HIDDEN, Model, Phasing, Transition, Variable

# An Erlang time of more stages is fitted like any other.
_MOST_EXACT_STAGES = 1 << 14

# The rate of each phase in turn, and the chance that the time ends with it.
Stages = tuple[np.ndarray, np.ndarray]


def is_exact(law: Distribution) -> bool:
    """Whether a timer's law is a run of exponential stages."""
    return isinstance(law, Gamma) and bool(law.shape % 1 == 0 and 0 < law.shape <= _MOST_EXACT_STAGES)


def stages_of(law: Distribution, level: int) -> Stages:
    """The phases of a timer: its own, or else those of its fit at this level."""
    if isinstance(law, Gamma) and is_exact(law):
        return np.full(int(law.shape), float(law.rate)), 1.0 * (np.arange(int(law.shape)) == law.shape - 1)
    from hydra_passage.distributions.fitting import approximation

    fit = approximation(law, level)
    return np.array(fit.rates, float), np.array(fit.ends, float)


def delays(model: Model) -> list[Distribution]:
    """The law of each timer."""
    return [timer.delay for timer in model.timers if timer.delay is not None]


def skeleton(model: Model) -> Model:
    """The model with a rate of 1 for each timer. It reaches the same states as its phases do, with no hidden part."""
    actions = (
        replace(action, delay=None, rate=ONE) if isinstance(action, Transition) and action.delay else action
        for action in model.transitions
    )
    return replace(model, transitions=tuple(actions), measures=())


def fixed_timers_running(model: Model) -> Expr:
    """The number of fixed delays that are growing older in a state."""
    pairs = zip(model.transitions, firing_conditions(skeleton(model).transitions), strict=True)
    fixed = (runs for a, runs in pairs if isinstance(a, Transition) and isinstance(a.delay, Deterministic))
    return sum_of(apply("ne", runs, ZERO) for runs in fixed)


def copies(model: Model, level: int) -> Expr:
    """The most states that one state of the model becomes at this level."""
    count = const(1.0)
    for timer, law in zip(model.timers, delays(model), strict=True):
        count = apply("mul", count, apply("select", timer.guard, len(stages_of(law, level)[0]), 1))
    return count


def phase_of(phasing: Phasing, timer: int) -> Expr:
    return var(len(phasing.timed.variables) + timer)


def stayed(phasing: Phasing) -> Expr:
    """Whether the latest step changed nothing but hidden variables. Only a `marked` model can tell."""
    return phase_of(phasing, len(phasing.timed.timers)) if phasing.marked else ZERO


def all_new(phasing: Phasing) -> Expr:
    """Whether every timer is as it starts."""
    hidden = [*(phase_of(phasing, timer) for timer in range(len(phasing.timed.timers))), stayed(phasing)]
    return all_of(apply("eq", value, ZERO) for value in hidden)


def phased(phasing: Phasing) -> Model:
    """The Markov model. Its variables are the model's own, a phase for each timer, and then any marks."""
    model = phasing.timed
    stages = [stages_of(law, phasing.level) for law in delays(model)]
    first = len(model.variables)
    variables = [Variable(f"{HIDDEN}{k}", 0, len(rates) - 1, 0) for k, (rates, _) in enumerate(stages)]
    firing = {first + k: _by_phase(first + k, rates * ends) for k, (rates, ends) in enumerate(stages)}
    guards = {first + k: timer.guard for k, timer in enumerate(model.timers)}
    marks = _Marks(model, first + len(stages)) if phasing.marked else None
    actions, index = [], first
    for action in model.transitions:
        assert isinstance(action, Transition)
        updates = dict(action.updates) | _resets(action, guards) | (marks.after(action) if marks else {})
        if action.delay is not None:
            rates, ends = stages[index - first]
            step = {index: apply("add", var(index), ONE)} | ({marks.index: ONE} if marks else {})
            onward = _by_phase(index, np.append((rates * (1 - ends))[:-1], 0.0))
            actions.append(replace(action, name="", rate=onward, updates=tuple(step.items()), delay=None))
            action, updates[index], index = replace(action, rate=firing[index], delay=None), ZERO, index + 1
        actions.append(replace(action, updates=tuple(sorted(updates.items()))))
    return replace(
        model,
        variables=(*model.variables, *variables, *(marks.variables if marks else ())),
        transitions=tuple(actions),
        measures=tuple(replace(measure, flow=substitute(measure.flow, firing)) for measure in model.measures),
        parameters={},
        phasing=phasing,
    )


def _by_phase(index: int, values: np.ndarray) -> Expr:
    """values[phase], with one test for each run of equal values."""
    result = const(float(values[-1]))
    for last in np.flatnonzero(np.diff(values))[::-1].tolist():
        result = apply("select", apply("le", var(index), last), float(values[last]), result)
    return result


def _resets(action: Transition, guards: Mapping[int, Expr]) -> dict[int, Expr]:
    """Sends to 0 the phase of each timer whose condition fails after the action."""
    after = {index: substitute(guard, dict(action.updates)) for index, guard in guards.items()}
    return {index: apply("select", holds, var(index), ZERO) for index, holds in after.items() if holds != guards[index]}


class _Marks:
    """The variables that tell a change of state from a step that leads back to where it began.

    While a step passes through vanishing states, the state that it left is kept for the comparison.
    """

    def __init__(self, model: Model, index: int) -> None:
        self.index, self._vanishing = index, vanishing(model.transitions)
        self._own = [var(k) for k in range(len(model.variables))]
        kept = model.variables if model.has_immediate else ()
        before = (Variable(f"{HIDDEN}before.{item.name}", item.low, item.high, 0) for item in kept)
        self.variables: Sequence[Variable] = (Variable(f"{HIDDEN}stayed", 0, 1, 0), *before)

    def after(self, action: Transition) -> dict[int, Expr]:
        updates, kept = dict(action.updates), range(self.index + 1, self.index + len(self.variables))
        left, passing = list(map(var, kept)) if action.immediate else self._own, substitute(self._vanishing, updates)
        new = (updates.get(k, old) for k, old in enumerate(self._own))
        changed = any_of(apply("ne", value, old) for value, old in zip(new, left, strict=True) if value is not old)
        keeping = {index: apply("select", passing, old, ZERO) for index, old in zip(kept, left, strict=False)}
        return {self.index: apply("not", any_of([passing, changed])), **keeping}
