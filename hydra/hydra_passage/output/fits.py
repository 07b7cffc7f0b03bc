"""A fitted distribution as text to paste into a model, and as a picture beside the measured times."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable, Sequence
from html import escape

import numpy as np

from hydra_passage.output.records import Record, percentile
from hydra_passage.output.terminal import printable, table

Survival = Callable[[np.ndarray], np.ndarray]


def as_toml(record: Record) -> str:
    """The key `service` with the fit as its value. All else is a comment, so the whole text is valid in a model."""
    size, phases = record["samples"], record["phases"]
    rows = []
    for level, measured in record["sample_quantiles"].items():
        own = math.inf if record["quantiles"][level] is None else record["quantiles"][level]
        error = f"{own / measured - 1:+.1%}" if measured and own < math.inf else ""
        rows.append((percentile(level), measured, own, error, math.floor(size * (1 - float(level)) + 1e-6)))
    report = [
        f"{phases} phase{'s' * (phases > 1)} for {size:,} times with the mean {record['mean']:.6g}",
        f"Kolmogorov distance {record['ks']:.2g}; chance alone gives up to about {min(size**-0.5, 1):.2g}",
        *(table(("quantile", "measured", "fitted", "error", "times beyond"), rows, 4).splitlines() if rows else ()),
    ]
    return "\n".join(
        [
            *(f"# {line}" for line in report),
            f'service = {{ distribution = "phase-type", initial = {_array(record["initial"])}, generator = [',
            *(f"  {_array(row)}," for row in record["generator"]),
            "] }",
        ]
    )


def _array(numbers: Sequence[float]) -> str:
    return f"[{', '.join(f'{number + 0.0:.10g}' for number in numbers)}]"


def picture(record: Record, measured: Record, sf: Survival, suffix: str, name: str = "") -> bytes:
    """The CDF, and the tail on a logarithmic scale. `measured` has the sample's curve, and `sf` is the fit's."""
    from matplotlib.figure import Figure

    from hydra_passage.output.drawing import rendered

    times, later = measured["t"], measured["sf"]
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    body, tail = figure.subplots(1, 2)
    end = times[np.argmax(later <= 0.01)] or times[-1]
    for panel, last, shown in ((body, end, lambda chance: 1 - chance), (tail, 1.05 * times[-1], lambda chance: chance)):
        grid = np.union1d(np.linspace(0, last, 400), times[times < last])
        panel.plot(times[later > 0], shown(later[later > 0]), ".", color="0.35", markersize=4, label="measured")
        panel.plot(grid, shown(sf(grid)), color="C0", label=f"fit of {record['phases']} phases")
        panel.set(xlim=(0, last), xlabel="t")
        panel.grid(alpha=0.3)
    body.set(title="CDF", ylim=(0, 1.02))
    tail.set(title="P(T > t)", yscale="log", ylim=(0.3 / record["samples"], 1.2))
    body.legend(loc="lower right")
    title = f"{record['samples']:,} times, Kolmogorov distance {record['ks']:.2g}"
    figure.suptitle(f"{printable(name)[:70]}: {title}" if name else title, parse_math=False, usetex=False)
    return rendered(figure, suffix)


def as_html(record: Record, measured: Record, sf: Survival) -> str:
    png = base64.b64encode(picture(record, measured, sf, "png")).decode()
    image = f'<img alt="the fit and the measured times" style="max-width:100%" src="data:image/png;base64,{png}">'
    return f"<div><pre>{escape(as_toml(record))}</pre>{image}</div>"
