"""The dates, names and numbers of a table that is given in Python."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.clocks import Clock, record_zone
from covrank.data._cells.dates import read_times
from covrank.data._cells.words import names_dates
from covrank.data._errors import DataError, listed, quoted
from covrank.data._log import Log
from covrank.data._panel.calendar import label


def from_arrow(table: Any) -> Any:
    """A frame of another library as pandas, with its names and dates; all else as it is."""
    if isinstance(table, pd.DataFrame | pd.Series | np.ndarray):
        return table
    try:
        if hasattr(type(table), "collect") and hasattr(type(table), "lazy"):
            raise DataError("this is a lazy frame. Pass its collect().")
        if hasattr(table, "__arrow_c_stream__"):
            column = pa.chunked_array(table)
            if not pa.types.is_struct(column.type):
                return column.to_pandas()
            arrow = table if isinstance(table, pa.Table) else pa.Table.from_struct_array(column)
        elif hasattr(table, "__arrow_c_array__") and hasattr(table, "schema"):
            arrow = pa.table(table)
        elif hasattr(table, "to_pandas"):
            return table.to_pandas()
        else:
            return table
        return with_date_index(arrow.to_pandas(date_as_object=False))
    except pa.ArrowException as error:
        raise DataError(f"Arrow cannot take it ({quoted(error)}). Pass its to_pandas().") from None


def with_date_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that has no index of its own, indexed by its column of dates if it has one."""
    if not isinstance(frame.index, pd.RangeIndex) or not frame.columns.is_unique:
        return frame
    dated = [name for name in frame if frame[name].dtype.kind == "M"]
    dated += [name for name in frame if names_dates(str(name)) and frame[name].dtype.kind != "f"]
    return frame.set_index(dated[0]) if dated else frame


def as_floats(frame: pd.DataFrame) -> np.ndarray:
    """A copy of the values, NaN where missing."""
    if all(dtype == np.float64 for dtype in set(frame.dtypes)):
        values = np.array(frame.to_numpy(), order="C")
    else:
        values = np.column_stack([_numbers(column) for _, column in frame.items()])
    if np.isnan(values).all():
        raise DataError("every value is missing.")
    return values


def _numbers(column: pd.Series) -> np.ndarray:
    held = pd.api.types.infer_dtype(column.dropna())
    if held not in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
        raise DataError(
            f"the column {quoted(column.name)} holds {held} values, not numbers. "
            "If it holds the dates, make it the index with set_index()."
        )
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def as_names(labels: pd.Index, what: str) -> pd.Index:
    names = pd.Index([str(name) for name in labels.tolist()])
    if names.has_duplicates:
        raise DataError(f"duplicate {what}: {listed(names[names.duplicated()].unique())}.")
    return names


def as_times(index: pd.Index, log: Log | None = None) -> pd.Index:
    """Times, in the order given. An index of plain numbers stays as it is.

    Their offsets from UTC are kept in `log`.
    """
    log = log or Log()
    numeric = pd.api.types.is_numeric_dtype(index)
    if numeric and not (index.dtype.kind in "iu" and 1700_01_01 < index.min() < 2100_01_01):
        return index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").floor("s")
    elif not isinstance(index, pd.DatetimeIndex):
        cells = pa.array([str(cell) for cell in index], pa.large_string())
        mend = "Make the index with pd.to_datetime()."
        own = Log(offsets=log.offsets)
        index = read_times(cells, "row {}".format, None, None, own, mend)
    if index.hasnans:
        raise DataError(f"row {np.argmax(index.isna())} has no date.")
    return record_zone(index, log)


def by_trading_day(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """The frame under naive dates, each once. An index of plain numbers stays as it is."""
    frame = frame.set_axis(as_times(frame.index, log))
    if isinstance(frame.index, pd.DatetimeIndex):
        clock = Clock()
        frame = clock.dated(frame)
        clock.report(log, 'give the index its market\'s zone, as with tz_convert("Asia/Tokyo")')
    if frame.index.has_duplicates:
        twice = frame.index[frame.index.duplicated()][0]
        raise DataError(f"duplicate dates: {label(twice)} is there twice.")
    return frame
