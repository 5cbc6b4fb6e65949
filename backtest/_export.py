"""Forecasts out: each estimator's covariance as of a row, and the risk of holdings under it."""

import datetime as dt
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
from covrank._portfolio.holdings import read_holdings
from covrank._portfolio.strategy import tracked_returns
from covrank.data import Panel
from covrank.estimators._internal import Covariance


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

    The risk is that of the `holdings` and of the `funds`.
    """
    panel = panel if date is None else _up_to(panel, date, plan.protocol.lag)
    dates, assets = panel.returns.axes
    prepared = prepare_next(plan, panel)
    segment = prepared.windows.segments[0]
    universe = assets[segment.columns]
    side = SideTables(plan, prepared.panel, prepared.log)
    positions = {name: fund.latest for name, fund in side.funds(funds, prepared.market).items()}
    cautions = [text.replace("get no weight", "are left out") for text in data_cautions(prepared)]
    portfolios = {}
    for name, position in positions.items():
        if position.any():
            portfolios[name] = dict.fromkeys(plan.recipes, position)
        else:
            cautions.append(f"The fund {name!r} holds nothing on this date, so it has no risk.")
    if holdings is not None:
        weights, notes = read_holdings(holdings, assets, list(plan.recipes), trading=False)
        portfolios["holdings"] = {label: pd.Series(held, assets) for label, held in weights.items()}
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
    by_asset: list[pd.DataFrame] = []
    by_factor: list[pd.DataFrame] = []
    totals = []
    for name, held in portfolios.items() if forecasts else ():
        own = [_by_asset(k, name, f, held[k], universe, year) for k, f in forecasts.items()]
        by_asset += own
        by_factor += [
            _by_factor(label, name, forecast, held[label], universe, year)
            for label, forecast in forecasts.items()
            if forecast.factor_model is not None
        ]
        title = f"the fund {name}" if name in positions else "the holdings"
        totals.append(_total(title, dict(zip(forecasts, own, strict=True)), tracked_returns(plan)))
    parts = {"risk.csv": by_asset, "factor_risk.csv": by_factor}
    tables = {name: pd.concat(part).set_index("estimator") for name, part in parts.items() if part}
    if outside := [a for table in by_asset for a in table["asset"][table["contribution"].isna()]]:
        names = some_of(list(dict.fromkeys(outside)))
        cautions.append(f"Held outside the universe, and not counted in the risk: {names}.")
    seen = dates[segment.refit.stop - 1]
    return NextCovariances(forecasts, universe, seen, tables, totals, cautions)


def _by_asset(
    label: str, name: str, forecast: Covariance, held: pd.Series, universe: pd.Index, year: float
) -> pd.DataFrame:
    """Euler's contributions wᵢ(Σw)ᵢ / √(wᵀΣw), which are NaN outside the universe."""
    inside = held.reindex(universe, fill_value=0.0)
    contributions = _annual(inside * forecast.times(inside.to_numpy()), year)
    table = held[held != 0].rename_axis("asset").reset_index(name="weight")
    table.insert(0, "estimator", label)
    return table.assign(contribution=table["asset"].map(contributions), portfolio=name)


def _by_factor(
    label: str, name: str, forecast: Covariance, held: pd.Series, universe: pd.Index, year: float
) -> pd.DataFrame:
    """The contributions eₖ(Fe)ₖ / √(wᵀΣw) of the exposures e = Bᵀw, and last the specific one."""
    model = forecast.factor_model
    assert model is not None
    weights = held.reindex(universe, fill_value=0.0).to_numpy()
    exposures = weights @ model.exposures
    common = exposures * (model.factor_covariance @ exposures)
    variances = pd.Series([*common, forecast.variance(weights) - common.sum()])
    columns = {
        "estimator": label,
        "portfolio": name,
        "factor": [*model.names, "specific"],
        "exposure": [*exposures, np.nan],
        "contribution": _annual(variances, year),
    }
    return pd.DataFrame(columns)


def _annual(variances: pd.Series, year: float) -> pd.Series:
    """Parts of the variance for a row, as parts of the SD in percent for a `year` of rows."""
    return 100 * variances * np.sqrt(year / (variances.sum() or 1.0))


def _total(title: str, tables: dict[str, pd.DataFrame], benchmark: str | None) -> str:
    """Each estimator's forecast SD of a portfolio, and beside it what that figure leaves out."""
    each = ", ".join(f"{k} {table['contribution'].sum():.2f}" for k, table in tables.items())
    text = f"Forecast SD of {title}, in percent a year: {each}."
    rows = pd.concat(tables.values(), ignore_index=True)
    sizes = rows["weight"].abs()
    shares = sizes / sizes.groupby(rows["estimator"]).transform("sum")
    outside = rows.assign(share=shares)[rows["contribution"].isna()]
    if len(outside):
        names = outside.sort_values("share", ascending=False, kind="stable")["asset"].unique()
        most = outside.groupby("estimator")["share"].sum().max()
        text += (
            f" That leaves out {100 * most:.3g}% of the gross weight, which is outside the "
            f"universe: {some_of(list(names))}."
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
