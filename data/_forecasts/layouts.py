"""The table in a file of a risk model, and one date's rows of it, whether wide or long."""

import re
from collections.abc import Collection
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
from covrank.data._cells.numbers import read_finite
from covrank.data._cells.words import ASSETS, ROW_NUMBERS, key, names_dates
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import Grid
from covrank.data._forecasts.matrices import symmetric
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
        return read_finite(self.body, columns, titles, self.request).values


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


def read_matrix(table: ModelTable) -> pd.DataFrame:
    """A covariance matrix of assets or of factors."""
    log = table.request.log
    for column in [*table.columns[:2], *filter(table.has_words, table.columns[2:][-1:])]:
        header = {_folded(table.header[j]) for j in table.columns if j != column} - {""}
        cells = {_folded(name) for name in table.names(column).categories}
        if 2 * len(header & cells) > len(table.columns) - 1:
            frame = _wide(table, column)
            rows = {_folded(name): name for name in frame.index}
            frame.columns = [n if n in frame.index else rows.get(_folded(n), n) for n in frame]
            log.say("layout", "a square table with names on both sides")
            return symmetric(frame, log)
    if len(table.body) == len(table.columns) and not any(map(table.has_words, table.columns[:2])):
        names = [table.header[j] for j in table.columns]
        if all(names) and (len(names) != 3 or not _repeats(table, table.columns[0])):
            log.say("layout", "a square table whose rows are in the order of its header")
            return symmetric(pd.DataFrame(table.numbers(table.columns), names, names), log)
        if not any(names) and len(names) != 3:
            raise DataError("the matrix has no names. Give its rows and its columns their names.")
    frame, listed_cells = _long(table, *_long_columns(table, "two names"))
    return symmetric(frame, log, listed_cells)


def read_exposures(
    table: ModelTable, factors: Collection[str], assets: Collection[str]
) -> pd.DataFrame:
    """Assets by factors. An exposure that is not listed is 0. `factors` is empty if unknown."""
    log = table.request.log
    headed = [j for j in table.columns if table.header[j] in factors]
    named = [j for j in table.columns[:4] if _share(table.first_names(j), factors) > 0.5]
    if (
        named
        and len(headed) < 2
        and _share([table.header[j] for j in table.columns[1:]], assets) > 0.5
    ):
        log.say("layout", "a row for each factor")
        frame = _wide(table, named[0]).T
    elif (
        len(headed) < 2
        and len(table.columns) > 2
        and (named or (not headed and _seems_long(table)))
    ):
        first, second, value = _long_columns(table, "an asset, a factor")
        if second not in named and first in named:
            first, second = second, first
        frame, listed_cells = _long(table, first, second, value)
        frame = frame.where(listed_cells, 0.0)
    else:
        log.say("layout", "a row for each asset")
        others = [j for j in table.columns if j not in headed]
        frame = _wide(table, _asset_column(table, others or table.columns, assets))
        if absent := sorted(set(factors).difference(frame.columns)):
            log.warn(
                f"exposures to factors that have no column are taken as 0: {listed(absent)}",
                "absent_factors",
            )
    frame = frame.dropna(how="all")
    if len(blank := np.argwhere(np.isnan(frame.to_numpy()))):
        log.warn(
            f"blank exposures are taken as 0: {len(blank):,} of them, such as that of "
            f"{quoted(frame.index[blank[0, 0]])} to {quoted(frame.columns[blank[0, 1]])}",
            "blank_exposures",
        )
    return frame.fillna(0.0)


def read_specific(table: ModelTable, assets: Collection[str], word: str) -> pd.Series:
    """Each asset's specific risk or variance; `word` is "risk" or "var", to choose a column by."""
    log = table.request.log
    if len(table.body) == 1 and _share([table.header[j] for j in table.columns], assets) > 0:
        log.say("layout", "a column for each asset")
        names = [table.header[j] for j in table.columns]
        return _each_once(pd.DataFrame(table.numbers(table.columns).T, names), table)[0].dropna()
    owner = _asset_column(table, table.columns, assets)
    found = [j for j in _without_row_numbers(table, 2) if j != owner and not table.has_words(j)]
    for pattern in ("spec|idio|resid|uniq", word):
        found = [j for j in found if re.search(pattern, key(table.header[j]))] or found
    if len(found) != 1:
        titles = listed(map(table.title, table.columns))
        raise DataError(
            f"no one column of {titles} holds the specific risk. Keep one column of numbers, or "
            'put "specific" in its name.'
        )
    log.say("layout", f"a row for each asset, with its value in {quoted(table.title(found[0]))}")
    frame = pd.DataFrame(table.numbers(found), np.asarray(_named(table, owner)))
    if np.isnan(frame.to_numpy()).all():
        raise DataError("it holds no value.")
    return _each_once(frame, table)[0].dropna()


def _wide(table: ModelTable, owner: int) -> pd.DataFrame:
    """The other columns, indexed by this one. An unnamed one before it numbers the rows."""
    columns = [j for j in table.columns if j > owner or (j < owner and not _numbers_rows(table, j))]
    remarks = [j for j in {*columns[:3], *columns[-3:]} if table.has_words(j)]
    if remarks and len(remarks) < len(columns):
        table.request.log.warn(
            f"columns of text are not read: {listed(map(table.title, remarks))}", "text_columns"
        )
        columns = [j for j in columns if j not in remarks]
    if not columns:
        raise DataError("it has no column besides the names. Check `separator`.")
    for column in columns:
        if not table.header[column]:
            raise DataError(f"{table.title(column)} has no name in the header. Name it.")
    names = pd.Index([table.header[j] for j in columns])
    if names.has_duplicates:
        raise DataError(f"the header repeats {listed(names[names.duplicated()])}. Remove one.")
    frame = pd.DataFrame(
        table.numbers(columns), np.asarray(_named(table, owner)), names, copy=False
    )
    return _each_once(frame, table)


