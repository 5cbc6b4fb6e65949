"""A table in GitHub's Markdown."""

import re

from covrank.reports._tables.model import Cell, DisplayTable
from covrank.reports._text.labels import printable

# An underscore inside a word, and an ampersand that starts no entity, mean nothing.
_MARKUP = re.compile(r"[\\`*\[\]<>|~$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)")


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
