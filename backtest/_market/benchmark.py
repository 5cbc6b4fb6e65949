"""The index that a mandate tracks, given by its returns or by its weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol
from covrank._errors import ConfigError
from covrank._market.calendars import PRICED, Calendars
from covrank._market.events import EventLog, some_of
from covrank._market.funds import Fund, held_weights, stated_weights
from covrank._market.history import History, Mask, as_estimated, compound_skipped
from covrank._market.market import Market
from covrank._market.schedule import row_name
from covrank.data import Panel, SideTable
from covrank.data._internal import names_cash
from covrank.estimators._internal import Array

_ROUNDING = 0.01  # Published weights have few digits.
_LARGEST_SUM = 2  # Weights with a larger sum are percentages or market values.


@dataclass(frozen=True)
class Benchmark:
    """An index: its simple return on each row of the panel, which is 0 where it is closed.

    If it was given `in_returns`, and not by its weights, estimators get returns in excess of it.
    """

    returns: Array
    closed: Mask
    panel: Panel
    protocol: Protocol
    in_returns: bool = True

    @cached_property
    def observed(self) -> Mask:
        """Rows by assets: where both the asset and the index have a price."""
        return np.asarray((Calendars.of(self.panel).cells == PRICED) & ~self.closed[:, None])

    def spans_gaps(self, first_row: int) -> Mask:
        """The assets with a gap between two observed rows, from `first_row` on."""
        starts = np.diff(self.observed[first_row:].astype(np.int8), axis=0, prepend=0) > 0
        return np.asarray(starts.sum(axis=0) > 1)

    def excess(self, history: History) -> History:
        """The history in excess of the index: a return over a gap, less the index's over it."""
        own = self.panel.returns.to_numpy(copy=True)
        index = np.repeat(self.returns[:, None], own.shape[1], axis=1)
        index[_dropped_moves(self.panel)] = 0.0
        for column in np.flatnonzero(~self.observed.all(axis=0)):
            for values in (own, index):
                values[:, column] = _between(values[:, column], self.observed[:, column])
        values = as_estimated(own, history.ordinary, self.protocol.estimate_on)
        values -= as_estimated(index, history.ordinary, self.protocol.estimate_on)
        return replace(history, values=values)

    def taken_off(self, earned: Array) -> Array:
        """From what a portfolio `earned` on each out-of-sample row, its excess return.

        Where the index has no price that is 0, and the next row spans the same days for both.
        """
        first = len(self.returns) - len(earned)
        index = self.returns[first:]
        priced = ~self.closed[first:]
        if self.protocol.accounting == "holdings":
            return np.where(priced, compound_skipped(earned, priced) - index, 0.0)
        if not priced.all():
            earned = np.log1p(compound_skipped(np.expm1(earned), priced))
        return np.where(priced, earned - np.log1p(index), 0.0)

    def note_cash(self, name: str, fund: Fund, market: Market, log: EventLog) -> None:
        """Forecasts of the assets' excess returns say nothing of how far cash trails the index."""
        held = fund.weights.any(axis=1)
        if held.sum() < 2 or np.abs(fund.cash[held]).max() <= _ROUNDING:
            return
        index = self.returns[market.rows[0] :]
        positions = np.vecdot(fund.weights, market.returns) - fund.weights.sum(axis=1) * index
        judged, whole = (
            np.sqrt(self.panel.periods_per_year) * returns[held].std(ddof=1)
            for returns in (positions, positions - fund.cash * index)
        )
        log.note(
            f"Fund {name!r} has {fund.cash[held].mean():.1%} of its capital in cash on average. "
            "Forecasts of excess returns cannot see how cash trails the benchmark, so the fund is "
            f"judged on its positions alone: their tracking error was {judged:.1%} a year, and "
            f"{whole:.1%} with the cash. To count the cash, give the index's weights as the fund's "
            "benchmark, and give [portfolio] those weights or no benchmark.",
            "fund_cash",
        )


