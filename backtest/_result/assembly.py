"""Builds the tables of a result from the portfolios and the scores of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._evaluation.decisive import Moves
from covrank._evaluation.losses import ForecastLoss, LossError
from covrank._evaluation.ranking import rank
from covrank._evaluation.scoring import Scoring
from covrank._market.funds import Fund
from covrank._market.windows import Windows
from covrank._portfolio.portfolios import Portfolio
from covrank._preparation import Prepared
from covrank._result.provenance import describe_run
from covrank._result.result import Result
from covrank.estimators._internal import Array


def assemble(
    prepared: Prepared, portfolios: dict[str, Portfolio], command: str, scoring: Scoring
) -> Result:
    """Lay out all that is known of the portfolios, and rank them.

    Raises
    ------
    LossError
        If a loss of the user's own has failed. It holds the result without that loss.
    """
    plan = prepared.plan
    panel = prepared.panel
    assets = panel.returns.columns
    dates = pd.Index(panel.returns.index.to_numpy(), name="date")
    held = dates[prepared.rebalances[0] :]
    traded = dates[prepared.rebalances]
    fitted = dates[[segment.refit.row for segment in prepared.windows.segments]]
    sizes = np.array([len(segment.columns) for segment in prepared.windows.segments])
    loadings, validation = _last_fits(portfolios, prepared.windows, fitted)
    unranked = Result(
        summary=pd.DataFrame(),
        details=pd.DataFrame(),
        returns=pd.DataFrame({k: p.book.net for k, p in portfolios.items()}, held),
        gross_returns=pd.DataFrame({k: p.book.gross for k, p in portfolios.items()}, held),
        weights={
            label: pd.DataFrame(portfolio.book.weights, traded, assets, copy=False)
            for label, portfolio in portfolios.items()
        },
        rebalances=pd.concat(
            [_rebalances(k, p, traded, panel.periods_per_year) for k, p in portfolios.items()],
            ignore_index=True,
        ),
        universe=pd.DataFrame({"assets": sizes, "excluded": len(assets) - sizes}, fitted),
        fits=_fits(portfolios, fitted),
        loadings=loadings,
        validation=validation,
        events=prepared.log.table(dates, panel.findings),
        meta=describe_run(plan, panel, prepared.feed.sources, prepared.rebalances[0], command),
        investable=pd.DataFrame(prepared.market.investable, traded, assets),
    )
    moves = Moves(panel.returns.iloc[prepared.rebalances[0] :], unranked.investable)
    settings = plan.ranking
    if settings.loss in scoring.errors:
        settings = settings.model_copy(update={"loss": "variance"})
    result = rank(_with_scores(unranked, scoring, prepared.funds), settings, moves)
    if scoring.errors:
        kept = "Mend it and run again: finished fits are kept in the cache."
        if not scoring.cached:
            kept = "This error's `result` holds the run without that loss."
        raise LossError(f"{'; '.join(scoring.errors.values())}. {kept}", result)
    return result


def _with_scores(run: Result, scoring: Scoring, funds: Mapping[str, Fund]) -> Result:
    """The run with what was scored on each row."""
    dates, labels = run.returns.axes
    scorers = [scoring[label] for label in labels]

    def table(columns: list[Array]) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(columns), dates, labels)

    losses = {}
    for name, loss in scoring.losses.items():
        if isinstance(loss, ForecastLoss) and name not in scoring.errors:
            # An estimator that gives only weights may have been scored where a fit failed.
            columns = [np.where(each.weights_only, np.nan, each.table[name]) for each in scorers]
            losses[name] = table(columns)
    places = scoring.portfolios
    return replace(
        run,
        losses=losses,
        standardised={k: table([s.standardised[:, i] for s in scorers]) for k, i in places.items()},
        funds={
            name: pd.DataFrame(
                {"return": scoring.fund_returns(name), "outside": fund.outside}, dates
            )
            for name, fund in funds.items()
        },
        fund_sd={k: table([s.forecast_sd[:, places[k]] for s in scorers]) for k in scoring.funds},
    )


def _rebalances(
    label: str, portfolio: Portfolio, dates: pd.Index, periods_per_year: float
) -> pd.DataFrame:
    book = portfolio.book
    return pd.DataFrame(
        {
            "date": dates,
            "estimator": label,
            "turnover": book.turnover,
            "cost": book.cost,
            "gross_leverage": np.abs(book.weights).sum(axis=1),
            "short": np.minimum(book.weights, 0).sum(axis=1),
            "max_weight": book.weights.max(axis=1),
            "forecast_sd": 100 * np.sqrt(periods_per_year * portfolio.variances),
        }
    )


def _fits(portfolios: dict[str, Portfolio], dates: pd.Index) -> pd.DataFrame:
    rows = []
    for label, portfolio in portfolios.items():
        for date, fit in zip(dates, portfolio.fits, strict=True):
            own = {"date": date, "estimator": label, "seconds": fit.seconds}
            own["failed"] = bool(fit.failure)
            rows.append(own | {k: v for k, v in fit.scalars.items() if k not in own})
    return pd.DataFrame(rows).astype({"date": dates.dtype})


def _last_fits(
    portfolios: dict[str, Portfolio], windows: Windows, dates: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    loadings = []
    validation = []
    for label, portfolio in portfolios.items():
        for date, segment, fit in zip(dates, windows.segments, portfolio.fits, strict=True):
            if fit.loadings is not None:
                assets = windows.assets[segment.columns].tolist()
                loadings += [
                    (date, label, assets[row], factor + 1, loading)
                    for (row, factor), loading in np.ndenumerate(fit.loadings)
                ]
            if fit.validation is not None:
                validation += [(date, label, *point) for point in fit.validation]
    keys = {"date": dates.dtype, "estimator": str}
    loading_types = keys | {"asset": str, "factor": "int64", "loading": "float64"}
    validation_types = keys | {"gamma": "float64", "loss": "float64"}
    return _typed(loadings, loading_types), _typed(validation, validation_types)


def _typed(rows: Sequence[tuple[Any, ...]], types: dict[str, Any]) -> pd.DataFrame:
    """A table that has its types even without a row."""
    return pd.DataFrame(rows, columns=list(types)).astype(types)
