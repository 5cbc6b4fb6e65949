"""Tells closed markets, missing prices and stale ones apart, each from the rows up to it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.data import Panel
from covrank.data._internal import find_runs, rows_a_year_by_row
from covrank.estimators._internal import Array

Mask = NDArray[np.bool_]
Columns = NDArray[np.intp]

# The states of a cell. A market is PRESUMED closed the first time, and CLOSED if it was so before.
# A price is STALE once it has stood still for a month.
PRICED, STALE, MISSING, PRESUMED, CLOSED = range(5)

# This share and this number of the assets do not stop together by chance.
_MARKET_SHARE = 1 / 5
_FEWEST_ASSETS = 3
_SMALL_MARKET_SHARE = 1 / 10
_MOST_HOLIDAYS = 0.1  # of the rows, weekends apart; no exchange has as many
_FEWEST_ZEROS = 3  # before an asset's first move, for them to stand for no value
_SIGN_ROWS = 21  # before a repeated return, which tell a risky asset from cash
_WEEKS = 8
_FEWEST_WEEKS = 4
# These two bound the work on one row.
_MOST_ROWS = 750
_MOST_PEERS = 256


@dataclass(frozen=True)
class Calendars:
    """When each asset's market was closed.

    Attributes
    ----------
    cells : rows by assets
        The state of each cell.
    ordinary : by row
        The rows that windows use.
    waits : by row
        The rows on which a market is closed that a rebalance should wait for.
    periods_per_year : by row
        The rows in a year, as known on that row.
    revisions : three rows
        Each column has the row and the asset of a MISSING cell, and the later row that showed it
        to have been a holiday.
    """

    cells: NDArray[np.int8]
    ordinary: Mask
    waits: Mask
    periods_per_year: Array
    revisions: Columns

    @classmethod
    def of(cls, panel: Panel) -> "Calendars":
        if isinstance(panel, CalendarPanel):
            return panel.calendars
        dates = panel.returns.index
        returns = panel.returns.to_numpy()
        missing = np.ascontiguousarray(np.isnan(returns))
        calendars = cls(
            cells=missing * np.int8(MISSING),
            ordinary=~panel.sparse_rows,
            waits=panel.sparse_rows.copy(),
            periods_per_year=rows_a_year_by_row(dates, panel.periods_per_year, panel.periods_given),
            revisions=np.empty((3, 0), dtype=np.intp),
        )
        if missing.any():
            classifier = _GapClassifier(calendars, missing, dates)
            for row in 1 + np.flatnonzero(missing[1:].any(axis=1)):
                classifier.classify(int(row))
            calendars = replace(calendars, revisions=np.hstack(classifier.revisions))
        for column, stale in _stale_prices(returns, dates, calendars.periods_per_year):
            start = np.argmax(np.abs(returns[:, column]) > 0)
            if np.count_nonzero(returns[:start, column] == 0) >= _FEWEST_ZEROS and stale[start - 1]:
                stale[:start] = True  # zeros that stand in for the time before a listing
            calendars.cells[stale & (calendars.cells[:, column] != MISSING), column] = STALE
        return calendars

    def halted(self, rows: int | Columns) -> Mask:
        """Which assets have no price or a stale one on these rows, though their market is open."""
        return np.asarray((self.cells[rows] == MISSING) | (self.cells[rows] == STALE))

    def before_listing(self) -> Mask:
        """The zeros that a file has in place of no value, before an asset's first move."""
        stale = self.cells == STALE
        if stale.any():
            stale &= np.arange(len(stale))[:, None] < np.argmax(self.cells == PRICED, axis=0)
        return np.asarray(stale)

    @property
    def longest(self) -> Columns:
        """By row, the most rows that a market is closed for: half a month, and two at least."""
        return np.maximum(np.ceil(self.periods_per_year / 24).astype(np.intp), 2)

    def part(self, kept: Mask) -> Self:
        """The calendars of some of the assets."""
        rows, assets, shown = self.revisions[:, kept[self.revisions[1]]]
        revisions = np.array([rows, np.cumsum(kept)[assets] - 1, shown])
        return replace(self, cells=self.cells[:, kept], revisions=revisions)

    def holidays(self, start: int, stop: int, columns: Columns) -> Mask:
        """The cells of ``start:stop`` that the rows before `stop` show to be a closed market's."""
        closed = self.cells[start:stop] >= PRESUMED
        rows, assets, shown = self.revisions
        inside = (rows >= start) & (shown < stop)
        closed[rows[inside] - start, assets[inside]] = True
        return closed[:, columns]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalendarPanel(Panel):
    """A panel that carries its calendars, so that they are read once.

    If its returns were converted into one currency, `local` has them as they were.
    """

    calendars: Calendars
    local: pd.DataFrame | None = None

    @classmethod
    def of(cls, panel: Panel) -> Self:
        if isinstance(panel, cls):
            return panel
        return cls(**vars(panel), calendars=Calendars.of(panel))


