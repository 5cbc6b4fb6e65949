"""A table in 80 columns of text."""

import itertools
from dataclasses import replace

from rich.cells import cell_len, chop_cells

from covrank.reports._tables.model import Column, DisplayTable
from covrank.reports._text.labels import printable, shorten
from covrank.reports._text.wording import MISSING

WIDTH = 80
_GAP = "  "
# Names are cut to _LEAST if that keeps the table in one block, else to _USUAL; any text to _MOST.
_LEAST = 16
_USUAL = 26
_MOST = 48
_BOLD = "1"
_DIM = "2"


def as_text(table: DisplayTable, color: bool = False) -> str:
    """The table and its notes; columns that do not fit follow in further blocks."""
    table = replace(table, columns=[_narrowed(column, _MOST) for column in table.columns])
    names, *rest = table.columns
    tight = replace(table, columns=[_narrowed(names, _LEAST), *rest])
    if _table_width(tight) > WIDTH:
        tight = replace(table, columns=[_narrowed(names, _USUAL), *rest])
    parts = tight.split(_table_width, WIDTH)
    spare = WIDTH - max(map(_table_width, parts))
    names = _narrowed(names, _width(tight.columns[0]) + spare)
    parts = [replace(part, columns=[names, *part.columns[1:]]) for part in parts]
    blocks = [_block(part, color, is_part=len(parts) > 1) for part in parts]
    title = [_styled(line, _BOLD, color) for line in _wrap(table.title)]
    notes = [_styled(line, _DIM, color) for note in table.notes for line in _wrap(note)]
    return "\n\n".join("\n".join(lines) for lines in (title, *blocks, notes) if lines)


def _narrowed(column: Column, width: int) -> Column:
    short = shorten([cell.text for cell in column.cells], width)
    cells = [replace(cell, text=text) for cell, text in zip(column.cells, short, strict=True)]
    return replace(column, heading=shorten([column.heading], width)[0], cells=cells)


def _texts(column: Column) -> list[str]:
    room = column.most_stars
    cells = [cell.text + cell.stars.ljust(room) for cell in column.cells]
    return [column.heading + " " * room, *cells]


def _width(column: Column) -> int:
    return max(map(cell_len, _texts(column)))


def _table_width(table: DisplayTable) -> int:
    return sum(map(_width, table.columns)) + len(_GAP) * (len(table.columns) - 1)


def _block(table: DisplayTable, color: bool, is_part: bool) -> list[str]:
    padded = [_padded(column, color) for column in table.columns]
    heading, *rows = (_GAP.join(row).rstrip() for row in zip(*padded, strict=True))
    # A block of a split table may have nothing but dashes for some names.
    said = [{cell.text for cell in cells} != {MISSING} for _, *cells in table.rows]
    rows = list(itertools.compress(rows, said)) if is_part else rows
    rule = _styled("-" * _table_width(table), _DIM, color)
    return [*_group_line(table), heading, rule, *rows]


def _padded(column: Column, color: bool) -> list[str]:
    width = _width(column)
    bold = [False, *(cell.strong for cell in column.cells)]
    padded = []
    for text, strong in zip(_texts(column), bold, strict=True):
        fill = " " * (width - cell_len(text))
        shown = _styled(text, _BOLD, color and strong)
        padded.append(fill + shown if column.numeric else shown + fill)
    return padded


def _group_line(table: DisplayTable) -> list[str]:
    widths = iter(map(_width, table.columns))
    pieces = []
    for name, columns in table.groups:
        width = sum(next(widths) for _ in range(columns)) + len(_GAP) * (columns - 1)
        names = [name for name, _ in table.groups]
        short = shorten(names, width)[names.index(name)]
        fill = width - cell_len(short)
        pieces.append(f"{short} {'-' * (fill - 1)}" if name and fill else short + " " * fill)
    return [_GAP.join(pieces).rstrip()] if pieces else []


def _wrap(text: str) -> list[str]:
    lines: list[str] = []
    for word in printable(text).split():
        if lines and cell_len(f"{lines[-1]} {word}") <= WIDTH:
            lines[-1] += f" {word}"
        else:
            lines += chop_cells(word, WIDTH)
    return lines


def _styled(text: str, code: str, color: bool) -> str:
    return f"\x1b[{code}m{text}\x1b[0m" if color else text
