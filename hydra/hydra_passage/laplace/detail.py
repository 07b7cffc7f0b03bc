"""Finds the detail of a function that lies beyond the last term of its inversion.

A retry loop, a long cycle or a fixed delay puts a ripple on a curve. Its trace on the transform is a narrow peak far up
the imaginary axis, so a series that stops short of the peak looks settled and is wrong. Two things rule it out:

- The *envelope* at a frequency w. Each delay is weighted by the most that it lets through at w and above, as if all
  paths were in phase. That leaves a positive measure, and there is no such detail at a time where it has no mass.
- The *witness*, a fixed random mean over the model's states. A passage of many jumps has an envelope that falls only
  far above the last term, so each octave in between is measured on the witness at an early time, where that takes few
  points. Time only mixes the states, so what is gone from all of them does not come back.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]

# A time of at most this many exponential stages is too spread out to carry a ripple from its start to its end.
FEW_STAGES = 12
# Octave j has the frequencies from _LOWEST pi 2^j to twice that. At the time 2^-j they are the terms from _LOWEST on.
_LOWEST, _DIFFERENCES = 18, 24
_MOST_OCTAVES = 64
# What these differences leave of a smooth function, and how much a random mean may understate the states.
_LEAK, _UNDERSTATED = 2e-13, 10
# A Gaussian of this width, in units of 1 / (the last term's frequency), has a transform that ends within the line.
_WIDTH = 8.5


@dataclass(frozen=True)
class Structure:
    """What a model tells of the detail that its functions can have.

    `witness` is the transform of the witness. `envelope(s, w)` is that of the envelope at the frequency w, or of any
    greater measure. `fastest` is the greatest exit rate of a Markov chain. `longest` is the longest time that a path
    can spend in one jump and keep its phase. The functions may show the witness's detail `magnified` times.
    """

    witness: Transform
    envelope: Callable[[np.ndarray, float], np.ndarray] | None = None
    fastest: float = math.inf
    longest: float = 0.0
    magnified: float = 1.0


def marks(first: int, count: int) -> np.ndarray:
    """The witness's weights for a run of states: between -1 and 1, with no pattern, and the same in every run."""
    bits = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    for _ in range(3):
        bits *= np.uint64(0xD1342543DE82EF95)
        bits ^= bits >> np.uint64(29)
    return bits.view(np.int64) / 2.0**63


def octave_of(frequency: float) -> int:
    """The highest octave that begins at or below a frequency."""
    return math.floor(math.log2(frequency / (_LOWEST * math.pi)) + 1e-9)


def frequency_of(octave: int) -> float:
    """Where an octave begins."""
    return _LOWEST * math.pi * 2.0**octave


class Detail:
    """Estimates the size of the detail from an octave upwards, and remembers what it has measured.

    `accuracy` is the error of the transforms' values, and no one measurement takes more than `most_terms` of them.
    """

    def __init__(self, structure: Structure, tolerance: float, accuracy: float, most_terms: int) -> None:
        self._structure, self._tolerance, self._accuracy, self._most_terms = structure, tolerance, accuracy, most_terms
        self._quiet = max(tolerance / 300, _LEAK + 4 * accuracy)
        self._late: dict[tuple[int, int], float] = {}
        self._bands: dict[tuple[int, int], float] = {}
        self._envelopes: dict[tuple[int, complex, int], np.ndarray] = {}

    def ends_below(self, octave: int, window: int) -> bool:
        """Whether the envelope alone rules out all detail from an octave upwards, at the times of a window."""
        return self._late_mass(octave, window) <= self._tolerance / 2

    def beyond(self, octave: int, window: int) -> float:
        """The size at all times in (T / 2, T], with T = 2^window, if it is negligible. Otherwise infinity."""

        def negligible(above: int) -> bool:
            return self.ends_below(octave + above, window)

        octaves = next((k for k in range(_MOST_OCTAVES) if not self._delays(octave + k, window)), _MOST_OCTAVES)
        low, high = -1, 0
        while not negligible(high):
            if high == octaves:
                return math.inf
            low, high = high, min(max(2 * high, 1), octaves)
        top = octave + bisect.bisect_left(range(high), True, low + 1, key=negligible)
        size = self._late_mass(top, window)
        for band in range(octave, top):
            sizes = (self._band(band, delay) for delay in self._delays(band, window))
            if (quiet := next((found for found in sizes if found <= self._quiet), None)) is None:
                return math.inf
            # What is within the leak is the measurement's own error, and does not add up.
            size += _UNDERSTATED * self._structure.magnified * max(quiet - _LEAK, 0.0)
        return size

    def near(self, octave: int, line: np.ndarray, t: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The envelope's mass within a line's resolution of each time, and the share of it that is not at that time.

        A row of `waves` is exp(i Im(s) t) along the line.
        """
        if (envelope := self._structure.envelope) is None:
            return np.full(len(t), math.inf), np.ones(len(t))
        key = octave, line[1], len(line)
        if key not in self._envelopes:
            width = _WIDTH / line[-1].imag
            terms = np.ravel(envelope(line, frequency_of(octave))) * np.exp((width * line) ** 2 / 2)
            terms *= math.sqrt(2 * math.pi) * width * line[1].imag / math.pi
            terms[0] /= 2
            self._envelopes[key] = np.column_stack([terms, terms * (1 + (width * line) ** 2)])
        mass, square = np.abs((waves @ self._envelopes[key]).real.T) * np.exp(line[0].real * t)
        return mass, np.minimum(4 * np.sqrt(square / np.maximum(mass, 1e-300)), 1.0)

    def _late_mass(self, octave: int, window: int) -> float:
        """At least the envelope's mass at the times of a window."""
        if (octave, window) in self._late:
            return self._late[octave, window]
        structure, frequency, start = self._structure, frequency_of(octave), 2.0 ** (window - 1)
        if structure.envelope is None or structure.fastest < math.inf:
            # The envelope of a state with the exit rate q loses mass at the rate r (r - q) / q, with r = |q + i w|.
            ratio = min(frequency / structure.fastest, 1e100)
            root = math.hypot(1, ratio)
            mass = 16 * math.exp(-0.75 * start * frequency * ratio * root / (root + 1))
        else:
            # The mean of x^(1/2) (1 - x)^7, with x = exp(-2 T / start), which is above 1 / 9 in the window.
            values = np.ravel(structure.envelope((2 * np.arange(8) + 1 + 0j) / start, frequency)).real
            mass = 16 * max(abs(np.diff(values, 7)[0]) - 32 * self._accuracy * abs(values[0]), 0.0)
        self._late[octave, window] = mass
        return mass

    def _delays(self, octave: int, window: int) -> range:
        """The d for which an octave can be measured at the time 2^(d - octave), before the window begins."""
        longest = self._structure.longest
        first = max(octave + math.ceil(math.log2(4 * longest)), 0) if longest > 0 else 0
        return range(first, min(window + octave, (self._most_terms // _LOWEST).bit_length()))

    def _band(self, octave: int, delay: int) -> float:
        """The witness's amplitude in an octave. High differences of the terms keep only what happens near the time."""
        if (octave, delay) not in self._bands:
            time, first = 2.0 ** (delay - octave), _LOWEST << delay
            k = np.arange(first - _DIFFERENCES // 2, 2 * first + _DIFFERENCES // 2 + 1)
            terms = np.ravel(self._structure.witness((1 + 1j * math.pi * k) / time)) / time
            self._bands[octave, delay] = 2 * math.e * np.abs(np.diff(terms, _DIFFERENCES)).sum() / 2**_DIFFERENCES
        return self._bands[octave, delay]