def local_returns(panel: Panel) -> Array:
    """The returns in each asset's own currency, in which a price that stands still shows."""
    local = panel.local if isinstance(panel, CalendarPanel) else None
    return (panel.returns if local is None else local[panel.returns.columns]).to_numpy()


class _GapClassifier:
    """Fills in `calendars`, row after row."""

    def __init__(self, calendars: Calendars, missing: Mask, dates: pd.Index) -> None:
        self._calendars = calendars
        self._missing = missing
        self._cells = calendars.cells
        self._longest = calendars.longest
        self._weeks_ago, self._year_ago = _earlier_rows(dates)
        self._weekend = np.zeros(len(dates), dtype=bool)
        if isinstance(dates, pd.DatetimeIndex):
            self._weekend = (dates.day_of_week >= 5) & (calendars.periods_per_year > 100)
        # Whether a gap is brief is known at its end, so only gaps that have ended may be read here.
        self._brief = _brief_gaps(missing, self._longest)
        self._gap_start = np.zeros(missing.shape[1], dtype=np.intp)
        self._times_traded_alone = np.zeros(missing.shape[1], dtype=np.intp)
        self._revised = np.zeros(missing.shape, dtype=bool)
        self.revisions = [calendars.revisions]

    def classify(self, row: int) -> None:
        """Classify the assets that have no value on `row`, and had one when last they could."""
        calendars = self._calendars
        cells = self._cells[row]
        before = self._cells[row - 1]
        active = before != MISSING
        stopped = np.flatnonzero(active & self._missing[row])
        if not len(stopped):
            return
        self._gap_start[stopped[before[stopped] == PRICED]] = row
        n_active = int(np.count_nonzero(active))
        weekly = self._weekly(row, stopped)
        self._brief[row, stopped[weekly]] = False
        if np.count_nonzero(~weekly) >= max(n_active / 2, min(_FEWEST_ASSETS, len(cells) - 1)):
            self._times_traded_alone += ~self._missing[row]
        if not calendars.ordinary[row]:
            cells[stopped] = CLOSED
            return

        recent = row - self._gap_start[stopped] < self._longest[row]
        stopped = stopped[recent]
        weekly = weekly[recent]
        closed = weekly.copy()
        yearly = np.zeros_like(weekly)
        if not weekly.all():
            closed[~weekly], yearly[~weekly] = self._holiday(row, stopped[~weekly])
        # A gap on the same date last year does not count as certain evidence of a holiday, since
        # single shares are also halted once a year, for their annual meeting.
        certain = int(np.count_nonzero(closed))
        # If most of the assets that stopped are certainly on holiday, the others are taken to be
        # recent listings on the same market, which have no record of its holidays yet.
        closed |= yearly | (2 * certain > max(len(stopped), 2))
        new = stopped[~closed & (row - self._gap_start[stopped] < self._longest[row] / 4)]
        if len(new) >= max(_FEWEST_ASSETS, _MARKET_SHARE * n_active):
            cells[new] = PRESUMED
        if closed.any():
            cells[stopped[closed]] = CLOSED
            small_market = _SMALL_MARKET_SHARE * n_active
            many = certain >= _FEWEST_ASSETS or np.count_nonzero(closed) >= small_market
            calendars.waits[row] = many or weekly.any()
            least = small_market if weekly.any() else _MARKET_SHARE * n_active
            calendars.ordinary[row] = self._count_unpriced(row, stopped[closed]) < least

    def _count_unpriced(self, row: int, assets: Columns) -> int:
        """Count the assets that have had no value since the last ordinary row."""
        last = row - 1
        while last >= 0 and not self._calendars.ordinary[last]:
            last -= 1
        return int(np.count_nonzero(self._gap_start[assets] <= last + 1))

    def _weekly(self, row: int, assets: Columns) -> Mask:
        """Which of the assets do not trade on this day of the week."""
        rows = self._weeks_ago[row]
        rows = rows[rows > 0]
        never = self._missing[rows[:, None], assets].all(axis=0)
        if self._weekend[row] or not never.any():
            return never
        stopped = self._cells[rows[:, None] - 1, assets] != MISSING
        never &= stopped.sum(axis=0) >= _FEWEST_WEEKS
        self._revise(row, rows, assets, stopped & never)
        return never

    def _holiday(self, row: int, assets: Columns) -> tuple[Mask, Mask]:
        """Which assets' earlier gaps show their market to be closed, and which had one a year ago.

        A market is the assets that have shared most of their gaps, or one that has traded while
        most others could not, and shares its gaps with none that trades now.
        """
        end = int(self._gap_start[assets].min())
        lookback = min(math.ceil(2 * self._calendars.periods_per_year[row]), _MOST_ROWS)
        rows = np.arange(max(end - lookback, 0), end)
        past = self._brief[end - len(rows) : end]
        own = past[:, assets]
        counts = own.sum(axis=0)
        if not counts.any():
            return counts > 0, counts > 0
        few = counts <= _MOST_HOLIDAYS * len(rows)

        same_day = self._year_ago[row]
        same_day = same_day[(same_day >= 0) & (same_day < end)]
        yearly = self._brief[same_day[:, None], assets] & few
        self._revise(row, same_day, assets, yearly)

        peers = _sample(len(assets))
        with_closed = _jaccard(own, own[:, peers])
        with_closed[peers, np.arange(len(peers))] = 0
        best = with_closed.max(axis=1, keepdims=True)
        together = best[:, 0] >= 0.5
        alone = few & (counts >= 2) & (self._times_traded_alone[assets] >= 2)
        trading = np.flatnonzero(~self._missing[row])
        if len(trading) and (together | alone).any():
            with_open = _jaccard(own, past[:, trading[_sample(len(trading))]])
            closed_peers = (with_closed >= 0.9 * best).mean(axis=1) * len(assets)
            together &= closed_peers > 4 * (with_open >= 0.9 * best).mean(axis=1) * len(trading)
            alone &= with_open.max(axis=1) < 0.5
            shared = own[:, together].sum(axis=1, keepdims=True) >= 2
            self._revise(row, rows, assets, own & (alone | together & shared))
        return together | alone, np.asarray(yearly.any(axis=0))

    def _revise(self, row: int, rows: Columns, assets: Columns, holidays: Mask) -> None:
        """Record that `row` shows these earlier cells to have been holidays."""
        if holidays.any():
            down, across = np.nonzero(holidays)
            cells = rows[down], assets[across]
            new = (self._cells[cells] == MISSING) & ~self._revised[cells]
            self._revised[cells] = True
            self.revisions.append(np.array([cells[0][new], cells[1][new], np.full(new.sum(), row)]))


