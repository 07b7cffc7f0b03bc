"""A requirement's figure with the interval that its error leaves, and whether that settles the requirement."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.output.records import Record
from hydra_passage.results.bracketed import Bracketed
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.requirements import Requirement

# A figure whose law has a smaller error bound is taken as it stands.
_EXACT = 1e-7


@dataclass(frozen=True)
class Figure:
    """The true figure lies from `low` to `high`."""

    requirement: Requirement
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, requirement: Requirement, law: PassageTime) -> Figure:
        value = requirement.value_in(law)
        if law.method == "simulation":
            low, high = _sampled(requirement, law)
        elif isinstance(law, Bracketed):
            low, high = _bracketed(requirement, law, value)
        else:
            is_exact = law.error_bound <= _EXACT and not law.report.truncated
            low, high = (value, value) if is_exact else _bounded(requirement, law, value)
        return cls(requirement, value, min(low, value), max(high, value))

    @property
    def verdict(self) -> bool | None:
        """Whether the requirement holds, or None if that depends on where in the interval the figure lies."""
        below, above = self.requirement.holds_at(self.low), self.requirement.holds_at(self.high)
        return below if below == above else None

    @property
    def excess(self) -> float:
        """By what share of its bound the requirement is missed, at the worse end of the interval."""
        bound = self.requirement.bound
        over = self.high - bound if self.requirement.comparison[0] == "<" else bound - self.low
        return over / (abs(bound) or 1.0)

    def as_json(self) -> Record:
        interval = {"interval": [self.low, self.high]} if self.low < self.high else {}
        return {"requirement": str(self.requirement), "value": self.value, "met": self.verdict is True, **interval}


def _bounded(requirement: Requirement, law: PassageTime, value: float) -> tuple[float, float]:
    """What a bound on the CDF says. It says nothing of a moment or of the density."""
    bound, level = law.error_bound, requirement.argument or 0.0
    if requirement.function == "ppf":
        return law.ppf(max(level - bound, 0.0)), law.ppf(min(level + bound, 1.0))
    if requirement.function in ("cdf", "sf") or (requirement.function == "reach_probability" and value < 1):
        return max(value - bound, 0.0), min(value + bound, 1.0)
    return value, value


def _bracketed(requirement: Requirement, law: Bracketed, value: float) -> tuple[float, float]:
    function, argument = requirement.function, requirement.argument or 0.0
    if function == "ppf":
        return law.ppf_interval(argument)
    if function not in ("cdf", "sf", "reach_probability") or (function == "reach_probability" and value == 1):
        return value, value
    low, high = map(float, law.cdf_interval(math.inf if function == "reach_probability" else argument))
    return (1 - high, 1 - low) if function == "sf" else (low, high)


def _sampled(requirement: Requirement, law: PassageTime) -> tuple[float, float]:
    function, argument = requirement.function, requirement.argument or 0.0
    if function == "pdf":
        refusal = InputError(f"a simulated density has no interval, so {requirement} cannot be judged; use cdf or sf")
        refusal.on_all_ranks = True
        raise refusal
    found = law._intervals(np.array([argument]), [argument] * (function == "ppf"), 2)
    (least, most), (low, high) = found["moment_intervals"]
    spread = (max(low - most**2, 0.0), max(high - least**2, 0.0)) if least < math.inf else (least, least)
    limits = {
        "ppf": found["quantile_intervals"].get(repr(argument)),
        "cdf": (found["cdf_low"][0], found["cdf_high"][0]),
        "sf": (1 - found["cdf_high"][0], 1 - found["cdf_low"][0]),
        "reach_probability": found["reach_interval"],
        "mean": (least, most),
        "var": spread,
        "std": np.sqrt(spread),
    }[function]
    return float(limits[0]), float(limits[1])
