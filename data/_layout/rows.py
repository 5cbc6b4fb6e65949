"""The dates of a table's rows, and their order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from covrank.data._cells.dates import read_times
from covrank.data._cells.words import key
from covrank.data._errors import DataError
from covrank.data._files.grid import Grid
from covrank.data._log import Log
from covrank.data._panel.calendar import label, steps_in_days
from covrank.data._request import Request
from covrank.data._table.table import RawTable


def row_times(table: RawTable, body: Grid, column: int, request: Request) -> pd.DatetimeIndex:
    """The times in a column of some of the table's rows."""
    cells = body.text([column])
    words = [key(name) for name in table.names] if key(table.names[column]) == "year" else []
    if "month" in words:
        parts = [body.text([words.index(word)]) for word in ("month", "day") if word in words]
        cells = pc.binary_join_element_wise(cells, *parts, pa.scalar("-", cells.type))
    source = request.source
    return read_times(cells, body.place, source.date_format, source.timezone, request.log)


def date_places(
    table: RawTable, body: Grid, assets: np.ndarray, request: Request
) -> tuple[np.ndarray, pd.Index]:
    """The place of each row's date among the sorted dates, and those. Each is read once."""
    column = table.date_columns[0]
    if key(table.names[column]) == "year":  # other columns may hold the rest of the date
        codes = np.arange(len(body))
    else:
        codes, distinct = body.encoded(column)
        numbers = np.arange(len(distinct), dtype=codes.dtype)
        body = body.select(np.searchsorted(np.maximum.accumulate(codes), numbers))
    days = request.clock.days(row_times(table, body, column, request), codes, assets)
    places, dates = days.factorize(sort=True)
    return places.astype(np.int32)[codes], dates


def oldest_first(frame: pd.DataFrame, body: Grid, log: Log) -> pd.DataFrame:
    """The rows sorted by date. An empty row gives way to another of its date."""
    dates = frame.index
    if dates.is_monotonic_increasing and dates.is_unique:
        return frame
    filled = ~np.isnan(frame.to_numpy()).all(axis=1)
    if not filled.all():
        frame = frame[filled]
        body = body.select(filled)
        dates = dates[filled]
    if dates.has_duplicates:
        second = int(np.argmax(dates.duplicated()))
        first = int(np.argmax(dates == dates[second]))
        raise DataError(
            f"duplicate dates: {label(dates[first])} is in {body.place(first)} and in "
            f"{body.place(second)}. Remove one; or, if each row is one asset's, name the column "
            "of assets in `asset_column`."
        )
    if dates.is_monotonic_decreasing:
        log.say("order", "newest first in the file")
    elif not dates.is_monotonic_increasing:
        _refuse_misdated(dates, body)
        log.say("order", "not by date in the file, and sorted")
    return frame.sort_index()


def _refuse_misdated(dates: pd.DatetimeIndex, body: Grid) -> None:
    """Shuffled rows make an even calendar once sorted. A mistyped date, or a swap of day and
    month, leaves holes, or puts a few rows on weekends."""
    steps = steps_in_days(dates.sort_values())
    weekend = np.mean(dates.day_of_week >= 5)
    usual = np.median(steps)
    if steps.max() <= max(12, 2.5 * usual) and not (usual == 1 and 0 < weekend < 0.15):
        return
    signs = np.sign(steps_in_days(dates))
    row = int(np.argmax(signs != (np.sign(signs.sum()) or 1))) + 1
    raise DataError(
        f"{body.place(row)}: {label(dates[row])} follows {label(dates[row - 1])}, and sorting "
        "gives no even calendar. Is a date mistyped, or are day and month swapped? Mend the "
        "dates or set `date_format`; if they are right, sort the rows."
    )