def _earlier_rows(dates: pd.Index) -> tuple[Columns, Columns]:
    """For each row, those of whole weeks earlier, and those a year earlier; −1 where none is."""
    weeks = range(1, _WEEKS + 1)
    if not isinstance(dates, pd.DatetimeIndex):
        rows = np.arange(len(dates))[:, None]
        return np.maximum(rows - 7 * np.array(weeks), -1), rows[:, :0]
    steps = [*(pd.Timedelta(weeks=n) for n in (*weeks, 52)), pd.DateOffset(years=1)]
    rows = np.column_stack([dates.get_indexer(dates - step) for step in steps])
    return rows[:, :_WEEKS], rows[:, _WEEKS:]


def _brief_gaps(missing: Mask, longest: Columns) -> Mask:
    """The cells of gaps that have at most `longest` rows, and a value on both sides."""
    starts, stops, columns = find_runs(missing)
    brief = (stops - starts <= longest[starts]) & (starts > 0) & (stops < len(missing))
    marks = np.zeros(missing.shape, dtype=np.int8)
    marks[starts[brief], columns[brief]] = 1
    marks[stops[brief], columns[brief]] = -1
    return marks.cumsum(axis=0, dtype=np.int8).view(bool)


def _jaccard(these: Mask, those: Mask) -> NDArray[np.float32]:
    """For each pair of columns, the share of their gaps that both have."""
    rows = these.any(axis=1)
    shared = these[rows].T.astype(np.float32) @ those[rows].astype(np.float32)
    either = these.sum(axis=0, dtype=np.float32)[:, None] + those.sum(axis=0, dtype=np.float32)
    return shared / np.maximum(either - shared, 1)