def follow_index(
    name: str, table: SideTable, panel: Panel, market: Market, protocol: Protocol, log: EventLog
) -> tuple[Array, Benchmark]:
    """The weights of an index as each rebalance sees them, and its returns as those of a fund."""
    dates, assets = panel.returns.axes
    stated = _index_weights(name, stated_weights(name, table, assets), assets, log)
    drifts = protocol.accounting == "holdings"
    seen = market.stops[0]
    held = held_weights(name, stated, table, panel, seen, log, drifts).to_numpy()
    weights = held[market.stops - seen]
    inside = np.where(market.investable, weights, 0.0).sum(axis=1)
    for row in market.rows[~(inside > 0)]:
        raise ConfigError(
            f"side table {name!r} has no weight in the universe that is known by the rebalance of "
            f"{row_name(dates, row)}. Give it earlier weights, or set a later first_trade."
        )
    outside = np.abs(weights) * ~market.investable
    if (shares := outside.sum(axis=1)).max() > _ROUNDING:
        largest = assets[np.argsort(-outside.sum(axis=0))[: outside.any(axis=0).sum()]]
        log.note(
            f"The index {name!r} has {shares.mean():.1%} of its weight outside the universe on "
            f"average, and {shares.max():.1%} at most: {some_of(largest)}. Its return counts them. "
            "In a forecast of the tracking error, its other members stand in for them.",
            "index_outside",
        )
    earned = np.vecdot(held[market.rows[0] - seen : -1], market.returns)
    returns = np.append(np.zeros(market.rows[0]), earned if drifts else np.expm1(earned))
    return weights, Benchmark(returns, np.zeros(len(dates), dtype=bool), panel, protocol, False)


def _index_weights(
    name: str, stated: pd.DataFrame, assets: pd.Index, log: EventLog
) -> pd.DataFrame:
    """The weights of the data's assets, from decimals, percentages or market values."""
    totals = stated.sum(axis=1)
    for row in np.flatnonzero(totals <= 0).tolist():
        raise ConfigError(
            f"the weights in side table {name!r} sum to {totals.iloc[row]:.4g} on "
            f"{row_name(stated.index, row)}. Give an index's weights, or for its returns a table "
            'of one column with by = "date".'
        )
    place = f"The weights of the index {name!r}"
    if totals.max() > _LARGEST_SUM:
        log.note(
            f"{place} sum to as much as {totals.max():.4g}. They are taken for percentages or "
            "market values, and divided by each date's sum.",
            "index_scaled",
        )
        stated = stated.div(totals, axis=0)
    elif (totals - 1).abs().max() > _ROUNDING:
        worst = totals.iloc[(totals - 1).abs().argmax()]
        log.note(f"{place} sum to {worst:.1%} on some date. The rest is cash.", "index_cash")
    stated = stated[[each for each in stated if each in assets or not names_cash(str(each))]]
    known = stated.reindex(columns=assets, fill_value=0.0)
    if len(lacking := stated.columns[stated.any() & ~stated.columns.isin(assets)]):
        share = known.sum(axis=1) / stated.sum(axis=1)
        log.note(
            f"{place} include up to {1 - share.min():.1%} in assets that the data lacks: "
            f"{some_of(lacking)}. The index is taken to be its other members, scaled up.",
            "index_lacks_assets",
        )
        known = known.div(share.where(share > 0, 1.0), axis=0)
    return known


def _between(returns: Array, observed: Mask) -> Array:
    """On each observed row, the return since the one before; NaN on the other rows."""
    rows = np.flatnonzero(observed)
    spans = np.full(len(returns), np.nan)
    if len(rows):
        starts = np.append(rows[0], rows[:-1] + 1)
        growth = np.multiply.reduceat(1 + np.nan_to_num(returns[: rows[-1] + 1]), starts)
        spans[rows] = np.where(starts == rows, returns[rows], growth - 1)
    return spans


def _dropped_moves(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The cells of masked splits and jumps. Unlike a gap's, their move is in no later return."""
    masked = panel.findings.query("kind == 'masked' and cause in ('split', 'jump')")
    dates, assets = panel.returns.axes
    return dates.get_indexer(masked["date"]), assets.get_indexer(masked["asset"])
