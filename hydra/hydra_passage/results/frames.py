"""Results as pandas DataFrames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.output.records import Json, Record

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(table: Mapping[str, object] | Sequence[Mapping[str, object]]) -> DataFrame:
    """The DataFrame of some columns, or of a list of rows."""
    try:
        from pandas import DataFrame
    except ImportError:
        raise InputError("to_frame() needs pandas, which is not installed; run `pip install pandas`") from None
    return DataFrame(table)


class Measures(dict[str, Json]):
    """What `steady`, `transient` and `check` return: a dict with the keys of the command's JSON."""

    def to_frame(self) -> DataFrame:
        """A pandas table, with a row for each measure or property, or for each time `t` of a transient.

        A transient's mean has the measure's name as its column, and any other figure has that name and its own key.
        Distributions are left out.
        """
        if "t" not in self:
            return frame([_figures(row) for row in self["measures" if "measures" in self else "results"]])
        columns = {"t": self["t"]}
        for row in self["measures"]:
            for key, values in _figures(row).items():
                if key != "name":
                    _add(columns, row["name"] if key == "mean" else f"{row['name']} {key}", values)
        return frame(columns)


def _figures(row: Record) -> Record:
    """The row, with the ends of an interval and the constants of a property under keys of their own."""
    found = {key: value for key, value in row.items() if key not in ("distribution", "interval", "constants")}
    if "interval" in row:
        found["low"], found["high"] = np.moveaxis(np.asarray(row["interval"], float), -1, 0)
    for name, value in row.get("constants", {}).items():
        _add(found, name, value)
    return found


def _add(columns: Record, name: str, value: object) -> None:
    """A name that is taken, as by a variable called t, gets an underscore."""
    while name in columns:
        name += "_"
    columns[name] = value
