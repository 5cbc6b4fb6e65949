"""A table as a fragment of HTML, which reads well with or without the page's style sheet."""

import itertools
import math
from html import escape

from covrank.reports._tables.model import Cell, Column, DisplayTable
from covrank.reports._text.labels import printable

# Longer cells and headings may wrap.
_PROSE_LENGTH = 28
_HEADING_LENGTH = 14
_DEEPEST_SHADE = 0.42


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
