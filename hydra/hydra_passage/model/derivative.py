"""The derivative of an expression by one of its parameters, and of a model's transitions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from hydra_passage.model.expression import ONE, TRUE, ZERO, Expr, apply, const, folded, formula_of, walk
from hydra_passage.model.firing import firing_conditions
from hydra_passage.model.model import Action, Model, Synchronisation, Transition

# An expression that has no value, for where there is no derivative.
_NONE = apply("div", 0.0, 0.0)


def _times(a: Expr | float, b: Expr) -> Expr:
    return ZERO if b is ZERO else apply("mul", a, b)


def _square(a: Expr) -> Expr:
    return apply("mul", a, a)


def _over(a: Expr | float) -> Expr:
    return apply("div", 1.0, a)


def _share(condition: Expr, tie: Expr) -> Expr:
    """1 where the condition holds, and a half at a tie, which gives the mean of the slopes on both sides."""
    return apply("select", tie, 0.5, apply("real", condition))


# For an operation, its derivative by each of its arguments, given its own value and theirs. Any other is piecewise
# constant.
_PARTIALS: dict[str, Callable[..., tuple[Expr | float, ...]]] = {
    "add": lambda _, a, b: (1, 1),
    "sub": lambda _, a, b: (1, -1),
    "mul": lambda _, a, b: (b, a),
    "div": lambda y, a, b: (_over(b), apply("neg", apply("div", y, b))),
    # A whole parameter becomes real as it moves, and so C's quotient jumps unless it is exact.
    "idiv": lambda y, a, b: tuple(
        apply("select", apply("rem", a, b), _NONE, part) for part in _PARTIALS["div"](y, a, b)
    ),
    "rem": lambda _, a, b: (1, apply("neg", apply("trunc", apply("div", a, b)))),
    "mod": lambda _, a, b: (1, apply("neg", apply("floor", apply("div", a, b)))),
    "pow": lambda y, a, b: (
        apply("select", b, apply("mul", b, apply("pow", a, apply("sub", b, 1))), 0.0),
        apply("select", y, apply("mul", y, apply("log", a)), 0.0),
    ),
    "min": lambda _, a, b: (_share(apply("lt", a, b), apply("eq", a, b)), _share(apply("gt", a, b), apply("eq", a, b))),
    "max": lambda y, a, b: _PARTIALS["min"](y, a, b)[::-1],
    "atan2": lambda _, a, b: tuple(
        apply("div", top, apply("add", _square(a), _square(b))) for top in (b, apply("neg", a))
    ),
    "neg": lambda _, a: (-1,),
    "abs": lambda _, a: (apply("sub", apply("gt", a, 0), apply("lt", a, 0)),),
    "real": lambda _, a: (1,),
    "sqrt": lambda y, a: (apply("div", 0.5, y),),
    "exp": lambda y, a: (y,),
    "log": lambda _, a: (_over(a),),
    "log2": lambda _, a: (apply("div", 1 / math.log(2), a),),
    "log10": lambda _, a: (apply("div", 1 / math.log(10), a),),
    "lgamma": lambda _, a: (_digamma(a),),
    "erf": lambda _, a: (apply("mul", 2 / math.sqrt(math.pi), apply("exp", apply("neg", _square(a)))),),
    "sin": lambda _, a: (apply("cos", a),),
    "cos": lambda _, a: (apply("neg", apply("sin", a)),),
    "tan": lambda y, a: (apply("add", 1.0, _square(y)),),
    "asin": lambda _, a: (_over(apply("sqrt", apply("sub", 1.0, _square(a)))),),
    "acos": lambda y, a: (apply("neg", *_PARTIALS["asin"](y, a)),),
    "atan": lambda _, a: (_over(apply("add", 1.0, _square(a))),),
    "sinh": lambda _, a: (apply("cosh", a),),
    "cosh": lambda _, a: (apply("sinh", a),),
    "tanh": lambda y, a: (apply("sub", 1.0, _square(y)),),
}


def _digamma(a: Expr) -> Expr:
    """The evaluator has no such function, so it is a central difference of lgamma, good to about ten digits."""
    step = apply("mul", 2.0**-17, a)
    rise = apply("sub", *(apply("lgamma", apply(op, a, step)) for op in ("add", "sub")))
    return apply("div", rise, apply("mul", 2.0, step))


def derivative(expr: Expr, name: str) -> Expr:
    """The plain tree of the derivative by a parameter, also through those that are defined from it."""
    values: dict[Expr, Expr] = {}
    slopes: dict[Expr, Expr] = {}
    for node in walk(root := formula_of(expr)):
        args, inner = [values[arg] for arg in node.args], [slopes[arg] for arg in node.args]
        values[node] = args[0] if node.name else apply(node.op, *args) if args else node
        if node.name:
            slopes[node] = const(1.0) if node.name == name else inner[0]
        elif node.op == "select" and any(slope is not ZERO for slope in inner[1:]):
            slopes[node] = apply("select", args[0], *inner[1:])
        elif node.op in _PARTIALS and any(slope is not ZERO for slope in inner):
            terms = list(map(_times, _PARTIALS[node.op](values[node], *args), inner))
            slopes[node] = terms[0] if len(terms) == 1 else apply("add", *terms)
        else:
            slopes[node] = ZERO
    return folded(slopes[root])


def rate_changes(model: Model, slopes: Iterator[Expr]) -> list[tuple[float, Model]]:
    """Models whose rates, times the signs beside them, add up to the derivative of this model's.

    `slopes` has the derivative of each rate and factor, for each action before its members. Those of immediate
    actions must be 0. A rate is never negative, so what rises and what falls are two models.
    """
    signed: dict[float, list[Action]] = {1.0: [], -1.0: []}
    for action, fires in zip(model.transitions, firing_conditions(model.transitions), strict=True):
        for sign, changed in list(_changes(action, slopes)):
            signed[sign].append(_only_where(changed, fires))
    immediate = tuple(action for action in model.transitions if action.immediate)
    return [
        (sign, replace(model, transitions=(*actions, *immediate), invariants=()))
        for sign, actions in signed.items()
        if actions
    ]


def _changes(action: Action, slopes: Iterator[Expr]) -> Iterator[tuple[float, Action]]:
    """The product rule: a synchronisation changes by its factor, and by each of its parts in turn."""
    slope = next(slopes)
    for sign in (1.0, -1.0):
        if not (part := apply("max", apply("mul", sign, slope), 0.0)).is_constant or part.value:
            yield sign, replace(action, rate=part) if isinstance(action, Transition) else replace(action, factor=part)
    if isinstance(action, Synchronisation):
        for k, members in enumerate(action.parts):
            changed = [change for member in members for change in _changes(member, slopes)]
            for sign in sorted({sign for sign, _ in changed}):
                own = tuple(member for its, member in changed if its == sign)
                yield sign, replace(action, parts=(*action.parts[:k], own, *action.parts[k + 1 :]))


def _only_where(action: Action, fires: Expr) -> Action:
    """The action with its priority written into its guard, since the others that it yields to are left out."""
    if isinstance(action, Transition):
        return replace(action, guard=fires, priority=0)
    gate = () if fires is TRUE else ((Transition(action.name, fires, ONE, (), action.place),),)
    return replace(action, parts=(*gate, *action.parts), priority=0)
