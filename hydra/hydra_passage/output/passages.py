"""The text of a passage time: its curves, its statistics, its losses, and measured times beside it."""

from __future__ import annotations

from hydra_passage.output import records, sensitivities
from hydra_passage.output.records import Record
from hydra_passage.output.tables import about_rows, curves, interval_header
from hydra_passage.output.terminal import cell, paragraphs, table

Row = tuple[object, ...]

_ENDING = " of those that end"
_MOST_ATOMS = 8


def distribution(record: Record) -> str:
    """The text of a passage time. The curves come first, so that the summary is what stays on the screen."""
    parts = [key for key in ("equilibrium", "reversed_rates") if key in record]
    figures = [table((key.replace("_", " "), ""), record[key].items()) for key in parts]
    tests = [
        (test["requirement"], test["value"], "met" if test["met"] else "MISSED")
        for test in record.get("requirements", ())
    ]
    return paragraphs(
        curves(record),
        *figures,
        *(table(header, rows) for header, rows in summaries(record)),
        table(("requirement", "value", ""), tests) if tests else "",
    )


def summaries(record: Record) -> list[tuple[list[str] | None, list[Row]]]:
    """The header and the rows of each table on a passage time, but for its curves."""
    about: list[Row] = [*about_rows(record), *_timing(record.get("settings") or {})]
    if record.get("conditional"):
        about.append(("conditional", "all times are of the passages that end"))
    if "moment_intervals" in record:
        found = [(None, about), (["", "estimate", *interval_header(record)], _estimates(record))]
    elif "quantile_intervals" in record:
        found = [(None, about), (["", "value", *interval_header(record)], _bracketed(record))]
    else:
        found = [(None, about), (None, _statistics(record))]
    if "against" in record:
        found += [(None, _distance(record)), (["", "measured", "predicted"], _side_by_side(record["against"]))]
    if record.get("sensitivities"):
        found.append(sensitivities.rows(record))
    return [(header, rows) for header, rows in found if rows]


def _timing(settings: Record) -> list[Row]:
    """The rows on the clock, the horizon and the schedule, where the question has them."""
    rows: list[Row] = [("clock", " ".join(settings["clock"].split()))] if "clock" in settings else []
    if "horizon" in settings:
        rows.append(("horizon", cell(settings["horizon"])))
    if schedule := settings.get("schedule"):
        count, period, at = len(schedule["times"]), schedule["period"], schedule["at"]
        parts = [f"{count:,} row{'s' * (count != 1)}", *([] if period is None else [f"period {cell(period)}"])]
        is_mixed = at is None and period is not None
        parts.append("all the starts in a period" if is_mixed else f"starting at {cell(at or 0)}")
        rows.append(("schedule", ", ".join(parts)))
    return rows


def _atoms(record: Record) -> list[tuple[str, object, object]]:
    """The likeliest atoms, in the order of their places."""
    atoms = record.get("atoms", ())
    shown = sorted(sorted(atoms, key=lambda atom: -atom["probability"])[:_MOST_ATOMS], key=lambda atom: atom["at"])
    rows: list[tuple[str, object, object]] = [
        (f"atom at {cell(atom['at'])}", atom["probability"], None) for atom in shown
    ]
    if len(atoms) > len(shown):
        rest = sum(atom["probability"] for atom in atoms if atom not in shown)
        rows.append((f"other atoms ({len(atoms) - len(shown):,})", rest, None))
    return rows


def _chances(record: Record) -> list[tuple[str, object, object]]:
    """The chance of ending, its losses by cause, and the other probabilities, each with its interval or None."""
    rows = []
    if record.get("reach_probability", 1) < 1:
        rows.append(("reach probability", record["reach_probability"], record.get("reach_interval")))
    losses = record.get("losses", {})
    rows += [
        (key.replace("_", " "), losses[key], record.get("loss_intervals", {}).get(key)) for key in losses if losses[key]
    ]
    if record.get("served_probability", 1) < 1:
        rows.append(("served probability", record["served_probability"], None))
    if "instant_probability" in record and not record.get("atoms"):
        rows.append(("instant probability", record["instant_probability"], None))
    return rows + _atoms(record)


def _statistics(record: Record) -> list[Row]:
    rows: list[Row] = [*records.statistics(record).items(), *(row[:2] for row in _chances(record))]
    rows += [(name + _ENDING, value) for name, value in records.conditional_statistics(record).items()]
    # Beside the bound of the whole, it is worth a row only where it may reach the digits that are shown.
    if record.get("conditional_error_bound", 0) > 1e-6:
        rows.append(("error bound" + _ENDING, cell(record["conditional_error_bound"], 2)))
    return rows


def _bracketed(record: Record) -> list[Row]:
    """The statistics of a truncated chain, with the lower and upper values that are known."""
    limits = {records.percentile(level): ends for level, ends in record["quantile_intervals"].items()}
    limits["reach probability"] = low, high = record["reach_interval"]
    rows = _statistics(record)
    if record["reach_probability"] == 1 and high - low > 1e-6:
        rows.append(("reach probability", 1.0))
    return [(*row, *limits.get(str(row[0]), ("", ""))) for row in rows]


def _estimates(record: Record) -> list[Row]:
    """The statistics of a simulation, with their intervals."""
    rows = [
        (records.percentile(level), value, record["quantile_intervals"][level])
        for level, value in record["quantiles"].items()
    ]
    for order, (value, limits) in enumerate(zip(record["moments"], record["moment_intervals"], strict=True), 1):
        rows.append(("mean" if order == 1 else f"E[T^{order}]", value, limits))
    rows += _chances(record)
    for level, value in record.get("conditional_quantiles", {}).items():
        rows.append((records.percentile(level) + _ENDING, value, record["conditional_quantile_intervals"][level]))
    if "conditional_mean" in record:
        rows.append(("mean" + _ENDING, record["conditional_mean"], record["conditional_mean_interval"]))
    return [(name, value, *(limits or ("", ""))) for name, value, limits in rows]


def _distance(record: Record) -> list[Row]:
    against = record["against"]
    source = f" in {against['file']}" if "file" in against else ""
    ending = ", against the passages that end" if record["reach_probability"] < 1 else ""
    doubt = (
        f", to within {cell(against['error_bound'], 2)}" if against["error_bound"] > against["distance"] / 1e4 else ""
    )
    return [
        ("measured", f"{against['samples']:,} time{'s' * (against['samples'] != 1)}{source}{ending}"),
        ("Kolmogorov distance", f"{cell(against['distance'], 4)} at t = {cell(against['at'], 6)}{doubt}"),
    ]


def _side_by_side(against: Record) -> list[Row]:
    rows: list[Row] = [
        (records.percentile(level), value, against["predicted_quantiles"][level])
        for level, value in against["quantiles"].items()
    ]
    return [*rows, ("mean", against["mean"], against["predicted_mean"])]
