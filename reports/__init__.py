"""Tables of results to the terminal, HTML, LaTeX and figures."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from covrank.reports._pages.comparison import comparison_page as comparison_page
    from covrank.reports._pages.comparison import comparison_table as comparison_table
    from covrank.reports._pages.report import figures as figures
    from covrank.reports._pages.report import html_report as html_report
    from covrank.reports._run_tables import RunTables as RunTables
    from covrank.reports._tables.ranking import ranking_table as ranking_table
    from covrank.reports._tables.ranking import terminal_table as terminal_table
    from covrank.reports._text.labels import printable as printable
    from covrank.reports._text.spreadsheet import csv_text as csv_text
    from covrank.reports._text.spreadsheet import escape_cell as escape_cell
    from covrank.reports._text.spreadsheet import unescape_cell as unescape_cell
    from covrank.reports._verdict.cautions import cautions as cautions
    from covrank.reports._verdict.headline import headline as headline

# Names are imported on first use: a message needs no pandas, and a table no page.
_HOMES = {
    "RunTables": "_run_tables",
    "cautions": "_verdict.cautions",
    "comparison_page": "_pages.comparison",
    "comparison_table": "_pages.comparison",
    "csv_text": "_text.spreadsheet",
    "escape_cell": "_text.spreadsheet",
    "figures": "_pages.report",
    "headline": "_verdict.headline",
    "html_report": "_pages.report",
    "printable": "_text.labels",
    "ranking_table": "_tables.ranking",
    "terminal_table": "_tables.ranking",
    "unescape_cell": "_text.spreadsheet",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'covrank.reports' has no attribute {name!r}")
    return getattr(_import_module(f"covrank.reports.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
