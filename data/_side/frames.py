"""A side table, and how to make one of a table that is given in Python."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from covrank.data._cells.clocks import utc_offsets
from covrank.data._cells.words import ASSETS, key
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._frames import (
    as_floats,
    as_names,
    as_times,
    by_trading_day,
    from_arrow,
    with_date_index,
)
from covrank.data._layout.totals import without_totals
from covrank.data._log import Log
from covrank.data._panel.calendar import calendar_of
from covrank.data._panel.padding import without_repeated_returns
from covrank.data._panel.returns import from_prices, refuse_cells, refuse_unlike_returns
from covrank.data._source import By, SideKind

_Pandas: TypeAlias = pd.DataFrame | pd.Series
_Dated = pd.DatetimeIndex | pd.PeriodIndex


@dataclass(frozen=True, eq=False)
class SideTable:
    """Checked values that go with a panel. They are not yet aligned with it.

    Attributes
    ----------
    values : DataFrame or Series
        By date, or by date and asset: a row for each date, oldest first, indexed as a panel's
        returns are. By asset: a row for each asset. Assets are named as text; NaN is missing.
    by : {"date", "asset", "date and asset"}
        What a value belongs to.
    kind : {"values", "returns"}
        Values as they stand, or decimal simple returns.
    lag : int
        The rows until a value is known.
    reading : dict of str to str
        What was understood, by topic.
    notes : list of str
        Warnings.
    guessed : bool
        Whether `by` was inferred. A backtest then infers it again from its own assets.
    utc_offsets : Series or None
        As for a `Panel`.
    """

    values: pd.DataFrame | pd.Series
    by: By
    kind: Literal["values", "returns"] = "values"
    lag: int = 0
    reading: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    guessed: bool = False
    utc_offsets: pd.Series | None = None

    def _matched_to(self, assets: Collection[str]) -> Self:
        """The table as it would have been made with these assets, and any caution on its names."""
        if self.by != "date" or isinstance(self.values, pd.Series):
            return self
        columns = self.values.columns
        if self.guessed and by_columns(columns, assets) != "date":
            return replace(self, by="date and asset")
        if 2 * columns.isin(assets).sum() > max(len(assets), 2):
            finding = "its columns name most of the assets"
        elif self.guessed and self.kind == "values" and len(columns) == len(assets):
            finding = f"it has a column for each asset, but other names, such as {columns[0]!r}"
        else:
            return self
        caution = (
            f"{finding}. It is taken as a table by date, whose columns are not matched to the "
            'assets. To match them, name them alike and set by = "date and asset".'
        )
        return replace(self, notes=[*self.notes, caution])

    def __repr__(self) -> str:
        return f"SideTable({' × '.join(map(str, self.values.shape))} {self.kind}, by {self.by})"


def by_columns(columns: pd.Index, assets: Collection[str]) -> By:
    """Whether dated columns are the panel's assets. A factor may share a name with one, as RF."""
    shared = columns[columns.isin(assets)]
    if len(columns) == 1 or 2 * len(shared) <= min(len(columns), len(assets)):
        return "date"
    if 2 * len(shared) > len(assets):
        return "date and asset"
    raise DataError(
        f"its columns name only {len(shared)} of the {counted(len(assets), 'asset')} "
        f'({listed(shared, 4)}). Set by = "date" if they are series of their own, or '
        'by = "date and asset".'
    )


def side_table(
    values: Any,
    *,
    by: By | None = None,
    kind: SideKind = "values",
    lag: int = 0,
    assets: Collection[str] | None = None,
) -> SideTable:
    """Check a side table that is already in memory. The input is copied.

    Parameters
    ----------
    values : Series, DataFrame, dict, array or a frame that Arrow can take
        Indexed by dates, periods or row numbers, by asset, or by date and asset. A frame with
        no index of its own may hold the dates, the assets or both in columns.
    by : {"date", "asset", "date and asset"}, optional
        By default inferred from the index, and from `assets` or those of the backtest.
    kind : {"values", "returns", "prices", "log_returns"}
        All but the first give simple returns. Returns are in decimals.
    lag : int
        The rows until a value is known.
    assets : collection of str, optional
        The panel's assets.

    Returns
    -------
    SideTable
        Ready for the `side` of `covrank.backtest`.

    Raises
    ------
    DataError
        If dates or assets are repeated, or the values are not of this kind.

    Examples
    --------
    >>> import pandas as pd
    >>> from covrank.data import side_table
    >>> side_table(pd.Series({"AAPL": "tech", "XOM": "energy"}))
    SideTable(2 values, by asset)
    >>> dates = pd.to_datetime(["2024-01-31", "2024-02-29"])
    >>> side_table(pd.DataFrame({"vix": [14.4, 13.4]}, dates), lag=1)
    SideTable(2 × 1 values, by date)
    """
    if by is not None and by not in get_args(By):
        raise DataError(f"`by` is {quoted(by)}, not one of {listed(get_args(By))}.")
    if kind not in get_args(SideKind):
        raise DataError(f"`kind` is {quoted(kind)}, not one of {listed(get_args(SideKind))}.")
    if isinstance(lag, bool) or not isinstance(lag, int | np.integer) or lag < 0:
        raise DataError(f"`lag` must be a number of rows, 0 or more, not {lag!r}.")
    known = [] if assets is None else [str(asset) for asset in assets]
    guessed = by is None
    table = _as_pandas(values)
    if by != "asset" and isinstance(table.axes[-1], _Dated) and not _are_dates(table.index):
        table = table.T
    table = _indexed(table, by, known)
    if isinstance(table.index, pd.MultiIndex):
        table = _unstacked(table)
        by = by or (None if known else "date and asset")
    elif by == "asset" or (by is None and _names_assets(table.index, known)):
        if lag or kind != "values":
            raise DataError("a table by asset has no dates, so it takes no `lag` or `kind`.")
        return SideTable(_by_asset(table, known), "asset")
    log = Log()
    frame = _by_date(pd.DataFrame(table), kind, log)
    by = by or by_columns(frame.columns, known)
    if isinstance(table, pd.Series) and by == "date":
        frame = frame.iloc[:, 0].rename(table.name)
    held: Literal["values", "returns"] = "values" if kind == "values" else "returns"
    return SideTable(frame, by, held, int(lag), {}, log.warnings, guessed, utc_offsets(log))


