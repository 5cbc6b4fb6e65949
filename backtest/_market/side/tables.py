"""A side table on the panel's rows and assets, ready to be cut like the returns.

Its gaps are refused, or filled by a rule that the user is told of.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank._market.events import EventLog, some_of
from covrank._market.history import Columns, Mask
from covrank._market.schedule import row_name
from covrank._market.timing import Clocks, Times, table_clocks
from covrank.data import Panel, SideTable
from covrank.estimators._internal import Array

_STALE_STEPS = 3  # a value that is older than this many of its table's longest usual steps
# Up to these, rows without a return are days on which the table's market was closed.
_LONGEST_CLOSURE = 10
_CLOSED_SHARE = 0.4


@dataclass(frozen=True)
class ByAsset:
    """Labels or numbers for each of the panel's assets, NaN where the table has none."""

    values: pd.Series | pd.DataFrame

    def cut(self, rows: Columns, columns: Columns, dates: pd.Index, assets: pd.Index) -> Any:
        return self.values.iloc[columns]


@dataclass(frozen=True)
class ByDate:
    """Row t of `values` is what is known at the panel's row t; NaN where nothing is.

    Its columns are `names`, or the panel's assets if that is None. `stale` marks values that were
    carried further than the table's own spacing explains.
    """

    values: Array
    names: pd.Index | None
    series: bool
    returns: bool
    stale: Mask

    def cut(self, rows: Columns, columns: Columns, dates: pd.Index, assets: pd.Index) -> Any:
        if self.names is None:
            return pd.DataFrame(self.values[rows][:, columns], dates, assets, copy=False)
        if self.series:
            return pd.Series(self.values[rows, 0], dates, name=self.names[0], copy=False)
        return pd.DataFrame(self.values[rows], dates, self.names, copy=False)


Aligned = ByAsset | ByDate


def align(name: str, table: SideTable, panel: Panel) -> Aligned:
    """`table` on the panel's rows and assets."""
    assets = panel.returns.columns
    if table.by != "date":
        check_assets(name, table.values.axes[0 if table.by == "asset" else 1], assets)
    if table.by == "asset":
        return ByAsset(table.values.reindex(assets))
    frame = pd.DataFrame(table.values)
    frame = frame if table.by == "date" else frame.reindex(columns=assets)
    returns = table.kind == "returns"
    clock = delayed(table_clocks(name, Times.of(table), Times.of(panel)), table.lag)
    if returns:
        values = _compounded(frame.to_numpy(float), clock)
        stale = np.zeros(values.shape, dtype=bool)
    else:
        values, source = last_known(frame.to_numpy(), clock)
        oldest = max_age(clock.entries) if len(frame) > 1 else np.diff(clock.rows).max()
        stale = (source >= 0) & (clock.rows[:, None] - clock.entries[source] > oldest)
    names = frame.columns if table.by == "date" else None
    return ByDate(values, names, isinstance(table.values, pd.Series), returns, stale)


def labels_of(table: SideTable, name: str, key: str, assets: pd.Index) -> pd.Series:
    """The one value that a table has for each asset, or NaN."""
    if table.by != "asset" or table.values.ndim != 1:
        raise ConfigError(
            f"{key} = {name!r} must name a side table with one label for each asset: set its "
            'by = "asset", and choose its `column`'
        )
    check_assets(name, table.values.index, assets)
    return table.values.reindex(assets)


def check_assets(name: str, known: pd.Index, assets: pd.Index) -> None:
    """Refuse a table that names none of the panel's assets."""
    if not assets.isin(known).any():
        raise ConfigError(
            f"side table {name!r} has none of the data's assets: it has names such as "
            f"{known[0]!r}, and the data such as {assets[0]!r}. Spell them alike."
        )


def max_age(times: Columns) -> float:
    """The age at which a value of a table with entries at these times is stale."""
    return float(_STALE_STEPS * np.quantile(np.diff(times), 0.9))


def last_known(table: Array, clock: Clocks) -> tuple[Array, Columns]:
    """Each row's latest value of each column, NaN before the first; and the entry that it is."""
    entry = np.where(pd.isna(table), -1, np.arange(len(table))[:, None])
    entry = np.vstack([np.full(table.shape[1], -1), np.maximum.accumulate(entry, axis=0)])
    source = entry[np.searchsorted(clock.entries, clock.rows, side="right")]
    return np.where(source < 0, np.nan, np.take_along_axis(table, source, axis=0)), source


def _compounded(returns: Array, clock: Clocks) -> Array:
    """Each row's return: that of the entries since the row before, or NaN if there is none."""
    edges = np.searchsorted(clock.entries, [clock.opening, *clock.rows], side="right")
    counts = np.diff(edges)
    found = np.full((len(clock.rows), returns.shape[1]), np.nan)
    for place in range(counts.max()):
        rows = np.flatnonzero(counts > place)
        past = found[rows]
        new = returns[edges[rows] + place]
        both = np.where(np.isnan(new), past, past + new + past * new)
        found[rows] = np.where(np.isnan(past), new, both)
    return found


