"""From a path to a side table, by asset or by date."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from covrank.data._cells.clocks import utc_offsets
from covrank.data._cells.notation import are_labels, asset_names, read_labels, unescaped
from covrank.data._cells.numbers import read_numbers
from covrank.data._cells.words import ROW_NUMBERS, key
from covrank.data._errors import DataError, counted, listed, naming, quoted
from covrank.data._files.grid import Grid, TextGrid
from covrank.data._files.locate import find_documents
from covrank.data._layout.gather import check_names, gather_values
from covrank.data._layout.holdings import dated_weights, lists_holdings, names_weights, read_lines
from covrank.data._layout.long import likeliest_assets
from covrank.data._layout.totals import find_totals
from covrank.data._layout.values import Values
from covrank.data._panel.calendar import calendar_of
from covrank.data._panel.padding import without_repeated_returns
from covrank.data._panel.returns import as_returns
from covrank.data._panel.trim import blank_codes, trimmed
from covrank.data._request import Request
from covrank.data._side.frames import SideTable, by_columns
from covrank.data._source import By, SideSource
from covrank.data._table.date_columns import column_named
from covrank.data._table.find import find_table, has_dates, has_words
from covrank.data._table.sheets import chosen_sheets, naming_sheet
from covrank.data._table.table import RawTable, rows_where


def read_side_table(source: SideSource, assets: Collection[str] | None = None) -> SideTable:
    """Read factors, sectors, sizes or the like from a file, a folder or a glob.

    Parameters
    ----------
    source : SideSource
        What to read.
    assets : collection of str, optional
        The panel's assets. They tell which column names the assets and, if `by` is left out, a
        table by date from one by date and asset. Without them only a long table is the latter.

    Returns
    -------
    SideTable
        Ready for the `side` of `covrank.backtest`. Prices and returns are decimal simple returns.

    Raises
    ------
    DataError
        If the data cannot be read, is ambiguous, or is not of the stated kind.

    Examples
    --------
    >>> import pandas as pd
    >>> from covrank.data import SideSource, read_side_table
    >>> sectors = pd.DataFrame({"ticker": ["AAPL", "XOM"], "sector": ["tech", "energy"]})
    >>> sectors.to_csv("sectors.csv", index=False)
    >>> read_side_table(SideSource(path="sectors.csv"))
    SideTable(2 values, by asset)
    """
    known = frozenset(() if assets is None else assets)
    column = source.column or source.field
    holdings = source.kind == "values" and names_weights(column or "")
    # Values stand as they are, so the unit counts as given and is not guessed.
    keys = source.model_copy(update={"field": column, "unit": source.unit})
    request = Request(keys, source.kind, holdings=holdings, known=known)
    with naming(source.path):
        if source.by == "asset" or (source.by is None and _is_by_asset(source, known)):
            return _by_asset(source, replace(request, labels=True, keyed=True))
        return read_by_date(source, request, source.by)


def _is_by_asset(source: SideSource, assets: Collection[str]) -> bool:
    """Whether it has no dates, and a column of names."""
    documents = find_documents(source.path)
    if len(documents) > 1 or source.sheet == "*" or source.kind != "values":
        return False
    _, grid = next(chosen_sheets(documents[0].load(), Request(source, "values", labels=True)))
    return not has_dates(grid, source) and (has_words(grid) or _has_assets(grid, assets))


def _has_assets(grid: Grid, assets: Collection[str]) -> bool:
    return 2 * sum(name in assets for name in grid.text([0]).to_pylist()) > len(grid)


def _by_asset(source: SideSource, request: Request) -> SideTable:
    if source.lag or source.start is not None or source.end is not None:
        raise DataError("a table by asset has no dates: remove `lag`, `start` and `end`.")
    document, *others = find_documents(source.path)
    if others or source.sheet == "*":
        raise DataError("a table by asset is one file or sheet. Name it in `path` and `sheet`.")
    sheet, grid = next(chosen_sheets(document.load(), request))
    with naming_sheet(sheet), request.log.explaining():
        frame = read_by_asset(grid, request.source.field, request)
    values = frame.iloc[:, 0] if frame.shape[1] == 1 else frame
    return SideTable(values, "asset", "values", 0, request.log.statements, request.log.warnings)


def read_by_date(source: SideSource, request: Request, by: By | None) -> SideTable:
    """A dated table. `by` is inferred if it is None."""
    log = request.log
    with log.explaining():
        values = gather_values(request)
    if source.column and not values.long and values.frame.shape[1] == 1:
        values = replace(values, frame=values.frame.set_axis(list(values.fields), axis=1))
    percent = not values.decimals and (source.unit == "percent" or values.percent_signs)
    frame = trimmed(values, source, percent, log)
    guessed = by is None
    by = by or _guess_by(values, request.known)
    calendar = calendar_of(frame.index)
    log.say("calendar", calendar.frequency)
    if source.kind != "values":
        frame = as_returns(frame, percent, calendar.periods_per_year, source, log)
        frame = without_repeated_returns(frame, log) if source.drop_padding else frame
    elif values.labels:
        log.say("values", "labels")
        labels = np.array([*values.labels, np.nan], dtype=object)
        frame = pd.DataFrame(labels[frame.fillna(-1).to_numpy(int)], frame.index, frame.columns)
    else:
        log.say("values", "in percent, divided by 100" if percent else "as they stand")
        frame = frame / 100 if percent else frame
    if not isinstance(frame.index, pd.DatetimeIndex):
        frame.index = pd.RangeIndex(len(frame))
    frame = frame.rename_axis(index="date", columns=None)
    kind: Literal["values", "returns"] = "values" if source.kind == "values" else "returns"
    return SideTable(
        frame,
        by,
        kind,
        source.lag,
        log.statements,
        log.warnings,
        guessed,
        utc_offsets(log),
    )


def _guess_by(values: Values, assets: Collection[str]) -> By:
    frame = values.frame
    if values.long and len(frame) > 1 and frame.count().max() == 1:
        raise DataError(
            'each asset has one row, with a date. Set by = "asset" if the dates do not matter, '
            'or by = "date and asset" if a value is known from its date on.'
        )
    if assets:
        return by_columns(frame.columns, assets)
    return "date and asset" if values.long else "date"


def find_assets(grid: Grid, request: Request) -> tuple[RawTable, int]:
    """The table of the rows that `where` keeps, and its column of assets."""
    if request.source.layout == "transposed" and isinstance(grid, TextGrid):
        grid = grid.transposed()
    table = find_table(grid, request)
    if not table.header:
        request.log.say("names", "none in the file: its first row is an asset's")
    table = replace(table, body=rows_where(table.body, table.header, True, request))
    if (given := request.source.asset_column) is not None:
        return table, column_named(given, table.header, table.width, "asset_column")
    return table, likeliest_assets(table, table.body, request.known)


def read_by_asset(grid: Grid, column: str | None, request: Request) -> pd.DataFrame:
    """The named column, or all of them, indexed by asset."""
    log = request.log
    table, owner = find_assets(grid, request)
    body = table.body
    if twice := [name for name, n in Counter(table.names).items() if name and n > 1]:
        raise DataError(f"duplicate columns: {listed(twice)}. Name or remove them.")
    names = [unescaped(name) or f"column {j + 1}" for j, name in enumerate(table.names)]
    log.say("layout", f"a row for each asset, named in {quoted(names[owner])}")
    if lists_holdings(table, request):
        lines = read_lines(table, owner, np.zeros(len(body), dtype=int), request)
        check_names(request)
        weights = dated_weights(lines, log).groupby(lines["asset"], sort=False).sum(min_count=1)
        return weights.to_frame(column)
    if column is not None:
        chosen = [column_named(column, [names], len(names), "column")]
    else:
        chosen = [j for j in range(len(names)) if j != owner and _has_values(body, names, j)]
    if not chosen:
        raise DataError("there is no column besides the assets' names. Check `separator`.")
    owners = asset_names(body.text([owner]).to_pylist())
    if "" in owners:
        if owners.index("") < len(owners) - 1 or not _ends_in_sums(body, chosen, names, request):
            place = body.place(owners.index(""))
            raise DataError(f"{place} names no asset. Mend it, or set `asset_column`.")
        log.warn(f"Left out as the sum of the others: {body.place(-1)}, which has no name.")
        body = body.select(slice(-1))
        del owners[-1]
    wanted = np.array([request.wants(name) for name in owners])
    check_names(request)
    if not wanted.any():
        raise DataError("`assets` and `exclude` leave no asset.")
    body = body.select(wanted)
    frame = pd.concat([_read_column(body, j, names[j], request) for j in chosen], axis=1)
    return _without_repeats(frame.set_axis(pd.Index(owners, name="asset")[wanted]), body, request)


def _ends_in_sums(body: Grid, columns: list[int], names: list[str], request: Request) -> bool:
    values = pd.concat([_read_column(body, j, names[j], request) for j in columns], axis=1)
    last = np.arange(len(body)) == len(body) - 1
    return bool(find_totals(values.select_dtypes("number").to_numpy(float).T, last)[-1])


def _has_values(body: Grid, names: list[str], column: int) -> bool:
    """Not an empty margin, nor the numbers of the rows."""
    cells = body.text([column]).to_pylist()
    counting = any(cells == list(map(str, range(n, n + len(cells)))) for n in (0, 1))
    unnamed = column == 0 and key(names[0]) in ("column1", *ROW_NUMBERS)
    return any(cells) and not (counting and unnamed)


def _read_column(body: Grid, column: int, name: str, request: Request) -> pd.Series:
    if are_labels(cells := body.text([column]), request.source.missing):
        return pd.Series(read_labels(cells, request.source.missing, request.log), name=name)
    read = read_numbers(body, [column], [name], request)
    frame = blank_codes(pd.DataFrame(read.values), read.codes, request.source, True, request.log)
    numbers = frame[0].rename(name)
    if np.isinf(numbers).any():
        raise DataError(f"{body.place(np.isinf(numbers).argmax())}, {quoted(name)}: no value.")
    if read.percent_signs or request.source.unit == "percent":
        return numbers / 100
    whole = (numbers % 1 == 0).all() and numbers.abs().max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _without_repeats(frame: pd.DataFrame, body: Grid, request: Request) -> pd.DataFrame:
    repeated = frame.reset_index(allow_duplicates=True).duplicated().to_numpy()
    if (clashing := frame.index.duplicated() & ~repeated).any():
        second = np.argmax(clashing)
        first = np.argmax(frame.index == frame.index[second])
        raise DataError(
            f"{quoted(frame.index[first])} has different values in {body.place(first)} and in "
            f'{body.place(second)}. Remove one; or, if they are dated, set by = "date and asset".'
        )
    if repeated.any():
        request.log.warn(f"Read once: {counted(repeated.sum(), 'row')} that only repeat another.")
    return frame[~repeated]
