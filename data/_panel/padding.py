"""Values that a vendor repeats while a market is closed. They are no observations.

A repeated price gives a return of 0, and a repeated return equals the one before. Either also
comes by chance, so a repeat is padding only where such repeats are far too many for that.

The evidence for a row comes from that row and the earlier ones, so that appending rows to a file
changes no earlier one. Only the first rows, which have no past, are judged together.
"""

from calendar import FRIDAY, SATURDAY, SUNDAY

import numpy as np
import pandas as pd

from covrank.data._errors import counted, listed
from covrank.data._log import Log
from covrank.data._panel.calendar import calendar_of, label

_FEWEST_HOLIDAYS = 0.01  # of the rows: every exchange has more, and world indices have fewer
_FIRST_ROWS = 250  # that are judged together
_FEWEST_WEEKS = 4
_FIRST_WEEKS = 36  # of an asset, which are as many days
_CONTROL_LAGS = (5, 7, 9, 11, 13, 15)  # beyond a long weekend; even lags match a bouncing price
_PRICE_LIMIT = 0.045  # larger returns truly repeat where an exchange caps the daily move
_LEAST_EXCESS = 10  # times as many repeats as chance gives
_KEEP = "`drop_padding = false` keeps them."


def without_padding(returns: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Without the days that only repeat the one before, and with NaN for other padded values."""
    values = returns.to_numpy()
    known = ~np.isnan(values)
    repeated = _equal_to_earlier(values, 1)
    repeats = repeated | (values == 0)
    if not repeats.any():
        return returns
    padded = _padded_returns(values, repeated)
    still = (repeats == known).all(axis=1) & known.any(axis=1)
    closed = still & padded.any(axis=1)
    daily = calendar_of(returns.index).frequency.startswith("daily")
    if daily:
        weekdays = returns.index.day_of_week.to_numpy()
        closed |= _padded_weekends(still, weekdays)
        padded |= _closed_weekdays(repeats, known, weekdays)
    closed |= _padded_holidays(repeats, known & ~closed[:, None], still & ~closed)
    if daily and known.shape[1] > 2 and (kept := still & ~closed).any():
        log.say("rows kept", f"{counted(kept.sum(), 'row')} on which no price moves")
    if daily:
        _report_rows(returns.index, closed, log)
        padded[closed] = False
    elif (kept := closed & ~padded.any(axis=1)).any():
        log.warn(
            f"No price moves on {counted(kept.sum(), 'row')}, from "
            f"{label(returns.index[kept][0])} on. If the vendor padded them, remove them."
        )
    if padded.any():
        _report_values(returns, padded, log)
        returns = returns.mask(padded)
    return returns[~closed] if daily and closed.any() else returns


def without_repeated_returns(returns: pd.DataFrame, log: Log) -> pd.DataFrame:
    """With 0 for each padded return, as suits a table that is compounded onto other dates."""
    values = returns.to_numpy()
    padded = _padded_returns(values, _equal_to_earlier(values, 1))
    if not padded.any():
        return returns
    log.warn(f"{counted(padded.sum(), 'return')} that only repeat the last are taken as 0. {_KEEP}")
    return returns.mask(padded, 0.0)


def periods_without_padding(
    given: float | None, kept: pd.Index, dates: pd.Index, log: Log
) -> float | None:
    """A given number of rows a year, less the padded rows if it counted them."""
    with_padding = 365.25 * (len(dates) - 1) / (dates[-1] - dates[0]).days
    if given is None or abs(given / with_padding - 1) > 0.02:
        return given
    periods = round(given * len(kept) / len(dates))
    if periods != round(given):
        log.warn(f"`periods_per_year` = {given:g} counts the padded rows, so {periods} is used.")
    return periods


def _so_far(counts: np.ndarray, running: np.ufunc = np.add) -> np.ndarray:
    """Each row's total of the counts up to it, or up to the last of the first rows."""
    totals = running.accumulate(counts, axis=0, dtype=np.int32)
    totals[:_FIRST_ROWS] = totals[:_FIRST_ROWS][-1]
    return np.asarray(totals)


def _equal_to_earlier(values: np.ndarray, lag: int) -> np.ndarray:
    """The returns, other than 0, that are those of `lag` rows before."""
    equal = np.zeros(values.shape, dtype=bool)
    np.equal(values[lag:], values[:-lag], out=equal[lag:])
    return equal & (values != 0) if equal.any() else equal


def _padded_returns(values: np.ndarray, repeated: np.ndarray) -> np.ndarray:
    """The runs of one return that begin in far more assets at once than match an older row."""
    if not repeated.any():
        return repeated.copy()
    # The return on cash truly repeats, and hardly ever changes its sign.
    gains = values > 0
    losses = values < 0
    flips = np.zeros(values.shape, dtype=np.int8)
    flips[1:] = (gains[1:] & losses[:-1]) | (losses[1:] & gains[:-1])
    risky = _so_far(10 * flips - ((gains | losses) & ~repeated)) > 0
    repeated = repeated & risky
    rows, columns = np.nonzero(repeated[1:] & ~repeated[:-1])  # the runs that begin
    ordinary = np.abs(values[rows, columns]) < _PRICE_LIMIT
    counts = np.bincount(rows[ordinary] + 1, minlength=len(values))
    controls = []
    least = np.zeros(len(values), dtype=np.int32)
    for lag in _CONTROL_LAGS:
        controls.append(np.sum(_equal_to_earlier(values, lag) & risky & ~repeated, axis=1))
        least = np.maximum(least, _least_beyond_chance(counts, np.array(controls)))
        if (counts < least).all():
            return np.zeros_like(repeated)
    for row in np.flatnonzero(repeated.any(axis=1) & (counts < least)):
        continued = repeated[row] & repeated[row - 1]
        repeated[row] = continued & (continued.sum() >= least[row])
    return repeated


def _least_beyond_chance(counts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """By row, the least count of repeats that is no chance, given the counts at other lags."""
    least = 2 * _so_far(controls.max(axis=0), np.maximum) + 3
    for count in np.unique(counts[(counts > 0) & (counts < least.max())]):
        by_chance = _so_far(np.sum(controls >= count, axis=0)) / len(controls)
        beyond = _so_far(counts == count) > 3 + _LEAST_EXCESS * by_chance
        least[beyond & (count < least)] = count
    return least


def _padded_weekends(still: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """The still rows of those days from Friday to Sunday on which most rows are still."""
    days = weekdays[:, None] == np.arange(7)
    n_rows = _so_far(days).T
    n_still = _so_far(days & still[:, None]).T
    padded = (2 * n_still > n_rows) & (np.arange(7) >= SATURDAY)[:, None]
    padded[FRIDAY] = padded[SATURDAY] & ~padded[SUNDAY] & (n_still[FRIDAY] == n_rows[FRIDAY])
    padded &= 2 * n_still[:FRIDAY].sum(axis=0) < n_rows[:FRIDAY].sum(axis=0)
    padded &= n_still[SATURDAY:].sum(axis=0) >= 2
    return np.asarray(still & padded.T[days])


def _closed_weekdays(repeats: np.ndarray, known: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """The values of assets that have never moved on that weekday, as of stocks among coins."""
    closed = np.zeros_like(repeats)
    for day in (FRIDAY, SATURDAY, SUNDAY):
        rows = np.flatnonzero(weekdays == day)
        moved = np.vstack([known[rows] & ~repeats[rows], np.ones(known.shape[1], dtype=bool)])
        unmoved = repeats[rows] & (np.arange(len(rows))[:, None] < moved.argmax(axis=0))
        for column in np.flatnonzero(unmoved.sum(axis=0) >= _FEWEST_WEEKS):
            own = rows[unmoved[:, column]]
            # An asset that is halted, or like cash, stands still on other days too.
            first = own[:_FIRST_WEEKS]
            span = slice(first[0], first[-1])
            n_repeats = np.bincount(weekdays[span], repeats[span, column], minlength=7)
            n_known = np.bincount(weekdays[span], known[span, column], minlength=7)
            chance = np.max((n_repeats[:FRIDAY] + 1) / (n_known[:FRIDAY] + 1))
            closed[own, column] = chance ** len(first) < 1e-6
    return closed


def _padded_holidays(repeats: np.ndarray, known: np.ndarray, still: np.ndarray) -> np.ndarray:
    """The still rows, if they are as many as an exchange's holidays, and beyond chance."""
    n_rows = np.maximum(_so_far(known.sum(axis=1) > 0), 1)
    n_still = _so_far(still)
    least = np.maximum(2, _FEWEST_HOLIDAYS * n_rows)
    if not (still & (n_still >= least)).any():
        return np.zeros_like(still)
    rates = np.maximum(_so_far(repeats & known)[still], 1) / np.maximum(_so_far(known)[still], 1)
    chance = np.prod(rates, axis=1, where=known[still])
    holidays = still.copy()
    holidays[still] = _LEAST_EXCESS * chance < (n_still / n_rows)[still]
    return np.asarray(holidays & (_so_far(holidays) >= least))


def _report_rows(dates: pd.Index, closed: np.ndarray, log: Log) -> None:
    if not closed.any():
        return
    first = label(dates[closed][0])
    rows = f"{counted(closed.sum(), 'row')} on which every value repeats the last, from {first} on"
    log.say("rows dropped", rows)
    log.warn(f"Dropped as padded weekends or holidays: {rows}. {_KEEP}")
    if closed[-1] and dates[-1].day_of_week < SATURDAY:
        log.warn(
            f"The last row, {label(dates[-1])}, repeats the one before and is dropped. If it was "
            "no holiday, the feed is late."
        )


def _report_values(returns: pd.DataFrame, padded: np.ndarray, log: Log) -> None:
    values = f"{counted(padded.sum(), 'value')} that only repeat the last"
    first = label(returns.index[padded.any(axis=1)][0])
    log.say("missing values", values)
    log.warn(
        f"Treated as missing, since vendors pad closed markets so: {values}, of "
        f"{listed(returns.columns[padded.any(axis=0)], 4)}, from {first} on. {_KEEP}"
    )
