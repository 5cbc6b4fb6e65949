"""The result of a backtest."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from covrank import reports
from covrank._errors import ConfigError
from covrank._evaluation.inference import against_reference
from covrank._result.files import check_run_folder, read_tables, require_run, write_tables
from covrank._result.period import between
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

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(n_rows=600, n_assets=8)
    >>> result = covrank.backtest(returns, ["equal", "qis"], window=250, replications=500)
    >>> list(result.summary.index)
    ['qis', 'equal']
    >>> len(result.between(result.returns.index[-100]).returns)
    100
    >>> list(result.compare("equal", "qis")["figure"])
    ['sd', 'ir']
    """

    investable: pd.DataFrame

    def save(self, folder: str | Path) -> Path:
        """Write the run folder, with its report. An earlier run there is replaced whole.

        Parameters
        ----------
        folder : path
            It is made if it does not exist. Files in it that are not covrank's are left alone.

        Returns
        -------
        Path
            The folder.
        """
        check_run_folder(Path(folder))
        with writing(Path(folder)) as draft:
            write_tables(self, self.investable, draft)
            _write_report(self, draft)
        return Path(folder)

    def between(
        self, start: str | dt.date | int | None = None, end: str | dt.date | int | None = None
    ) -> "Result":
        """Rank the estimators on some of the out-of-sample rows alone, with no new fit.

        Parameters
        ----------
        start, end : date or str, optional
            The first and the last date, both included: "2020-01-31", or a whole month or year as
            "2020-01" or "2020". Row numbers if the run has no dates. By default, the run's ends.

        Returns
        -------
        Result
            With every figure, set and test taken from those rows. The portfolios are those of the
            whole run, so they start from the holdings that they had then.

        Raises
        ------
        ConfigError
            If there are under 20 such rows, or too few for the run's loss.
        """
        part = between(self, start, end)
        return replace(part, investable=self.investable.loc[part.rebalances["date"].unique()])

    def compare(self, a: str, b: str) -> pd.DataFrame:
        """Test that two portfolios have the same SD, and that they have the same IR.

        Parameters
        ----------
        a, b : str
            The labels of an estimator and of the reference that it is set against.

        Returns
        -------
        DataFrame of shape (2, 6)
            The rows of `a` in `tests`, as they would be with `b` as the run's reference. So
            ``difference`` is a's figure less b's, and ``adjusted_pvalue`` allows for testing every
            estimator against `b`.
        """
        for label in (a, b):
            if label not in self.summary.index:
                labels = ", ".join(map(repr, self.summary.index))
                raise ConfigError(f"this run has no estimator {label!r}: choose among {labels}")
        if a == b:
            raise ConfigError(f"{a!r} cannot be compared with itself: name two estimators")
        tests = against_reference(self, b)
        return tests[tests["estimator"] == a].reset_index(drop=True)

    def figures(self, highlight: Sequence[str] | None = None) -> dict[str, "Figure"]:
        """Draw the report's figures.

        Parameters
        ----------
        highlight : sequence of str, optional
            The labels of the estimators that get a colour.

        Returns
        -------
        dict of name to matplotlib.figure.Figure
        """
        return reports.figures(self, highlight)

    def __repr__(self) -> str:
        return reports.terminal_table(self, color=False)

    def _repr_html_(self) -> str:
        return reports.ranking_table(self, "html")


def load(folder: str | Path) -> Result:
    """Open a run folder of any released format. No code in it is run.

    Parameters
    ----------
    folder : path
        As `covrank run` or `Result.save` wrote it.

    Returns
    -------
    Result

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
