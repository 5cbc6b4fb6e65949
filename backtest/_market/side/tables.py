"""A side table on the panel's rows and assets, ready to be cut like the returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank._market.history import Columns, Mask
from covrank._market.timing import Clocks, Times, table_clocks
from covrank.data import Panel, SideTable
from covrank.estimators._internal import Array

_STALE_STEPS = 3  # a value that is older than this many of its table's longest usual steps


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
