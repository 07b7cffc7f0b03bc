"""The HTML that shows a passage time or a table in a notebook."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape

from hydra_passage.output import passages
from hydra_passage.output.records import Record
from hydra_passage.output.terminal import cell

_LEFT = 'style="text-align:left"'


def _row(values: Sequence[object], tag: str) -> str:
    """The first value is the row's name."""
    tags = ["th", *[tag] * (len(values) - 1)]
    cells = (f"<{own} {_LEFT}>{escape(cell(value))}</{own}>" for own, value in zip(tags, values, strict=True))
    return f"<tr>{''.join(cells)}</tr>"


def _table(header: Sequence[str] | None, rows: Sequence[Sequence[object]]) -> str:
    return f"<table>{_row(header, 'th') if header else ''}{''.join(_row(row, 'td') for row in rows)}</table>"


def _literal(html: str) -> str:
    """The classes keep MathJax from reading a name that holds dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def table_html(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return _literal(_table(header, rows))


def as_html(record: Record) -> str:
    """Tables, and a picture if the result has curves."""
    picture = ""
    if "cdf" in record:
        from hydra_passage.output import drawing, plots

        png = base64.b64encode(drawing.rendered(plots.figure_of([record]), "png")).decode()
        picture = f'<img alt="density, CDF and tail" style="max-width:100%" src="data:image/png;base64,{png}">'
    return _literal("".join(_table(header, rows) for header, rows in passages.summaries(record)) + picture)
