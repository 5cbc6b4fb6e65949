"""The result of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from covrank import reports
from covrank._result.files import check_run_folder, read_tables, require_run, write_tables
from covrank._store.folder import put_texts, reading, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(reports.RunTables):
    """A finished backtest. `covrank.reports.RunTables` describes its tables.

    Attributes
    ----------
    investable : DataFrame of bool
        Rebalance dates by assets: what every estimator was allowed to hold.
    """

    investable: pd.DataFrame

    def save(self, folder: str | Path) -> Path:
        """Write the run folder, with its report. An earlier run there is replaced whole."""
        check_run_folder(Path(folder))
        with writing(Path(folder)) as draft:
            write_tables(self, self.investable, draft)
            _write_report(self, draft)
        return Path(folder)

    def figures(self, highlight: Sequence[str] | None = None) -> dict[str, "Figure"]:
        """The report's figures by name; `highlight` chooses the estimators that get a colour."""
        return reports.figures(self, highlight)

    def __repr__(self) -> str:
        return reports.terminal_table(self, color=False)

    def _repr_html_(self) -> str:
        return reports.ranking_table(self, "html")


def load(folder: str | Path) -> Result:
    """Open a run folder.

    Raises
    ------
    ConfigError
        If it is no run folder, is damaged, or comes from a later version of covrank.
    """
    require_run(Path(folder))
    with reading(Path(folder)) as locate:
        return Result(**read_tables(Path(folder), locate))


def redraw(folder: Path) -> Result:
    """Open a run folder, and write its report again."""
    require_run(folder)
    with writing(folder) as draft:
        result = Result(**read_tables(folder, folder.joinpath))
        _write_report(result, draft)
    return result


def _write_report(result: Result, folder: Path) -> None:
    """Write the files of a run folder that are drawn from its tables."""
    pages = {
        "report.html": reports.html_report(result),
        "ranking.md": reports.ranking_table(result, "markdown"),
        "ranking.tex": reports.ranking_table(result, "latex"),
    }
    put_texts(folder, pages)
