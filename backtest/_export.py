"""Forecasts out: each estimator's covariance as of a row, and the risk of holdings under it."""

import datetime as dt
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._errors import ConfigError
from covrank._execution import Runner
from covrank._live import data_cautions, next_forecasts, prepare_next
from covrank._market.calendars import Calendars
from covrank._market.events import some_of
from covrank._market.schedule import row_name
from covrank._portfolio.holdings import read_holdings
from covrank.data import Panel
from covrank.estimators._internal import Array, Covariance


@dataclass(frozen=True)
class NextCovariances:
    """The forecasts of the `assets` in the universe, by label, but for estimators that have none.

    `date` is that of the last row that they have seen. `risk` has a row for each estimator and
    holding, and `inputs` are the forecast files that were read.
    """

    forecasts: dict[str, Covariance]
    assets: pd.Index
    date: Any
    risk: pd.DataFrame | None
    inputs: list[Path]
    cautions: list[str]

    def matrix(self, label: str) -> pd.DataFrame:
        """A forecast as a labelled matrix, in decimals for a row."""
        return pd.DataFrame(
            np.array(self.forecasts[label]), self.assets.rename("asset"), self.assets
        )


def next_covariances(
    plan: Plan, panel: Panel, runner: Runner, date: Any = None, holdings: Any = None
) -> NextCovariances:
    """What a backtest that refits after the last row, or after `date`, would use."""
    panel = panel if date is None else _up_to(panel, date, plan.protocol.lag)
    dates, assets = panel.returns.axes
    prepared = prepare_next(plan, panel)
    segment = prepared.windows.segments[0]
    cautions = [text.replace("get no weight", "are left out") for text in data_cautions(prepared)]
    weights: dict[str, Array] = {}
    if holdings is not None:
        weights, notes = read_holdings(holdings, assets, list(plan.recipes), trading=False)
        cautions += notes
    runner.say(f"Forecasts as of {row_name(dates, len(dates) - 1)}.")

    forecasts = {}
    for label, dated in next_forecasts(prepared, runner).items():
        cautions += [f"{label}: {text}" for text in dated.fit.warnings]
        if isinstance(dated.forecast, Covariance):
            forecasts[label] = dated.forecast
        else:
            failure = dated.fit.failure
            why = f"its fit failed: {failure}" if failure else "it gives weights"
            cautions.append(f"{label} has no covariance, as {why}")

    risk = None
    if weights and forecasts:
        rows_a_year = segment.periods_per_year * segment.ordinary_share
        tables = {
            label: _risk(forecast, pd.Series(weights[label], assets), segment.columns, rows_a_year)
            for label, forecast in forecasts.items()
        }
        risk = pd.concat(tables, names=["estimator", "asset"])
        if outside := list(risk[risk["contribution"].isna()].index.unique("asset")):
            cautions.append(
                f"Held outside the universe, and not counted in the risk: {some_of(outside)}."
            )
    inputs = [Path(p) for model in prepared.supplied.values() for p in model.provenance()["files"]]
    seen = dates[segment.refit.stop - 1]
    return NextCovariances(forecasts, assets[segment.columns], seen, risk, inputs, cautions)


def _risk(
    forecast: Covariance, weights: pd.Series, columns: np.ndarray, rows_a_year: float
) -> pd.DataFrame:
    """Euler's contributions wᵢ(Σw)ᵢ / √(wᵀΣw) to the standard deviation, in percent a year."""
    inside = weights.iloc[columns]
    shares = inside * forecast.times(inside.to_numpy())
    contributions = 100 * shares * np.sqrt(rows_a_year / (shares.sum() or 1.0))
    table = weights.to_frame("weight").assign(contribution=contributions)
    return table[weights != 0]


def _up_to(panel: Panel, date: Any, lag: int) -> Panel:
    """The panel as of `lag` rows before the close of `date`, a row number if it has no dates."""
    dates = panel.returns.index
    last = _last_moment(date, dates)
    stop = int(dates.searchsorted(last, side="right"))
    dated = isinstance(dates, pd.DatetimeIndex)
    final = dates[-1].normalize() + pd.Timedelta(days=1) if dated else dates[-1] + 1
    if stop == 0 or last >= final:
        raise ConfigError(
            f"date = {date} is outside the data, which runs from {row_name(dates, 0)} to "
            f"{row_name(dates, len(dates) - 1)}"
        )
    stop = max(stop - lag, 1)
    later = panel.findings["date"].isin(dates[stop:])
    return replace(
        panel,
        returns=panel.returns.iloc[:stop],
        periods_per_year=float(Calendars.of(panel).periods_per_year[stop - 1]),
        membership=None if panel.membership is None else panel.membership.iloc[:stop],
        sparse_rows=panel.sparse_rows[:stop],
        findings=panel.findings[~later],
    )


def _last_moment(date: Any, dates: pd.Index) -> Any:
    """A day lasts until its end, as it may have several rows."""
    dated = isinstance(dates, pd.DatetimeIndex)
    try:
        if not dated:
            return int(str(date))
        time = pd.Timestamp(dt.datetime.fromisoformat(str(date))).tz_localize(None)
    except ValueError:
        form = "as 2015-01-31" if dated else "as a row number, since the data has no dates"
        raise ConfigError(f"date = {date!r} is not valid: write it {form}") from None
    return time + pd.Timedelta(seconds=86_399) if time == time.normalize() else time
