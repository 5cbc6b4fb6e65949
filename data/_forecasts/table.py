"""Finds the header, the rows and the column of dates in a file of a risk model."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from covrank.data._cells.dates import look_like_dates
from covrank.data._cells.notation import (
    are_missing,
    are_numbers,
    asset_names,
    is_missing,
    is_number,
)
from covrank.data._cells.numbers import read_numbers
from covrank.data._cells.words import ASSETS, ROW_NUMBERS, key, names_dates
from covrank.data._errors import DataError, quoted
from covrank.data._files.grid import Grid, TextGrid, TypedGrid
from covrank.data._request import Request

_PREAMBLE_ROWS = 60
_MARKS = ("!", "# ")  # of a comment, or of the header
_CORNERS = {*ASSETS, *ROW_NUMBERS, "factor", "factors", "barrid"}


@dataclass(frozen=True)
class ModelTable:
    """Rows under a `header`, whose cells are blank where the file names no column.

    `columns` are those that hold names or values: not the dates, and no empty margin.
    """

    header: list[str]
    body: Grid
    columns: list[int]
    date_column: int | None
    request: Request

    def select(self, rows: np.ndarray) -> Self:
        return replace(self, body=self.body.select(rows))

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def names(self, column: int) -> pd.Categorical:
        """A column's cells as names of assets or factors."""
        codes, cells = self.body.encoded(column)
        merged, names = pd.factorize(np.array(asset_names(cells.to_pylist()), dtype=object))
        return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))

    def first_names(self, column: int) -> list[str]:
        """The same, of a sample of the rows."""
        return asset_names(self.body.sample().text([column]).to_pylist())

    def has_words(self, column: int) -> bool:
        """Whether most of a column's cells that are not missing are no numbers."""
        cells = self.body.sample().text([column])
        return bool(2 * are_numbers(cells).sum() < (~are_missing(cells)).sum())

    def numbers(self, columns: list[int]) -> np.ndarray:
        """These columns, NaN where a cell is blank."""
        titles = [self.title(column) for column in columns]
        values = read_numbers(self.body, columns, titles, self.request).values
        codes = [code for code in self.request.source.missing if not isinstance(code, str)]
        values[np.isin(values, codes)] = np.nan
        for row, place in np.argwhere(np.isinf(values)):
            raise DataError(f"{self.body.place(row)}, {quoted(titles[place])}: it is infinite.")
        return values


def find_table(grid: Grid, dated: bool, request: Request) -> ModelTable:
    """The table in a grid. Its dates are row numbers unless the data is `dated`."""
    if isinstance(grid, TypedGrid):
        header = grid.header[-1] if grid.header else []
        body: Grid = grid
    else:
        header, body = _split_header(grid)
    header = asset_names(header) + [""] * (body.width - len(header))
    sample = body.sample()
    columns = [j for j, name in enumerate(header) if name or any(sample.text([j]).to_pylist())]
    dates = next((j for j in columns if _holds_dates(sample, j, header, dated, request)), None)
    return ModelTable(header, body, [j for j in columns if j != dates], dates, request)


def _split_header(grid: TextGrid) -> tuple[list[str], TextGrid]:
    """The names of the columns, and the rows between them and any footer."""
    kept = grid.widths > 1
    kept[~kept] = [bool(cell) for cell in grid.select(~kept).text([0]).to_pylist()]
    grid = grid.keeping(kept)
    rows = [grid.row(row) for row in range(min(len(grid), _PREAMBLE_ROWS))]
    sizes = [sum(not is_missing(cell) for cell in row[1:]) for row in rows]
    # Titles fill few cells.
    start = next((n for n, size in enumerate(sizes) if size >= np.median(sizes) - 1), 0)
    first = next((n for n in range(start, len(rows)) if _is_data(grid, n, rows)), None)
    if first is None:
        raise DataError("it has no rows of a name and a number. Check `separator`.")
    stop = len(grid)
    while _is_footer(grid.row(stop - 1)):
        stop -= 1
    above = [n for n in range(first) if sizes[n] or len(rows[first]) == 2]
    if not above:
        return [], grid.select(slice(first, stop))

    def merit(n: int) -> tuple[int, bool, int]:
        """Comments come before a header, and a row that lacks its number after it."""
        return sizes[n], _is_corner(rows[n][0]), n if rows[n][0].startswith(_MARKS) else -n

    place = max(above, key=merit)
    header = [rows[place][0].lstrip("!# "), *rows[place][1:]]
    first = next(
        n
        for n in range(place + 1, first + 1)
        if any(rows[n][1:]) and not rows[n][0].startswith(_MARKS)
    )
    body = grid.select(slice(first, stop))
    # R's header has no cell above the names of the rows.
    if header[0] and len(header) == body.width - 1 and any(body.text([len(header)]).to_pylist()):
        header = ["", *header]
    for row in np.flatnonzero(body.widths > len(header))[:_PREAMBLE_ROWS]:
        if any(body.row(row)[len(header) :]):
            raise DataError(
                f"{body.place(row)} has {body.widths[row]} cells, and the header {len(header)}. "
                f"Does a name hold a {quoted(grid.separator)} without quotes?"
            )
    return header, body


def _is_data(grid: TextGrid, place: int, rows: list[list[str]]) -> bool:
    """Whether a row has a name and a value, and is no header of numbered assets or factors."""
    row = rows[place]
    if not row[0] or row[0].startswith(_MARKS) or len(row) < 2:
        return False
    numbers = [cell for cell in row if is_number(cell)]
    if not all(map(str.isdecimal, numbers)):
        return True
    if not (any(map(is_number, row[1:])) or (row[-1] and is_missing(row[-1]))):
        return False
    if any(all(above[1:]) and len(above) >= max(len(row) - 1, 3) for above in rows[:place]):
        return True  # as there is a header already
    if _is_corner(row[0]):
        return False
    below = grid.select(slice(place + 1, None))
    codes = set(row[1:]).intersection(numbers)
    if len(codes) == len(row) - 1 and (len(codes) > 3 or len(below) == len(row)):
        return False
    names = set(asset_names(below.select(slice(len(row))).text([0]).to_pylist()))
    return not (len(names) > 1 and names in (set(row), set(row[1:])))


def _is_corner(cell: str) -> bool:
    return not cell or key(cell) in _CORNERS or names_dates(cell)


def _is_footer(row: list[str]) -> bool:
    """Such as "[End of File]". A name alone is rather a row that lacks its values."""
    alone = not any(row[1:]) and (not row[0] or re.search(r"\W", row[0]) is not None)
    return alone or row[0].startswith(_MARKS)


def _holds_dates(
    sample: Grid, column: int, header: list[str], dated: bool, request: Request
) -> bool:
    name = key(header[column])
    headed = names_dates(name) or name.startswith(("asof", "date"))
    if not dated:
        return headed or name == "row"
    # Among many columns, only the first and the last few may hold dates without saying so.
    if not headed and (name in ASSETS[:-1] or 2 < column < len(header) - 1):
        return False
    cells = sample.text([column])
    bare = headed or all(re.fullmatch("[0-9]{8}", cell) for cell in cells.to_pylist())
    return bool(look_like_dates(cells, request.source.date_format, bare).mean() > 0.5)
