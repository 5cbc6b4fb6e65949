"""A column of cells as dates: one reading for all of them, or a message."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from covrank.data._cells.clocks import Clock, record_zone
from covrank.data._cells.stamps import Stamp, read_stamp
from covrank.data._errors import DataError, quoted
from covrank.data._log import Log

_ISO = r"^\d{4}-\d\d-\d\d$"
_MEND = "Mend it, or set `date_format`."
_ORDERS = {
    "dmy": ("day/month/year", "%d/%m/%Y"),
    "mdy": ("month/day/year", "%m/%d/%Y"),
    "ymd": ("year/month/day", "%y/%m/%d"),
}
# What else a count may start from, and by how many days that moves its dates.
_OTHER_EPOCHS = {
    "Excel days": {
        "days since 1960, as in Stata and SAS": 21916,
        "days since 1970, as in R": 25569,
    },
    "Unix time": {"time since 1960, as in Stata and SAS": -3653},
}


def look_like_dates(cells: pa.Array, pattern: str | None, bare: bool) -> np.ndarray:
    """Which cells have the shape of a date. Plain numbers count only if `bare`."""
    found = np.array(pc.match_substring_regex(cells, _ISO))
    others = cells.filter(pa.array(~found)).dictionary_encode()
    stamps = (read_stamp(text, pattern) for text in others.dictionary.to_pylist())
    shaped = np.array([bool(stamp and (bare or not stamp.bare)) for stamp in stamps], dtype=bool)
    found[~found] = shaped[others.indices.to_numpy()]
    return found


def read_dates(
    cells: pa.Array, place: Callable[[int], str], pattern: str | None
) -> pd.DatetimeIndex:
    """The naive times of one series; a time that is off its trading day gives way to that day."""
    times = read_times(cells, place, pattern, None, Log())
    clock = Clock()
    days = clock.days(times, np.arange(len(times)), np.zeros(len(times)))
    clock.report(Log())  # raises if the days are in doubt
    written = times.tz_localize(None)
    return written.where(written.normalize() == days, days)


def read_times(
    cells: pa.Array,
    place: Callable[[int], str],
    pattern: str | None,
    timezone: str | None,
    log: Log,
    mend: str | None = None,
) -> pd.DatetimeIndex:
    """The time in each cell, aware of its zone if it is in UTC or was moved to `timezone`.

    `place` names a cell's line for a message, and `mend` replaces its advice on `date_format`.
    """
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary
    codes = encoded.indices.to_numpy()
    if pattern is None and (days := _from_iso(distinct)) is not None:
        log.say("dates", "year-month-day")
        return pd.DatetimeIndex(days.astype("datetime64[us]")[codes])
    texts = distinct.to_pylist()

    def cite(which: int) -> str:
        return f"{place(int(np.argmax(codes == which)))}: {quoted(texts[which])}"

    stamps = []
    for which, text in enumerate(texts):
        if (stamp := read_stamp(text, pattern)) is None:
            raise DataError(f"{cite(which)} is no date. {mend or _MEND}")
        stamps.append(stamp)
    order, days = _read_in_one_order(stamps, pattern, cite, log, mend)
    styles = list(dict.fromkeys(stamp.style or _ORDERS[order][0] for stamp in stamps))
    if len(styles) == 1 and styles[0] in _OTHER_EPOCHS:
        styles[0], days = _from_likeliest_epoch(styles[0], days, log)
    for style in styles:
        log.say("dates", style)
    return _with_times(days, stamps, timezone, log)[codes]


def _from_iso(cells: pa.Array) -> np.ndarray | None:
    try:
        return cells.cast(pa.date32()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _read_in_one_order(
    stamps: list[Stamp], pattern: str | None, cite: Callable[[int], str], log: Log, mend: str | None
) -> tuple[str, np.ndarray]:
    open_to = {order for stamp in stamps if len(stamp.orders) > 1 for order in stamp.orders}
    orders = [order for order in _ORDERS if order in open_to] or ["ymd"]
    if pattern and _order_of(pattern) in orders:
        orders = [_order_of(pattern)]
    readings = {
        order: np.array([_day_number(stamp, order) for stamp in stamps]).view("datetime64[D]")
        for order in orders
    }
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        order = min(readings, key=lambda each: np.isnat(readings[each]).sum())
        wrong = int(np.argmax(np.isnat(readings[order])))
        read = f" as {_ORDERS[order][0]}" if len(stamps[wrong].orders) > 1 else ""
        raise DataError(f"{cite(wrong)} is no day of the calendar{read}. {mend or _MEND}")
    if len(valid) > 1 and "ymd" in valid:  # years change more slowly than days
        others = min(np.ptp(days) for order, days in valid.items() if order != "ymd")
        if np.ptp(valid["ymd"]) < others:
            return "ymd", valid["ymd"]
        del valid["ymd"]
    if len(valid) == 1 or np.array_equal(valid["dmy"], valid["mdy"]):
        return next(iter(valid.items()))
    even = [order for order, days in valid.items() if _is_monthly_or_slower(days)]
    if len(even) != 1:
        mend = mend or 'Set date_format = "%d/%m/%Y" or "%m/%d/%Y".'
        raise DataError(
            f"{cite(int(np.argmax(valid['dmy'] != valid['mdy'])))} may have the day or the month "
            f"first, and no other date tells. {mend}"
        )
    log.say("dates", "in the only order of day and month that spaces them evenly")
    return even[0], valid[even[0]]


@functools.lru_cache(maxsize=2**17)  # the files of a folder share their dates
def _day_number(stamp: Stamp, order: str) -> int:
    return int(np.datetime64(stamp.day(order) or "NaT", "D").astype(np.int64))


def _order_of(pattern: str) -> str:
    """As "dmy" for "%d.%m.%Y"."""
    pattern = pattern.replace("%Y", "%y").replace("%b", "%m").replace("%B", "%m")
    return "".join(sorted("ymd", key=lambda letter: pattern.find(f"%{letter}")))


def _is_monthly_or_slower(days: np.ndarray) -> bool:
    """Over more than a year, in which the other order gives a few days of each January."""
    steps = np.diff(np.unique(days)).astype(int)
    return bool(steps.sum() >= 365 and steps.min() >= 25 and steps.max() < 3 * np.median(steps))


def _from_likeliest_epoch(style: str, days: np.ndarray, log: Log) -> tuple[str, np.ndarray]:
    """A count from the wrong epoch gives dates in the future, or on weekends."""
    if len(days) < 10:
        return style, days
    next_year = np.datetime64("today") + np.timedelta64(366, "D")
    readings = {style: days} | {
        name: days + np.timedelta64(shift, "D") for name, shift in _OTHER_EPOCHS[style].items()
    }
    possible = {name: each for name, each in readings.items() if each.max() < next_year}
    fitting = [name for name, each in possible.items() if _are_trading_days(each)]
    if style == "Unix time" and style in possible:  # east of Greenwich it has Sundays too
        fitting = [style]
    chosen = next(iter(fitting or possible), style)
    rivals = [name for name in fitting or possible if name != chosen]
    if chosen != style or rivals:
        doubt = f" They could also be {rivals[0]}: if so, write them as dates." if rivals else ""
        log.warn(f"The dates are read as {chosen}, from {readings[chosen].min()} on.{doubt}")
    return chosen, readings[chosen]


def _are_trading_days(days: np.ndarray) -> bool:
    """Whether nearly all are weekdays, or all start or end a month."""
    dates = pd.DatetimeIndex(days)
    weekdays = np.mean(dates.day_of_week < 5) > 0.97
    return bool(weekdays or dates.is_month_end.all() or dates.is_month_start.all())


def _with_times(
    days: np.ndarray, stamps: list[Stamp], timezone: str | None, log: Log
) -> pd.DatetimeIndex:
    seconds = np.array([stamp.seconds for stamp in stamps], "timedelta64[s]")
    times = pd.DatetimeIndex(days.astype("datetime64[us]") + seconds)
    zoned = np.array([stamp.offset is not None for stamp in stamps])
    if not zoned.any():
        return times
    offsets = np.array([stamp.offset or 0 for stamp in stamps], "timedelta64[s]")
    if timezone is None:
        log.say("dates", "in the time zone as written")
        log.offsets.append(pd.Series(offsets, times)[zoned])
        return times.tz_localize("UTC") if zoned.all() and not offsets.any() else times
    log.say("dates", f"moved to {timezone}")
    moved = (times - offsets).tz_localize("UTC").tz_convert(timezone)
    as_written = times.tz_localize(timezone, np.ones(len(times), bool), "shift_forward")
    return record_zone(moved.where(zoned, as_written), log)
