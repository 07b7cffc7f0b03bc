"""The usual phase-type law for a mean and a coefficient of variation."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.distributions.combinations import Mixture
from hydra_passage.distributions.distribution import Distribution, Phases
from hydra_passage.distributions.families import Deterministic, Gamma


class MixedErlang(Mixture):
    """An Erlang time, or one with a stage fewer. The two share their phases."""

    def phases(self) -> Phases | None:
        if (form := self.parts[0].phases()) is None:
            return None
        return np.pad(np.array(self.weights), (0, len(form[0]) - 2)), form[1], form[2]


def with_two_moments(mean: float, cv: float) -> Distribution:
    """Below a cv of 1 it mixes Erlang times of k and k - 1 stages, with 1 / k <= cv^2 < 1 / (k - 1).

    Above 1 it mixes two exponential times, each of which makes up half of the mean. A cv of 0 is a fixed time.
    """
    square = cv * cv
    if square < 1e-16:
        return Deterministic(mean)
    if abs((stages := round(1 / square)) * square - 1) < 1e-12:
        return Gamma(float(stages), stages / mean)
    if square > 1:
        rare = 1 / (square + 1) / (1 + math.sqrt((square - 1) / (square + 1)))
        return Mixture((1 - rare, rare), (Gamma(1.0, 2 * (1 - rare) / mean), Gamma(1.0, 2 * rare / mean)))
    stages = math.ceil(1 / square)
    short = (stages * square - math.sqrt(max(stages * (1 - (stages - 1) * square), 0.0))) / (1 + square)
    short = min(max(short, 0.0), 1.0)
    rate = (stages - short) / mean
    return MixedErlang((1 - short, short), (Gamma(float(stages), rate), Gamma(stages - 1.0, rate)))
