"""How often the rows come, and so how to annualise."""

from calendar import THURSDAY
from typing import NamedTuple

import numpy as np
import pandas as pd

from covrank.data._errors import DataError
from covrank.data._log import Log


class Calendar(NamedTuple):
    frequency: str
    periods_per_year: float
    given: bool = False  # by the user


# The least and the most days from one row to the next.
_SPACED = (
    (5, 9, Calendar("weekly", 52.0)),
    (12, 14, Calendar("fortnightly", 26.0)),
    (26, 35, Calendar("monthly", 12.0)),
    (84, 98, Calendar("quarterly", 4.0)),
    (175, 190, Calendar("half-yearly", 2.0)),
    (355, 375, Calendar("yearly", 1.0)),
)
_BY_DAYS_A_WEEK = {
    6: Calendar("daily, six days a week", 302.0),  # 252 × 6/5
    7: Calendar("daily, seven days a week", 365.0),
}
_FEWEST_ROWS = 30  # that a calendar is read from
_ROWS_PER_READING = 20
_HOLIDAYS = 0.04  # the share by which they move the rows in a year


def label(row: object) -> str:
    """A row's date, or its number, for a message."""
    if isinstance(row, pd.Timestamp):
        return str(row.date() if row == row.normalize() else row)
    return f"row {row}"


def rows_a_year(periods_per_year: float) -> str:
    return f"{periods_per_year:g} row{'' if periods_per_year == 1 else 's'} a year"


def steps_in_days(dates: pd.Index) -> np.ndarray:
    return np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def infer_calendar(index: pd.Index, periods_per_year: float | None, log: Log) -> Calendar:
    """The calendar of rising dates. A given `periods_per_year` overrides its factor."""
    dated = isinstance(index, pd.DatetimeIndex) and len(index) > 1
    inferred = calendar_of(index)
    frequency, factor, _ = inferred
    if periods_per_year is not None:
        log.say("calendar", f"{frequency}; {rows_a_year(periods_per_year)}, as given")
        if dated and frequency != "intraday" and not 2 / 3 < periods_per_year / factor < 3 / 2:
            log.warn(
                f"`periods_per_year` is {periods_per_year:g}, but the dates are {frequency}, "
                f"with about {rows_a_year(factor)}."
            )
        return Calendar(frequency, float(periods_per_year), given=True)
    if frequency == "intraday":
        raise DataError("there are several rows a day. Say how many a year in `periods_per_year`.")
    log.say("calendar", f"{frequency}; {rows_a_year(factor)}{'' if dated else ', assumed'}")
    if not dated:
        log.warn("There are no dates: 252 rows a year are assumed. `periods_per_year` changes it.")
    elif frequency == "irregular" or _off_calendar(index, factor) > 0.05:
        log.warn(
            f"The dates are unevenly spaced, so the rows span unequal times. {factor:g} rows a "
            "year are assumed: set `periods_per_year`, or keep an even part with `start` and `end`."
        )
    return inferred


def calendar_of(dates: pd.Index) -> Calendar:
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return Calendar("undated", 252.0)
    return _calendar_of(dates.tz_localize(None).to_numpy())


def _calendar_of(dates: np.ndarray) -> Calendar:
    """A run asks this of hundreds of spans, for which an array is far quicker than an index."""
    steps = np.diff(dates) / np.timedelta64(1, "D")
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    if usual <= 0.5:
        return Calendar("intraday", 365.25 / steps.mean())
    if usual < 1.5 or (usual <= 4 and len(steps) < 5):
        days = dates.astype("datetime64[D]").astype(np.int64)
        by_weekday = np.bincount((days + THURSDAY) % 7, minlength=7)  # 1970 began on a Thursday
        days_a_week = int((by_weekday > by_weekday.max() / 3).sum())
        if len(dates) < 7 and by_weekday[5:].all():
            days_a_week = 7
        return _BY_DAYS_A_WEEK.get(days_a_week, Calendar("daily", 252.0))
    for least, most, calendar in _SPACED:
        if least <= usual <= most:
            return calendar
    return Calendar("irregular", float(f"{365.25 / steps.mean():.3g}"))


def rows_a_year_by_row(dates: pd.Index, periods_per_year: float, given: bool) -> np.ndarray:
    """The rows in a year as known on each row, from the dates of the year up to it.

    `periods_per_year` is the panel's. A figure that was `given` holds throughout.
    """
    figures = np.full(len(dates), float(periods_per_year))
    if _is_inferred(dates, periods_per_year, given):
        stops = np.arange(_FEWEST_ROWS, len(dates) + 1, _ROWS_PER_READING)
        year_ago = dates.searchsorted(dates[stops - 1] - pd.Timedelta(days=365))
        times = dates.to_numpy()
        for start, stop in zip(np.minimum(year_ago, stops - _FEWEST_ROWS), stops, strict=True):
            since = stop - 1 if stop > _FEWEST_ROWS else 0
            figures[since:] = _calendar_of(times[start:stop]).periods_per_year
    return figures


def rows_a_year_since(row: int, dates: pd.Index, periods_per_year: float, given: bool) -> float:
    """The rows in a year from `row` on, or at the end if there are few of those.

    Where the calendar changes among them, it is their number over the years that they span.
    """
    if not _is_inferred(dates, periods_per_year, given):
        return periods_per_year
    dates = dates[max(min(row - 1, len(dates) - _FEWEST_ROWS), 0) :]
    edges = np.linspace(0, len(dates), max(len(dates) // _FEWEST_ROWS, 1) + 1).astype(int)
    spans = np.split(dates.to_numpy(), edges[1:-1])
    figures = {_calendar_of(span).periods_per_year for span in spans}
    counted = float(f"{365.25 / steps_in_days(dates).mean():.3g}")
    usual = calendar_of(dates).periods_per_year
    return usual if len(figures) == 1 or abs(counted / usual - 1) < _HOLIDAYS else counted


def _is_inferred(dates: pd.Index, periods_per_year: float, given: bool) -> bool:
    """Whether a panel's figure comes from its dates."""
    dated = isinstance(dates, pd.DatetimeIndex) and not given
    return dated and periods_per_year == calendar_of(dates).periods_per_year


def _off_calendar(dates: pd.DatetimeIndex, periods_per_year: float) -> float:
    """The share of steps that are far longer or shorter than the calendar's."""
    steps = steps_in_days(dates)
    usual = 365.25 / periods_per_year
    return float(np.mean((steps > 1.5 * usual + 4) | (steps < usual / 2)))
