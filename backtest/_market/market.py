"""What can be traded at each rebalance.

This reads later rows for one fact: whether an asset without a price trades again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol
from covrank._market.calendars import CLOSED, PRESUMED, PRICED, STALE, CalendarPanel, Calendars
from covrank._market.history import Columns, History, Mask
from covrank._market.universe import Segment
from covrank.data import Panel
from covrank.estimators._internal import Array


@dataclass(frozen=True)
class Market:
    """What every portfolio of a run trades on.

    Attributes
    ----------
    returns : out-of-sample rows by assets
        Simple or log returns, as the accounting asks, and 0 where an asset has no price.
    starts, rows : by rebalance
        The first row that its weights are held over, in `returns` and in the panel.
    stops, periods_per_year : by rebalance
        It has seen the panel's rows before its stop, and so many of those make a year.
    investable : rebalances by assets, as are the next four
        May be in the target.
    frozen
        Has no price at the last close and will have one again, so it cannot be traded.
    shut
        Is frozen because a whole market is closed.
    gone
        Is delisted, and is sold at its last price if it is held.
    barred
        True where the target must leave the asset alone, since what is known when it is set shows
        that the asset cannot be traded: it is halted, or it is still investable but has ended.
    qualified : by asset
        Has passed the rules of the universe at some refit, `largest` apart.
    """

    returns: Array
    starts: Sequence[int]
    rows: Columns
    stops: Columns
    periods_per_year: Array
    investable: Mask
    frozen: Mask
    shut: Mask
    gone: Mask
    barred: Mask
    qualified: Mask

    @classmethod
    def of(
        cls, panel: Panel, protocol: Protocol, history: History, segments: list[Segment]
    ) -> Self:
        calendars = history.calendars
        rows = np.array([row for segment in segments for row in segment.refit.rebalances])
        stops = np.array([stop for segment in segments for stop in segment.stops])
        investable = np.zeros((len(rows), panel.returns.shape[1]), dtype=bool)
        qualified = np.zeros(panel.returns.shape[1], dtype=bool)
        for segment in segments:
            first = np.searchsorted(rows, segment.refit.rebalances[0])
            investable[first : first + len(segment.stops), segment.columns] = segment.tradable
            qualified[segment.too_small] = True
        once_held = np.logical_or.accumulate(investable)

        unpriced = (calendars.cells[rows - 1] != PRICED) & once_held
        frozen, shut = _frozen(panel, calendars, rows - 1, unpriced)
        # With a lag, an asset that has ended is sold by the first rebalance that has seen it.
        gone = unpriced & ~frozen & (~investable | (calendars.cells[stops - 1] == PRESUMED))
        halted = calendars.halted(stops - 1) & once_held & ~gone if protocol.lag else frozen
        return cls(
            returns=_accounting_returns(panel, calendars, rows[0], protocol),
            starts=(rows - rows[0]).tolist(),
            rows=rows,
            stops=stops,
            periods_per_year=calendars.periods_per_year[stops - 1],
            investable=investable,
            frozen=frozen,
            shut=shut,
            gone=gone,
            barred=halted | gone & investable,
            qualified=qualified | once_held[-1],
        )

    @property
    def rebalance_of_row(self) -> Columns:
        """For each out-of-sample row, the number of the last rebalance before it."""
        return np.searchsorted(self.starts, np.arange(len(self.returns)), side="right") - 1


def drifted(weights: Array, returns: Array) -> Array:
    """The weights at the start of each row of simple returns, with the rest of the capital in cash.

    They are 0 once all the capital is lost.
    """
    growth = np.vstack([np.ones(len(weights)), 1 + returns[:-1]]).cumprod(axis=0)
    value = 1 + (growth - 1) @ weights
    solvent = np.minimum.accumulate(value) > 0
    return np.asarray(weights * growth / np.where(solvent, value, np.inf)[:, None])


def _frozen(
    panel: Panel, calendars: Calendars, closes: Columns, unpriced: Mask
) -> tuple[Mask, Mask]:
    """Which assets that are `unpriced` at a close trade within a year, and which are shut."""
    cells = calendars.cells
    dates = panel.returns.index
    latest = np.minimum(closes + max(round(panel.periods_per_year), 1), len(dates) - 1)
    if isinstance(dates, pd.DatetimeIndex):
        latest = dates.searchsorted(dates[closes] + pd.Timedelta(days=366), side="right") - 1
    frozen = np.zeros_like(unpriced)
    closed = (cells[closes] == CLOSED) & calendars.waits[closes, None]
    for column in np.flatnonzero(unpriced.any(axis=0)):
        priced = cells[:, column] == PRICED
        priced[-1] |= cells[-1, column] == CLOSED  # the data ends on its holiday
        priced_rows = np.append(np.flatnonzero(priced), len(cells))
        resumes = priced_rows[np.searchsorted(priced_rows, closes)]
        frozen[:, column] = unpriced[:, column] & (resumes <= latest)
        brief = cells[resumes - 1, column] >= PRESUMED  # else it was a halt
        closed[:, column] |= (cells[closes, column] == PRESUMED) & brief
    if panel.membership is not None:
        frozen &= panel.membership.to_numpy()[closes] | ~calendars.halted(closes)
    return frozen, frozen & closed


def _accounting_returns(
    panel: Panel, calendars: Calendars, first: int, protocol: Protocol
) -> Array:
    """The returns that weights are multiplied by. −100% has no logarithm, and counts as −1."""
    returns = np.array(panel.returns.to_numpy()[first:], order="C")
    returns[np.isnan(returns)] = 0.0
    # A stale price earns nothing. Once it is converted, only the move of its currency is left.
    if not isinstance(panel, CalendarPanel) or panel.local is None:
        returns[calendars.cells[first:] == STALE] = 0.0
    if protocol.accounting == "constant":
        np.log1p(returns, out=returns, where=returns > -1)
    return returns
