"""One part of a risk model, in a file for each date or in one table, and its dates."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.clocks import Clock, utc_offsets
from covrank.data._cells.dates import read_times
from covrank.data._cells.stamps import read_stamp
from covrank.data._errors import DataError, listed, naming, quoted
from covrank.data._files.locate import DATE_FIELD, DatedPattern, load_file
from covrank.data._forecasts.layouts import (
    ModelTable,
    model_table,
    read_exposures,
    read_matrix,
    read_specific,
)
from covrank.data._frames import as_times
from covrank.data._log import Log
from covrank.data._panel.calendar import label
from covrank.data._request import Request
from covrank.data._source import Source
from covrank.data._table.sheets import chosen_sheets

_Read = TypeVar("_Read")
# What the data's rows are labelled by.
Rows = Literal["numbers", "days", "times"]


def lone_matrix(source: Source) -> pd.DataFrame | None:
    """The covariance matrix in a file that has no dates; None if it holds anything else."""
    request = Request(source, "values", keyed=True)
    with contextlib.suppress(DataError), naming(source.path):
        _, grid = next(chosen_sheets(load_file(source.path), request))
        table = model_table(grid, True, request)
        if table.date_column is None:
            return read_matrix(table)
    return None


class DatedFiles:
    """The tables that a path stands for. Each is parsed only when its date is asked for.

    Attributes
    ----------
    dates : Index
        Rising dates, or row numbers if those label the data's `rows`.
    hashes : dict of str to str
        The SHA-256 of each file that has been read, by its path.
    reading : dict of str to str
        What was understood, by topic.
    cautions : list of (place, text)
        What the user should be told.
    causes : dict of str to str
        An identifier for the text of each caution, or "". Cautions of one cause are alike.
    """

    def __init__(self, source: Source, rows: Rows) -> None:
        self._source = source
        self._data_rows = rows
        self._dated = rows != "numbers"
        self._log = Log()
        self._files: dict[Any, Path] = {}
        self._rows: dict[Any, np.ndarray] = {}
        self.hashes: dict[str, str] = {}
        self.reading = self._log.statements
        self.cautions: list[tuple[str, str]] = []
        self.causes = self._log.causes
        self._guarded(str(source.path), self._find_dates)
        self.dates = pd.Index(sorted(self._files or self._rows))
        self.utc_offsets = utc_offsets(self._log)

    def place(self, date: Any) -> str:
        """The file and the date, for a message."""
        return f"{self._files.get(date, self._source.path)} ({label(date)})"

    def matrix(self, date: Any) -> pd.DataFrame:
        """A symmetric matrix with the same names on both sides."""
        return self._read(date, read_matrix)

    def exposures(
        self, date: Any, factors: Collection[str], assets: Collection[str]
    ) -> pd.DataFrame:
        """Assets by factors. The names that are known tell rows from columns."""
        return self._read(date, lambda table: read_exposures(table, factors, assets))

    def specific(self, date: Any, assets: Collection[str], word: str) -> pd.Series:
        """A number for each asset. Of several columns, that with `word` in its name is read."""
        return self._read(date, lambda table: read_specific(table, assets, word))

    def _find_dates(self, request: Request) -> None:
        if DATE_FIELD in str(self._source.path):
            self._files = dated_files(self._source.path, self._data_rows, request)
            return
        if not self._source.path.is_file():
            raise DataError(
                f"there is no such file. For a file for each date, write {DATE_FIELD} in the "
                f"path, as in cov_{DATE_FIELD}.csv or {DATE_FIELD}/cov.csv."
            )
        self._table = self._open(self._source.path, request)
        if self._table.date_column is None:
            raise DataError(
                f"it has no column of dates. Add one, or write {DATE_FIELD} in the path where the "
                "names of the files have their dates."
            )
        codes, dates = self._dates_in(self._table)
        self._rows = pd.Series(codes).groupby(dates[codes]).indices
        if self._dated:
            self._rows = {pd.Timestamp(date): rows for date, rows in self._rows.items()}

    def _read(self, date: Any, layout: Callable[[ModelTable], _Read]) -> _Read:
        return self._guarded(self.place(date), lambda request: layout(self._at(date, request)))

    def _guarded(self, place: str, read: Callable[[Request], _Read]) -> _Read:
        """Call `read` so that its errors and its warnings name the place."""
        request = Request(self._source, "values", keyed=True)
        with naming(place), request.log.explaining():
            result = read(request)
        self._log.absorb(request.log)
        self.cautions += [(place, warning) for warning in request.log.warnings]
        return result

    def _at(self, date: Any, request: Request) -> ModelTable:
        if date in self._rows:
            return replace(self._table.select(self._rows[date]), request=request)
        if date not in self._files:
            raise DataError("this date is missing, though the model's other files have it.")
        table = self._open(self._files[date], request)
        if table.date_column is not None:
            dates = self._dates_in(table)[1].unique().sort_values()
            if self._dated and date == date.normalize():
                dates = dates.normalize().unique()
            if len(dates) > 1 or dates[0] > date:
                span = " to ".join(dict.fromkeys(map(label, dates[[0, -1]])))
                raise DataError(
                    f"its rows are dated {span}, and its name {label(date)}. Mend one of the two; "
                    f"for one table of all dates, write a path without {DATE_FIELD}."
                )
            if dates[0] < date:
                request.log.warn(
                    "files count from the date in their names, though their rows are dated "
                    f"earlier: {label(dates[0])}",
                    "dated_earlier",
                )
        return table

    def _open(self, path: Path, request: Request) -> ModelTable:
        content = load_file(path)
        if re.match(rb"\x80[\2-\5]", content) or {".pkl", ".pickle"} & set(path.suffixes):
            raise DataError(
                "this is a pickle, which could run code, and is not loaded. If you trust these "
                "files, convert each in Python with "
                'pandas.read_pickle(path).to_csv(path.with_suffix(".csv")).'
            )
        digest = hashlib.sha256(content).hexdigest()
        if self.hashes.setdefault(str(path), digest) != digest:
            raise DataError("it has changed while it was in use. Start again.")
        _, grid = next(chosen_sheets(content, request))
        return model_table(grid, self._dated, request)

    def _dates_in(self, table: ModelTable) -> tuple[np.ndarray, pd.Index]:
        """The place of each row's date among the distinct dates, and those."""
        assert table.date_column is not None
        codes, cells = table.body.encoded(table.date_column)
        firsts = np.flatnonzero(~pd.Index(codes).duplicated())
        places = [table.body.place(row) for row in firsts]
        return codes, cell_dates(cells, places, self._data_rows, table.request)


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
