"""A table of any text in LaTeX, with booktabs and no other package."""

import itertools
import re
import textwrap
import unicodedata
from dataclasses import replace

from covrank.reports._tables.model import Cell, Column, DisplayTable
from covrank.reports._text.labels import printable

# What a page holds in small type: characters across, with one between columns, and rows down.
_WIDTH = 118
_ROWS = 44
_NARROW = 84
_LEAST_NAME = 16
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    **{char: "{" + char + "}" for char in "[]*"},
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True
        )
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "…": r"\dots{}",
    "’": "'",
    "\u00a0": "~",
}
# pdfLaTeX's default fonts have these, and these accents on any letter.
_LETTERS = "ßæÆœŒøØłŁ€£¥§°"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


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


def escape_latex(text: str) -> str:
    """`text` for a table cell or a caption.

    pdfLaTeX stops at scripts that it has no font for, so it is given their code points, while
    XeLaTeX and LuaLaTeX are given the characters.
    """
    pieces: list[str] = []
    composed = unicodedata.normalize("NFC", printable(text))
    for known, group in itertools.groupby(composed, lambda char: bool(_spell(char))):
        chars = "".join(group)
        if known:
            pieces.extend(map(_spell, chars))
        else:
            points = " ".join(f"U+{ord(char):04X}" for char in chars)
            pieces.append(rf"{{\ifdefined\Umathcode {chars}\else [{points}]\fi}}")
    return re.sub(r"-(?=-)", "-{}", "".join(pieces))


def typeset_length(text: str) -> int:
    """About how many characters pdfLaTeX prints for `text`."""
    return sum(1 if _spell(char) else len("U+0000 ") for char in text)


def _spell(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if char.isascii() or char in _LETTERS:
        return char
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return ""
