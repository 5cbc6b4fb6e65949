"""The table in a file of a risk model, and its column of dates."""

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
)
from covrank.data._cells.numbers import read_numbers
from covrank.data._cells.words import ASSETS, key, names_dates
from covrank.data._errors import DataError, quoted
from covrank.data._files.grid import Grid
from covrank.data._request import Request
from covrank.data._table.find import find_table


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


def model_table(grid: Grid, dated: bool, request: Request) -> ModelTable:
    """The table in a grid. Its dates are row numbers unless the data is `dated`."""
    table = find_table(grid, request)
    header = asset_names(table.names)
    sample = table.body.sample()
    columns = [j for j, name in enumerate(header) if name or any(sample.text([j]).to_pylist())]
    dates = next((j for j in columns if _holds_dates(sample, j, header, dated, request)), None)
    return ModelTable(header, table.body, [j for j in columns if j != dates], dates, request)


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
