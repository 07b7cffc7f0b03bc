"""What the sources share whose transitions may be timers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from hydra_passage.core.errors import InputError
from hydra_passage.languages.source import Source
from hydra_passage.model.expression import var
from hydra_passage.model.model import Transition

if TYPE_CHECKING:
    from hydra_passage.distributions.distribution import Distribution


@dataclass(frozen=True, eq=False, repr=False)
class TimedSource(Source):
    """A source whose model has a chain only once its timers, if it has any, are made into phases."""

    @property
    def has_timers(self) -> bool:
        return bool(self.model.timers)

    @property
    def fitted(self) -> tuple[Distribution, ...]:
        if not self.has_timers:
            return ()
        from hydra_passage.model.timers import delays, is_exact  # It needs numba and scipy.

        return tuple(law for law in delays(self.model) if not is_exact(law))

    def with_phases(self, level: int) -> Source:
        if not self.has_timers:
            return self
        from hydra_passage.languages.dnamaca.phased import PhasedSource

        return PhasedSource(self.origin, self, level)


def with_timers(transitions: list[Transition], variables: int) -> tuple[Transition, ...]:
    """Gives each timer the variable that stands for its rate, and refuses timers in a semi-Markov model."""
    timers = [index for index, transition in enumerate(transitions) if transition.delay is not None]
    if timers and (other := next((item for item in transitions if item.sojourn is not None), None)):
        cause = f"'{transitions[timers[0]].name}' has a \\delay and '{other.name}' a \\sojourntimeLT"
        raise InputError(f"{cause}, and a model takes only one of the two; give both a \\delay", other.place)
    rates = {index: var(variables + number) for number, index in enumerate(timers)}
    return tuple(replace(item, rate=rates[k]) if k in rates else item for k, item in enumerate(transitions))
