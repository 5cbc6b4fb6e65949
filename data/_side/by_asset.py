"""Tables with a row for each asset, whose cells may be labels."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from covrank.data._cells.notation import are_labels, asset_names, is_number, read_labels
from covrank.data._cells.numbers import read_numbers
from covrank.data._cells.words import ASSETS, ROW_NUMBERS, key
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import Grid, TextGrid, TypedGrid
from covrank.data._layout.gather import check_names
from covrank.data._layout.totals import without_totals
from covrank.data._limits import check_grid
from covrank.data._log import Log
from covrank.data._panel.trim import blank_codes
from covrank.data._request import Request
from covrank.data._table.date_columns import column_named
from covrank.data._table.table import rows_where


def read_by_asset(
    grid: Grid, column: str | None, assets: Collection[str], request: Request
) -> pd.DataFrame:
    """The named column, or all of them, indexed by asset."""
    source = request.source
    log = request.log
    check_grid(len(grid), grid.width)
    if source.layout == "transposed" and isinstance(grid, TextGrid):
        grid = grid.transposed()
    names, body = _split_header(grid, assets, request)
    body = rows_where(body, [names], True, request)
    owner = _asset_column(names, body, assets, request)
    names = [name or f"column {j + 1}" for j, name in enumerate(names)]
    log.say("layout", f"a row for each asset, named in {quoted(names[owner])}")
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


def _split_header(grid: Grid, assets: Collection[str], request: Request) -> tuple[list[str], Grid]:
    """The names of the columns, and the rows of assets. Titles and footers fill one cell."""
    if isinstance(grid, TypedGrid):
        return grid.header[-1] if grid.header else [""] * grid.width, grid
    line = request.source.header_line
    rows = [grid.row(row) for row in range(len(grid))]
    grid = grid.keeping(np.array(list(map(any, rows)), bool))
    rows = list(filter(any, rows))
    sizes = [sum(map(bool, row)) + (not row[0]) for row in rows]  # a header's corner may be empty
    filled = [
        n
        for n, row in enumerate(rows)
        if grid.lines[n] >= (line or 0) and sizes[n] > 1 and not row[0].startswith("# ")
    ]
    if len(filled) < 2:
        raise DataError("it has no rows of an asset and a value. Check `separator`.")
    usual = np.median([sizes[n] for n in filled])
    first = next(n for n in filled if line or sizes[n] >= usual - 1)
    stop = max(n for n, row in enumerate(rows) if n <= filled[-1] or len(row) > 1) + 1
    names = rows[first]
    below = rows[first + 1 : stop]
    if line == 0 or (line is None and _is_data(names, below, assets)):
        request.log.say("names", "none in the file: its first row is an asset's")
        return [""] * grid.width, grid.select(slice(first, stop))
    for n, row in enumerate(below, first + 1):
        if any(row[len(names) :]):
            raise DataError(
                f"{grid.place(n)} has {len(row)} cells where {len(names)} are expected. "
                f"Does a label hold a {quoted(grid.separator)} without quotes?"
            )
    if twice := [name for name, n in Counter(names).items() if name and n > 1]:
        raise DataError(f"duplicate columns: {listed(twice)}. Name or remove them.")
    return names, grid.select(slice(first + 1, stop))


def _is_data(first: list[str], below: list[list[str]], assets: Collection[str]) -> bool:
    """A header names no asset, and holds no fraction and no label of its own column."""
    if any(key(cell) in ASSETS for cell in first if cell not in assets):
        return False
    return any(
        cell in assets
        or (is_number(cell) and not cell.isdigit())
        or any(row[j : j + 1] == [cell] for row in below)
        for j, cell in enumerate(first)
        if cell
    )


def _asset_column(names: list[str], body: Grid, assets: Collection[str], request: Request) -> int:
    """The column with most of the panel's assets; else the one so headed; else the first."""
    if (given := request.source.asset_column) is not None:
        return column_named(given, [names], len(names), "asset_column")

    def preference(j: int) -> tuple[int, ...]:
        cells = set(asset_names(body.text([j]).to_pylist()))
        word = key(names[j])
        rank = ASSETS.index(word) if word in ASSETS else len(ASSETS)
        return len(cells.intersection(assets)), 2 * len(cells) > len(body), -rank, -j

    return max(range(len(names)), key=preference)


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
