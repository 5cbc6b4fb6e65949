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
    """

    weights: Array
    outside: Array


def follow_fund(
    entry: FundEntry,
    table_of: Callable[[str, str], SideTable],
    panel: Panel,
    market: Market,
    log: EventLog,
) -> Fund:
    """Drift a fund's holdings through the market. `table_of` takes a table's name and its key."""
    dates, assets = panel.returns.axes
    dates = dates[market.rows[0] :]
    held = _held(entry.weights, table_of(entry.weights, "weights"), panel, market.rows[0], log)
    if entry.benchmark is not None:
        table = table_of(entry.benchmark, "benchmark")
        index = _held(entry.benchmark, table, panel, market.rows[0], log)
        unknown = held.isna().all(axis=1) | index.isna().all(axis=1)
        held = held.sub(index, fill_value=0.0).mask(unknown, axis=0)
    held = held.fillna(0.0)
    weights = held.reindex(columns=assets, fill_value=0.0).to_numpy()
    weights = np.where(market.investable[market.rebalance_of_row], weights, 0.0)

    place = f"Fund {entry.weights!r}"
    idle = np.flatnonzero(~weights.any(axis=1))
    if len(idle) == len(dates):
        raise ConfigError(
            f"fund {entry.weights!r} has no {'active ' if entry.benchmark else ''}weight in the "
            f"universe from {row_name(dates, 0)} to {row_name(dates, len(dates) - 1)}: give "
            "holdings of those dates, in assets of the data"
        )
    if len(idle):
        log.note(
            f"{place} holds nothing in the universe on {len(idle)} of the {len(dates)} tested "
            f"rows, between {row_name(dates, idle[0])} and {row_name(dates, idle[-1])}. It is "
            "judged on the others, if they are enough for a confidence set."
        )
    left_out = held.sub(pd.DataFrame(weights, columns=assets), fill_value=0.0).abs()
    gross = held.abs().sum(axis=1).to_numpy()
    outside = left_out.sum(axis=1).to_numpy() / np.where(gross > 0, gross, 1.0)
    if outside.any():
        sizes = left_out.sum().sort_values(ascending=False, kind="stable")
        log.note(
            f"{place} has {outside[gross > 0].mean():.1%} of its weight outside the universe on "
            f"average, and {outside.max():.1%} at most: {some_of(sizes.index[sizes > 0])}. "
            "That is left out of its return and of the forecasts of its risk."
        )
    return Fund(weights, outside)


def _held(name: str, table: SideTable, panel: Panel, first: int, log: EventLog) -> pd.DataFrame:
    """The weights at the start of each row from `first` on, and NaN before the first holdings.

    The capital that the weights leave over is cash. Like an asset that the data lacks, it earns 0.
    """
    dates, assets = panel.returns.axes
    stated = _stated(name, table, assets)
    clock = table_clocks(name, Times(stated.index, table.utc_offsets), Times.of(panel))
    starts = first_rows_after(clock) + table.lag
    stops = np.minimum(np.append(starts[1:], len(dates)), len(dates))
    returns = panel.returns.reindex(columns=stated.columns).fillna(0.0).to_numpy()
    weights = np.full((len(dates) - first, stated.shape[1]), np.nan)
    for held, start, stop in zip(stated.to_numpy(), starts, stops, strict=True):
        if stop <= max(start, first):
            continue
        path = drifted(held, returns[start:stop])
        if held.any() and not path[-1].any():
            log.note(
                f"The weights in {name!r} are worth nothing after "
                f"{row_name(dates, start + path.any(axis=1).argmin() - 1)}. They count as 0 until "
                "their next date."
            )
        weights[max(start - first, 0) : stop - first] = path[max(first - start, 0) :]
    _note_long_gaps(name, starts, stops, first, dates, log)
    return pd.DataFrame(weights, columns=stated.columns)


def _stated(name: str, table: SideTable, assets: pd.Index) -> pd.DataFrame:
    """The dates that have any weight. An asset that such a date does not list is not held."""
    frame = pd.DataFrame(table.values)
    if table.by == "asset" or table.kind != "values" or frame.to_numpy().dtype.kind not in "fiu":
        raise ConfigError(
            f"side table {name!r} must hold a fund's weights: a number for each date and asset, "
            'with by = "date and asset" and no kind'
        )
    check_assets(name, frame.columns, assets)
    frame = frame.dropna(how="all").fillna(0.0).astype(float)
    gross = frame.abs().sum(axis=1)
    if (gross >= _LIKELY_PERCENT).any():
        row = int(np.argmax(gross >= _LIKELY_PERCENT))
        raise ConfigError(
            f"the absolute weights in side table {name!r} add up to {gross.iloc[row]:.4g} on "
            f"{row_name(frame.index, row)}. Give shares of the capital, such as 0.05 for 5%: set "
            'unit = "percent" for percentages, and divide amounts by the value of the fund.'
        )
    return frame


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
                f"{row_name(dates, stop - 1)}, far longer than usual. The last ones drift on."
            )