def _long_columns(table: ModelTable, names: str) -> tuple[int, int, int]:
    """The two columns of names, and that of the values."""
    columns = _without_row_numbers(table, 3)
    if len(columns) > 3:  # a dump may repeat the model's name, or a currency, on every row
        columns = [
            j for j in columns if len(table.body.encoded(j)[1]) > 1 or not table.has_words(j)
        ]
    numeric = [j for j in columns if not table.has_words(j)]
    if len(columns) != 3 or not numeric:
        raise DataError(
            f"it is no table with names on both sides, nor a long one of {names} and a value: "
            f"its columns are {listed(map(table.title, table.columns), 6)}, and its first row "
            f"starts with {quoted(table.body.cell(0, table.columns[0]))}."
        )
    value = ([j for j in numeric if not _are_codes(table, j)] or numeric)[-1]
    first, second = (j for j in columns if j != value)
    return first, second, value


def _long(
    table: ModelTable, first: int, second: int, value: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table with the names in `first` as its rows, and which of its cells are listed."""
    titles = [quoted(table.title(j)) for j in (first, second, value)]
    table.request.log.say("layout", "long, with {2} for each {0} and {1}".format(*titles))
    rows = _named(table, first)
    columns = _named(table, second)
    values = table.numbers([value])[:, 0]
    shape = (len(rows.categories), len(columns.categories))
    places = np.ravel_multi_index((rows.codes, columns.codes), shape)
    cells = np.full(shape, np.nan)
    cells.flat[places] = values
    listed_cells = np.zeros(shape, dtype=bool)
    listed_cells.flat[places] = True
    if listed_cells.sum() < len(places):
        repeated = pd.Index(places).duplicated(keep=False)
        pairs = [f"{a}, {b}" for a, b in zip(rows[repeated], columns[repeated], strict=True)]
        _each_once(pd.DataFrame(values[repeated], pairs), table.select(repeated))
    axes = rows.categories, columns.categories
    return pd.DataFrame(cells, *axes, copy=False), pd.DataFrame(listed_cells, *axes, copy=False)


def _each_once(frame: pd.DataFrame, table: ModelTable) -> pd.DataFrame:
    """A row that is repeated with the same values is read once; with others, it is refused."""
    if frame.index.is_unique:
        return frame
    again = frame.index.duplicated()
    copies = frame.reset_index(allow_duplicates=True).duplicated().to_numpy()
    for name in frame.index[again & ~copies]:
        rows = np.flatnonzero(frame.index == name) % len(table.body)
        places = " and ".join(dict.fromkeys(map(table.body.place, rows[:3])))
        raise DataError(f"{quoted(name)} is repeated with different values, in {places}. Keep one.")
    table.request.log.warn(
        f"repeated entries are read once: {counted(again.sum(), 'row')}, such as "
        f"{quoted(frame.index[again][0])}",
        "repeated_rows",
    )
    return frame[~again]


def _named(table: ModelTable, column: int) -> pd.Categorical:
    names = table.names(column)
    if "" in names.categories:
        place = table.body.place(np.argmax(names == ""))
        raise DataError(f"{place} has no name in {quoted(table.title(column))}. Mend it.")
    return names


def _asset_column(table: ModelTable, columns: list[int], assets: Collection[str]) -> int:
    """Of the first few, the one with most of the data's assets; else the first with words."""

    def merit(column: int) -> tuple[bool, float, bool]:
        words = table.has_words(column)
        names = table.names(column).categories
        return (
            2 * len(names) > len(table.body),
            _share(names, assets),
            words or not _numbers_rows(table, column),
        )

    candidates = [j for n, j in enumerate(columns[:4]) if n < 2 or table.has_words(j)]
    named = [j for j in candidates if table.has_words(j) or _are_codes(table, j)]
    return max(named or candidates, key=merit)


def _seems_long(table: ModelTable) -> bool:
    columns = _without_row_numbers(table, 3)
    return len(columns) == 3 and table.has_words(columns[1])


def _without_row_numbers(table: ModelTable, needed: int) -> list[int]:
    spare = len(table.columns) > needed and _numbers_rows(table, table.columns[0])
    return table.columns[spare:]


def _numbers_rows(table: ModelTable, column: int) -> bool:
    unnamed = key(table.header[column]) in ("", *ROW_NUMBERS)
    return unnamed and _are_codes(table, column)


def _repeats(table: ModelTable, column: int) -> bool:
    names = table.first_names(column)
    return _are_codes(table, column) and len(set(names)) < len(names)


def _are_codes(table: ModelTable, column: int) -> bool:
    """Whether a column holds whole numbers, which may be names."""
    return "".join(table.first_names(column)).isdecimal()


def _share(names: Collection[str], known: Collection[str]) -> float:
    return sum(name in known for name in names) / max(len(names), 1)


def _folded(name: str) -> str:
    """The same for a name and for R's or MATLAB's spelling of it in a header: BRK.B, X600519."""
    return re.sub(r"^x?0*(?=\d)", "", re.sub(r"\W", "_", name.casefold()))
