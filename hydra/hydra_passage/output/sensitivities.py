"""The elasticities of a passage time: by what share each figure moves, for a share by which a constant does."""

from __future__ import annotations

from hydra_passage.output import records
from hydra_passage.output.records import Json, Record


def _pairs(record: Record, own: Record) -> dict[str, tuple[Json, Json]]:
    """Each figure and its derivative, by name. The last is the one that ranks the constants."""
    found = (
        {"reach_probability": (record["reach_probability"], own["reach_probability"])}
        if "reach_probability" in own
        else {}
    )
    means = record.get("moments") or [None]
    for prefix, mean in (("conditional_", record.get("conditional_mean")), ("", means[0])):
        found[f"{prefix}mean"] = mean, own.get(f"{prefix}mean")
        for level, value in sorted(record.get(f"{prefix}quantiles", {}).items(), key=lambda item: float(item[0])):
            found[prefix + records.percentile(level)] = value, own.get(f"{prefix}quantiles", {}).get(level)
    found = {name: pair for name, pair in found.items() if pair[0] and pair[1] is not None}
    if not found and record["cdf"][-1]:
        found[f"cdf({record['t'][-1]:g})"] = record["cdf"][-1], own["cdf"][-1]
    return found


def ranked(record: Record) -> tuple[list[str], list[tuple[str, float, list[float]]]]:
    """The names of the figures, and each constant with its value and elasticities, by the size of the last.

    That is of the highest quantile that is finite, or else of the mean.
    """
    pairs = {name: _pairs(record, own) for name, own in record["sensitivities"].items()}
    names = list(next(iter(pairs.values()), {}))
    rows = [
        (name, own["value"], [own["value"] * slope / figure for figure, slope in pairs[name].values()])
        for name, own in record["sensitivities"].items()
    ]
    return names, sorted(rows, key=lambda row: [-round(abs(value), 7) for value in row[2][::-1]])


def rows(record: Record) -> tuple[list[str], list[tuple[object, ...]]]:
    """The header and the rows of the table. It ends in the derivative of the figure that ranks."""
    names, found = ranked(record)
    last = {name: list(_pairs(record, own).values())[-1:] for name, own in record["sensitivities"].items()}
    body = [
        (
            name,
            value,
            *(f"{round(share, 4) + 0.0:+.4f}" for share in shares),
            *(_slope(slope, shares[-1]) for _, slope in last[name]),
        )
        for name, value, shares in found
    ]
    return ["elasticity by", "value", *names, *(f"d {name} / d value" for name in names[-1:])], body


def _slope(slope: float, share: float) -> str:
    """A derivative that is lost in rounding is 0."""
    return f"{slope:+.6g}" if abs(share) > 1e-8 else "0"
