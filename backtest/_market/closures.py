"""Records closed markets, in place of the findings that took them for missing data."""

import numpy as np

from covrank._market.calendars import CLOSED, PRICED, Calendars, Columns, Mask
from covrank._market.events import EventLog
from covrank.data import Panel

_FEWEST_ROWS = 4  # nearly empty ones, before they are a calendar
_DETAILS = {
    "skipped": "a market is shut: windows compound this row into the next",
    "filled": "a small market is shut: windows fill in its returns",
}


def record_closures(panel: Panel, calendars: Calendars, log: EventLog) -> None:
    """One event for the rows that windows skip, and one for those that they fill."""
    if not calendars.waits.any():
        return
    closed = calendars.waits & ~_faulty(panel.sparse_rows, calendars)
    for cause, rows in (("skipped", ~calendars.ordinary), ("filled", calendars.ordinary)):
        for step, row in enumerate(np.flatnonzero(closed & rows).tolist()):
            log.add(step, row, "closed", _DETAILS[cause], cause=cause)

    dates, assets = panel.returns.axes
    found = panel.findings[panel.findings["kind"].isin(["gap", "sparse_row"])]
    rows = dates.get_indexer(found["date"])
    columns = assets.get_indexer(found["asset"])
    whole_row = (found["kind"] == "sparse_row").to_numpy()
    holiday = (columns >= 0) & _closed_throughout(calendars, rows, columns)
    log.explain(found.index[closed[rows] & (whole_row | holiday)])


def _faulty(sparse: Mask, calendars: Calendars) -> Mask:
    """The nearly empty rows, but for those that the same few assets trade on time after time."""
    priced = calendars.cells[sparse] == PRICED
    faulty = sparse.copy()
    regular = priced.sum(axis=0) >= _FEWEST_ROWS
    faulty[sparse] = 2 * priced[:, regular].sum(axis=1) <= priced.sum(axis=1)
    return faulty


def _closed_throughout(calendars: Calendars, rows: Columns, columns: Columns) -> Mask:
    """Whether each gap that starts at one of these cells is a closure to its end."""
    last = len(calendars.cells) - 1
    for _ in range(calendars.longest.max()):
        rows = np.minimum(rows + (calendars.cells[rows, columns] == CLOSED), last)
    return calendars.cells[rows, columns] == PRICED
