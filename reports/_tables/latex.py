"""A table in LaTeX, with booktabs."""

import textwrap
from dataclasses import replace

from covrank.reports._tables.model import Cell, Column, DisplayTable
from covrank.reports._text.latex import escape_latex, typeset_length

# What a page holds in small type: characters across, with one between columns, and rows down.
_WIDTH = 118
_ROWS = 44
_NARROW = 84
_LEAST_NAME = 16


def as_latex(table: DisplayTable) -> str:
    """A ``table`` environment, or several if one would not fit a page."""
    names, *rest = table.columns
    room = max(_WIDTH - _characters(replace(table, columns=rest)) - 1, _LEAST_NAME)
    lines = [_lines(cell.text, room) for cell in names.cells]
    cells = [replace(c, text="\n".join(own)) for c, own in zip(names.cells, lines, strict=True)]
    table = replace(table, columns=[replace(names, cells=cells), *rest])
    rows = max(_ROWS // max(map(len, lines), default=1), 1)
    parts = [
        replace(part, columns=[_rows(column, start, rows) for column in part.columns])
        for part in _even_parts(table)
        for start in range(0, max(len(cells), 1), rows)
    ]
    first = " ".join(filter(None, [table.title and f"{table.title}.", *table.notes]))
    captions = [first, *[f"{table.title}, continued."] * (len(parts) - 1)]
    floats = "\n".join(map(_float, parts, captions))
    return "% Needs \\usepackage{booktabs}\n" + floats


def _lines(name: str, room: int) -> list[str]:
    """A long name is broken over lines, so that it pushes no column into another table."""
    letters = max(room * len(name) // max(typeset_length(name), 1), 1)
    return textwrap.wrap(name, letters) if typeset_length(name) > room else [name]


def _even_parts(table: DisplayTable) -> list[DisplayTable]:
    """As few tables as fit the page, and as alike in width as they can be."""
    widths = range(_WIDTH, _WIDTH // 2, -4)
    return min((table.split(_characters, most) for most in reversed(widths)), key=len)


def _rows(column: Column, start: int, rows: int) -> Column:
    return replace(column, cells=column.cells[start : start + rows])


def _characters(table: DisplayTable) -> int:
    total = 0
    for column in table.columns:
        texts = [column.heading, *(line for cell in column.cells for line in cell.text.split("\n"))]
        total += max(column.most_stars, 1) + max(map(typeset_length, texts))
    return total


def _float(table: DisplayTable, caption: str) -> str:
    alignment = "".join("r" if column.numeric else "l" for column in table.columns)
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{escape_latex(caption)}}}",
        r"\smallskip",
        r"\footnotesize" if _characters(table) <= _NARROW else r"\scriptsize",
        r"\setlength{\tabcolsep}{3pt}",
        # A table that is wider than the text reaches equally into both margins.
        r"\makebox[\linewidth]{%",
        rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}",
        r"\toprule",
        *_group_lines(table),
        _row([escape_latex(column.heading) for column in table.columns]),
        r"\midrule",
        *(_row(list(map(_cell, row, table.columns))) for row in table.rows),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _group_lines(table: DisplayTable) -> list[str]:
    headings = []
    rules = []
    start = 1
    for name, columns in table.groups:
        headings.append(rf"\multicolumn{{{columns}}}{{c}}{{{escape_latex(name)}}}")
        if name:
            rules.append(rf"\cmidrule(lr){{{start}-{start + columns - 1}}}")
        start += columns
    return [_row(headings), " ".join(rules)] if headings else []


def _cell(cell: Cell, column: Column) -> str:
    if "\n" in cell.text:
        lines = r"\\".join(map(escape_latex, cell.text.split("\n")))
        return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{lines}\end{{tabular}}"
    text = escape_latex(cell.text.replace("-", "−") if column.numeric else cell.text)
    if cell.strong:
        text = rf"\textbf{{{text}}}"
    if cell.stars:
        text += f"$^{{{cell.stars}}}$"
    blank = "*" * (column.most_stars - len(cell.stars))
    return text + rf"\phantom{{$^{{{blank}}}$}}" if blank else text


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
