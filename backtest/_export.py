"""Forecasts out: each estimator's covariance as of a row, and the risk of holdings under it."""

import datetime as dt
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.funds import FundEntry
from covrank._errors import ConfigError
from covrank._execution import Runner
from covrank._live import data_cautions, next_forecasts, prepare_next
from covrank._market.calendars import Calendars
from covrank._market.events import some_of
from covrank._market.schedule import row_name
from covrank._market.side.uses import SideTables
from covrank._portfolio.holdings import Quotes, read_weights
from covrank._portfolio.strategy import tracked_returns
from covrank.data import Panel
from covrank.estimators._internal import Covariance

_HEADERS = {
    "risk.csv": ["estimator", "asset", "weight", "contribution", "portfolio"],
    "factor_risk.csv": ["estimator", "portfolio", "factor", "exposure", "contribution"],
}


@dataclass(frozen=True)
class NextCovariances:
    """The forecasts of the `assets` in the universe, by label, but for estimators that have none.

    `date` is that of the last row that they have seen. `tables` has risk.csv and factor_risk.csv
    by their names, where there is something to put in them, and `totals` a paragraph on each
    portfolio's risk.
    """

    forecasts: dict[str, Covariance]
    assets: pd.Index
    date: Any
    tables: dict[str, pd.DataFrame]
    totals: list[str]
    cautions: list[str]

    def matrix(self, label: str) -> pd.DataFrame:
        """A forecast as a labelled matrix, in decimals for a row."""
        return pd.DataFrame(
            np.array(self.forecasts[label]), self.assets.rename("asset"), self.assets
        )


def next_covariances(
    plan: Plan,
    panel: Panel,
    runner: Runner,
    date: Any = None,
    holdings: Any = None,
    funds: Sequence[FundEntry] = (),
) -> NextCovariances:
    """What a backtest that refits after the last row, or after `date`, would use.

    The risk is that of the `holdings`, or of the `funds`.
    """
    panel = panel if date is None else _up_to(panel, date, plan.protocol.lag)
    dates, assets = panel.returns.axes
    prepared = prepare_next(plan, panel)
    segment = prepared.windows.segments[0]
    universe = assets[segment.columns]
    side = SideTables(plan, prepared.panel, prepared.log)
    portfolios = {
        name: dict.fromkeys(plan.recipes, fund.latest)
        for name, fund in side.funds(funds, prepared.market).items()
    }
    cautions = data_cautions(prepared, "are left out")
    if holdings is not None:
        quotes = Quotes.of(plan, panel)
        portfolios["holdings"], notes = read_weights(holdings, assets, list(plan.recipes), quotes)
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

    year = segment.periods_per_year * segment.ordinary_share
    rows: dict[str, list[tuple[Any, ...]]] = {file: [] for file in _HEADERS}
    for (name, held), (label, forecast) in itertools.product(portfolios.items(), forecasts.items()):
        by_asset, by_factor = _contributions(forecast, held[label], universe, year)
        rows["risk.csv"] += [(label, *row, name) for row in by_asset]
        rows["factor_risk.csv"] += [(label, name, *row) for row in by_factor]
    tables = {file: pd.DataFrame(rows[file], columns=_HEADERS[file]) for file in rows if rows[file]}
    risk = tables.get("risk.csv", pd.DataFrame(columns=_HEADERS["risk.csv"]))
    if outside := list(risk["asset"][risk["contribution"].isna()].unique()):
        cautions.append(
            f"Held outside the universe, and not counted in the risk: {some_of(outside)}."
        )
    totals = []
    for name in portfolios if forecasts else ():
        title = f"the fund {name}" if funds else "the holdings"
        totals.append(_total(title, risk[risk["portfolio"] == name], tracked_returns(plan)))
    seen = dates[segment.refit.stop - 1]
    return NextCovariances(forecasts, universe, seen, tables, totals, cautions)


def _contributions(
    forecast: Covariance, held: pd.Series, universe: pd.Index, year: float
) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
    """Each holding with its weight, and each factor with its exposure, and their contributions.

    These are wᵢ(Σw)ᵢ and, for e = Bᵀw, eₖ(Fe)ₖ, over the SD, in percent for a `year` of rows.
    """
    held = held[held != 0]
    weights = held.reindex(universe, fill_value=0.0).to_numpy()
    own = pd.Series(weights * forecast.times(weights), universe)
    scale = 100 * np.sqrt(year / (own.sum() or 1.0))
    by_asset = list(zip(held.index, held, scale * own.reindex(held.index), strict=True))
    if (model := forecast.factor_model) is None or held.empty:
        return by_asset, []
    exposures = weights @ model.exposures
    common = exposures * (model.factor_covariance @ exposures)
    by_factor = zip(model.names, exposures, scale * common, strict=True)
    return by_asset, [*by_factor, ("specific", np.nan, scale * (own.sum() - common.sum()))]


def _total(title: str, risk: pd.DataFrame, benchmark: str | None) -> str:
    """Each estimator's forecast SD of a portfolio, and beside it what that figure leaves out."""
    if risk.empty:
        return f"There is no forecast SD of {title}, as nothing is held on this date."
    sd = risk["contribution"].groupby(risk["estimator"], sort=False).sum()
    each = ", ".join(f"{label} {value:.2f}" for label, value in sd.items())
    text = f"Forecast SD of {title}, in percent a year: {each}."
    sizes = risk.set_index(["estimator", "asset"])["weight"].abs()
    if len(outside := sizes[risk["contribution"].isna().to_numpy()]):
        share = (outside.groupby("estimator").sum() / sizes.groupby("estimator").sum()).max()
        names = outside.sort_values(ascending=False, kind="stable").index.unique("asset")
        text += (
            f" That leaves out {100 * share:.3g}% of the gross weight, which is outside the "
            f"universe: {some_of(names)}."
        )
    if benchmark is not None:
        text += f" It is the risk against {benchmark}, as if any cash were held in that index."
    return text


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
