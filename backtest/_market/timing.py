"""What is known when: the one rule for side tables, holdings, rates and forecasts."""

import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank._market.calendars import Columns
from covrank.data import Panel, SideTable

_DAY = pd.Timedelta(days=1).value
_MONTH_END_DAYS = 4  # a month's last trading day is at most a long weekend before its end


class Times(NamedTuple):
    """Rising dates or row numbers, with the `utc_offsets` of a `Panel` if their zone is known."""

    dates: pd.Index
    utc_offsets: pd.Series | None = None

    @classmethod
    def of(cls, table: Panel | SideTable) -> Self:
        frame = table.returns if isinstance(table, Panel) else table.values
        return cls(frame.index, table.utc_offsets)


class Clocks(NamedTuple):
    """The times of the panel's `rows` and of a table's `entries`, as comparable whole numbers.

    An entry is known on each row whose number is at least its own. The first row begins after
    `opening`.
    """

    rows: Columns
    entries: Columns
    opening: int


class Age(NamedTuple):
    """The `rows` since the newest entry became known, and the usual `spacing` of the entries."""

    rows: int
    spacing: float


def clocks(entries: Times, rows: Times, at_close: bool = False) -> Clocks:
    """Put entries and rows on one scale: row numbers, months or nanoseconds.

    Months are matched by name, and times in two zones by the instant. Among several rows a day, a
    day's entry is known when the day is over, or on the day's last row if it is `at_close`.
    """
    dates = rows.dates
    if not isinstance(dates, pd.DatetimeIndex):
        return Clocks(dates.to_numpy(), entries.dates.to_numpy(), int(dates[0]) - 1)
    if _stand_for_months(dates) and _stand_for_months(entries.dates):
        closes, times = (index.to_period("M").asi8 for index in (dates, entries.dates))
        if not _stand_for_months(dates[[0, -1]], strictly=True):  # the last month is not over
            times = times + (entries.dates.normalize() > dates[-1])
        return Clocks(closes, times, int(closes[0] - np.diff(closes).min()))
    closes, times = _nanoseconds(dates), _nanoseconds(entries.dates)
    daily_rows = dates.is_normalized
    daily_entries = entries.dates.is_normalized
    if daily_entries and not daily_rows:
        times = times + _DAY - 1
    own, other = entries.utc_offsets, rows.utc_offsets
    if own is not None and other is not None and not (daily_rows and daily_entries):
        moved = _on_clock(times - _offsets(own, times + daily_entries), other)
        # A day has no exact instant, so the later of the two readings is the safe one.
        times = np.maximum(times, moved) if daily_rows or daily_entries else moved
    if daily_rows:
        times = times - times % _DAY
    elif daily_entries and at_close:
        last = closes[np.maximum(np.searchsorted(closes, times, side="right") - 1, 0)]
        times = np.where((last // _DAY == times // _DAY) & (last < times), last, times)
    step = int(np.diff(closes).min())
    if _stand_for_months(dates) and dates[0].day > 15:
        opening = (dates[0].to_period("M") - round(step / _DAY / 30)).end_time.value
    else:
        opening = closes[0] - (7 * _DAY if 3 * _DAY < step < 7 * _DAY else step)
    return Clocks(closes, np.maximum.accumulate(times), int(opening))


def table_clocks(name: str, entries: Times, rows: Times) -> Clocks:
    """The `clocks` of a side table. Undated rows are matched by position if they are as many."""
    dated = isinstance(rows.dates, pd.DatetimeIndex)
    if isinstance(entries.dates, pd.DatetimeIndex) != dated:
        has, lacks = ("the data", "it") if dated else ("it", "the data")
        raise ConfigError(
            f"side table {name!r} cannot be matched to the data: {has} has dates, and {lacks} has "
            "none. Date both."
        )
    return clocks(rows if not dated and len(entries.dates) == len(rows.dates) else entries, rows)


def timing_doubts(entries: Times, rows: Times, returns: bool = False) -> Iterator[str]:
    """The cases in which `clocks` rests on a guess at what the dates mean."""
    own, dates = entries.dates, rows.dates
    if not isinstance(own, pd.DatetimeIndex) or not isinstance(dates, pd.DatetimeIndex):
        return
    brought_forward = _stand_for_months(own) and own[0].day > _MONTH_END_DAYS
    if (
        _stand_for_months(dates)
        and dates[0].day <= _MONTH_END_DAYS
        and (returns or brought_forward)
    ):
        yield (
            "the data's rows are dated at the start of a month. Monthly dates are matched by the "
            "month's name, so each row must hold that month's return, and finer ones as they "
            "stand: check that."
        )
    elif returns and (dates[:-1].day_of_week == 0).all() and not own.isin(dates).all():
        yield (
            "the data's rows are dated on Mondays, and the table is matched by those dates. "
            "If a row holds the week that follows, as Yahoo's do, date it by its last day."
        )
    one_zone = (entries.utc_offsets is None) != (rows.utc_offsets is None)
    if one_zone and not own.is_normalized and not dates.is_normalized:
        yield (
            "either its times or the data's have no time zone, so both are taken as written. If "
            "they are on different clocks, give both their zones."
        )


def first_rows_known(entries: Times, panel: Panel, at_close: bool = False) -> Columns:
    """For each entry, the first row at whose close it is known; negative before the data."""
    dates = panel.returns.index
    clock = clocks(entries, Times.of(panel), at_close)
    early = dates[0] - entries.dates
    if isinstance(dates, pd.DatetimeIndex):
        early = early / pd.Timedelta(days=365.25) * panel.periods_per_year
    before = np.maximum(early.to_numpy(), 0).astype(np.intp) * (clock.entries < clock.rows[0])
    return np.searchsorted(clock.rows, clock.entries) - before


def first_rows_after(clock: Clocks) -> Columns:
    """For each entry, the first row whose return comes wholly after it.

    That is the next row, unless the row spans weekdays up to the entry, as a week or a month may.
    """
    rows = np.searchsorted(clock.rows, clock.entries, side="right")
    if clock.rows[-1] - clock.rows[0] < _DAY:  # months or row numbers
        return rows
    closes = np.append(clock.opening, clock.rows)[rows]
    first, last = ((times // _DAY).astype("datetime64[D]") for times in (closes, clock.entries))
    spacing = np.append(np.diff(clock.rows, prepend=clock.opening), 0)
    # A holiday makes one long step, and weekly rows make one after another.
    coarse = np.minimum(spacing, np.roll(spacing, 1))[rows] >= 5 * _DAY
    day = np.timedelta64(1, "D")
    return rows + (coarse & (np.busday_count(first + day, last + day) > 0))


def usual_spacing(known: Columns, panel: Panel) -> float:
    """The median rows between entries that are `known` on these rows. A lone one has a month."""
    steps = np.diff(np.unique(known[known < len(panel.returns)])).tolist()
    return float(statistics.median(steps or [max(round(panel.periods_per_year / 12), 1)]))


def table_age(table: SideTable, panel: Panel) -> Age:
    """The age on the last row of the newest entry that is known, in rows since its date."""
    dates = pd.DataFrame(table.values).dropna(how="all").index
    known = first_rows_known(Times(dates, table.utc_offsets), panel, at_close=True)
    last = len(panel.returns) - 1
    newest = known[known + table.lag <= last].max(initial=known[0])
    return Age(int(max(last - newest, 0)), usual_spacing(known, panel))


def on_data_clock(moment: Any, panel: Panel) -> pd.Timestamp:
    """A date or time from a setting, as the panel would write it."""
    time = pd.Timestamp(moment)
    if time.tz is None or panel.utc_offsets is None or panel.returns.index.is_normalized:
        return time.tz_localize(None)
    return pd.Timestamp(_on_clock(np.array([time.as_unit("ns").value]), panel.utc_offsets)[0])


def _stand_for_months(dates: pd.DatetimeIndex, strictly: bool = False) -> bool:
    """Whether each date is a month's name: vendors write its first or its last (trading) day.

    Unless it is taken `strictly`, the last date may be any day, as that month may not be over.
    """
    whole = dates if strictly else dates[:-1]
    ends = (whole.days_in_month - whole.day <= _MONTH_END_DAYS).all()
    return (ends or (whole.day <= _MONTH_END_DAYS).all()) and dates.to_period("M").is_unique


def _nanoseconds(dates: pd.DatetimeIndex | pd.Series) -> Columns:
    return np.asarray(dates.array.as_unit("ns").asi8)


def _offsets(utc_offsets: pd.Series, times: Columns, in_utc: bool = False) -> Columns:
    """The offset from UTC that is in force at each of these times."""
    offsets = _nanoseconds(utc_offsets)
    starts = _nanoseconds(utc_offsets.index) - in_utc * offsets
    return offsets[np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)]


def _on_clock(instants: Columns, utc_offsets: pd.Series) -> Columns:
    """Times in UTC as they read on the clock that has these offsets."""
    return instants + _offsets(utc_offsets, instants, in_utc=True)
