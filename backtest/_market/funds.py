"""The user's own funds: their weights on every out-of-sample row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covrank._config.funds import FundEntry
from covrank._errors import ConfigError
from covrank._market.events import EventLog, some_of
from covrank._market.history import Columns
from covrank._market.market import Market, drifted
from covrank._market.schedule import row_name
from covrank._market.side.tables import check_assets, max_age
from covrank._market.timing import Times, first_rows_after, table_clocks
from covrank.data import Panel, SideTable
from covrank.estimators._internal import Array

_LIKELY_PERCENT = 50  # a sum of absolute weights


@dataclass(frozen=True)
class Fund:
    """A fund over the out-of-sample rows.

    `weights` is rows by the panel's assets: the shares of capital at the start of each row, less
    the benchmark's. It is 0 outside the universe, and on the rows before the first holdings.
    `outside` is each row's share of the absolute weights that was left out for being outside.
    `cash` is each row's share of the capital in cash, less the benchmark's. `latest` has the
    weights after the last row by name, also outside the universe. It is empty if none are known.
    """

    weights: Array
    outside: Array
    cash: Array
    latest: pd.Series


def follow_fund(
    entry: FundEntry,
    table_of: Callable[[str, str], SideTable],
    panel: Panel,
    market: Market,
    log: EventLog,
) -> Fund:
    """Drift a fund's holdings through the market. `table_of` takes a table's name and its key."""
    dates, assets = panel.returns.axes
    first = market.rows[0]
    dates = dates[first:]

    def followed(name: str, key: str) -> pd.DataFrame:
        table = table_of(name, key)
        stated = stated_weights(name, table, assets)
        _refuse_percentages(name, stated)
        return held_weights(name, stated, table, panel, first, log)

    held = followed(entry.weights, "weights")
    if entry.benchmark is not None:
        index = followed(entry.benchmark, "benchmark")
        unknown = held.isna().all(axis=1) | index.isna().all(axis=1)
        held = held.sub(index, fill_value=0.0).mask(unknown, axis=0)
    latest = held.iloc[-1].dropna()
    held = held.iloc[:-1]
    cash = ((entry.benchmark is None) - held.sum(axis=1, min_count=1)).fillna(0.0).to_numpy()
    held = held.fillna(0.0)
    weights = held.reindex(columns=assets, fill_value=0.0).to_numpy()
    weights = np.where(market.investable[market.rebalance_of_row], weights, 0.0)

    place = f"Fund {entry.weights!r}"
    idle = np.flatnonzero(~weights.any(axis=1))
    # A run that goes on after the data has a use for the latest holdings alone.
    if len(idle) == len(dates) and market.rows[-1] < len(panel.returns):
        raise ConfigError(
            f"fund {entry.weights!r} has no {'active ' if entry.benchmark else ''}weight in the "
            f"universe from {row_name(dates, 0)} to {row_name(dates, len(dates) - 1)}: give "
            "holdings of those dates, in assets of the data"
        )
    if len(idle):
        log.note(
            f"{place} holds nothing in the universe on {len(idle)} of the {len(dates)} tested "
            f"rows, between {row_name(dates, idle[0])} and {row_name(dates, idle[-1])}. It is "
            "judged on the others, if they are enough for a confidence set.",
            "fund_idle",
        )
    left_out = held.sub(pd.DataFrame(weights, columns=assets), fill_value=0.0).abs()
    gross = held.abs().sum(axis=1).to_numpy()
    outside = left_out.sum(axis=1).to_numpy() / np.where(gross > 0, gross, 1.0)
    if outside.any():
        sizes = left_out.sum().sort_values(ascending=False, kind="stable")
        log.note(
            f"{place} has {outside[gross > 0].mean():.1%} of its weight outside the universe on "
            f"average, and {outside.max():.1%} at most: {some_of(sizes.index[sizes > 0])}. "
            "That is left out of its return and of the forecasts of its risk.",
            "fund_outside",
        )
    return Fund(weights, outside, cash, latest[latest != 0])


def held_weights(
    name: str,
    stated: pd.DataFrame,
    table: SideTable,
    panel: Panel,
    first: int,
    log: EventLog,
    drifts: bool = True,
) -> pd.DataFrame:
    """The weights at the start of each row from `first` on, and last those after the last row.

    They are NaN before the first that are `stated` in the `table`. The capital that the weights
    leave over is cash. Like an asset that the data lacks, it earns 0.
    """
    dates = panel.returns.index
    end = len(dates) + 1
    clock = table_clocks(name, Times(stated.index, table.utc_offsets), Times.of(panel))
    starts = np.where(clock.entries <= clock.rows[-1], first_rows_after(clock) + table.lag, end)
    stops = np.minimum(np.append(starts[1:], end), end)
    returns = panel.returns.reindex(columns=stated.columns).fillna(0.0)
    moves = np.pad(returns * drifts, ((0, 1), (0, 0)))
    weights = np.full((end - first, stated.shape[1]), np.nan)
    for held, start, stop in zip(stated.to_numpy(), starts, stops, strict=True):
        if stop <= max(start, first):
            continue
        path = drifted(held, moves[start:stop])
        if held.any() and not path[-1].any():
            log.note(
                f"The weights in {name!r} are worth nothing after "
                f"{row_name(dates, start + path.any(axis=1).argmin() - 1)}. They count as 0 until "
                "their next date.",
                "fund_ruined",
            )
        weights[max(start - first, 0) : stop - first] = path[max(first - start, 0) :]
    _note_long_gaps(name, starts, np.minimum(stops, len(dates)), first, dates, log)
    return pd.DataFrame(weights, columns=stated.columns)


def stated_weights(name: str, table: SideTable, assets: pd.Index) -> pd.DataFrame:
    """The dates that have any weight. An asset that such a date does not list is not held."""
    frame = pd.DataFrame(table.values)
    if table.by == "asset" or table.kind != "values" or frame.to_numpy().dtype.kind not in "fiu":
        raise ConfigError(
            f"side table {name!r} must hold a fund's weights, or an index's: a number for each "
            'date and asset, with by = "date and asset" and no kind'
        )
    check_assets(name, frame.columns, assets)
    return frame.dropna(how="all").fillna(0.0).astype(float)


def _refuse_percentages(name: str, frame: pd.DataFrame) -> None:
    gross = frame.abs().sum(axis=1)
    if (gross >= _LIKELY_PERCENT).any():
        row = int(np.argmax(gross >= _LIKELY_PERCENT))
        raise ConfigError(
            f"the absolute weights in side table {name!r} add up to {gross.iloc[row]:.4g} on "
            f"{row_name(frame.index, row)}. Give shares of the capital, such as 0.05 for 5%: set "
            'unit = "percent" for percentages, and divide amounts by the value of the fund.'
        )


def _note_long_gaps(
    name: str, starts: Columns, stops: Columns, first: int, dates: pd.Index, log: EventLog
) -> None:
    if len(starts) > 1:
        stale = (stops > first) & (stops - starts > max(max_age(starts), 1))
        if stale.any():
            start = starts[stale][0]
            stop = stops[stale][0]
            log.note(
                f"Side table {name!r} has no new weights from {row_name(dates, start)} to "
                f"{row_name(dates, stop - 1)}, far longer than usual. The last ones drift on.",
                "side_stale",
            )
