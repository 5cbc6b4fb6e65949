"""The result of a backtest, or of some of its out-of-sample rows."""

import datetime as dt
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from covrank import reports
from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._evaluation.inference import against_reference
from covrank._evaluation.ranking import rank
from covrank._evaluation.resampling import longest_block
from covrank._market.events import typed
from covrank._result.files import (
    FORMAT_VERSION,
    check_run_folder,
    read_tables,
    require_run,
    write_tables,
    write_weights,
)
from covrank._store.folder import put_texts, reading, writing
from covrank.data._internal import label as date_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These notes count the whole run's rows. A report words the first for a part from its table
# `funds`. No table holds what the second are made from, so in a part they say what they count.
_TOLD_ANEW = ("fund_outside", "fund_idle")
_OF_ALL_ROWS = ("fund_cash", "index_outside")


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
        with writing(Path(folder)) as draft, ThreadPoolExecutor(1) as thread:
            # The weights are by far the largest table, and Arrow writes them without the GIL.
            weights = thread.submit(write_weights, self.weights, self.investable, draft)
            write_tables(self, self.investable, draft)
            _write_report(self, draft)
            weights.result()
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
        return _part(self, start, end)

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


def _part(run: Result, start: Any, end: Any) -> Result:
    dates = run.returns.index
    rows = dates.slice_indexer(_bound("start", start, dates), _bound("end", end, dates))
    kept = dates[rows]
    first, last = date_name(dates[0]), date_name(dates[-1])
    if len(kept) < MIN_ROWS:
        raise ConfigError(
            f"too few rows to rank: {len(kept)} from {'the start' if start is None else start} to "
            f"{'the end' if end is None else end}, where at least {MIN_ROWS} are needed. The run's "
            f"rows go from {first} to {last}."
        )
    traded = _in_force(run.investable.index, kept[0], kept[-1])
    fitted = _in_force(run.universe.index, traded[0], traded[-1])
    whole = {"first": first, "last": last, "rows": len(dates), "skipped": 0}
    period = dict(run.meta.get("period", whole))
    period["skipped"] += int(dates.searchsorted(kept[0]))

    def dated(table: pd.DataFrame, wanted: pd.Index) -> pd.DataFrame:
        return table[table["date"].isin(wanted)].reset_index(drop=True)

    def cut(tables: dict[str, pd.DataFrame], wanted: pd.Index) -> dict[str, pd.DataFrame]:
        return {name: table[table.index.isin(wanted)] for name, table in tables.items()}

    part = replace(
        run,
        returns=run.returns.iloc[rows],
        gross_returns=run.gross_returns.iloc[rows],
        weights=cut(run.weights, traded),
        investable=run.investable.loc[traded],
        rebalances=dated(run.rebalances, traded),
        universe=run.universe.loc[fitted],
        fits=dated(run.fits, fitted),
        loadings=dated(run.loadings, fitted),
        validation=dated(run.validation, fitted),
        events=run.events if len(kept) == len(dates) else _events(run, fitted, traded, kept),
        meta=run.meta | {"format_version": FORMAT_VERSION},
        losses=cut(run.losses, kept),
        standardised=cut(run.standardised, kept),
        funds=cut(run.funds, kept),
        fund_sd=cut(run.fund_sd, kept),
    )
    if len(kept) < period["rows"]:
        part.meta["period"] = period
    return _with_known_assets(rank(part, _settings(run, len(kept))), run)


def _bound(name: str, value: Any, dates: pd.Index) -> Any:
    """One end of the period, as the index takes it. A day, a month or a year counts whole."""
    if value is None:
        return None
    if not isinstance(dates, pd.DatetimeIndex):
        if not re.fullmatch(r"\d+", str(value)):
            raise ConfigError(
                f"{name} = {value!r} is not a row number, and this run has no dates: its rows go "
                f"from {dates[0]} to {dates[-1]}"
            )
        return int(value)
    text = value.isoformat() if type(value) is dt.date else value
    # Only a date that starts with its year leaves no doubt about the order of day and month.
    iso = isinstance(text, str) and re.match(r"\d{4}($|-|Q|\d{4}$)", text)
    try:
        if (iso or isinstance(text, dt.date | np.datetime64)) and pd.notna(pd.Timestamp(text)):
            moment = pd.Timestamp(text)
            return text if iso and moment.tz is None else moment.tz_localize(None)
    except ValueError:
        pass
    raise ConfigError(f'{name} = {value!r} is not a date: write "2020-01-31", "2020-01" or "2020"')


def _in_force(dates: pd.Index, first: Any, last: Any) -> pd.Index:
    """The dates up to `last`, from the latest that is not after `first`."""
    return dates[dates.searchsorted(first, side="right") - 1 : dates.searchsorted(last, "right")]


def _events(run: Result, fitted: pd.Index, traded: pd.Index, kept: pd.Index) -> pd.DataFrame:
    """The notes, an earlier ruin, and the events from the first fit in force to the last row."""
    events = typed(run.events, run.returns.index)
    later = (events["date"] > kept[-1]).fillna(False)
    earlier = (events["until"] < fitted[0]).fillna(False) & (events["kind"] != "ruin")
    events = events[~later & ~earlier & ~events["cause"].isin(_TOLD_ANEW)].copy()
    if "period" not in run.meta:
        events.loc[events["cause"].isin(_OF_ALL_ROWS), "detail"] += " That is over the whole run."
    # An episode repeats at each refit, at each rebalance or on each row. Its count says which.
    calendars = (
        (run.universe.index, fitted),
        (run.investable.index, traded),
        (run.returns.index, kept),
    )
    for row, first, last, count in events[["date", "until", "count"]].dropna().itertuples():
        for whole, part in calendars:
            if len(whole[whole.slice_indexer(first, last)]) == count:
                left = part[part.slice_indexer(first, last)]
                if len(left) == 0 and events.at[row, "kind"] != "ruin":
                    events.at[row, "count"] = 0
                elif 0 < len(left) < count:
                    events.loc[row, ["date", "until", "count"]] = [left[0], left[-1], len(left)]
                break
    events = events[events["count"] > 0]
    return events.sort_values("date", kind="stable", na_position="first", ignore_index=True)


def _settings(run: Result, n_rows: int) -> Ranking:
    """The run's settings. Formats 1 and 2 do not say whether the block length was the user's."""
    given = run.meta["config"]["ranking"] | run.meta.get("given", {"block_length": None})
    if given["block_length"] is not None:
        given["block_length"] = min(given["block_length"], longest_block(n_rows))
    return Ranking.model_validate(given)


def _with_known_assets(part: Result, run: Result) -> Result:
    """A run keeps no returns of assets, so a decisive row has only what the whole run found."""
    if part.decisive.empty or run.decisive.empty:
        return part
    known = run.decisive.drop_duplicates("date").set_index("date").reindex(part.decisive["date"])
    assets = known["asset"].fillna("").to_numpy()
    return replace(part, decisive=part.decisive.assign(asset=assets, move=known["move"].to_numpy()))