def _sample(count: int) -> Columns:
    return np.arange(0, count, math.ceil(count / _MOST_PEERS))


def repeats(returns: Array) -> Mask:
    """Where a price, or a return, is that of the row before."""
    repeated = returns == 0
    repeated[1:] |= returns[1:] == returns[:-1]
    return np.asarray(repeated)


def _stale_prices(
    returns: Array, dates: pd.Index, periods_per_year: Array
) -> Iterator[tuple[int, Mask]]:
    """Each column whose price ever stands still for a month, with the rows on which it has.

    A return that is repeated counts too, unless the asset is like cash. Rows on which no asset
    moves, or on which this one has no value, count as time, but half of the month must be repeats.
    """
    repeated = repeats(returns)
    month = np.maximum(np.rint(periods_per_year / 12).astype(np.intp), 1)
    fewest = (month + 1) // 2
    missing = np.isnan(returns)
    moves = ~repeated & ~missing
    # A run that is long enough covers a whole block of half its length, which few columns have.
    size = (fewest.min() + 1) // 2
    fresh = moves & ~np.roll(missing, 1, axis=0)
    blocks = fresh[: len(fresh) // size * size].reshape(-1, size, fresh.shape[1]).any(axis=1)
    columns = np.flatnonzero(~blocks.all(axis=0) & repeated.any(axis=0))
    if not len(columns):
        return
    if fewest.min() == 1:
        # One repeat is no evidence once the data has shown that rounding or chance can make one.
        by_chance = np.append([0, 0], (moves[:-2] & repeated[1:-1] & moves[2:]).any(axis=1))
        fewest = np.maximum(fewest, 1 + np.maximum.accumulate(by_chance))
    month_ago = np.arange(len(dates)) - month
    if isinstance(dates, pd.DatetimeIndex):
        by_date = dates.searchsorted(dates - pd.DateOffset(months=1), side="right") - 1
        month_ago = np.where(by_date >= 0, np.maximum(month_ago, by_date), month_ago)
    market_moves = moves.any(axis=1)
    for column in columns.tolist():
        rows = np.flatnonzero(market_moves & ~np.isnan(returns[:, column]))
        count = _repeats_so_far(returns[rows, column])
        last_move = np.append(rows[:1] - 1, rows)[np.arange(1, len(rows) + 1) - count]
        stale = (count >= fewest[rows]) & (last_move <= month_ago[rows])
        if stale.any():
            latest = np.searchsorted(rows, np.arange(len(dates)), side="right")
            yield column, np.append(False, stale)[latest]


def _repeats_so_far(returns: Array) -> Columns:
    """For each of one asset's returns, the length of the run of repeats that ends with it."""
    places = np.arange(len(returns))
    last_move = np.maximum.accumulate(np.where(repeats(returns), -1, places))
    # Cash earns one return for weeks on end, but does not have gains and losses in turn.
    since = np.maximum(last_move + 1 - _SIGN_ROWS, 0)
    risky = np.ones(len(returns), dtype=bool)
    for sign in (returns > 0, returns < 0):
        total = np.append(0, np.cumsum(sign))
        risky &= total[last_move + 1] > total[since]
    padded = (returns == 0) | risky & (last_move < places)
    return places - np.maximum.accumulate(np.where(padded, -1, places))
