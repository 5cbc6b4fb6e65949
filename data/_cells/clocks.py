"""The trading day of each timestamp.

A daily bar is often stamped at its market's midnight and stored in UTC, so that a Monday east of
Greenwich falls on Sunday. The days of the week, and the hour's shift in summer, show when that is
so. The evidence of all files is pooled, as one file may hold too few rows to show anything.
"""

import re
from calendar import FRIDAY, MONDAY, SATURDAY, SUNDAY, TUESDAY
from typing import NamedTuple

import numpy as np
import pandas as pd

from covrank.data._errors import DataError
from covrank.data._log import Log

_HOUR = 3600
_QUARTER_HOUR = 900  # every time zone is a whole number of these from UTC
_FIRST_MIDNIGHT = 11 * _HOUR  # New Zealand's, in UTC
# Markets that trade from Sunday to Thursday have closed by these times, in UTC and on any clock.
_CLOSED_IN_UTC = 16 * _HOUR
_CLOSED = 18 * _HOUR
_SUNDAY_MARKETS = re.compile(
    "Amman|Baghdad|Bahrain|Cairo|Dhaka|Dubai|Israel|Jerusalem|Kathmandu|Kuwait|Muscat|Qatar|Riyadh"
    "|Tehran|Tel_Aviv"
)
_SUMMER_TIME_ZONES = (
    "America/New_York",
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_ASIAN_MIDNIGHTS = {15 * _HOUR, 16 * _HOUR, 17 * _HOUR, 18 * _HOUR + 2 * _QUARTER_HOUR}
_SET_TIMEZONE = 'set `timezone` to the market\'s time zone, such as "Asia/Tokyo"'
_SAMPLED_CELLS = 200_000


class _Rule(NamedTuple):
    """How to date timestamps. Times of day are in seconds."""

    naive_is_utc: bool = False
    next_day: frozenset[int] = frozenset()
    previous_day: frozenset[int] = frozenset()
    doubtful: frozenset[int] = frozenset()  # they come from Sunday to Thursday
    unproven: frozenset[int] = frozenset()  # Asian midnights, on weekdays that show nothing


class Clock:
    """Dates the tables of one source by one rule, which the first sets and `revise` checks."""

    def __init__(self, timezone: str | None = None) -> None:
        self._timezone = timezone
        self._seen: list[pd.DatetimeIndex] = []
        self._rule: _Rule | None = None
        self._zones: set[str] = set()
        self.intraday = False

    def days(
        self, times: pd.DatetimeIndex, rows: np.ndarray, assets: np.ndarray
    ) -> pd.DatetimeIndex:
        """The trading day of each time, or the naive times if assets have several rows a day.

        The table has a value for each of `assets` at the time of the same place in `rows`.
        """
        times = times.as_unit("us")
        written = times.tz_localize(None)
        if times.tz is not None:
            self._zones.add(str(times.tz))
        if written.is_normalized:
            return written
        if _is_intraday(written, rows, assets):
            self.intraday = True
            return written
        self._seen.append(times)
        self._rule = rule = self._rule or self._infer()
        local = self._local(times, rule.naive_is_utc)
        seconds = _seconds(local)
        shifts = np.isin(seconds, list(rule.next_day)).astype(int)
        shifts -= np.isin(seconds, list(rule.previous_day))
        return local.normalize() + shifts.astype("timedelta64[D]")

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A wide table by trading day. Rows of one day become one if no asset is in two of them."""
        times = frame.index
        sample = frame.iloc[:, :: 1 + frame.size // _SAMPLED_CELLS]
        assets, rows = np.nonzero(pd.notna(sample.to_numpy()).T)
        frame = frame.set_axis(self.days(times, rows, assets))
        merges = frame.index.has_duplicates and times.is_unique
        if merges and frame.groupby(level=0).count().to_numpy().max() <= 1:
            return frame.groupby(level=0).first()
        return frame

    def revise(self) -> bool:
        """Take the rule that all tables together give; True if they must be dated again."""
        if self._rule is None or len(self._seen) == 1:
            return False
        first = self._rule
        self._rule = self._infer()
        self._seen = []
        return self._rule._replace(doubtful=first.doubtful, unproven=first.unproven) != first

    def report(self, log: Log, mend: str = _SET_TIMEZONE) -> None:
        """Say what was applied, and what is in doubt. `mend` says how to give the time zone."""
        rule = self._rule or _Rule()
        if rule.naive_is_utc:
            log.say("dates", f"taken as UTC, and moved to {self._timezone}")
        elif self._timezone and not self._zones:
            cause = "they would fall on weekends" if self._rule else "no daily row has a time"
            log.warn(
                f"`timezone` has no effect, and the dates are taken as written: they have no "
                f"offset, and are not read as UTC because {cause}."
            )
        for times, day in ((rule.next_day, "next"), (rule.previous_day, "previous")):
            if times:
                log.say("dates", f"those at {_spelt(times)} moved to the {day} day")
                log.warn(
                    f"Rows stamped at {_spelt(times)} are dated on the {day} day, since their "
                    f"pattern is that of another time zone. To date them yourself, {mend}."
                )
        if rule.doubtful and not any(map(_SUNDAY_MARKETS.search, self._named_zones())):
            doubt = (
                f"the times fall on Sunday to Thursday at {_spelt(rule.doubtful)}, as midnights "
                "of another time zone do"
            )
            if self._is_utc():
                raise DataError(f"{doubt}. To date them, {mend}.")
            log.warn(f"Rows may be dated a day early: {doubt}. To settle it, {mend}.")
        elif rule.unproven and not rule.doubtful:
            log.warn(
                f"Rows may be dated a day early: {_spelt(rule.unproven)} in UTC is midnight in an "
                f"Asian time zone. To settle it, {mend}."
            )

    def _named_zones(self) -> set[str]:
        return {self._timezone} if self._timezone else self._zones

    def _is_utc(self) -> bool:
        return not self._timezone and self._zones == {"UTC"}

    def _local(self, times: pd.DatetimeIndex, naive_is_utc: bool) -> pd.DatetimeIndex:
        if times.tz is None and naive_is_utc:
            times = times.tz_localize("UTC").tz_convert(self._timezone)
        return times.tz_localize(None)

    def _pooled(self, naive_is_utc: bool) -> pd.DatetimeIndex:
        times = [self._local(each, naive_is_utc).to_numpy() for each in self._seen]
        return pd.DatetimeIndex(pd.unique(np.concatenate(times)))

    def _infer(self) -> _Rule:
        times = self._pooled(naive_is_utc=False)
        if self._timezone:
            moved = self._pooled(naive_is_utc=True)
            naive = any(each.tz is None for each in self._seen)
            utc = naive and _weekend_share(moved) < _weekend_share(times) + 0.1
            return _Rule(naive_is_utc=utc, doubtful=_eves(moved if utc else times))
        eves = _eves(times)
        midnights = _midnights(times)
        closed = _CLOSED_IN_UTC if self._is_utc() else _CLOSED
        in_region = any(map(_SUNDAY_MARKETS.search, self._zones))
        if not midnights and (in_region or max(eves, default=0) < closed):
            unproven = _asian_midnights(times) if self._is_utc() else frozenset()
            return _Rule(previous_day=_morrows(times), doubtful=eves, unproven=unproven)
        return _Rule(next_day=eves | {time for time in midnights if time >= _FIRST_MIDNIGHT})


def record_zone(times: pd.DatetimeIndex, log: Log) -> pd.DatetimeIndex:
    """Keep in `log` the offsets from UTC of times that have a zone, and return the times."""
    if times.tz is not None:
        written = times.tz_localize(None)
        log.offsets.append(pd.Series(written - times.tz_convert(None), written))
    return times


def utc_offsets(log: Log) -> pd.Series | None:
    """The offset from UTC of each time that was read, by that time as written."""
    return pd.concat(log.offsets).groupby(level=0).min() if log.offsets else None


def on_one_clock(log: Log) -> bool:
    """Whether the times that were read, as they are written, are in the order of their instants."""
    offsets = pd.concat(log.offsets)
    times = pd.DataFrame({"written": offsets.index, "utc": offsets.index - offsets.to_numpy()})
    times = times.drop_duplicates().sort_values("utc")
    return bool((np.diff(times.to_numpy(), axis=0) > np.timedelta64(0, "s")).all())


def _is_intraday(times: pd.DatetimeIndex, rows: np.ndarray, assets: np.ndarray) -> bool:
    """Whether an asset's next value usually comes within half a day."""
    stamps = times.to_numpy()[rows[:_SAMPLED_CELLS]]
    order = np.lexsort((stamps, assets[:_SAMPLED_CELLS]))
    steps = np.diff(stamps[order])[np.diff(assets[order]) == 0] / np.timedelta64(1, "D")
    steps = steps[steps > 0]
    return len(steps) > 1 and bool(np.median(steps) <= 0.5)


def _seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("s").asi8 % (24 * _HOUR)


def _weekend_share(times: pd.DatetimeIndex) -> float:
    return float(np.mean(times.day_of_week >= SATURDAY))


def _eves(times: pd.DatetimeIndex) -> frozenset[int]:
    """The late, round times of day that come on Sundays and in midweek, but not on Fridays."""
    seconds = _seconds(times)
    late = seconds >= _FIRST_MIDNIGHT
    candidates = late & (seconds % _QUARTER_HOUR == 0)
    counts = np.zeros((24 * _HOUR // _QUARTER_HOUR, 7))
    np.add.at(counts, (seconds[candidates] // _QUARTER_HOUR, times.day_of_week[candidates]), 1)
    no_fridays = counts.any(axis=1) & (10 * counts[:, FRIDAY] <= counts[:, SUNDAY])
    sundays = no_fridays & (counts[:, SUNDAY] > 0)
    # The data may begin or end with a few days of summer time, none of them a Sunday.
    hour = _HOUR // _QUARTER_HOUR
    eves = no_fridays & (sundays | np.roll(sundays, hour) | np.roll(sundays, -hour))
    by_weekday = counts[eves].sum(axis=0)
    if by_weekday[SUNDAY] < 2 or not by_weekday[TUESDAY] or 10 * candidates.sum() < late.sum():
        return frozenset()
    return frozenset((np.flatnonzero(eves) * _QUARTER_HOUR).tolist())


def _morrows(times: pd.DatetimeIndex) -> frozenset[int]:
    """The early times of day, if they come from Tuesday to Saturday, as American evenings do."""
    seconds = _seconds(times)
    early = seconds < _FIRST_MIDNIGHT
    counts = np.bincount(times.day_of_week[early], minlength=7)
    shifted = counts[TUESDAY:SUNDAY].min() > 1 and not counts[MONDAY] and not counts[SUNDAY]
    return frozenset(seconds[early].tolist() if shifted else ())


def _midnights(times: pd.DatetimeIndex) -> set[int]:
    """The pairs of times of day that follow a zone's midnight in and out of summer time."""
    seconds = _seconds(times)
    found: set[int] = set()
    for zone in _SUMMER_TIME_ZONES:
        midnight = _seconds(times.tz_localize("UTC").tz_convert(zone).tz_localize(None)) == 0
        pair = np.unique(seconds[midnight])
        eves = np.bincount(times.day_of_week[midnight & (seconds >= _FIRST_MIDNIGHT)], minlength=7)
        closes = eves[FRIDAY] > 3 * eves[SUNDAY]  # New York closes at other zones' midnights
        if len(pair) == 2 and midnight[np.isin(seconds, pair)].all() and not closes:
            found.update(pair.tolist())
    return found


def _asian_midnights(times: pd.DatetimeIndex) -> frozenset[int]:
    """The one late time of day, if it is such a midnight and the weekdays do not rule that out."""
    late = times[_seconds(times) >= _FIRST_MIDNIGHT]
    found = frozenset(_seconds(late).tolist())
    on_weekdays = FRIDAY in late.day_of_week and SUNDAY not in late.day_of_week
    return (
        found if len(found) == 1 and found <= _ASIAN_MIDNIGHTS and not on_weekdays else frozenset()
    )


def _spelt(times: frozenset[int]) -> str:
    clocks = sorted({f"{time // _HOUR:02}:{time % _HOUR // 60:02}" for time in times})
    return " or ".join(clocks) if len(clocks) < 4 else f"{clocks[0]} to {clocks[-1]}"
