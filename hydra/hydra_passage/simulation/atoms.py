"""Finds the values that samples take with a probability of their own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

# Sums of fixed delays that are equal may differ by this share.
_ROUNDING = 1e-12
# The density about a value is judged by so many others on each side.
_NEIGHBOURS = 8
# The chance of taking for an atom what is only a crowd of samples.
_MISTAKE = 1e-6


def gather_atoms(samples: np.ndarray, known: Sequence[float], resolution: float = 0.0) -> np.ndarray:
    """The rising places of the atoms. The samples that differ from one only by rounding are set to it, in place.

    A `known` place is an atom if any sample is there. Any other needs more equal samples than the density about it can
    explain, which is usually three. Times within `resolution` count as equal.
    """
    for place in known:
        samples[abs(samples - place) <= resolution] = place
    ordered = np.sort(samples[np.isfinite(samples)])
    if not len(ordered):
        return ordered
    firsts = np.flatnonzero(np.diff(ordered, prepend=-math.inf) > resolution + _ROUNDING * ordered)
    counts = np.diff(firsts, append=len(ordered))
    crowds = np.flatnonzero(counts > 1)
    first, count, values = firsts[crowds], counts[crowds], ordered[firsts]
    left, right = np.maximum(crowds - _NEIGHBOURS, 0), np.minimum(crowds + _NEIGHBOURS, len(firsts) - 1)
    middle = ordered[first + count // 2]
    blur = resolution + _ROUNDING * middle
    with np.errstate(divide="ignore", invalid="ignore"):
        near = np.nan_to_num(blur * (right - left) / (values[right] - values[left]))
        is_atom = math.log(len(ordered)) + (count - 1) * np.log(near) < math.log(_MISTAKE)
    lows, highs, places = ordered[first[is_atom]], ordered[(first + count - 1)[is_atom]], middle[is_atom]
    if resolution:
        # A time that a file gives has few digits.
        short = np.round(places, -math.ceil(math.log10(resolution)) - 2)
        places = np.where(abs(short - places) <= resolution, short, places)
    for place in known:
        places[(lows <= place) & (place <= highs)] = place
    if len(places):
        nearest = np.maximum(np.searchsorted(lows, samples, side="right") - 1, 0)
        inside = (lows[nearest] <= samples) & (samples <= highs[nearest])
        samples[inside] = places[nearest[inside]]
    return np.union1d(places, [place for place in known if (samples == place).any()])
