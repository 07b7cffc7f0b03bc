"""A PEPA model with its names resolved: sequential automata, and the cooperations and hidings that join them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hydra_passage.errors import Place

TAU = "tau"


@dataclass(frozen=True)
class Activity:
    """A move between two derivatives, given by their numbers. The `rate` of a passive one is its weight."""

    source: int
    action: str
    rate: float
    passive: bool
    target: int
    place: Place


@dataclass(frozen=True)
class Derivative:
    """`names` holds the constant and its aliases. It is empty for a derivative that lies between two prefixes."""

    label: str
    names: tuple[str, ...]
    actions: tuple[str, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Automaton:
    """A sequential component. No two of its activities differ in their rate alone."""

    derivatives: tuple[Derivative, ...]
    activities: tuple[Activity, ...]
    initial: int


@dataclass(frozen=True, eq=False)
class Copies:
    """`count` copies of an automaton, which all cooperate on the actions in `shared`."""

    automaton: Automaton
    place: Place
    count: int = 1
    shared: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Cooperation:
    left: Component
    shared: frozenset[str]
    right: Component
    place: Place


@dataclass(frozen=True, eq=False)
class Hiding:
    body: Component
    hidden: frozenset[str]


@dataclass(frozen=True, eq=False)
class Watched:
    """The copy that a probe follows. It behaves as its body."""

    body: Component


Component = Copies | Cooperation | Hiding | Watched


@dataclass(frozen=True)
class System:
    """The system equation, and the values of the active rates that have names."""

    root: Component
    constants: Mapping[str, float]


def bottom_up(root: Component) -> list[Component]:
    """The parts of `root` from left to right, each after its own parts. A part that occurs twice is listed twice."""
    found, pending = [], [root]
    while pending:
        found.append(part := pending.pop())
        if isinstance(part, Cooperation):
            pending += (part.left, part.right)
        elif not isinstance(part, Copies):
            pending.append(part.body)
    return found[::-1]