def delayed(clock: Clocks, lag: int) -> Clocks:
    """Each row with the time of the one `lag` rows before it.

    The rows before the data are the table's entries if it is as frequent, and else evenly spaced.
    """
    if lag == 0:
        return clock
    step = int(np.median(np.diff(clock.rows)))
    own = clock.entries[clock.entries <= clock.opening]
    before = clock.opening - step * np.arange(lag, -1, -1)
    if len(own) >= max(lag, 2) and 2 / 3 < np.median(np.diff(own)) / step < 3 / 2:
        before = np.append(own[0] - step, own)[-lag - 1 :]
    times = np.append(before, clock.rows)
    return Clocks(times[1:-lag], clock.entries, int(times[0]))


def check_gaps(
    name: str, table: Aligned, seen: Mask, dates: pd.Index, assets: pd.Index, log: EventLog
) -> Aligned:
    """The table as estimators get it. `seen` marks the cells that a window has."""
    if isinstance(table, ByAsset):
        lacking = pd.DataFrame(table.values).isna().any(axis=1).to_numpy() & seen.any(axis=0)
        _note_lacking(name, assets[lacking], "", log)
        return table
    rows = np.asarray(seen.any(axis=1))
    known = ~pd.isna(table.values)
    if table.names is None:
        _refuse_ends(name, table, known.any(axis=1), rows, dates)
        lacking = assets[(seen & ~known).any(axis=0)]
        _note_lacking(name, lacking, " on some rows of their windows", log)
        note_long_gaps(name, table.stale & seen, dates, assets, log)
        return table
    for column, has in zip(table.names, known.T, strict=True):
        _refuse_ends(name, table, has, rows, dates, "" if table.series else f" of {column!r}")
    note_long_gaps(name, table.stale & rows[:, None], dates, table.names, log)
    closed = np.flatnonzero(rows & ~known.all(axis=1))
    if not len(closed):
        return table
    _refuse_holes(name, closed, rows, dates)
    log.note(
        f"Side table {name!r} has no return on {len(closed)} of the data's rows, first "
        f"{row_name(dates, closed[0])}. They count as days on which its market was closed: 0.",
        "side_closed",
    )
    return replace(table, values=np.where(known, table.values, 0.0))


def _refuse_ends(
    name: str, table: ByDate, has: Mask, rows: Mask, dates: pd.Index, of: str = ""
) -> None:
    first, last = np.flatnonzero(rows)[[0, -1]]
    own = np.flatnonzero(has)
    if len(own) == 0:
        raise ConfigError(
            f"side table {name!r} has no value{of} from {row_name(dates, first)} to "
            f"{row_name(dates, last)}, where the run needs it: give a table of those dates"
        )
    if own[0] > first:
        raise ConfigError(
            f"side table {name!r} has no value{of} known on {row_name(dates, first)}, where the "
            f"first window begins; its first is known on {row_name(dates, own[0])}. Give a longer "
            "table, or leave out the rows before with [data] start or a later first_trade."
        )
    if own[-1] < last and table.returns:
        raise ConfigError(
            f"side table {name!r} has no return{of} on {row_name(dates, own[-1] + 1)} or later, "
            f"and the run needs them up to {row_name(dates, last)}. Give a longer table, or leave "
            f"out those rows with [data] end = {row_name(dates, own[-1])}."
        )


def _refuse_holes(name: str, closed: np.ndarray, rows: Mask, dates: pd.Index) -> None:
    places = np.cumsum(rows)[closed]
    longest = max(np.split(closed, np.flatnonzero(np.diff(places) > 1) + 1), key=len)
    daily = not isinstance(dates, pd.DatetimeIndex) or (dates[1:] - dates[:-1]).min().days <= 1
    if len(longest) > _LONGEST_CLOSURE * daily or len(closed) > _CLOSED_SHARE * rows.sum():
        raise ConfigError(
            f"side table {name!r} has no return on {len(closed)} of the {rows.sum()} rows that the "
            f"run needs, such as {row_name(dates, longest[0])} to {row_name(dates, longest[-1])}: "
            "too many for a closed market. Give a table that is complete, and at least as frequent "
            "as the data."
        )


def _note_lacking(name: str, assets: pd.Index, when: str, log: EventLog) -> None:
    if len(assets):
        log.note(
            f"Side table {name!r} has no value for {some_of(assets)}{when}. Estimators get NaN "
            "there.",
            "side_lacks_assets",
        )


def note_long_gaps(name: str, stale: Mask, dates: pd.Index, names: pd.Index, log: EventLog) -> None:
    """Note a caution, if any values that are used are `stale`."""
    if stale.any():
        rows = np.flatnonzero(stale.any(axis=1))
        log.note(
            f"Side table {name!r} has long gaps in {some_of(names[stale.any(axis=0)])}, "
            f"between {row_name(dates, rows[0])} and {row_name(dates, rows[-1])}. The last known "
            "value stands in.",
            "side_stale",
        )
