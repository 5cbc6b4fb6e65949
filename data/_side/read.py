"""From a path to a side table, by the readers of prices."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from covrank.data._cells.clocks import utc_offsets
from covrank.data._errors import DataError, naming
from covrank.data._files.grid import Grid
from covrank.data._files.locate import find_documents
from covrank.data._layout.gather import gather_values
from covrank.data._layout.holdings import names_weights
from covrank.data._layout.values import Values
from covrank.data._panel.calendar import calendar_of
from covrank.data._panel.padding import without_repeated_returns
from covrank.data._panel.returns import as_returns
from covrank.data._panel.trim import trimmed
from covrank.data._request import Request
from covrank.data._side.by_asset import read_by_asset
from covrank.data._side.table import SideTable, by_columns
from covrank.data._source import By, SideSource
from covrank.data._table.find import has_dates, has_words
from covrank.data._table.sheets import chosen_sheets, naming_sheet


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
