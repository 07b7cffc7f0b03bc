"""Reads a distribution, such as { distribution = "erlang", shape = 2, rate = 2.0 }."""

from __future__ import annotations

import math
import operator
from dataclasses import fields
from pathlib import Path

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.distributions.combinations import Mixture
from hydra_passage.distributions.distribution import Distribution, Family
from hydra_passage.distributions.families import FAMILIES, Gamma, PhaseType, Uniform
from hydra_passage.distributions.tabulated import Empirical, interpolated
from hydra_passage.distributions.two_moments import with_two_moments
from hydra_passage.languages.toml.table import ROUNDING, Table

_MEASURED, _TWO_MOMENTS = ("samples", "column", "scale"), ("mean", "cv")


def read_distribution(table: Table, folder: Path | None = None) -> Distribution:
    """A file of samples is looked for in `folder`, or else in the current one."""
    families = {family.name: family for family in FAMILIES.values()}
    keys = {"exponential": ["rate"], "erlang": ["shape", "rate"]}
    keys |= {name: list(family.keys()) for name, family in families.items()}
    keys |= {"mixture": ["weights", "components"], "phase-type": ["initial", "generator"]}
    keys |= {"quantiles": ["probabilities", "times"]}
    if "distribution" not in table:
        if "samples" in table:
            return _measured(table, folder or Path())
        table.allow("distribution", *dict.fromkeys(key for own in (*keys.values(), _MEASURED) for key in own))
        if "mean" in table or "cv" in table:
            table.allow(*_TWO_MOMENTS)
            return with_two_moments(table.positive("mean"), table.number("cv"))
    name = table.choice("distribution", keys)
    table.allow("distribution", *keys[name])
    match name:
        case "exponential":
            return Gamma(1.0, table.positive("rate"))
        case "erlang":
            return Gamma(float(table.count("shape", 10**9)), table.positive("rate"))
        case "uniform":
            low, high = table.number("low"), table.positive("high")
            if high <= low:
                raise table.error("high", f"is {high:g}; it must be above 'low', which is {low:g}")
            return Uniform(low, high)
        case "mixture":
            weights, parts = table.probabilities("weights"), table.array("components")
            if len(weights) != len(parts):
                raise table.error("weights", f"has {len(weights)} entries for {len(parts)} components")
            return Mixture(weights, tuple(read_distribution(parts.table(index), folder) for index in parts))
        case "phase-type":
            return _phase_type(table)
        case "quantiles":
            return _quantiles(table)
    return _within_limits(table, families[name], {key: table.positive(key) for key in keys[name]})


def _within_limits(table: Table, family: type[Family], values: dict[str, float]) -> Family:
    keys = dict(zip((field.name for field in fields(family)), family.keys(), strict=True))
    for name, comparison, least, complaint in family.limits:
        key = keys[name]
        if not getattr(operator, comparison)(values[key], values[keys[least]] if isinstance(least, str) else least):
            raise table.error(key, f"is out of range: the time {complaint.format(f'{values[key]:g}')}")
    if not (law := family(*values.values())).mean() <= 1e200:
        raise table.error("distribution", "has a mean that is too large to compute with")
    return law


def _measured(table: Table, folder: Path) -> Empirical:
    table.allow(*_MEASURED)
    scale = table.positive("scale") if "scale" in table else 1.0
    if isinstance(table.values["samples"], list):
        if "column" in table:
            raise table.error("column", "applies only where 'samples' is the path of a file")
        values = _times(table, "samples")
    elif isinstance(table.values["samples"], str):
        values = _from_file(table, folder / table.text("samples"))
    else:
        raise table.error("samples", "must be the path of a CSV file in quotes, or an array of times")
    if not values.any():
        raise table.error("samples", "holds no time above 0")
    return Empirical(values * scale)


def _from_file(table: Table, path: Path) -> np.ndarray:
    from hydra_passage.languages.samples import read_samples

    column = None
    if "column" in table:
        column = str(table.count("column", 10**6)) if type(table.values["column"]) is int else table.text("column")
    try:
        return read_samples(path, column)
    except InputError as error:
        raise table.error("samples", f"cannot be read: {error}") from None


def _times(table: Table, key: str) -> np.ndarray:
    """An array that may be long. It is taken entry by entry only to say which is at fault."""
    items = table.values.get(key)
    if isinstance(items, list) and items and set(map(type, items)) == {float}:
        values = np.array(items)
        if ((values >= 0) & (values <= 1e100)).all():
            return values
    return np.array(table.numbers(key))


def _quantiles(table: Table) -> Distribution:
    probabilities, times = _times(table, "probabilities"), _times(table, "times")
    if len(times) != len(probabilities):
        raise table.error("times", f"has {len(times)} entries for {len(probabilities)} probabilities")
    for key, column in (("probabilities", probabilities), ("times", times)):
        if (falls := np.diff(column) < 0).any():
            raise table.array(key).error(int(falls.argmax()) + 1, "is below the entry before it; they must not fall")
    if (probabilities[0], probabilities[-1]) != (0, 1):
        raise table.error("probabilities", "must run from 0 to 1, so that the least and the greatest time are known")
    if not (law := interpolated(times, probabilities)).mean():
        raise table.error("times", "holds no time above 0")
    return law


def _phase_type(table: Table) -> PhaseType:
    initial, generator = table.probabilities("initial"), table.rate_matrix("generator")
    if len(initial) != len(generator):
        raise table.error("initial", f"has {len(initial)} entries for {len(generator)} phases")
    rows = table.array("generator")
    ending = np.zeros(len(generator), dtype=bool)
    for index, row in enumerate(generator):
        total, slack = math.fsum(row), ROUNDING * abs(row[index])
        if total > slack:
            raise rows.error(index, f"sums to {total:g}; a row must sum to 0 or less")
        ending[index] = total < -slack
    moves = np.array(generator) > 0
    for _ in generator:
        ending |= moves @ ending
    if not ending.all():
        raise rows.error(int(ending.argmin()), "is a phase from which service never ends; some row must sum below 0")
    return PhaseType(initial, generator)
