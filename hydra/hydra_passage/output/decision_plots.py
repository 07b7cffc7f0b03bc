"""Pictures that bear on a decision: which constants matter most, and where a requirement is met."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydra_passage.core.errors import InputError
from hydra_passage.output.drawing import LITERAL, add_legend, draw_curve, named_panels, shown
from hydra_passage.output.records import Record
from hydra_passage.output.sensitivities import ranked

_MOST_BARS, _MOST_CURVES = 12, 6


def sensitivities(bars: Axes, curves: Axes, record: Record) -> None:
    """The greatest elasticities of the figure that ranks them, and how the first few constants move the CDF."""
    figures, rows = ranked(record)
    names = [shown(name, 24) for name, _, _ in rows[:_MOST_BARS]]
    colours = [f"C{number}" if number < _MOST_CURVES else "0.6" for number in range(len(names))]
    bars.barh(range(len(names)), [shares[-1] if shares else 0.0 for _, _, shares in rows[:_MOST_BARS]], color=colours)
    bars.set_yticks(range(len(names)), names, fontsize="small", **LITERAL)
    bars.axvline(0, color="0.3", linewidth=0.7)
    bars.invert_yaxis()
    bars.set(title=f"Elasticity of {figures[-1] if figures else 'the CDF'}", xlabel="% for 1% more of the constant")
    lines = [
        draw_curve(curves, record["t"], np.multiply(record["sensitivities"][name]["cdf"], value / 100), colour)
        for (name, value, _), colour in zip(rows[:_MOST_CURVES], colours, strict=False)
    ]
    curves.set(title="Change in the CDF for 1% more", xlabel="t")
    add_legend(curves, lines, names[:_MOST_CURVES], loc="best")


def sizing(record: Record) -> Figure:
    """The figure of each requirement against the constant, with its bound and the value that was found."""
    trials = [trial for trial in record["trials"] if trial.get("requirements")]
    if not trials:
        raise InputError("every value has failed, so there is nothing to draw")
    tests = [test["requirement"] for test in trials[0]["requirements"]]
    figure, panels = named_panels(tests)
    values = [trial["value"] for trial in trials]
    for test, panel in zip(tests, panels, strict=True):
        found = [own for trial in trials for own in trial["requirements"] if own["requirement"] == test][: len(values)]
        draw_curve(panel, values, [own["value"] for own in found], "C0", marker="o", markersize=4)
        limits = np.array([own.get("interval", [own["value"]] * 2) for own in found], float)
        panel.fill_between(values, *limits.T, color="C0", alpha=0.25, linewidth=0)
        panel.axhline(float(test.split()[-1]), color="C3", linewidth=1, linestyle="--")
        if "value" in record:
            panel.axvline(record["value"], color="C2", linewidth=1)
        panel.locator_params(axis="x", integer=all(isinstance(value, int) for value in values))
        answer = f" = {record['value']:.6g}" if "value" in record else ""
        panel.set_xlabel(shown(record["vary"]) + answer).set(**LITERAL)
    return figure
