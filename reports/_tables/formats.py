"""A table in the format of the caller's choice."""

from collections.abc import Callable

import pandas as pd

from covrank.reports._tables.html import as_html
from covrank.reports._tables.latex import as_latex
from covrank.reports._tables.markdown import as_markdown
from covrank.reports._tables.model import DisplayTable
from covrank.reports._tables.terminal import as_text
from covrank.reports._text.spreadsheet import csv_text

_RENDERERS: dict[str, Callable[[DisplayTable], str]] = {
    "html": as_html,
    "latex": as_latex,
    "markdown": as_markdown,
    "text": as_text,
}


def render(table: DisplayTable, data: pd.DataFrame, format: str) -> str:
    """`table` for a reader; or, as "csv", the `data` behind it at full precision."""
    if format == "csv":
        return csv_text(data)
    if format not in _RENDERERS:
        raise ValueError(f"format must be one of csv, {', '.join(_RENDERERS)}, not {format!r}")
    return _RENDERERS[format](table)