def indexed_by_asset(values: Any, assets: list[str]) -> pd.DataFrame:
    """A table in memory with the assets as its index, where they may be repeated."""
    table = _indexed(_as_pandas(values), "asset", assets)
    if (
        isinstance(table.index, pd.RangeIndex)
        and assets
        and not table.index.astype(str).isin(assets).any()
    ):
        raise DataError("its rows have no names. Give it the assets as its index.")
    return pd.DataFrame(table)


def _as_pandas(values: Any) -> _Pandas:
    table = from_arrow(values)
    try:
        if isinstance(table, Mapping):
            flat = all(map(pd.api.types.is_scalar, table.values()))
            table = pd.Series(table) if flat else pd.DataFrame(table)
        elif not isinstance(table, _Pandas) and np.ndim(table):
            table = pd.Series(table) if np.ndim(table) == 1 else pd.DataFrame(table)
    except (ValueError, TypeError):
        table = None
    if not isinstance(table, _Pandas):
        raise DataError(f"expected a Series, a DataFrame or a dict, not {type(values).__name__}.")
    if table.empty:
        raise DataError("it is empty.")
    return table


def _indexed(table: _Pandas, by: By | None, assets: list[str]) -> _Pandas:
    """The table with its column of dates, of assets, or both, as the index."""
    if isinstance(table, pd.Series) or not table.columns.is_unique:
        return table
    if by != "asset":
        table = with_date_index(table)
    dated = by != "asset" and _are_dates(table.index)
    if not isinstance(table.index, pd.RangeIndex) and not (dated and table.index.has_duplicates):
        return table
    words = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    named = [name for name in table if key(str(name)) in ASSETS and table[name].dtype.kind != "f"]
    owners = sorted([*named, *words], key=lambda name: -table[name].astype(str).isin(assets).sum())
    if not owners or table.shape[1] < 2 or not (dated or by in (None, "asset")):
        return table
    table = table.set_index(owners[0], append=dated)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def _are_dates(index: pd.Index) -> bool:
    try:
        return isinstance(as_times(index), pd.DatetimeIndex)
    except DataError:
        return False


def _names_assets(index: pd.Index, assets: list[str]) -> bool:
    shared = int(index.astype(str).isin(assets).sum())
    if isinstance(index, pd.RangeIndex):
        return shared == len(index) == len(assets)
    if 2 * shared > min(len(index), len(assets)):
        return True
    if pd.api.types.infer_dtype(index) == "string" and index.str.isdigit().all():
        return not index.str.fullmatch(r"(19|20)\d{4}(\d\d)?").all() or not _are_dates(index)
    return pd.api.types.infer_dtype(index) in ("string", "categorical") and not _are_dates(
        index[:1]
    )


def _unstacked(table: _Pandas) -> pd.DataFrame:
    if table.index.nlevels > 2 or (isinstance(table, pd.DataFrame) and table.shape[1] > 1):
        raise DataError("a long table has dates, assets and one column of values. Choose it.")
    if table.index.has_duplicates:
        raise DataError(f"{quoted(table.index[table.index.duplicated()][0])} is there twice.")
    series = table if isinstance(table, pd.Series) else table.iloc[:, 0]
    first, second = (_are_dates(level) for level in table.index.levels)
    timed = isinstance(table.index.levels[1], _Dated)
    return series.unstack(0 if timed or (second and not first) else 1)


def _by_asset(table: _Pandas, assets: list[str]) -> _Pandas:
    frame = indexed_by_asset(table, assets)
    frame = frame.set_axis(as_names(frame.index, "assets").rename("asset")).copy()
    if isinstance(table, pd.Series):
        return frame.iloc[:, 0].rename(table.name)
    frame.columns = as_names(frame.columns, "columns")
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame


def _by_date(frame: pd.DataFrame, kind: SideKind, log: Log) -> pd.DataFrame:
    columns = as_names(frame.columns, "columns")
    held = {pd.api.types.infer_dtype(column.dropna()) for _, column in frame.items()}
    labels = kind == "values" and held & {"string", "categorical", "boolean"}
    cells = frame.to_numpy(object, copy=True, na_value=np.nan) if labels else as_floats(frame)
    frame = by_trading_day(pd.DataFrame(cells, frame.index, columns, copy=False), log).sort_index()
    if not labels:
        refuse_cells(frame, np.isinf(frame.to_numpy()), "{} is no value. Make it NaN.")
        frame = without_totals(frame, log)
    if kind != "values":
        frame = from_prices(frame) if kind == "prices" else frame
        frame = np.expm1(frame) if kind == "log_returns" else frame
        refuse_unlike_returns(frame, calendar_of(frame.index).periods_per_year, log)
        frame = without_repeated_returns(frame, log)
    is_numbered = kind == "values" and frame.index.dtype.kind in "iu"
    # Numbers that merely count the rows, from 0 or from 1, say nothing of their place.
    if is_numbered and len(frame) and frame.index[-1] > len(frame):
        frame.index = frame.index.astype(np.int64)
    elif not isinstance(frame.index, pd.DatetimeIndex):
        frame.index = pd.RangeIndex(len(frame))
    return frame.rename_axis("date")
