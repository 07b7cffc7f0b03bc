"""The figures of a passage that have derivatives, and the JSON keys of those derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hydra_passage.output.records import Record
from hydra_passage.results.passage_time import PassageTime


class Slopes(NamedTuple):
    """The derivative of each of the `Figures` by a constant, and an estimate of the greatest error in an elasticity."""

    values: np.ndarray
    error: float
    method: str


@dataclass(frozen=True, eq=False)
class Figures:
    """In one vector: the CDF at the `times`, the quantiles, the reach probability and the mean.

    Where some passages do not end, the mean is of those that do, and their quantiles follow the others.
    """

    law: PassageTime
    times: np.ndarray
    levels: Sequence[float]
    with_mean: bool

    @property
    def is_partial(self) -> bool:
        return 0 < self.law.reach_probability < 1

    def of(self, law: PassageTime) -> np.ndarray:
        """The same figures of another law. An infinite one has no derivative, and is 0 here."""
        ending, levels = law.conditional() if self.is_partial else law, np.array(self.levels, float)
        quantiles = [law.ppf(levels), *([ending.ppf(levels)] if self.is_partial else [])]
        mean = ending.mean() if self.with_mean else math.inf
        return np.concatenate([law.cdf(self.times), *quantiles, [law.reach_probability, mean]])

    @cached_property
    def values(self) -> np.ndarray:
        return self.of(self.law)

    @property
    def quantiles(self) -> np.ndarray:
        return self.values[len(self.times) : -2]

    @cached_property
    def units(self) -> np.ndarray:
        """What an error in each figure is measured against. For the CDF that is its greatest value."""
        units = np.where(np.isfinite(self.values) & (self.values > 0), self.values, 1.0)
        units[: len(self.times)] = self.values[: len(self.times)].max() or 1.0
        return units

    def records(self, value: float, slopes: Slopes) -> tuple[Record, Record]:
        """The JSON keys for a constant of that value: of the whole passage, and of the passages that end."""
        count, reach = len(self.times), self.law.reach_probability
        found = np.where(np.isfinite(self.values), slopes.values + 0.0, math.inf)
        cdf, quantiles = (
            found[:count],
            [
                dict(zip(map(repr, self.levels), part.tolist(), strict=True))
                for part in np.split(found[count:-2], 1 + self.is_partial)
            ],
        )
        own: Record = {"value": value, "cdf": cdf, "quantiles": quantiles[0]}
        mean, error = (
            ({"mean": float(found[-1])} if self.with_mean else {}),
            {"error": slopes.error, "method": slopes.method},
        )
        if not self.is_partial:
            return own | mean | error, {}
        loss = {"reach_probability": float(found[-2])}
        given_end = (cdf - self.values[:count] / reach * found[-2]) / reach
        ending = own | {"cdf": given_end, "quantiles": quantiles[1]} | mean | loss | error
        summary = {"conditional_quantiles": quantiles[1]} | ({"conditional_mean": mean["mean"]} if mean else {})
        return own | dict.fromkeys(mean, math.inf) | loss | summary | error, ending
