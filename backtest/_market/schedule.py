"""When to fit and when to trade.

Row t holds the return from close t − 1 to close t. Whatever decides the weights held over row t
sees the rows before t − lag only.
"""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from covrank._config.settings import Every, Protocol
from covrank._errors import ConfigError
from covrank._market.calendars import CalendarPanel, Calendars, Columns
from covrank._market.events import EventLog, some_of
from covrank._market.timing import on_data_clock
from covrank.data import Panel
from covrank.data._internal import label, rows_a_year_since

_PERIODS = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_PER_YEAR = {"weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}


@dataclass(frozen=True)
class Refit:
    """A fit on the rows ``start:stop``, dated `row`, and the rebalances that use it."""

    row: int
    start: int
    stop: int
    rebalances: tuple[int, ...]

    @property
    def lag(self) -> int:
        return self.row - self.stop


def backtest_refits(panel: Panel, protocol: Protocol) -> list[Refit]:
    """The backtest's refits in order. One that no rebalance would use is left out."""
    dates = panel.returns.index
    calendars = Calendars.of(panel)
    usable = np.flatnonzero(calendars.ordinary)
    first = np.array([_first_trade(panel, usable, protocol)])
    start = min(int(_when_open(first, first + len(dates), calendars)[0]), len(dates) - 1)
    rule = rebalance_rule(protocol)
    if isinstance(rule, list) and protocol.first_trade is None:
        listed = _listed_rows(panel, rule)
        start = int(listed[listed >= first].min(initial=len(dates)))
        if start == len(dates):
            raise ConfigError(
                f"none of the listed dates from {rule[0]} to {rule[-1]} has a full window before "
                f"it and a row after it: list one from {row_name(dates, first[0] - 1)} on, or "
                "shorten the window"
            )
    refits = _rows(panel, calendars, start, protocol.refit_every)
    rebalances = _rows(panel, calendars, start, rule)
    latest = np.searchsorted(refits, rebalances, side="right") - 1
    return [
        _refit(int(refits[i]), tuple(rebalances[latest == i].tolist()), usable, protocol)
        for i in np.unique(latest)
    ]


def coming_refit(panel: Panel, protocol: Protocol) -> Refit:
    """The fit on the window that ends on the last row.

    It has no lag, which only delays the trade that follows from today's close.
    """
    protocol = protocol.model_copy(update={"lag": 0})
    n_rows = len(panel.returns)
    usable = np.flatnonzero(Calendars.of(panel).ordinary)
    _earliest(n_rows, usable, protocol, spare=0)
    return _refit(n_rows, (n_rows,), usable, protocol)


def annualised(panel: Panel, first_row: int, log: EventLog) -> CalendarPanel:
    """The panel with the `periods_per_year` of the rows from `first_row` on, which are tested."""
    panel = CalendarPanel.of(panel)
    tested = rows_a_year_since(
        first_row, panel.returns.index, panel.periods_per_year, panel.periods_given
    )
    figures = np.append(panel.calendars.periods_per_year, [panel.periods_per_year, tested])
    if figures.min() < figures.max():
        log.note(
            f"The rows in a year change within the data, between {figures.min():g} and "
            f"{figures.max():g}. Each fit gets the figure of the year before it, and annual "
            f"figures use {tested:g}. `periods_per_year` sets one for all.",
            "periods_per_year",
        )
    return replace(panel, periods_per_year=tested)


def note_early_dates(panel: Panel, protocol: Protocol, first_row: int, log: EventLog) -> None:
    """Note the listed dates that come too early for a trade."""
    rule = rebalance_rule(protocol)
    if not isinstance(rule, list) or protocol.first_trade or first_row == len(panel.returns):
        return
    if early := np.array(rule)[_listed_rows(panel, rule) < first_row].tolist():
        text = f"There is no trade on {some_of(early)}, as the first window is not yet full."
        log.note(text, "early_dates")


def rebalance_rule(protocol: Protocol) -> Every:
    """`rebalance_every` with its default resolved."""
    if protocol.rebalance_every is not None:
        return protocol.rebalance_every
    return "monthly" if protocol.refit_every == "never" else protocol.refit_every


def step_rows(every: Every, periods_per_year: float) -> int:
    """The usual rows in a step, from the rule alone. "never" or one date counts as a year."""
    if isinstance(every, int):
        return every
    if isinstance(every, list):
        days = pd.Series([pd.Timestamp(date).tz_localize(None) for date in every]).diff()
        years = days.median() / pd.Timedelta(days=365.25) if len(every) > 1 else 1
        return max(round(periods_per_year * years), 1)
    return max(round(periods_per_year / (1 if every == "never" else _PER_YEAR[every])), 1)


def row_name(dates: pd.Index, row: int) -> str:
    """A row as messages name it."""
    return label(dates[row]) if row < len(dates) else "the end of the data"


def _refit(row: int, rebalances: tuple[int, ...], usable: Columns, protocol: Protocol) -> Refit:
    stop = row - protocol.lag
    spare = int(np.searchsorted(usable, stop)) - protocol.window
    # The window's first usable row carries the skipped ones before it.
    start = 0 if protocol.expanding or spare <= 0 else int(usable[spare - 1]) + 1
    return Refit(row, start, stop, rebalances)


def _earliest(n_rows: int, usable: Columns, protocol: Protocol, spare: int) -> int:
    """The first row with a full window before it, which `spare` rows of the data must follow."""
    if protocol.window <= len(usable):
        earliest = int(usable[protocol.window - 1]) + 1 + protocol.lag
        if earliest + spare <= n_rows:
            return earliest
    lag = f" with lag = {protocol.lag}" if protocol.lag else ""
    shut = n_rows - len(usable)
    raise ConfigError(
        f"window = {protocol.window}{lag} is too long: the data has only {len(usable)} rows of "
        f"returns{f', besides {shut} on which a market is shut' if shut else ''}. Use a shorter "
        "window, or more data."
    )


def _first_trade(panel: Panel, usable: Columns, protocol: Protocol) -> int:
    dates = panel.returns.index
    wish = protocol.first_trade
    # A first trade that is asked for may come while shut rows still leave the window short.
    counted = usable if wish is None else np.arange(len(dates))
    earliest = _earliest(len(dates), counted, protocol, spare=1)
    if wish is None:
        return earliest
    if isinstance(wish, dt.date):
        if not isinstance(dates, pd.DatetimeIndex):
            raise ConfigError(
                f"first_trade = {wish} is a date, but the data has no dates: give the number of "
                "return rows that precede the first trade"
            )
        first = int((dates < on_data_clock(wish, panel)).sum())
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


def _rows(panel: Panel, calendars: Calendars, first: int, every: Every) -> Columns:
    """`first`, and then the first row of each step or calendar period that markets are open for."""
    dates = panel.returns.index
    if every == "never":
        return np.array([first])
    if isinstance(every, list):
        listed = _listed_rows(panel, every)
        return np.unique(np.append(first, listed[(first < listed) & (listed < len(dates))]))
    if isinstance(every, int) or not isinstance(dates, pd.DatetimeIndex):
        step = step_rows(every, panel.periods_per_year)
        due = np.arange(first, len(dates), step)
        following = due + step
    else:
        due = first + np.flatnonzero(~dates[first:].to_period(_PERIODS[every]).duplicated())
        following = np.append(due[1:], len(dates) + 1)
    rows = np.append(first, _when_open(due, following, calendars)[1:])
    return rows[rows < len(dates)]


def _listed_rows(panel: Panel, listed: list[str]) -> Columns:
    """The row that follows the close of each listed date, or the last close before it."""
    dates = panel.returns.index
    if not isinstance(dates, pd.DatetimeIndex):
        raise ConfigError(
            f"refit_every or rebalance_every lists {listed[0]}, but the data has no dates: give a "
            "number of rows"
        )
    times = pd.DatetimeIndex([on_data_clock(date, panel) for date in listed])
    days = times.normalize()
    if len(outside := times[(days < dates[0].normalize()) | (days > dates[-1])]):
        raise ConfigError(
            f"refit_every or rebalance_every lists {some_of(outside.map(label))}, outside the "
            f"data, which runs from {label(dates[0])} to {label(dates[-1])}: list only dates in it"
        )
    ends = times.where(times != days, days + pd.Timedelta(seconds=86_399))
    return np.asarray(dates.searchsorted(ends, side="right"))


def _when_open(due: Columns, following: Columns, calendars: Calendars) -> Columns:
    """Each row, or the next that follows a close of all markets, but before the `following`."""
    ready = np.append(1 + np.flatnonzero(~calendars.waits), len(calendars.waits) + 1)
    deadline = np.minimum(due + calendars.longest[due - 1], following - 1)
    return np.minimum(ready[np.searchsorted(ready, due)], deadline)
