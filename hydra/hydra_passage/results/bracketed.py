"""A law whose error bound is spelt out as lower and upper values."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.core.errors import RunError
from hydra_passage.output.records import Record
from hydra_passage.results.passage_time import PassageTime


class Bracketed(PassageTime):
    """The true values lie within its intervals, as surely as `error_kind` says."""

    @abstractmethod
    def _reach_interval(self) -> tuple[float, float]: ...

    @abstractmethod
    def _bounded_until(self) -> float:
        """The time up to which `_margins` hold."""

    def _margin(self, cdf: np.ndarray | float) -> np.ndarray:
        absolute, relative = self._margins()
        return np.minimum(absolute + relative * cdf, self.error_bound)

    def cdf_interval(self, t: ArrayLike) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The lower and upper values of cdf(t). An infinite t gives the reach probability's."""
        times = np.asarray(t, float)
        cdf, (least, most) = self.curves(times).cdf, self._reach_interval()
        margin = self._margin(cdf) * (times >= 0)
        low = np.where(times == math.inf, least, np.maximum(cdf - margin, 0.0))
        return low[()], np.where(times == math.inf, most, np.minimum(cdf + margin, 1.0))[()]

    def ppf_interval(self, p: float) -> tuple[float, float]:
        """The times at which the upper and the lower value of the CDF come to p."""
        self.ppf(p)
        # A later time may raise the bound, and so call for a later time still.
        margin = 0.0
        while margin < (needed := float(self._margin(2 * p))):
            margin = 1.01 * needed
            low, high = self._time_at(max(p - margin, 0.0), 0.0), self._time_at(min(p + margin, 1.0), math.inf)
        if not margin:
            low = high = self.ppf(p)
        return min(low * (1 - 1e-14), self._bounded_until()), high * (
            1 + 1e-14
        ) if high <= self._bounded_until() else math.inf

    def _time_at(self, level: float, otherwise: float) -> float:
        try:
            return self.ppf(level)
        except RunError:
            return otherwise

    def _intervals(self, t: np.ndarray, quantiles: Sequence[float], moments: int) -> Record:
        levels = {repr(float(level)): self.ppf_interval(float(level)) for level in quantiles}
        low, high = self.cdf_interval(t)
        return {
            "cdf_low": low,
            "cdf_high": high,
            "quantile_intervals": levels,
            "reach_interval": self._reach_interval(),
        }
