"""Panels from returns that are given in Python."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank.data._errors import DataError
from covrank.data._in_memory import as_floats, as_names, as_times, by_trading_day, from_arrow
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
