"""`Builder`: a model that a Python program declares part by part."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from hydra_passage.core.errors import InputError, Place, suggestion
from hydra_passage.core.text import tidy
from hydra_passage.languages.built import BuiltSource, parse
from hydra_passage.languages.built.plan import Plan, PlannedReward, PlannedTransition, PlannedVariable, Row
from hydra_passage.languages.built.syntax import RESERVED
from hydra_passage.model.expression import LARGEST_INTEGER
from hydra_passage.model.model import Origin
from hydra_passage.model.terms import Operand, Term, combined, condition_of, extreme, term_of

Key = TypeVar("Key", bound=Term | str)

_WORD = r"[^\W\d]\w*", "letters, digits and _, with no digit first"
_WORDS = r"[^\W\d]\w*([ -]\w+)*", "words of letters, digits and _, with a space or - between them and no digit first"
_ACTION = r'(?! )[^,|:"()]+(?<! )', 'any text without , | : " ( ) or a space at either end'
_NAMES = {"variable": _WORD, "parameter": _WORD, "label": _WORDS, "reward": _WORDS, "transition": _ACTION}


class Builder:
    """A model of integer variables and guarded transitions, which every function takes in place of a file.

        m = Builder()
        n = m.variable("n", initial=0)
        m.transition("arrive", rate=m.parameter("lam", 1.0), when=n < 10, update={n: n + 1})
        m.transition("serve", rate=2.0, when=n > 0, update={n: n - 1})
        passage(m, source="init", target=n == 10)

    Expressions are made with Python's arithmetic and comparisons, with &, | and ~, and with `min`, `max` and `where`
    below. A function takes the model as it stands at the call, and `load(m, lam=1.5)` gives it other parameters.
    """

    def __init__(self) -> None:
        self._plan, self._owner = Plan(), os.urandom(8).hex()
        # The kind of each name, the row of each that has a value, and where the program declared each part.
        self._kinds: dict[str, str] = {}
        self._named: dict[str, int] = {}
        self._places: dict[str | int, Place] = {}
        # The position of each row, by its text since 1 == 1.0, and that of each term that has been entered.
        self._positions: dict[str, int] = {}
        self._entered: dict[Term, int] = {}
        self._made: BuiltSource | None = None

    def __repr__(self) -> str:
        return f"<Builder: {len(self._plan.variables)} variables, {len(self._plan.transitions)} transitions>"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_entered": {}, "_made": None}

    def variable(
        self, name: str, initial: Operand = 0, *, low: Operand | None = None, high: Operand | None = None
    ) -> Term:
        """A whole number that is part of the state. A transition that takes it past `low` or `high` is an error.

        One that starts as True or False, or has the bounds 0 and 1, serves as a condition too.
        """
        name, start = self._new(name, "variable"), term_of(initial, f"the initial value of {name!r}")
        least, most = (0, 1) if start.is_condition else (-LARGEST_INTEGER, LARGEST_INTEGER)
        given = least if low is None else low, most if high is None else high
        bounds = [term_of(bound, f"a bound of '{name}'") for bound in given]
        self._plan.variables.append(PlannedVariable(name, *map(self._enter, (start, *bounds))))
        is_flag = [(bound.op, bound.value) for bound in bounds] == [("number", 0), ("number", 1)]
        return self._declare(name, "variable", (), is_flag)

    def parameter(self, name: str, value: Operand) -> Term:
        """A constant that `load`, sweeps and schedules can set by its name. `value` may use other parameters."""
        name, term = self._new(name, "parameter"), term_of(value, f"the value of {name!r}")
        return self._declare(name, "parameter", (self._enter(term),), term.is_condition)

    def label(self, name: str, condition: Operand) -> Term:
        """Names a set of states, so that conditions and properties in text can use it."""
        name, term = self._new(name, "label"), condition_of(condition, f"the label {name!r}")
        return self._declare(name, "label", (self._enter(term),), True)

    def transition(
        self,
        name: str,
        *,
        rate: Operand | None = None,
        weight: Operand | None = None,
        delay: object = None,
        when: Operand = True,
        update: Mapping[Key, Operand] | None = None,
        priority: Operand = 0,
    ) -> None:
        """Where `when` holds, gives the variables in `update` their new values, which all read the old state.

        With a `rate` it takes an exponential time. With a `weight` it is immediate, and goes before all that take time.
        With a `delay` it is a timer: a fixed time, a frozen `scipy.stats` distribution, or a dict with the keys of one
        in TOML. Only the highest enabled `priority` fires. Transitions that share a name are one action.
        """
        name = self._new(name, "transition")
        speeds = {"rate": rate, "weight": weight, "delay": delay}
        if len(given := [key for key, value in speeds.items() if value is not None]) != 1:
            found = f"has {' and '.join(f'a {key}' for key in given)}, but " if given else ""
            raise InputError(f"transition '{name}' {found}needs one of rate=, weight= (immediate) and delay= (a timer)")
        kind, what, law = given[0], f"the {given[0]} of '{name}'", {}
        if kind == "delay":
            from hydra_passage.languages.built.delays import named_law  # It needs numba and scipy.

            kind, keys = named_law(delay, what)
            law = {key: self._enter(term_of(keys[key], what)) for key in sorted(keys)}
        amount = self._enter(term_of(speeds[kind] if delay is None else 1, what))
        guard = self._enter(condition_of(when, f"when= of '{name}'"))
        updates, level = self._updates(name, update), self._enter(term_of(priority, f"the priority of '{name}'"))
        self._places[len(self._plan.transitions)], self._made = _caller(), None
        self._plan.transitions.append(PlannedTransition(name, kind, amount, law, guard, updates, level))

    def reward(self, name: str, value: Operand = 0, *, firings: Mapping[str, Operand] | None = None) -> None:
        """Names a measure: `value` for each unit of time in a state, and an amount for each firing of a transition.

        `firings` has those amounts by the transitions' names. They read the state before the firing.
        """
        name = self._new(name, "reward")
        if not isinstance(firings, Mapping | None) or not all(isinstance(key, str) for key in firings or ()):
            raise InputError(f"firings= of '{name}' must be a dict by transitions' names, as in {{\"repair\": 5}}")
        held = self._enter(term_of(value, f"the reward '{name}'"))
        what = f"an amount in the reward '{name}'"
        earned = {key: self._enter(term_of(amount, what)) for key, amount in (firings or {}).items()}
        self._plan.rewards.append(PlannedReward(name, held, earned))
        self._kinds[name], self._places[name], self._made = "reward", _caller(), None

    def min(self, *values: Operand | Iterable[Operand]) -> Term:
        """The least of several expressions, or of a list of them."""
        return extreme("min", values)

    def max(self, *values: Operand | Iterable[Operand]) -> Term:
        """The greatest of several expressions, or of a list of them."""
        return extreme("max", values)

    def where(self, condition: Operand, yes: Operand, no: Operand) -> Term:
        """`yes` in the states where the condition holds, and `no` in the others. The other one need have no value."""
        return combined("select", condition_of(condition, "the first argument of where()"), yes, no)

    def _source(self) -> BuiltSource:
        """The model as it stands. It is read back from its text, and so shares nothing that may change."""
        if self._made is None:
            self._made = replace(parse(Origin("<builder>", "built", self._plan.text())), places=dict(self._places))
        return self._made

    def _new(self, name: object, kind: str) -> str:
        """Checks the name of a new part. Those of transitions are apart from all others, and may repeat."""
        pattern, rule = _NAMES[kind]
        if not (isinstance(name, str) and name.isprintable() and tidy(name) == name and re.fullmatch(pattern, name)):
            raise InputError(f"{name!r:.80} cannot be the name of a {kind}; use {rule}")
        if kind != "transition" and name in RESERVED:
            raise InputError(f"'{name}' has a meaning of its own in a condition, so it cannot name a {kind}")
        if kind != "transition" and name in self._kinds:
            raise InputError(f"'{name}' is already the name of a {self._kinds[name]}, from {self._places[name]}")
        return str(name)

    def _declare(self, name: str, kind: str, rows: tuple[int, ...], is_condition: bool) -> Term:
        self._kinds[name], self._places[name], self._made = kind, _caller(), None
        self._named[name] = self._position((kind, name, *rows))
        return Term("name", value=name, owner=self._owner, is_condition=is_condition)

    def _updates(self, transition: str, given: Mapping[Key, Operand] | None) -> dict[str, int]:
        if not isinstance(given, Mapping | None):
            raise InputError(f"update= of '{transition}' must be a dict of new values, as in {{n: n + 1}}")
        rows: dict[str, int] = {}
        for key, value in (given or {}).items():
            name = str(self._own(key) if isinstance(key, Term) else key)
            if self._kinds.get(name) != "variable":
                hint = suggestion(name, (item.name for item in self._plan.variables))
                raise InputError(f"'{transition}' updates '{name[:80]}', which is not a variable{hint}")
            if name in rows:
                raise InputError(f"'{transition}' updates '{name}' twice")
            rows[name] = self._enter(term_of(value, f"what '{transition}' assigns to {name}"))
        return rows

    def _own(self, term: Term) -> Term:
        # A copy of a builder shares the terms that were made before it was, and no later ones.
        if term.owner not in ("", self._owner) or (term.op == "name" and term.value not in self._named):
            raise InputError(f"{term!r} comes from another builder; an expression belongs to one model")
        return term

    def _enter(self, root: Term) -> int:
        """Adds the rows of a term that the plan lacks, and returns the position of the last."""
        known, waiting = self._entered, [root]
        while waiting:
            term = self._own(waiting[-1])
            if missing := [arg for arg in reversed(term.args) if arg not in known]:
                waiting += missing
            elif waiting.pop().op == "name":
                known[term] = self._named[str(term.value)]
            else:
                row: Row = tuple(known[arg] for arg in term.args) if term.args else (term.value,)
                known[term] = self._position((term.op, *row))
        return known[root]

    def _position(self, row: Row) -> int:
        position = self._positions.setdefault(repr(row), len(self._plan.rows))
        if position == len(self._plan.rows):
            self._plan.rows.append(row)
        return position


def _caller() -> Place:
    """The line of the user's program that has called the builder."""
    frame = sys._getframe()
    while frame.f_globals is globals() and frame.f_back:
        frame = frame.f_back
    return Place(frame.f_code.co_filename, frame.f_lineno)
