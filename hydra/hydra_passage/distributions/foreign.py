"""Python's own kinds of distribution as TOML tables: frozen scipy.stats laws, arrays of samples and passage times."""

from __future__ import annotations

import math
from typing import Protocol, cast

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.results.comparison import checked_samples
from hydra_passage.results.passage_time import PassageTime

# Between two rows of a quantile table, P(T > t) is off by about this share of its square root.
_FINENESS = 1e-5
_FAINT, _MOST_ROUNDS, _MOST_ROWS = 1e-12, 40, 20_000


class _Family(Protocol):
    """A distribution of scipy.stats, before it has its parameters."""

    name: str
    shapes: str | None

    def freeze(self) -> _Frozen: ...


class _Frozen(Protocol):
    dist: _Family
    args: tuple[float, ...]
    kwds: dict[str, float]

    def support(self) -> tuple[float, float]: ...
    def mean(self) -> float: ...
    def cdf(self, t: float) -> float: ...
    def ppf(self, p: float) -> float: ...
    def sf(self, t: np.ndarray) -> np.ndarray: ...


def table_of(given: object) -> dict[str, object] | None:
    """The table that stands for a distribution, or None if what is given is no distribution."""
    if isinstance(given, PassageTime):
        return _of_passage(given)
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return _of_scipy(cast(_Frozen, given))
    if hasattr(given, "ppf") and hasattr(given, "freeze"):
        if (family := cast(_Family, given)).shapes:
            raise InputError(f"the distribution needs its parameters: call it, as in {family.name}({family.shapes})")
        return _of_scipy(family.freeze())
    if isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0:
        return {"samples": checked_samples(cast(np.ndarray, given)).tolist()}
    return None


def _of_passage(law: PassageTime) -> dict[str, object]:
    if law._mass < 1:
        cause = f"only {law.reach_probability:.6g} of these passages end, so they have no finite mean"
        raise InputError(f"{cause}; its conditional() is the distribution of those that do")
    if hasattr(law, "generator") and hasattr(law, "initial"):
        return {"distribution": "phase-type", "initial": law.initial.tolist(), "generator": law.generator.tolist()}
    if isinstance(samples := getattr(law, "samples", None), np.ndarray) and len(samples):
        return {"samples": samples[np.isfinite(samples)].tolist()}
    law.ppf(0.999)
    return _quantile_table(law, min(max(100 * law.error_bound, 1e-9), 1e-3))


def _of_scipy(law: _Frozen) -> dict[str, object]:
    low, high = law.support()
    if np.ndim(low) or np.ndim(high) or math.isnan(low):
        raise InputError("the distribution's parameters must be single numbers, within its limits")
    if low < 0 and (negative := law.cdf(-1e-300)) > 1e-9:
        raise InputError(f"a time must not be negative, and this one is with the probability {negative:.3g}")
    if not 0 < (mean := float(law.mean())) < math.inf:
        raise InputError(f"the distribution's mean is {mean:g}; it must be finite and above 0")
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    shape, scale = float(given[names[0]]), float(given["scale"])
    match law.dist.name if type(law.dist).__module__.startswith("scipy.") else "", given["loc"] == 0:
        case "uniform", _ if low >= 0:
            return {"distribution": "uniform", "low": float(low), "high": float(high)}
        case "expon", True:
            return {"distribution": "exponential", "rate": 1 / scale}
        case "gamma" | "erlang", True:
            return {"distribution": "gamma", "shape": shape, "rate": 1 / scale}
        case "lognorm", True:
            return {"distribution": "lognormal", "mean": mean, "cv": math.sqrt(math.expm1(shape**2))}
        case "weibull_min", True:
            return {"distribution": "weibull", "shape": shape, "scale": scale}
        case "pareto", True:
            return {"distribution": "pareto", "shape": shape, "scale": scale}
    return _quantile_table(law, _FAINT)


def _quantile_table(law: _Frozen | PassageTime, faint: float) -> dict[str, object]:
    """Halves each step until the CDF is nearly straight in it. The table ends where P(T > t) is `faint`."""
    mean = float(law.mean())
    if not 0 < mean < math.inf:
        raise InputError(f"the distribution's mean is {mean:g}; it must be finite and above 0")
    first, last = max(float(law.ppf(faint)), 0.0), float(law.ppf(1 - faint))
    if not first <= last < math.inf:
        raise InputError(f"the distribution gives {last:g} as its quantile at 1 - {faint:g}; give samples of it")
    if first == last:
        return {"distribution": "deterministic", "value": mean}
    times = np.unique([first, *np.geomspace(max(first, min(mean, last) / 1000), last, 200), *np.linspace(first, last)])
    later = law.sf(times)
    fresh = np.ones(len(times), bool)
    for _ in range(_MOST_ROUNDS):
        steps = np.flatnonzero(fresh[:-1] | fresh[1:])
        if not len(steps) or len(times) > _MOST_ROWS:
            break
        middle = (times[steps] + times[steps + 1]) / 2
        there = law.sf(middle)
        bent = abs(there - (later[steps] + later[steps + 1]) / 2) > _FINENESS * np.sqrt(there) + faint / 10
        columns = (times, middle), (later, there), (np.zeros(len(times), bool), bent)
        times, later, fresh = (np.insert(old, steps[bent] + 1, new[bent]) for old, new in columns)
    times, probabilities = np.r_[first, times, last], np.maximum.accumulate(np.r_[0.0, 1 - later, 1.0].clip(0, 1))
    weights = np.diff(probabilities)
    missing = mean - weights @ (times[:-1] + times[1:]) / 2
    # A heavy tail holds a part of the mean beyond the table's end. The last step is stretched to make up for it.
    if missing > 0 and last * weights[-1] > 1e-6 * mean:
        times[-1] += 2 * missing / weights[-1]
    else:
        times *= mean / (mean - missing)
    return {"distribution": "quantiles", "probabilities": probabilities.tolist(), "times": times.tolist()}
