"""The front door for covrank's other packages. Not for users: it may change in any release."""

from covrank.data._cells.clocks import utc_offsets
from covrank.data._errors import counted
from covrank.data._files.locate import files_meant
from covrank.data._forecasts.files import DatedFiles, Rows, key_dates, lone_matrix
from covrank.data._forecasts.matrices import symmetric
from covrank.data._layout.holdings import market_values, names_cash
from covrank.data._log import Log
from covrank.data._panel.calendar import label, rows_a_year, rows_a_year_by_row, rows_a_year_since
from covrank.data._panel.findings import find_runs
from covrank.data._panel.padding import without_repeated_returns
from covrank.data._read import read_guessed
from covrank.data._side.holdings import read_fund, read_statement

__all__ = [
    "DatedFiles",
    "Log",
    "Rows",
    "counted",
    "files_meant",
    "find_runs",
    "key_dates",
    "label",
    "lone_matrix",
    "market_values",
    "names_cash",
    "read_fund",
    "read_guessed",
    "read_statement",
    "rows_a_year",
    "rows_a_year_by_row",
    "rows_a_year_since",
    "symmetric",
    "utc_offsets",
    "without_repeated_returns",
]
