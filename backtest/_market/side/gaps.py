"""Refuses the gaps of a side table, or fills them by a rule that the user is told of."""

from dataclasses import replace

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank._market.events import EventLog, some_of
from covrank._market.history import Mask
from covrank._market.schedule import row_name
from covrank._market.side.tables import Aligned, ByAsset, ByDate

# Up to these, rows without a return are days on which the table's market was closed.
_LONGEST_CLOSURE = 10
_CLOSED_SHARE = 0.4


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
