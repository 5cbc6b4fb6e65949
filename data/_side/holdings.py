"""Holdings, wherever they are taken: those of one day, and a fund's by date."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.dates import look_like_dates, read_dates
from covrank.data._errors import DataError, listed, naming, quoted
from covrank.data._files.grid import Grid, TextGrid
from covrank.data._files.locate import Document, find_documents
from covrank.data._layout.file_names import date_in_name
from covrank.data._layout.gather import check_names
from covrank.data._layout.holdings import dates_holdings, names_cash, read_lines
from covrank.data._panel.calendar import label
from covrank.data._request import Request
from covrank.data._side.frames import SideTable, indexed_by_asset, side_table
from covrank.data._side.read import find_assets, read_by_date
from covrank.data._source import SideSource
from covrank.data._table.sheets import chosen_sheets, naming_sheet


def read_statement(
    given: Any, assets: Collection[str], wanted: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The lines of one day's holdings, as `read_lines` gives them, and the warnings.

    `given` is a path, a `SideSource`, or a table in memory. Of several dates, the last is read.
    """
    if isinstance(given, str | Path):
        given = SideSource(path=Path(given))
    if not isinstance(given, SideSource):
        request = _request(SideSource(path=Path(), header_line=1, asset_column=1), assets)
        frame = indexed_by_asset(given, list(assets)).reset_index(allow_duplicates=True)
        rows = TextGrid.from_frame(frame)
        return _lines(replace(rows, lines=rows.lines + 1), request, wanted), request.log.warnings
    request = _request(given, assets)
    with naming(given.path), request.log.explaining():
        sheet, grid = next(chosen_sheets(_newest(request).load(), request))
        with naming_sheet(sheet):
            return _lines(grid, request, wanted), request.log.warnings


def read_fund(given: Any, assets: Collection[str]) -> SideTable:
    """Decimal weights by date and asset, without cash, from files or from a table in memory."""
    if isinstance(given, SideSource):
        request = replace(_request(given, assets), labels=False, keyed=False)
        with naming(given.path):
            table = read_by_date(given, request, given.by or "date and asset")
    elif isinstance(given, SideTable):
        table = given
    else:
        table = side_table(given, by="date and asset", assets=assets)
    names = table.values.columns if table.values.ndim == 2 else ()
    if not (cash := [name for name in names if name not in assets and names_cash(name)]):
        return table
    values = table.values.drop(columns=cash)
    values[table.values[cash].notna().any(axis=1) & values.isna().all(axis=1)] = 0.0
    return replace(table, values=values, notes=[*table.notes, f"Counted as cash: {listed(cash)}."])


def _request(source: SideSource, assets: Collection[str]) -> Request:
    source = source.model_copy(update={"field": source.column or source.field})
    return Request(
        source, source.kind, known=frozenset(assets), labels=True, keyed=True, holdings=True
    )


def _newest(request: Request) -> Document:
    """The one file, or that with the latest date in its name."""
    documents = find_documents(request.source.path)
    if len(documents) == 1:
        return documents[0]
    names = [quoted(document.name) for document in documents]
    texts = [date_in_name(document.name, request.source.date_format) for document in documents]
    if None in texts:
        raise DataError(f"{names[texts.index(None)]} has no date in its name. Name one file.")
    dates = read_dates(pa.array(texts), names.__getitem__, request.source.date_format)
    if len(newest := np.flatnonzero(dates == dates.max())) > 1:
        raise DataError(f"{names[newest[0]]} and {names[newest[1]]} have one date. Name one file.")
    request.log.warn(f"The holdings are those of the newest file, {names[newest[0]]}.", "newest")
    return documents[newest[0]]


def _lines(grid: Grid, request: Request, wanted: Collection[str]) -> pd.DataFrame:
    table, owner = find_assets(grid, request)
    body = table.body
    column = next((j for j, name in enumerate(table.names) if dates_holdings(name)), None)
    table = replace(table, date_columns=[] if column is None else [column])
    if column is not None:
        days, distinct = body.encoded(column)
        pairs = pd.DataFrame({"day": days, "asset": body.encoded(owner)[0]}).drop_duplicates()
        dated = look_like_dates(distinct, request.source.date_format, bare=True)[days]
        if pairs["asset"][dated[pairs.index]].duplicated().any():
            body = body.select(dated)
            dates = read_dates(body.text([column]), body.place, request.source.date_format)
            table = replace(table, body=body.select(np.asarray(dates == dates.max())))
            request.log.warn(
                f"The holdings are those of the last date, {label(dates.max())}. If "
                f"{quoted(table.names[column])} dates the purchase of each lot, rename it.",
                "newest",
            )
    lines = read_lines(table, owner, np.zeros(len(table.body), dtype=int), request, wanted)
    check_names(request)
    if lines.empty:
        raise DataError("it lists no holding.")
    return lines
