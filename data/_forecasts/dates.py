"""The dates of forecasts: in the names of files, in their cells, or as keys in Python."""

import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.clocks import Clock
from covrank.data._cells.dates import read_times
from covrank.data._cells.stamps import read_stamp
from covrank.data._errors import DataError, listed, quoted
from covrank.data._files.locate import DATE_FIELD, DatedPattern
from covrank.data._in_memory import as_times
from covrank.data._log import Log
from covrank.data._request import Request

# What the data's rows are labelled by.
Rows = Literal["numbers", "days", "times"]


def dated_files(pattern: Path, rows: Rows, request: Request) -> dict[Any, Path]:
    """The files by the dates in their names."""
    dated = DatedPattern(pattern)
    folder = dated.folder
    texts: dict[Path, str] = {}
    skipped = []
    for file, text in dated.files().items():
        if text.isdecimal() or read_stamp(text, request.source.date_format):
            texts[file] = text
        else:
            skipped.append(str(file.relative_to(folder)))
    if not texts:
        others = skipped or sorted(entry.name for entry in folder.glob("*"))
        there = f"{folder} holds {listed(others, 3)}" if others else f"nothing is in {folder}"
        raise DataError(f"no file has this name with a date in place of {DATE_FIELD}; {there}.")
    if skipped:
        request.log.warn(
            f"files with no date in place of {DATE_FIELD} are not read: {listed(skipped)}",
            "undated_files",
        )
    files = list(texts)
    names = [quoted(file.relative_to(folder)) for file in files]
    dates = cell_dates(pa.array(texts.values(), pa.large_string()), names, rows, request)
    if dates.has_duplicates:
        date = dates[dates.duplicated()][0]
        same = [name for name, other in zip(names, dates, strict=True) if other == date]
        raise DataError(f"{' and '.join(same)} have the same date. Remove one.")
    return dict(zip(dates, files, strict=True))


def cell_dates(cells: pa.Array, places: list[str], rows: Rows, request: Request) -> pd.Index:
    """The cells as dates, or as row numbers."""
    source = request.source
    log = request.log
    if rows != "numbers":
        times = read_times(cells, places.__getitem__, source.date_format, source.timezone, log)
        return _local(times, rows, source.timezone, log, 'set `timezone`, such as "Asia/Tokyo"')
    for place, text in zip(places, cells.to_pylist(), strict=True):
        if not re.fullmatch("[0-9]{1,7}", text):
            raise DataError(
                f"{place}: {quoted(text)} is no row number. The data has no dates, so date each "
                "forecast by the last row that it has seen, counted from 0."
            )
    return pd.Index(cells.cast(pa.int64()).to_numpy())


def key_dates(keys: list[Any], rows: Rows, log: Log) -> pd.Index:
    """The keys of a mapping as dates; plain numbers stay as they are."""
    times = as_times(pd.Index(keys), log)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    return _local(times, rows, None, log, "give the keys their market's time zone")


def _local(
    times: pd.DatetimeIndex, rows: Rows, timezone: str | None, log: Log, mend: str
) -> pd.DatetimeIndex:
    """Naive dates, by the rule for prices. A day too early would let a rebalance look ahead."""
    written = times.tz_localize(None)
    if rows == "times":
        return written
    clock = Clock(timezone)
    days = clock.days(times, np.arange(len(times)), np.zeros(len(times), dtype=int))
    if not written.is_normalized:
        clock.report(log, mend)
    return days
