"""A table in the format of the caller's choice."""

import re
from collections.abc import Callable

import pandas as pd

from covrank.reports._tables.html import as_html
from covrank.reports._tables.latex import as_latex
from covrank.reports._tables.model import Cell, DisplayTable
from covrank.reports._tables.terminal import as_text
from covrank.reports._text.labels import printable
from covrank.reports._text.spreadsheet import csv_text

# An underscore inside a word, and an ampersand that starts no entity, mean nothing.
_MARKUP = re.compile(r"[\\`*\[\]<>|~$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)")


def render(table: DisplayTable, data: pd.DataFrame, format: str) -> str:
    """`table` for a reader; or, as "csv", the `data` behind it at full precision."""
    if format == "csv":
        return csv_text(data)
    renderers: dict[str, Callable[[DisplayTable], str]]
    renderers = {"html": as_html, "latex": as_latex, "markdown": as_markdown, "text": as_text}
    if format not in renderers:
        raise ValueError(f"format must be one of csv, {', '.join(renderers)}, not {format!r}")
    return renderers[format](table)


def as_markdown(table: DisplayTable) -> str:
    """The table, then its notes. Markdown has one row of headings, so groups go into it."""
    headings = [_escape(f"{column.group} {column.heading}".strip()) for column in table.columns]
    rules = ["---:" if column.numeric else ":---" for column in table.columns]
    rows = [headings, rules, *([_cell(cell) for cell in row] for row in table.rows)]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([grid, *map(_escape, table.notes)]) + "\n"


def _cell(cell: Cell) -> str:
    text = _escape(cell.text + cell.stars)
    return f"**{text}**" if cell.strong else text


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))
