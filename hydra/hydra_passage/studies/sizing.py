"""The search for the value of a constant at which a passage begins to meet its requirements."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from hydra_passage.output.records import Record
from hydra_passage.results.margins import Figure
from hydra_passage.results.requirements import Requirement

# The values of the first look over the range, and the factor between its ends from which they are spaced by ratio.
_FIRST_LOOK, _WIDE = 7, 100
# A real edge is found to this share of its size. A stretch that meets the requirements is sought down to this share of
# the range, and beside an end of the range only so many times.
_PRECISION, _NARROWEST, _LOOKS_AT_AN_END = 1e-8, 1e-3, 3
# Two values whose figures differ by less than this share of their intervals cannot be told apart.
_BLURRED = 0.1


@dataclass(frozen=True)
class Trial:
    """The figure of each requirement at a `value`, with the whole `result`. A failure has none, and a status."""

    value: float
    result: Record
    figures: Sequence[Figure] = ()

    @property
    def meets(self) -> bool:
        """Whether every requirement holds, wherever its figure lies within its interval."""
        return bool(self.figures) and all(figure.verdict is True for figure in self.figures)

    @property
    def misses(self) -> bool:
        """Whether some requirement is sure to fail. So it is in a model that is unstable or unsound."""
        return any(figure.verdict is False for figure in self.figures) or self.result.get("status") in _HOPELESS

    @property
    def excess(self) -> float:
        """By what share of its bound the worst requirement is missed. It is negative if all are met."""
        return max((figure.excess for figure in self.figures), default=math.inf)


_HOPELESS = ("unstable", "refused")


class Search:
    """Tries values from `low` to `high`, which are both whole or both real."""

    def __init__(self, low: float, high: float, trial: Callable[[float], Trial]) -> None:
        self._low, self._high, self._whole, self._trial = low, high, isinstance(low, int), trial
        self._tried: dict[float, Trial] = {}

    @property
    def trials(self) -> list[Trial]:
        return [self._tried[value] for value in sorted(self._tried)]

    def _at(self, value: float) -> Trial:
        value = round(value) if self._whole else min(max(float(f"{value:.10g}"), self._low), self._high)
        if value not in self._tried:
            self._tried[value] = self._trial(value)
        return self._tried[value]

    def run(self) -> None:
        """Looks over the range, seeks a value that meets if none does yet, and closes in on every edge."""
        low, high = self._low, self._high
        spaced = np.geomspace if 0 < _WIDE * low <= high else np.linspace
        for value in spaced(low, high, _FIRST_LOOK).tolist():
            self._at(value)
        self._seek()
        for side in (lambda trial: trial.meets, lambda trial: not trial.misses):
            for first, second in pairwise(self.trials):
                if side(first) != side(second) and any(trial.meets for trial in self.trials):
                    self._close_in(*((first, second) if side(first) else (second, first)), side)

    def _seek(self) -> None:
        """Halves the gaps on both sides of the value that misses by least, which finds a dip or a narrow window."""
        looks = 0
        while not any(trial.meets for trial in self.trials) and looks < _LOOKS_AT_AN_END:
            trials, count = self.trials, len(self._tried)
            best = min(range(count), key=lambda k: trials[k].excess)
            if math.isinf(trials[best].excess):
                return
            looks += best in (0, count - 1)
            for first, second in pairwise(trials[max(best - 1, 0) : best + 2]):
                if second.value - first.value > (1 if self._whole else _NARROWEST * (self._high - self._low)):
                    self._at((first.value + second.value) / 2)
            if len(self._tried) == count:
                return

    def _close_in(self, good: Trial, bad: Trial, side: Callable[[Trial], bool]) -> None:
        """Narrows the gap by secants through the last two trials, and halves it where those have not."""
        widths, latest = [math.inf, math.inf], [good, bad]
        while True:
            width = abs(good.value - bad.value)
            least = max(_PRECISION * max(abs(good.value), abs(bad.value)), 1e-14 * (self._high - self._low))
            if width <= (1 if self._whole else least) or (not self._whole and _are_blurred(good, bad)):
                return
            (first, last), (a, b) = sorted([good.value, bad.value]), latest[-2:]
            value, margin = (first + last) / 2, 1 if self._whole else 0.45 * least
            if width <= widths[-2] / 2 and math.isfinite(rise := b.excess - a.excess) and rise:
                guess = b.value - b.excess * (b.value - a.value) / rise
                value = min(max(guess, first + margin), last - margin) if first <= guess <= last else value
            latest.append(trial := self._at(value))
            widths.append(width)
            good, bad = (trial, bad) if side(trial) else (good, trial)

    def edges(self) -> list[tuple[Trial, Trial]]:
        """For each edge, the value that meets, and the nearest beyond it that misses or else the one beside it."""
        trials, found = self.trials, []
        for k, trial in enumerate(trials):
            for beyond in (trials[:k][::-1], trials[k + 1 :]) if trial.meets else ():
                stretch = list(takewhile(lambda other: not other.meets, beyond))
                if stretch:
                    found.append((trial, next((other for other in stretch if other.misses), stretch[0])))
        return found

    def not_monotone(self, requirements: Sequence[Requirement]) -> list[Requirement]:
        """The requirements whose figure is sure both to rise and to fall over the values that were tried."""

        def rises(figures: list[Figure]) -> bool:
            lowest = np.minimum.accumulate([figure.high for figure in figures])
            return any(figure.low > least + 1e-9 * abs(least) for figure, least in zip(figures, lowest, strict=True))

        rows = [trial.figures for trial in self.trials if trial.figures]
        columns = ([row[k] for row in rows] for k in range(len(requirements)))
        return [test for test, own in zip(requirements, columns, strict=True) if rises(own) and rises(own[::-1])]


def _are_blurred(first: Trial, second: Trial) -> bool:
    pairs = [(a, b) for a, b in zip(first.figures, second.figures, strict=False) if a.verdict != b.verdict]
    return bool(pairs) and all(abs(a.value - b.value) < _BLURRED * (a.high - a.low) < math.inf for a, b in pairs)
