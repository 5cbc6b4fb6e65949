"""A table in LaTeX, with booktabs."""

from dataclasses import replace

from covrank.reports._tables.model import Cell, Column, DisplayTable
from covrank.reports._text.latex import escape_latex, typeset_length

# What a page holds in small type: characters across, with one between columns, and rows down.
_WIDTH = 118
_ROWS = 44
_NARROW = 84


def as_latex(table: DisplayTable) -> str:
    """A ``table`` environment, or several if one would not fit a page."""
    parts = [
        replace(part, columns=[_rows(column, start) for column in part.columns])
        for part in table.split(lambda part: _characters(part) <= _WIDTH)
        for start in range(0, max(len(table.rows), 1), _ROWS)
    ]
    first = " ".join(filter(None, [table.title and f"{table.title}.", *table.notes]))
    captions = [first, *[f"{table.title}, continued."] * (len(parts) - 1)]
    floats = "\n".join(map(_float, parts, captions))
    return "% Needs \\usepackage{booktabs}\n" + floats


def _rows(column: Column, start: int) -> Column:
    return replace(column, cells=column.cells[start : start + _ROWS])


def _characters(table: DisplayTable) -> int:
    total = 0
    for column in table.columns:
        texts = [column.heading, *(cell.text for cell in column.cells)]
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
    text = escape_latex(cell.text.replace("-", "−") if column.numeric else cell.text)
    if cell.strong:
        text = rf"\textbf{{{text}}}"
    if cell.stars:
        text += f"$^{{{cell.stars}}}$"
    blank = "*" * (column.most_stars - len(cell.stars))
    return text + rf"\phantom{{$^{{{blank}}}$}}" if blank else text


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
