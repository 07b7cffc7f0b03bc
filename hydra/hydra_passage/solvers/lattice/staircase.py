"""The passage time of a model whose delays lie on a lattice: a staircase, with exact steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hydra_passage.core import progress
from hydra_passage.results.passage_time import Curves, PassageTime
from hydra_passage.solvers.lattice.stepping import Stalled, Stepping

# Stepping goes on this far below the tolerance, so that tails keep their relative accuracy.
_MARGIN = 1e-20
# A level that a step meets but for rounding is met.
_SLACK = 4e-15


class Staircase(PassageTime):
    """Extends the steps as far as each question needs. `inverted` is the same law, for times too many steps away."""

    def __init__(self, stepping: Stepping, inverted: PassageTime, tolerance: float) -> None:
        super().__init__("lattice")
        self._stepping, self._inverted, self._tolerance = stepping, inverted, tolerance
        self.reach_probability = inverted.reach_probability
        # For each step: the chance of arriving there, by then, and later or never.
        self._arrivals, self._cdf, self._sf = np.zeros((3, 0))
        self._under_way = 1.0

    @property
    def arrived(self) -> float:
        """The CDF at the last step that has been made."""
        return float(self._cdf.max(initial=0.0))

    def _extend(self, steps: int, enough: Callable[[], bool] = lambda: False) -> None:
        stepping = self._stepping
        with suppress(Stalled), progress.step("iterate", "steps"):
            while stepping.made < min(steps, stepping.most) and self._under_way > _MARGIN * self._tolerance:
                end, parts = min(max(2 * stepping.made, 16), stepping.most), [self._arrivals]
                while stepping.made < end:
                    parts.append(stepping.advance(end)[:, 1, 0])
                self._arrivals, self._under_way = np.concatenate(parts), stepping.under_way()
                self._cdf = np.cumsum(self._arrivals)
                later = np.cumsum(np.append(self._under_way, self._arrivals[:0:-1]))[::-1]
                self._sf = later if self.reach_probability == 1 else 1 - self._cdf
                if enough():
                    return

    def _at_limit(self) -> float:
        """E[exp(-T / t)] for the time t of the last step that may be made. At most e times as many arrive by then."""
        return float(self.lst(1 / (max(self._stepping.most, 1) * self._stepping.lattice.step)))

    def _curves(self, t: np.ndarray) -> Curves:
        steps = self._stepping.lattice.steps_by(t)
        # A time beyond the limit is worth stepping towards only if the passages may well have ended by then.
        near = steps < self._stepping.most
        hopeful = near.all() or self._at_limit() > 0.9 * self.reach_probability
        self._extend(int(steps.max(initial=-1, where=near | hopeful)) + 1)
        curves, past = np.zeros((3, len(t))), steps >= len(self._cdf)
        known = ~past | (self._under_way <= self._tolerance / 2)
        if known.any():
            row = np.minimum(steps[known], len(self._cdf) - 1)
            curves[1:, known] = self._cdf[row], self._sf[row]
            self._cover(self._stepping.rounding + self._under_way * past[known].any())
        if not known.all():
            curves[:, ~known] = self._inverted.curves(t[~known])
            self._follow_inversion()
        return Curves(*curves)

    def _follow_inversion(self) -> None:
        self.method = self._inverted.method
        self._cover(self._inverted.error_bound, self._inverted.error_kind)

    def _keeps_tails(self) -> bool:
        return self.method == "lattice"

    def _quantile(self, p: float) -> float:
        def passed() -> np.ndarray:
            return self._cdf >= p * (1 - _SLACK) if p <= 0.5 else self._sf <= (1 - p) * (1 + _SLACK) + 2**-54

        stepping, step = self._stepping, self._stepping.lattice.step
        self._extend(1)
        if p == 0 or passed()[:1].any():
            return 0.0
        if p >= self.reach_probability:
            return math.inf
        if not passed().any() and p <= math.e * self._at_limit():
            self._extend(stepping.most, lambda: bool(passed().any()))
        if passed().any():
            self._cover(stepping.rounding)
            return float(f"{np.argmax(passed()) * step:.15g}")
        quantile = float(self._inverted.ppf(p))
        self._follow_inversion()
        return quantile

    def _moment(self, order: int) -> float:
        return self._inverted.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._inverted.lst(s)
