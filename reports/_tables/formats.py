"""A table as HTML, as Markdown, or in the format of the caller's choice."""

import itertools
import math
import re
from collections.abc import Callable
from html import escape

import pandas as pd

from covrank.reports._tables.latex import as_latex
from covrank.reports._tables.model import Cell, Column, DisplayTable
from covrank.reports._tables.terminal import as_text
from covrank.reports._text.labels import printable
from covrank.reports._text.spreadsheet import csv_text

# An underscore inside a word, and an ampersand that starts no entity, mean nothing.
_MARKUP = re.compile(r"[\\`*\[\]<>|~$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)")
# Longer cells and headings may wrap.
_PROSE_LENGTH = 28
_HEADING_LENGTH = 14
_DEEPEST_SHADE = 0.42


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
    headings = [_markdown(f"{column.group} {column.heading}".strip()) for column in table.columns]
    rules = ["---:" if column.numeric else ":---" for column in table.columns]
    rows = [headings, rules, *([_markdown_cell(cell) for cell in row] for row in table.rows)]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([grid, *map(_markdown, table.notes)]) + "\n"


def _markdown_cell(cell: Cell) -> str:
    text = _markdown(cell.text + cell.stars)
    return f"**{text}**" if cell.strong else text


def _markdown(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def as_html(table: DisplayTable) -> str:
    """A titled table in a box that scrolls sideways, then its notes."""
    kinds = [_kind(column, table) for column in table.columns]
    for place, (before, column) in enumerate(itertools.pairwise(table.columns[1:]), 2):
        kinds[place] += " opens" * (column.group != before.group)
    groups = "".join(
        f'<th scope="colgroup" colspan="{columns}" style="text-align:center">{escape(name)}</th>'
        if name
        else f'<td colspan="{columns}"></td>'
        for name, columns in table.groups
    )
    headings = "".join(
        f'<th scope="col" class="{kind}{" long" * (len(column.heading) > _HEADING_LENGTH)}">'
        f"{escape(column.heading)}</th>"
        for column, kind in zip(table.columns, kinds, strict=True)
    )
    colors = {printable(name): color for name, color in table.colors.items()}
    rows = "\n".join(
        f"<tr>{_name(name, colors)}{''.join(map(_cell, cells, kinds[1:]))}</tr>"
        for name, *cells in table.rows
    )
    title = escape(printable(table.title))
    notes = escape(printable(" ".join(table.notes)))
    # The classes *_ignore keep a notebook from typesetting a name such as $x$.
    return "\n".join(
        [
            '<div class="table tex2jax_ignore mathjax_ignore">',
            f"<h3>{title}</h3>" if title else "",
            f'<div class="scroll" tabindex="0" role="group" aria-label="{title}"><table><thead>',
            f'<tr class="groups">{groups}</tr>' if groups else "",
            f"<tr>{headings}</tr></thead><tbody>\n{rows}\n</tbody></table></div>",
            f'<p class="note">{notes}</p>' if notes else "",
            "</div>\n",
        ]
    )


def _kind(column: Column, table: DisplayTable) -> str:
    if column.numeric:
        return "number" + ("", " starry", " starrier", " starrier")[column.most_stars]
    long = any(len(cell.text) > _PROSE_LENGTH for cell in column.cells)
    return "prose" if long and column is not table.columns[0] else "text"


def _name(cell: Cell, colors: dict[str, str]) -> str:
    color = f' style="background:{escape(colors[cell.text])}"' if cell.text in colors else ""
    key = f'<span class="key"{color}></span>' if colors else ""
    return f'<th scope="row">{key}<bdi>{escape(cell.text)}</bdi></th>'


def _cell(cell: Cell, kind: str) -> str:
    text = escape(cell.text.replace("-", "−") if kind.startswith("number") else cell.text)
    if cell.strong:
        text = f"<b>{text}</b>"
    if cell.starred:
        text += '<span class="star">*</span>'
    elif cell.significance:
        text += f'<span class="significant">{cell.stars}</span>'
    value = f' data-value="{cell.value!r}"' if math.isfinite(cell.value) else ""
    tint = f"background:rgba(230,159,0,{_DEEPEST_SHADE * cell.shade:.2f})"
    style = f' style="{tint}"' if cell.shade > 0 else ""
    return f'<td class="{kind}"{value}{style}>{text}</td>'
