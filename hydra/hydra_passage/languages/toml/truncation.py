"""The finite chain that stands for a description, and how far an unbounded queue must be followed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from hydra_passage.errors import InputError, Place
from hydra_passage.model.model import Model

MOST_CUSTOMERS = 1_000_000


class NoChain(InputError):
    """The description is sound, but is no Markov chain."""


@dataclass(frozen=True)
class Truncated:
    """The passage takes no time with probability `atom`, and is the passage of `model` otherwise.

    `facts` are keys for the result. Where a queue was cut short they hold "truncation", the most customers kept, and
    "lost_mass", the probability that the cut touches the passage, which bounds its effect on the CDF. `states`
    estimates the size of a truncated chain that may be too large to build.
    """

    model: Model
    facts: Mapping[str, float] = field(default_factory=dict)
    atom: float = 0.0
    states: int = 0


def grow(lost_mass: Callable[[int], float], tolerance: float, place: Place | None) -> dict[str, float]:
    """Raises the number of customers kept until the lost mass is within `tolerance`, and gives both as facts."""
    kept = 4
    while (lost := lost_mass(kept)) > tolerance:
        kept += max(1, kept // 16)
        if kept > MOST_CUSTOMERS:
            raise InputError(
                f"the load is so high that a chain of {MOST_CUSTOMERS:,} customers still loses a mass of {lost:.2g}; "
                "raise the tolerance, or use `hydra exact`",
                place,
            )
    return {"truncation": kept, "lost_mass": float(lost)}
