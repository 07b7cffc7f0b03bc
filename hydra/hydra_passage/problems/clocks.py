"""The clock of a passage: the rate at which each state earns what the passage is measured in."""

from __future__ import annotations

from dataclasses import replace

from hydra_passage.core.errors import InputError
from hydra_passage.core.spelling import argument
from hydra_passage.model.expression import ONE, ZERO, Expr
from hydra_passage.model.model import Measure, Model
from hydra_passage.problems.measures import named_measures
from hydra_passage.problems.question import Question


def clock_of(model: Model, question: Question) -> Measure:
    """The question's clock as a measure of the model's states. With no clock it is 1, which measures time."""
    place = argument("clock")
    if question.clock is None:
        return Measure("1", ONE, place=place)
    try:
        (clock,) = named_measures(model, question.clock)
    except InputError as error:
        raise InputError(error.message, error.place and replace(error.place, file=place.file)) from None
    if clock.flow != ZERO:
        cause = f"the clock '{clock.name}' is earned by firings, and such impulse rewards are not supported"
        raise InputError(f"{cause}; give a rate that is earned in states", place)
    return replace(clock, place=clock.place if clock in model.measures else place)


def ends_only_at_horizon(question: Question, model: Model) -> bool:
    """Whether the question has a horizon and no target. The condition `false` stands for none."""
    if question.horizon is None or question.actions is not None:
        return False
    # A question on phases narrows the target, and this is of the target as it was written.
    target = Question.condition(question, model, "target")[0]
    return target is None or (isinstance(target, Expr) and target.is_constant and not target.value)
