"""The result of reading."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.data._cells.clocks import utc_offsets
from covrank.data._log import Log
from covrank.data._panel.calendar import Calendar, infer_calendar
from covrank.data._panel.findings import (
    find_sparse_rows,
    find_suspects,
    list_findings,
    without_suspects,
)
from covrank.data._panel.membership import membership_mask
from covrank.data._panel.padding import periods_without_padding, without_padding


@dataclass(frozen=True, eq=False)
class Panel:
    """Checked returns, with all that was learnt in reading them.

    Attributes
    ----------
    returns : DataFrame of shape (n_rows, n_assets)
        Decimal simple returns, oldest first, NaN where missing. The index, "date", holds naive
        dates, or row numbers from 0 if the data has none.
    periods_per_year : float
        The factor that annualises a mean or a variance.
    frequency : str
        The calendar in words, such as "daily" or "monthly".
    membership : DataFrame of bool, shaped as `returns`, or None
        Whether each asset is a member on each row.
    sparse_rows : ndarray of bool, of shape (n_rows,)
        The nearly empty rows, each judged from itself and earlier rows.
    reading : dict of str to str
        What was understood, by topic.
    findings : DataFrame
        `date, asset, kind, detail, cause`: a row per suspect episode, which is left as it is. The
        kinds are note (a warning on the whole, with no date), split, spike, jump, stale, gap,
        sparse_row and total_loss. An episode that `mask` sets aside has instead a row of kind
        masked for each of its values, with its own kind as the `cause`. Other rows have a short
        identifier there, such as "totals", or "".
    periods_given : bool
        Whether `periods_per_year` was given, and not inferred.
    utc_offsets : Series or None
        If the times had a zone, the offset from UTC of each, by the time as it was written.
    first_priced : Series or None
        If prices were read, the date of each asset's first one.
    last_prices : DataFrame or None
        Each asset's last `price` as the file has it, and its `date`; None if the data are returns.

    Examples
    --------
    >>> from covrank.data import panel_from_returns, simulate_market
    >>> panel = panel_from_returns(simulate_market(300, 4))
    >>> panel.returns.shape, panel.periods_per_year, list(panel.findings)
    ((300, 4), 252.0, ['date', 'asset', 'kind', 'detail', 'cause'])
    """

    returns: pd.DataFrame
    periods_per_year: float
    frequency: str
    membership: pd.DataFrame | None
    sparse_rows: NDArray[np.bool_]
    reading: dict[str, str]
    findings: pd.DataFrame
    periods_given: bool = False
    utc_offsets: pd.Series | None = None
    first_priced: pd.Series | None = None
    last_prices: pd.DataFrame | None = None

    def __repr__(self) -> str:
        n_rows, n_assets = self.returns.shape
        return f"Panel({n_rows} rows × {n_assets} assets, {self.frequency})"


class CheckedReturns(NamedTuple):
    returns: pd.DataFrame
    calendar: Calendar
    split_adjusted: bool = False  # by the vendor's definition
    first_priced: pd.Series | None = None
    last_prices: pd.DataFrame | None = None


def on_calendar(
    returns: pd.DataFrame,
    dates: pd.Index,
    periods_per_year: float | None,
    drop_padding: bool,
    log: Log,
) -> CheckedReturns:
    """The returns without padding, and the calendar of what is left of the data's `dates`."""
    kept = without_padding(returns, log) if drop_padding else returns
    if len(kept) < len(returns):
        trading_days = dates.drop(returns.index.difference(kept.index))
        periods_per_year = periods_without_padding(periods_per_year, trading_days, dates, log)
        dates = trading_days
    return CheckedReturns(kept, infer_calendar(dates, periods_per_year, log))


def assemble(
    checked: CheckedReturns,
    membership: Path | pd.DataFrame | None,
    log: Log,
    mask: Collection[str],
    date_format: str | None = None,
) -> Panel:
    """The panel of returns that have passed their checks."""
    returns, calendar, split_adjusted, first_priced, last_prices = checked
    if not isinstance(returns.index, pd.DatetimeIndex):
        returns.index = pd.RangeIndex(len(returns))
    found = returns = returns.rename_axis(index="date", columns=None)
    members = None if membership is None else membership_mask(membership, returns, date_format, log)
    suspects = find_suspects(found.to_numpy(), calendar.periods_per_year, split_adjusted)
    if mask:
        values = without_suspects(found.to_numpy(), [s for s in suspects if s.kind in mask], log)
        returns = pd.DataFrame(values, found.index, found.columns, copy=False)
    sparse_rows = find_sparse_rows(returns.to_numpy())
    findings = list_findings(found, suspects, mask, sparse_rows, calendar.periods_per_year, log)
    return Panel(
        returns,
        calendar.periods_per_year,
        calendar.frequency,
        members,
        sparse_rows,
        log.statements,
        findings,
        calendar.given,
        utc_offsets(log),
        first_priced,
        last_prices,
    )
