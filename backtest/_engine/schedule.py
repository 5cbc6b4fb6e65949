"""When to fit and when to trade.

Row t holds the return from close t − 1 to close t. Whatever decides the weights held over row t
sees the rows before t − lag only.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covrank._config.settings import Every, Protocol
from covrank._errors import ConfigError
from covrank.data import Panel
from covrank.data._internal import label

_PERIODS = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_PER_YEAR = {"weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}


@dataclass(frozen=True)
class Refit:
    """A fit on the rows ``start:stop``, dated `row`, and the rebalances that use it."""

    row: int
    start: int
    stop: int
    rebalances: tuple[int, ...]


def backtest_refits(panel: Panel, protocol: Protocol) -> list[Refit]:
    """The backtest's refits in order. One that no rebalance would use is left out."""
    return plan_refits(panel.returns.index, panel.periods_per_year, protocol)


def coming_refit(panel: Panel, protocol: Protocol) -> Refit:
    """The fit for the row that follows the data."""
    return next_refit(panel.returns.index, protocol)


def plan_refits(dates: pd.Index, periods_per_year: float, protocol: Protocol) -> list[Refit]:
    """The backtest's refits in order. One that no rebalance would use is left out."""
    first = _first_trade(dates, protocol)
    refits = _rows(dates, first, protocol.refit_every, periods_per_year)
    rebalances = _rows(dates, first, rebalance_rule(protocol), periods_per_year)
    latest = np.searchsorted(refits, rebalances, side="right") - 1
    return [
        _refit(int(refits[i]), tuple(rebalances[latest == i].tolist()), protocol)
        for i in np.unique(latest)
    ]


def next_refit(dates: pd.Index, protocol: Protocol) -> Refit:
    """The fit for the row that follows the data."""
    _check_window(len(dates), protocol, spare=0)
    return _refit(len(dates), (len(dates),), protocol)


def rebalance_rule(protocol: Protocol) -> Every:
    """`rebalance_every` with its default resolved."""
    if protocol.rebalance_every is not None:
        return protocol.rebalance_every
    return "monthly" if protocol.refit_every == "never" else protocol.refit_every


def row_name(dates: pd.Index, row: int) -> str:
    """A row as messages name it."""
    return label(dates[row]) if row < len(dates) else "the end of the data"


def _refit(row: int, rebalances: tuple[int, ...], protocol: Protocol) -> Refit:
    stop = row - protocol.lag
    return Refit(row, 0 if protocol.expanding else stop - protocol.window, stop, rebalances)


def _check_window(n_rows: int, protocol: Protocol, spare: int) -> None:
    if protocol.window + protocol.lag + spare > n_rows:
        lag = f" with lag = {protocol.lag}" if protocol.lag else ""
        raise ConfigError(
            f"window = {protocol.window}{lag} is too long: the data has only {n_rows} rows of "
            "returns. Use a shorter window, or more data."
        )


def _first_trade(dates: pd.Index, protocol: Protocol) -> int:
    _check_window(len(dates), protocol, spare=1)
    earliest, wish = protocol.window + protocol.lag, protocol.first_trade
    if wish is None:
        return earliest
    if isinstance(wish, dt.date):
        if not isinstance(dates, pd.DatetimeIndex):
            raise ConfigError(
                f"first_trade = {wish} is a date, but the data has no dates: give the number of "
                "return rows that precede the first trade"
            )
        first = int((dates < pd.Timestamp(wish).tz_localize(None)).sum())
    else:
        first = wish
    shown = str(wish).removesuffix(" 00:00:00")
    if first < earliest:
        raise ConfigError(
            f"first_trade = {shown} has {first} rows before it, but window + lag needs "
            f"{earliest}: start at {row_name(dates, earliest)} or later, or shorten the window"
        )
    if first >= len(dates):
        raise ConfigError(
            f"first_trade = {shown} leaves no out-of-sample row: the data has {len(dates)} rows "
            f"of returns and ends at {row_name(dates, len(dates) - 1)}"
        )
    return first


def _rows(dates: pd.Index, first: int, every: Every, periods_per_year: float) -> np.ndarray:
    """`first`, and then the first row of each step or calendar period."""
    if every == "never":
        return np.array([first])
    if isinstance(every, int):
        return np.arange(first, len(dates), every)
    if not isinstance(dates, pd.DatetimeIndex):
        return np.arange(first, len(dates), max(round(periods_per_year / _PER_YEAR[every]), 1))
    periods = dates[first:].to_period(_PERIODS[every])
    return first + np.flatnonzero(~periods.duplicated())
