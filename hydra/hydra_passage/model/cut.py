"""How a finite model stands for a system with an unbounded queue, or a part of a chain for the whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hydra_passage.core.accuracy import Bound
from hydra_passage.model.expression import Expr
from hydra_passage.results.report import Report


@dataclass(frozen=True)
class Edge:
    """Where a chain is cut. Outside the states that meet `condition`, it moves as the unbounded system does.

    A cut is made again from its `level`, and one level more keeps one customer more. It lies `depth` levels into the
    tail of the steady state, and the number of states grows as its power `dimensions`.
    """

    condition: Expr
    level: int
    depth: int
    dimensions: int
    # The logarithms of bounds on the weight of all states from the edge upwards, and on the flow out of them, in the
    # units of the model's `log_stationary`.
    log_beyond: Callable[[], tuple[float, float]] | None = None
    # A variable that stays 1 for a time that depends on the cut, and the action that clears it.
    fleeting: tuple[Expr, str] | None = None
    # The level above which the rules treat all levels alike, in a system that may have states that lead to no target.
    horizon: int | None = None


@dataclass(frozen=True)
class Cut:
    """The queues hold at most `truncation` customers, and `lost` is the probability that this touches the answer.

    The cut was made to lose at most `tolerance`. One with no `edge` serves only the model's own passage, which takes
    no time with probability `atom`, and which may be that of the customers who are served. `states` estimates the size
    of a chain that may be too large to build. A finite network's passage has a `truncation` of 0.

    A `guided` cut keeps only the states that one question is likely to meet, within any `truncation`.
    """

    truncation: int
    lost: Bound
    edge: Edge | None = None
    states: int = 0
    tolerance: float = 0.0
    atom: float = 0.0
    served_probability: float | None = None
    losses: Mapping[str, float] | None = None
    guided: bool = False

    @property
    def level(self) -> int | None:
        return self.edge.level if self.edge else None

    def report(self) -> Report:
        own = Report(
            served_probability=self.served_probability, losses=self.losses, instant_probability=self.atom or None
        )
        lost = Report(truncation=self.truncation or None, truncated=self.guided or None, lost_mass=self.lost.size)
        return own | lost if self.truncation or self.guided else own
