"""The real constants of a model, which have a derivative, and the model as they move a little."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from hydra_passage.core.errors import InputError, suggestion
from hydra_passage.core.progress import log, silence
from hydra_passage.core.spelling import argument
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.source import Source
from hydra_passage.languages.toml.scheduled import scheduled_network
from hydra_passage.problems.scheduled_chains import models_under
from hydra_passage.studies.cases import joined

# The step of a difference of rates, as a share of the constant. Rounding and curvature then each leave about 1e-11.
STEP = 2.0**-17


class NoDerivative(InputError):
    """The passage has no derivative by a constant, or none that can be found."""

    on_all_ranks = True

    @classmethod
    def by(cls, name: str, cause: str) -> NoDerivative:
        return cls(f"there is no derivative by '{name}': {cause}", argument("sensitivity"))


@dataclass(frozen=True)
class Constant:
    source: Source
    name: str
    value: float
    # The source need be sound only under this.
    schedule: Schedule | None

    @property
    def span(self) -> float:
        """The distance between the neighbours."""
        return 2 * STEP * self.value

    @cached_property
    def neighbours(self) -> tuple[Source, Source]:
        """The source a STEP above the value, and a STEP below it."""
        return self.moved(STEP), self.moved(-STEP)

    def moved(self, share: float) -> Source:
        """The source with the constant at 1 + `share` times its value."""
        with silence():
            moved = self.source.with_constants(joined(self.source, {self.name: repr(float(self.value * (1 + share)))}))
            if self.schedule is None:
                return moved.validated()
            (scheduled_network if moved.is_network else models_under)(moved, self.schedule)
            return moved


def constants_named(source: Source, names: Sequence[str], schedule: Schedule | None) -> tuple[list[Constant], bool]:
    """The constants with these names, and whether they are "all" that are real."""
    numbers = (schedule.sources(source)[0] if schedule else source).numbers
    every = any(name.lower() == "all" and name not in numbers for name in names)
    named = [name for name in dict.fromkeys(names) if name in numbers or name.lower() != "all"]
    found = {name: _real(source, name, numbers, schedule) for name in named}
    for name in numbers if every else ():
        try:
            found[name] = _real(source, name, numbers, schedule)
        except NoDerivative as reason:
            log.debug("%s", reason.message)
    if not found:
        raise InputError("the model has no real constant that sets only rates or times", argument("sensitivity"))
    return list(found.values()), every


def _real(source: Source, name: str, numbers: Mapping[str, float], schedule: Schedule | None) -> Constant:
    if schedule and name in schedule.names:
        raise NoDerivative.by(name, "it is a column of the schedule, and so has no one value")
    if name not in numbers and name in source.constants:
        raise NoDerivative.by(name, "it is no number that sets only rates; compare its values in a sweep")
    if name not in numbers:
        raise InputError(f"the model sets no constant '{name}'{suggestion(name, numbers)}", argument("sensitivity"))
    if not numbers[name]:
        raise NoDerivative.by(name, "it is 0, where the model may gain states; give it a small value")
    constant = Constant(source, name, float(numbers[name]), schedule)
    try:
        constant.neighbours  # noqa: B018
    except InputError as error:
        cause = f"the model is refused if it moves a little ({error.message}); compare its values in a sweep"
        raise NoDerivative.by(name, cause) from None
    return constant
