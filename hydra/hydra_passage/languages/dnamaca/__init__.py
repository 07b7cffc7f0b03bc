"""The DNAmaca language (W. J. Knottenbelt, 1996): TeX-like blocks around C code."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log
from hydra_passage.languages.dnamaca import questions
from hydra_passage.languages.dnamaca.c_syntax import INTEGER_RANGES
from hydra_passage.languages.dnamaca.declarations import Declarations, declarations, state_vector
from hydra_passage.languages.dnamaca.lexer import Block, blocks, tokenize
from hydra_passage.languages.dnamaca.questions import amount, expression, fields, title, whole_number
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.languages.dnamaca.timed import TimedSource, with_timers
from hydra_passage.languages.infix import constant_value
from hydra_passage.languages.source import Source
from hydra_passage.languages.tokens import Text, Token, spelling
from hydra_passage.model.expression import ONE, TRUE, ZERO, const, folded, var
from hydra_passage.model.model import Conditions, Invariant, Model, Origin, SolverHints, Transition, Variable

# These steer the original tool's hash tables and reports, and have no bearing on a result.
_UNUSED = ("generation", "outputoptions", "output", "primaryhash", "secondaryhash")
_FILE = ("model", "passage", "transient", "performance", "solution", *_UNUSED)
_MODEL = ("statevector", "constant", "helpvalue", "header", "initial", "invariant", "transition", *_UNUSED)
_TRANSITION = ("condition", "action", "rate", "weight", "delay", "priority", "sojourntimeLT")
_GROUPS = {"constant": 2, "helpvalue": 3, "transition": 2}
_ONLY_ONCE = ("model", "passage", "transient", "solution", "initial")


@dataclass(frozen=True, eq=False, repr=False)
class DnamacaSource(TimedSource):
    """`blocks` holds those of the top level and of \\model, by their keywords. `variables` have their C types."""

    blocks: Mapping[str, list[Block]]
    variables: list[tuple[Token, str]]
    declarations: Declarations

    @property
    def constants(self) -> Collection[str]:
        return self.declarations.constants

    def compile(self) -> Model:
        file, scope = self.blocks, self.declarations.scope(self.origin)
        variables = _variables(self.variables, file["initial"][0], scope)
        transitions = with_timers([_transition(block, scope) for block in file["transition"]], len(variables))
        counted = [replace(transition, delay=None) for transition in transitions]
        return Model(
            self.origin,
            variables,
            transitions,
            parse=scope,
            invariants=tuple(
                Invariant(expression(block, scope), spelling(block.body[:-1]), block.keyword.place)
                for block in file["invariant"]
            ),
            measures=questions.measures(file["performance"], scope, counted),
            passage=questions.question(file["passage"][0], scope) if file["passage"] else Conditions(),
            transient=questions.question(file["transient"][0], scope) if file["transient"] else Conditions(),
            solver=questions.solver_hints(file["solution"][0], scope) if file["solution"] else SolverHints(),
            parameters=scope.parameters.free,
        )


def parse(origin: Origin, path: Path | None = None) -> Source:
    file = _by_name(tokenize(Text(origin.text, Place(origin.name, 1))), _FILE, "at the top level")
    if not file["model"]:
        raise InputError("the file has no \\model", Place(origin.name, 1))
    file |= _by_name(file["model"][0].body, _MODEL, "in \\model")
    variables = [variable for block in file["statevector"] for variable in state_vector(block)]
    if not variables or not file["initial"]:
        raise file["model"][0].keyword.error(f"the model has no \\{'initial' if variables else 'statevector'}")
    return DnamacaSource(origin, file, variables, declarations(file, [name for name, _ in variables]))


def _by_name(tokens: list[Token], known: Collection[str], where: str) -> dict[str, list[Block]]:
    found: dict[str, list[Block]] = {name: [] for name in known}
    for block in blocks(tokens, known, where, _GROUPS):
        if block.name in _ONLY_ONCE and found[block.name]:
            first = found[block.name][0].keyword.place.line
            raise block.keyword.error(f"a file takes one {block.keyword.text}, and there is another on line {first}")
        if block.name in _UNUSED:
            log.info("%s: %s has no effect", block.keyword.place, block.keyword.text)
        found[block.name].append(block)
    return found


def _variables(declared: list[tuple[Token, str]], initial: Block, scope: Scope) -> tuple[Variable, ...]:
    values, place = scope.assignments(initial.body, "initial"), initial.keyword.place
    unset = [name.text for index, (name, _) in enumerate(declared) if index not in values]
    if unset:
        log.warning("%s: \\initial does not set %s; taking 0", place, ", ".join(unset))
    variables = []
    for index, (name, kind) in enumerate(declared):
        low, high = INTEGER_RANGES[kind]
        value = int(constant_value(values.get(index, ZERO), f"the initial value of '{name.text}'", place))
        if not low <= value <= high:
            raise InputError(f"'{name.text}' starts at {value}, outside its type {kind} ({low}..{high})", place)
        variables.append(Variable(name.text, low, high, value))
    return tuple(variables)


def _transition(block: Block, scope: Scope) -> Transition:
    name, parts = title(block), fields(block, _TRANSITION, required=["action"])
    sojourn = law = None
    if timer := parts.get("delay"):
        from hydra_passage.languages.dnamaca.delays import delay_of  # It needs numba and scipy.

        for other in sorted(parts.keys() & {"rate", "weight", "sojourntimeLT"}):
            cause = (
                f"transition '{name}' has both a \\delay and a \\{other}; a \\delay stands alone, in place of \\rate"
            )
            raise timer.keyword.error(cause)
        law = delay_of(timer, scope, name)
    elif delay := parts.get("sojourntimeLT"):
        from hydra_passage.model.sojourn import check_transform  # It needs numba and scipy.

        if "rate" in parts:
            raise delay.keyword.error(
                f"transition '{name}' has both a \\rate and a \\sojourntimeLT; give it a \\weight"
            )
        sojourn = scope.transform(delay.body)
        check_transform(folded(sojourn), f"the sojourn time of '{name}'", delay.keyword.place)
    elif ("rate" in parts) == ("weight" in parts):
        raise block.keyword.error(
            f"transition '{name}' needs either a \\rate (timed) or a \\weight (immediate), or a \\delay"
        )
    # ipc writes an empty \condition for a transition that is always enabled.
    conditional = "condition" in parts and len(parts["condition"].body) > 1
    guard = expression(parts["condition"], scope) if conditional else TRUE
    updates = scope.assignments(parts["action"].body, "action")
    speed = parts.get("rate") or parts.get("weight")
    rate = amount(speed, scope) if speed else ONE
    if speed and rate.is_constant and rate.value == 0 and any(token.text == "/" for token in speed.body):
        log.warning(
            "%s: the %s of '%s' is 0; as in C, 1/2 is 0 and 1.0/2 is 0.5", speed.keyword.place, speed.name, name
        )
    if law is not None and (exponential := law.exponential_rate()):
        rate, law = const(float(exponential)), None
    return Transition(
        name,
        guard,
        rate,
        tuple((index, updates[index]) for index in sorted(updates) if updates[index] is not var(index)),
        block.keyword.place,
        immediate="weight" in parts and sojourn is None,
        priority=whole_number(parts["priority"], scope) if "priority" in parts else 0,
        sojourn=sojourn,
        delay=law,
    )
