"""Models that a Python program has built. Their text is the JSON of a `Plan`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hydra_passage.core.errors import InputError, Place, suggestion
from hydra_passage.core.spelling import constant_argument
from hydra_passage.languages.built.plan import Plan, PlannedReward, PlannedTransition, PlannedVariable, read_plan
from hydra_passage.languages.built.syntax import Scope, applied, parse_text
from hydra_passage.languages.dnamaca.timed import TimedSource, with_timers
from hydra_passage.languages.infix import check_settings, constant_value, evaluate
from hydra_passage.model.expression import (
    FALSE,
    LARGEST_INTEGER,
    ONE,
    TRUE,
    ZERO,
    Expr,
    Parameters,
    all_of,
    apply,
    const,
    sum_of,
    var,
)
from hydra_passage.model.firing import firing_conditions
from hydra_passage.model.model import Measure, Model, Origin, Transition, Variable

# Where the program declared each name, and each transition by its position. This is no part of the model's text.
Places = Mapping[str | int, Place]


@dataclass(frozen=True, eq=False, repr=False)
class BuiltSource(TimedSource):
    plan: Plan
    places: Places = field(default_factory=dict)

    @property
    def constants(self) -> Collection[str]:
        return [str(row[1]) for row in self.plan.rows if row[0] == "parameter"]

    def compile(self) -> Model:
        check_settings(self.origin.constants, self.constants, self.origin.name)
        if not self.plan.variables:
            raise InputError("the model has no variables; add one with variable()", Place(self.origin.name))
        return _Compiler(self).model()


def parse(origin: Origin, path: Path | None = None) -> BuiltSource:
    return BuiltSource(origin, read_plan(origin))


class _Compiler:
    """Gives each row of a plan its expression, and then makes the model's parts of those."""

    def __init__(self, source: BuiltSource) -> None:
        self._origin, self._plan, self._places = source.origin, source.plan, source.places
        self._index = {item.name: index for index, item in enumerate(source.plan.variables)}
        self._scope, self._parameters = Scope({"True": TRUE, "False": FALSE}), Parameters()
        self._rows: list[Expr] = []
        for op, *args in source.plan.rows:
            self._rows.append(self._expression(str(op), args))

    def model(self) -> Model:
        plan, scope = self._plan, self._scope
        variables = tuple(map(self._variable, plan.variables))
        transitions = with_timers([self._transition(*pair) for pair in enumerate(plan.transitions)], len(variables))
        scope.actions = [replace(transition, delay=None) for transition in transitions]
        scope.values["init"] = all_of(apply("eq", var(k), item.initial) for k, item in enumerate(variables))
        by_name: dict[str, list[tuple[Transition, Expr]]] = {}
        if any(reward.firings for reward in plan.rewards):
            for transition, fires in zip(transitions, firing_conditions(scope.actions), strict=True):
                by_name.setdefault(transition.name, []).append((transition, fires))
        measures = tuple(self._measure(reward, by_name) for reward in plan.rewards)
        return Model(self._origin, variables, transitions, scope, measures=measures, parameters=self._parameters.free)

    def _place(self, key: str | int) -> Place:
        return self._places.get(key) or Place(self._origin.name)

    def _expression(self, op: str, args: Sequence[str | float]) -> Expr:
        if not isinstance(name := args[0], str):
            return const(name) if op == "number" else applied(op, *(self._rows[int(arg)] for arg in args))
        if op == "variable":
            value = var(self._index[name])
        else:
            value = self._fixed(int(args[1])) if op == "label" else self._parameter(name, self._rows[int(args[1])])
        self._scope.values[name] = value
        return value

    def _parameter(self, name: str, own: Expr) -> Expr:
        value, place = own, self._place(name)
        if name in self._origin.constants:
            place = constant_argument(name)
            value = evaluate(parse_text(self._origin.constants[name], place), self._scope)
            value = value if own.integer else apply("real", value)
        constant_value(value, f"the parameter '{name}'", place)
        return self._parameters.name(name, value)

    def _fixed(self, row: int) -> Expr:
        return self._parameters.fix(self._rows[row])

    def _whole(self, row: int, what: str, place: Place) -> int:
        value = constant_value(self._fixed(row), what, place)
        if value != int(value) or abs(value) > LARGEST_INTEGER:
            raise InputError(f"{what} must be a whole number of a size below 2^53, not {value:.16g}", place)
        return int(value)

    def _variable(self, item: PlannedVariable) -> Variable:
        name, place = item.name, self._place(item.name)
        parts = ("lower bound", item.low), ("upper bound", item.high), ("initial value", item.initial)
        low, high, initial = (self._whole(row, f"the {part} of '{name}'", place) for part, row in parts)
        if not low <= initial <= high:
            side = f"below its lower bound {low}" if initial < low else f"above its upper bound {high}"
            raise InputError(f"'{name}' starts at {initial}, {side}", place)
        return Variable(name, low, high, initial)

    def _transition(self, position: int, item: PlannedTransition) -> Transition:
        place, rate, law = self._place(position), self._rows[item.amount], None
        if item.kind not in ("rate", "weight"):
            from hydra_passage.languages.built.delays import family_of  # It needs numba and scipy.

            what = f"the delay of '{item.name}'"
            values = {key: constant_value(self._fixed(row), what, place) for key, row in item.law.items()}
            rate, law = ONE, family_of(item.kind, values, what, place)
            if exponential := law.exponential_rate():
                rate, law = const(float(exponential)), None
        updates = {self._index[name]: self._fixed(row) for name, row in item.update.items()}
        return Transition(
            item.name,
            self._fixed(item.when),
            rate,
            tuple((index, updates[index]) for index in sorted(updates) if updates[index] is not var(index)),
            place,
            immediate=item.kind == "weight",
            priority=self._whole(item.priority, f"the priority of '{item.name}'", place),
            delay=law,
        )

    def _measure(self, item: PlannedReward, by_name: Mapping[str, list[tuple[Transition, Expr]]]) -> Measure:
        place, flows = self._place(item.name), []
        for name, row in item.firings.items():
            if name not in by_name:
                raise InputError(f"the model has no transition '{name}'{suggestion(name, by_name)}", place)
            for transition, fires in by_name[name]:
                if transition.immediate:
                    cause = f"a reward for firing the immediate transition '{name}' is not supported"
                    raise InputError(f"{cause}; name the timed transitions that lead to it", place)
                # The amount need not be defined where the transition cannot fire.
                fires = apply("and", fires, apply("ne", transition.rate, ZERO))
                flows.append(apply("select", fires, apply("mul", self._rows[row], transition.rate), ZERO))
        return Measure(item.name, self._rows[item.value], sum_of(flows), place=place)
