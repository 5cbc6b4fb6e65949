"""Tables with a row for each asset, whose cells may be labels."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from covrank.data._cells.notation import are_labels, asset_names, read_labels, unescaped
from covrank.data._cells.numbers import read_numbers
from covrank.data._cells.words import ROW_NUMBERS, key
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import Grid, TextGrid
from covrank.data._layout.gather import check_names
from covrank.data._layout.holdings import dated_weights, read_lines
from covrank.data._layout.long import likeliest_assets
from covrank.data._layout.totals import without_totals
from covrank.data._log import Log
from covrank.data._panel.trim import blank_codes
from covrank.data._request import Request
from covrank.data._table.date_columns import column_named
from covrank.data._table.find import find_table
from covrank.data._table.table import RawTable, rows_where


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
    if request.holdings:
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
    rows = values.select_dtypes("number").rename(index={len(body) - 1: "total"}).T
    return "total" not in without_totals(rows, Log())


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
