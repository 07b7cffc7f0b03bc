"""A passage as the adjoint takes it, and what one constant does to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.equations.balance import Solution
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed

# A steady state with a greater error is of a chain that mixes so slowly that a residual says little.
_MOST_ERROR = 1e-8

# A signed sum of matrices of rates.
Change = Sequence[tuple[float, Rows]]


class Unsuited(RunError):
    """The adjoint cannot serve this passage. Every rank raises it, and the message says why."""

    on_all_ranks = True


@dataclass(frozen=True, eq=False)
class Steady:
    """The steady state `p` of some `rates`, in which the `weights` of the sources are linear.

    `pulled_back(values)` is the g with p @ g = weights(p) @ values, for every p.
    """

    rates: Rows
    p: np.ndarray
    weights: Callable[[np.ndarray], np.ndarray]
    pulled_back: Callable[[np.ndarray], np.ndarray]


def smooth_steady_state(rates: Rows, solve: Callable[[], Solution]) -> np.ndarray:
    """What `solve` finds, if one linear solve can tell its derivative. It is collective."""
    if closed_classes(rates, transposed(rates))[1] > 1:
        raise Unsuited("its chain has several closed classes")
    if (found := solve()).error > _MOST_ERROR or found.method == "multilevel":
        raise Unsuited("its chain mixes slowly")
    return found.x


@dataclass(frozen=True, eq=False)
class Posed:
    """The passage starts in proportion to the `weights`, and takes no time from a state in the mask `instant`.

    `error` is what a cut may leave in an elasticity.
    """

    rates: Rows
    weights: np.ndarray
    targets: np.ndarray
    excluded: np.ndarray
    instant: np.ndarray
    steady: Steady | None = None
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Moved:
    """The derivatives of the passage's rates, of its weights while the steady state stands, and of that one's rates."""

    rates: Change
    weights: np.ndarray
    steady: Change = ()
