"""CSV that a spreadsheet opens without running any of it."""

import re

import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # some spreadsheets split at semicolons and tabs


def escape_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    Ordinary names and numbers are left as they are. `unescape_cell` is the exact inverse.

    Parameters
    ----------
    text : str
        The content of one cell.

    Returns
    -------
    str

    Examples
    --------
    >>> from covrank.reports import escape_cell
    >>> print(escape_cell("=1+1"), escape_cell("-1.5"))
    '=1+1 -1.5
    """
    return "'" + text if _is_formula(text) else text


def unescape_cell(text: str) -> str:
    """Return the text that `escape_cell` was given.

    Parameters
    ----------
    text : str
        The content of one cell, as it was read from a file that covrank wrote.

    Returns
    -------
    str
    """
    return text.removeprefix("'") if _is_formula(text) else text


def _is_formula(text: str) -> bool:
    # Looking past apostrophes keeps =1 and '=1 apart once they are escaped.
    bare = text.lstrip("'")
    return bool(_FORMULA.match(bare)) and not _NUMBER.fullmatch(bare)


def csv_text(frame: pd.DataFrame) -> str:
    r"""Write a frame as CSV that is safe to open in a spreadsheet.

    Parameters
    ----------
    frame : DataFrame
        With one level of column names. Its index is written too.

    Returns
    -------
    str
        Lines that end in ``\n``. Floats have full precision, missing values are empty, and
        headers and text have been through `escape_cell`.
    """
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [*map(pd.Series, levels), *(column for _, column in frame.items())]
    header = map(_field, [*frame.index.names, *frame.columns])
    rows = zip(*map(_fields, columns), strict=True)
    return "".join(",".join(row) + "\n" for row in (header, *rows))


def _fields(column: pd.Series) -> list[str]:
    if column.dtype == "float64":  # most cells, so they take the short way
        return [repr(value) if value == value else "" for value in column.tolist()]
    if pd.api.types.is_datetime64_any_dtype(column):
        column = column.astype(str).where(column.notna())
    return [_field(value) for value in column.tolist()]


def _field(value: object) -> str:
    if isinstance(value, float):
        return str(value) if value == value else ""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    # Before Python 3.13, the csv module leaves a lone \r unquoted, and that starts a new row.
    text = escape_cell(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
