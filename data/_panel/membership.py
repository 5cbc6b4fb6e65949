"""When each asset is a member of the universe."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.dates import read_dates
from covrank.data._cells.notation import are_missing, asset_names, matching
from covrank.data._cells.stamps import read_stamp
from covrank.data._cells.words import ASSETS, key
from covrank.data._errors import DataError, counted, listed, naming, quoted
from covrank.data._files.grid import Grid, TextGrid, TypedGrid
from covrank.data._files.locate import load_file
from covrank.data._log import Log
from covrank.data._request import Request
from covrank.data._source import DataSource
from covrank.data._table.sheets import open_grids

_HEADINGS = (
    ("asset", *ASSETS),
    ("start", "startdate", "from", "fromdate", "begin", "added", "dateadded", "mbrstartdt"),
    ("end", "enddate", "to", "thru", "until", "ending", "removed", "dateremoved", "mbrenddt"),
)
_OPEN = "(?i)present|current|now|today|open|9999.*|.*9999"


def membership_mask(
    spells: Path | pd.DataFrame, returns: pd.DataFrame, date_format: str | None, log: Log
) -> pd.DataFrame:
    """True on the rows from each spell's start to its end, both included."""
    with naming(f"membership {spells}" if isinstance(spells, Path) else "membership"):
        body, columns = _find_spells(
            _from_file(spells) if isinstance(spells, Path) else _from_frame(spells)
        )
        names = asset_names(body.text(columns[:1]).to_pylist())
        starts, stops = _rows(body, columns[1:], returns.index, date_format)
        places = returns.columns.get_indexer(names)
        _report_names(names, places, returns.columns, log)
    mask = np.zeros(returns.shape, dtype=bool)
    for start, stop, place in zip(starts, stops, places, strict=True):
        if place >= 0:
            mask[start:stop, place] = True
    if not mask.any():
        raise DataError("membership: no spell overlaps the dates of the data.")
    sizes = mask.sum(axis=1)
    log.say("membership", f"{counted(len(names), 'spell')}; {sizes.min()} to {sizes.max()} members")
    return pd.DataFrame(mask, returns.index, returns.columns, copy=False)


def _from_file(path: Path) -> Grid:
    request = Request(DataSource(path=path, kind="prices"), None)
    return next(iter(open_grids(load_file(path), request).values()))()


def _from_frame(spells: pd.DataFrame) -> Grid:
    if not isinstance(spells, pd.DataFrame):
        raise DataError("expected a path, or a DataFrame with the columns asset, start and end.")
    spells = spells.reset_index(drop=spells.index.name is None or spells.index.name in spells)
    return TextGrid.from_frame(spells)


def _find_spells(grid: Grid) -> tuple[Grid, list[int]]:
    """The rows under the header, and the columns of asset, start and end."""
    if isinstance(grid, TypedGrid):
        headers = [(row, 0) for row in grid.header]
    else:
        headers = [(grid.row(row), row + 1) for row in range(min(len(grid), 20))]
    for header, first in headers:
        words = [key(cell) for cell in header]
        columns = [next((words.index(w) for w in each if w in words), -1) for each in _HEADINGS]
        if min(columns) >= 0:
            body = grid.select(slice(first, None))
            body = body.select(matching(body.text(columns), "|#.*").reshape(-1, 3).sum(axis=1) < 3)
            if not len(body):
                raise DataError("it lists no spell.")
            return body, columns
    found = f", not {listed(headers[0][0])}" if headers else ""
    raise DataError(f"its header must name the columns asset, start and end{found}.")


def _rows(
    body: Grid, columns: list[int], index: pd.Index, date_format: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each spell's first row, and the row past its last."""
    cells = body.text(columns)
    closed = ~are_missing(cells) & ~matching(cells, _OPEN)
    given = cells.filter(pa.array(closed))
    lines = np.flatnonzero(closed) // 2
    ends = np.tile([-np.inf, np.inf], len(body))
    if isinstance(index, pd.DatetimeIndex):
        dates = read_dates(given, lambda at: body.place(lines[at]), date_format)
        stamps = [read_stamp(cell, date_format) for cell in given.to_pylist()]
        days = [
            stamp.first_day(day) if stamp and at % 2 == 0 else day
            for stamp, day, at in zip(stamps, dates.date, np.flatnonzero(closed), strict=True)
        ]
        ends[closed] = _day_numbers(np.array(days))
        places = _day_numbers(index)
    else:
        if not (whole := matching(given, r"[0-9]{1,9}(?:\.0)?")).all():
            raise DataError(
                f"{body.place(lines[np.argmin(whole)])}: the data has no dates, so spells must "
                "be in row numbers from 0."
            )
        ends[closed] = np.array(given.to_pylist(), dtype=float)
        places = index.to_numpy()
    starts = ends[::2]
    stops = ends[1::2]
    if (starts > stops).any():
        raise DataError(
            f"{body.place(np.argmax(starts > stops))}: the spell ends before it starts."
        )
    return np.searchsorted(places, starts), np.searchsorted(places, stops, side="right")


def _day_numbers(dates: pd.Index | np.ndarray) -> np.ndarray:
    return np.asarray(dates).astype("datetime64[D]").astype(np.int64)


def _report_names(names: list[str], places: np.ndarray, assets: pd.Index, log: Log) -> None:
    if (places < 0).all():
        raise DataError(
            f"none of its names, such as {quoted(names[0])}, is an asset of the data, such as "
            f"{quoted(assets[0])}."
        )
    if unknown := dict.fromkeys(name for name, at in zip(names, places, strict=True) if at < 0):
        log.warn(
            f"The membership has {counted(len(unknown), 'name')} with no data: {listed(unknown)}."
        )
    if len(unnamed := assets[~assets.isin(names)]):
        log.warn(
            f"Never held, since the membership does not name them: {listed(unnamed)} "
            f"({counted(len(unnamed), 'asset')})."
        )
