"""Tables that are given in Python: their dates, names and numbers, and panels of returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from covrank.data._cells.clocks import Clock, record_zone
from covrank.data._cells.dates import read_times
from covrank.data._cells.words import names_dates
from covrank.data._errors import DataError, listed, quoted
from covrank.data._limits import check_shape
from covrank.data._log import Log
from covrank.data._panel.calendar import calendar_of, label
from covrank.data._panel.panel import Panel, assemble, on_calendar
from covrank.data._panel.returns import refuse_unlike_returns
from covrank.data._source import mask_kinds


def panel_from_returns(
    returns: pd.DataFrame | ArrayLike,
    periods_per_year: float | None = None,
    membership: str | os.PathLike[str] | pd.DataFrame | None = None,
    mask: str | Sequence[str] = (),
    drop_padding: bool = True,
) -> Panel:
    """Check returns that are already in memory. The input is copied.

    Parameters
    ----------
    returns : DataFrame or array of shape (n_rows, n_assets)
        Decimal simple returns, oldest first, NaN where missing. An index of dates, times or
        periods dates the rows; with an index of numbers they are numbered from 0. Any frame
        that Arrow can take, such as polars', is dated by its column of dates.
    periods_per_year : float, optional
        By default inferred from the dates, and 252 without them.
    membership : path or DataFrame, optional
        Spells of `asset, start, end`, both ends included and either left open.
    mask : sequence of {"spike", "split", "jump", "stale"}
        The kinds of findings whose values are treated as missing.
    drop_padding : bool
        Whether to drop the weekends and holidays on which every value repeats the last.

    Returns
    -------
    Panel

    Raises
    ------
    DataError
        If the values cannot be decimal simple returns, or dates or assets are repeated.

    Examples
    --------
    >>> from covrank.data import panel_from_returns, simulate_market
    >>> returns = simulate_market(300, 4)
    >>> returns.iloc[100, 0] = -0.5
    >>> panel = panel_from_returns(returns)
    >>> panel
    Panel(300 rows × 4 assets, daily)
    >>> panel.findings[["asset", "kind"]].to_numpy().tolist()
    [['S01', 'split']]
    """
    if periods_per_year is not None and not 0 < periods_per_year < np.inf:
        raise DataError(f"`periods_per_year` must be positive, not {periods_per_year}.")
    try:
        kinds = mask_kinds(mask)
    except ValueError as error:
        raise DataError(f"`mask` {error}.") from None
    log = Log()
    try:
        frame = _as_frame(returns)
        assets = as_names(frame.columns, "assets")
        if isinstance(returns, pd.DataFrame) and list(assets) != list(frame.columns):
            log.warn(
                f"Assets are named as text in all results, as {assets[0]!r}. To line weights up "
                "with these returns, use returns.rename(columns=str)."
            )
        frame = pd.DataFrame(as_floats(frame), as_times(frame.index, log), assets, copy=False)
        _check_order(frame.index)
        frame = by_trading_day(frame, log)
        periods = periods_per_year or calendar_of(frame.index).periods_per_year
        refuse_unlike_returns(frame, periods, log)
        checked = on_calendar(frame, frame.index, periods_per_year, drop_padding, log)
    except DataError as error:
        raise DataError(f"returns: {error}") from None
    spells = Path(membership) if isinstance(membership, str | os.PathLike) else membership
    return assemble(checked, spells, log, kinds)


def _as_frame(returns: pd.DataFrame | ArrayLike) -> pd.DataFrame:
    returns = from_arrow(returns)
    try:
        frame = pd.DataFrame(returns, copy=False)
    except (ValueError, TypeError):
        raise DataError("expected a DataFrame or an array of rows by assets.") from None
    if frame.empty:
        raise DataError(f"there are {len(frame)} rows and {frame.shape[1]} assets.")
    if isinstance(frame.index, pd.MultiIndex):
        raise DataError("the index has several levels. Give each asset a column, with unstack().")
    check_shape(*frame.shape)
    return frame


def _check_order(index: pd.Index) -> None:
    if index.is_unique and not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise DataError(
            f"the rows are not sorted, oldest first: {label(index[row + 1])} follows "
            f"{label(index[row])}. Use sort_index()."
        )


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
