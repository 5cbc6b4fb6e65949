"""Ranks the estimators of a run from its stored tables alone, so that any rows can be ranked."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.calibration import calibrate
from covrank._evaluation.confidence_set import ConfidenceSet, confidence_sets
from covrank._evaluation.decisive import Moves, decisive_rows
from covrank._evaluation.inference import (
    against_reference,
    returns_to_compare,
    root_mean_square,
    span_test,
    variance_test,
)
from covrank._evaluation.losses import ForecastLoss, Loss, Track, horizon_rows, losses_of
from covrank.data._internal import label as date_name
from covrank.estimators._internal import Array
from covrank.reports import RunTables

_Run = TypeVar("_Run", bound=RunTables)
_SUMMARY = [
    *("avg", "sd", "ir", "mcs_pvalue", "in_mcs", "turnover", "gross_leverage", "max_drawdown"),
    *("failures", "fit_seconds", "annual_turnover", "annual_cost"),
]
_DETAILS = [
    *("ranked", "unranked_cause", "refits", "gross_avg", "gross_sd", "gross_ir", "annual_turnover"),
    *("sd_low", "sd_high", "eliminated", "sd_ratio", "variance_pvalue", "sd_ratio_low"),
    *("sd_ratio_high", "same_as", "span_pvalue", "span_lead"),
]
# Their rows come first in `scores`, where readers of earlier formats expect them.
_FIRST_LOSSES = ("variance", "horizon", "qlike", "frobenius")
_ROUNDING = 1e-13
_MOST_FAILURES = 0.1


class _Judged(NamedTuple):
    """A loss, its `table` of dates by estimators, and each estimator's value."""

    loss: Loss
    table: pd.DataFrame
    values: pd.Series


def rank(run: _Run, settings: Ranking, moves: Moves | None = None) -> _Run:
    """The run with every table that is drawn from its returns, trades, fits and scores.

    Of `run.losses` only those of the forecasts are read. With `moves`, an asset is named for each
    decisive row.
    """
    run = replace(run, returns=_rounded(run.returns), gross_returns=_rounded(run.gross_returns))
    figures = _performance(run)
    judged = _judge(run, settings, figures["sd"])
    order = judged[settings.loss].values.sort_values(kind="stable").index.rename("estimator")
    eligible = order[figures.loc[order, "ranked"]]
    sets = _confidence_sets(judged, eligible, settings)
    by_loss = {name: _scores(each, sets.get(name), eligible) for name, each in judged.items()}
    scores = pd.concat(by_loss, names=["loss", "estimator"]).reset_index()
    scores["in_mcs"] = scores["mcs_pvalue"] >= settings.level
    places = order.get_indexer(scores["estimator"]), ~scores["loss"].isin(_FIRST_LOSSES)
    scores = scores.iloc[np.lexsort(places)].reset_index(drop=True)

    verdict = scores[scores["loss"] == settings.loss].set_index("estimator")
    figures = figures.join(verdict).reindex(order, columns=[*{*_SUMMARY, *_DETAILS}])
    unscored = figures["ranked"] & figures["mcs_pvalue"].isna()
    figures.loc[unscored, "ranked"] = False
    figures.loc[unscored, "unranked_cause"] = (
        f"it gives only weights, and the loss {settings.loss!r} needs a forecast"
    )
    ranked = figures.index[figures["ranked"]]
    same_as = sets["variance"].same_as if "variance" in sets else {}
    figures["same_as"] = [same_as.get(label, "") for label in figures.index]
    resolved: dict[str, Any] = {"block_length": None}
    if found := sets.get(settings.loss):
        figures.loc[found.pvalues.index, "eliminated"] = np.arange(1, len(found.pvalues) + 1)
        resolved["block_length"] = found.block_length
    horizon = horizon_rows(settings, run.meta["data"]["periods_per_year"])
    if "horizon" in judged:
        resolved["horizon"] = horizon

    config = run.meta["config"] | {"ranking": settings.model_dump() | resolved}
    judges = {name: loss.wording(table.to_numpy()) for name, (loss, table, _) in judged.items()}
    given = settings.model_dump(include={"block_length", "horizon"})
    standardised = {name: z[order] for name, z in run.standardised.items()}
    run = replace(
        run,
        summary=figures[_SUMMARY],
        details=figures[_DETAILS],
        meta=run.meta | {"config": config, "judges": judges, "given": given},
        scores=scores[RunTables.blank("scores").columns],
        losses={name: each.table for name, each in judged.items()},
        calibration=calibrate(standardised, run.funds, horizon),
    )
    # A lead over an estimator with the same losses is a rounding error, which any row decides.
    distinct = ranked[~ranked.isin(found.same_as)] if found else ranked
    reference = settings.reference or next(iter(ranked), None)
    return replace(
        run,
        details=_against_winner(run, ranked).assign(**_rule_figures(run)),
        tests=RunTables.blank("tests") if reference is None else against_reference(run, reference),
        decisive=decisive_rows(run, judged[settings.loss].loss, distinct, moves),
    )


def _rounded(returns: pd.DataFrame) -> pd.DataFrame:
    """A portfolio that is its benchmark has only rounding errors, which must not be ranked."""
    kept = (returns.abs() > _ROUNDING).any()
    return returns if kept.all() else returns * kept + 0.0


def _judge(run: RunTables, settings: Ranking, sd: pd.Series) -> dict[str, _Judged]:
    """The losses that have enough rows. A ruin ends the returns, and leaves only the `sd`."""
    trading = run.meta["config"]["backtest"] | run.meta["config"]["portfolio"]
    losses = losses_of(settings, run.meta["data"]["periods_per_year"], trading, run.funds)
    dates, labels = run.returns.axes
    scored = {name: table.reindex(dates).to_numpy() for name, table in run.losses.items()}
    track = Track(run.returns.to_numpy(), run.gross_returns.to_numpy(), scored)
    ruined = labels.isin(_ruins(run))
    judged = {}
    for name, loss in losses.items():
        of_returns = not isinstance(loss, ForecastLoss)
        if name in scored or of_returns:
            table = pd.DataFrame(loss.rows(track), dates, labels).dropna(how="all")
            if len(table) + loss.span - 1 >= loss.min_rows:
                with np.errstate(over="ignore"):
                    values = pd.Series(loss.value(table.to_numpy()), labels)
                values = sd if name == "variance" else values.mask(ruined & of_returns)
                judged[name] = _Judged(loss, table, values)
    if settings.loss not in judged:
        raise ConfigError(
            f'loss = "{settings.loss}" has under {losses[settings.loss].min_rows} out-of-sample '
            "rows to score: use more rows, estimators that give a covariance, or another loss"
        )
    return judged


def _confidence_sets(
    judged: dict[str, _Judged], eligible: pd.Index, settings: Ranking
) -> dict[str, ConfidenceSet]:
    """Each loss's set among the `eligible` estimators with a finite value, if there are any."""
    tested = {}
    for name, (loss, table, values) in judged.items():
        ordered = values[eligible].sort_values(kind="stable")
        if len(labels := ordered.index[np.isfinite(ordered)]):
            tested[name] = table[labels], 2 * loss.span - 1  # the sums that overlap any one sum
    return dict(zip(tested, confidence_sets(list(tested.values()), settings), strict=True))


def _scores(judged: _Judged, found: ConfidenceSet | None, eligible: pd.Index) -> pd.DataFrame:
    """Each estimator's score by one loss. One whose loss is infinite is out for certain."""
    loss, table, values = judged
    rows = dict.fromkeys(eligible[values[eligible] == math.inf], (0.0, math.inf, 0.0))
    if found:
        winner = values[eligible[eligible.isin(found.pvalues.index)]].idxmin()
        logs = loss.is_positive(table.to_numpy())
        for label, pvalue in found.pvalues.items():
            rival = table[winner if found.same_as.get(label) == winner else label]
            spans = span_test(table[winner], rival, logs) if label != winner else (math.nan,) * 2
            rows[label] = pvalue, *spans
    columns = ["mcs_pvalue", "span_lead", "span_pvalue"]
    tests = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
    return tests.reindex(values.index).assign(value=values)


def _against_winner(run: RunTables, ranked: pd.Index) -> pd.DataFrame:
    """`run.details` with the intervals of the SDs, and their tests against the winner's."""
    n = len(run.returns)
    annual = 100 * math.sqrt(run.meta["data"]["periods_per_year"] * n / (n - 1))
    columns = ["sd_low", "sd_high", "variance_pvalue", "sd_ratio_low", "sd_ratio_high"]
    rows = []
    for label in ranked:
        returns, winners = returns_to_compare(run, label, ranked[0])
        _, *interval = root_mean_square((annual * (returns - returns.mean())) ** 2)
        pvalue, *ends = variance_test(returns, winners)
        rows.append([*interval, math.nan if label == ranked[0] else pvalue, *ends])
    sd = run.summary["sd"][ranked]
    found = pd.DataFrame(rows, ranked, columns, dtype=float)
    return run.details.assign(sd_ratio=sd / next(iter(sd), math.nan), **found)


def _performance(run: RunTables) -> pd.DataFrame:
    """A row for each estimator, with the columns of `summary` and `details` that need no test."""
    ruined = _ruins(run)
    trades = dict(list(run.rebalances.groupby("estimator")))
    fits = dict(list(run.fits.groupby("estimator")))
    rows = {}
    for label in run.returns:
        cause = _unranked_cause(run, label, fits[label]["failed"], ruined.get(label))
        rows[label] = _trading(run, label, trades[label], ruined.get(label)) | {
            "failures": fits[label]["failed"].sum(),
            "fit_seconds": fits[label]["seconds"].sum(),
            "refits": len(fits[label]),
            "ranked": not cause,
            "unranked_cause": cause,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _rule_figures(run: RunTables) -> dict[str, pd.Series]:
    """The last columns of `details`, each only in a run whose rule it describes."""
    portfolio = run.meta["config"]["portfolio"]
    figures = {}
    if target := portfolio.get("target_sd"):
        figures["sd_over_target"] = run.summary["sd"] / target
    if portfolio.get("max_assets") or portfolio.get("min_position"):
        counts = pd.DataFrame({label: (w != 0).sum(axis=1) for label, w in run.weights.items()})
        figures["positions"] = counts[counts > 0].mean()
    return figures


def _ruins(run: RunTables) -> dict[str, Any]:
    """For each portfolio whose value reached zero, the date."""
    events = run.events[run.events["kind"] == "ruin"]
    return dict(zip(events["estimator"], events["date"], strict=True))


def _max_drawdown(returns: Array, logs: bool) -> float:
    """The largest fall from a peak, as a share of it. The starting value of 1 is the first peak."""
    value = np.exp(np.cumsum(returns)) if logs else np.cumprod(1 + returns)
    return float((1 - value / np.maximum(np.maximum.accumulate(value), 1)).max())


def _unranked_cause(run: RunTables, label: str, failed: pd.Series, ruin: Any) -> str:
    if failed.sum() > _MOST_FAILURES * len(failed):
        events = run.events[(run.events["kind"] == "failure") & (run.events["estimator"] == label)]
        commonest = events.groupby("detail", sort=False)["count"].sum().idxmax()
        return f"{failed.sum()} of {len(failed)} fits failed: {commonest}"
    return "" if ruin is None else f"the portfolio's value reached zero at {date_name(ruin)}"


def _trading(run: RunTables, label: str, trades: pd.DataFrame, ruin: Any) -> dict[str, float]:
    """The figures of a portfolio over its life, which a ruin ends."""
    dates = run.returns.index
    periods_per_year = run.meta["data"]["periods_per_year"]
    net = run.returns[label].to_numpy()
    gross = run.gross_returns[label].to_numpy()
    drawdown = _max_drawdown(net, run.meta["config"]["backtest"]["accounting"] == "constant")
    if ruin is not None and ruin < dates[0]:
        net = gross = np.full(2, np.nan)
    elif ruin is not None:
        life = max(dates.searchsorted(ruin, side="right"), 2)
        net = net[:life]
        gross = gross[:life]

    # A rule may hold only cash for a while, but its life starts with its first purchase.
    invested = trades["gross_leverage"] > 0
    trades = trades[(invested | (trades["turnover"] > 0)).cummax() if ruin is None else invested]
    turnover = trades["turnover"][trades["date"] >= dates[0]].to_numpy()
    if not run.meta.get("period", {}).get("skipped"):
        turnover = turnover[1:]  # the first purchase
    before_costs = _moments(gross, periods_per_year)
    return _moments(net, periods_per_year) | {
        "turnover": turnover.mean() if len(turnover) else 0.0,
        "gross_leverage": trades["gross_leverage"].mean(),
        "max_drawdown": drawdown,
        "annual_turnover": turnover.sum() * periods_per_year / len(net),
        "annual_cost": 100 * periods_per_year * (gross - net).mean(),
        **{f"gross_{name}": value for name, value in before_costs.items()},
    }


def _moments(returns: Array, periods_per_year: float) -> dict[str, float]:
    avg = 100 * periods_per_year * returns.mean()
    sd = 100 * math.sqrt(periods_per_year) * returns.std(ddof=1)
    return {"avg": avg, "sd": sd, "ir": avg / sd if sd > 0 else math.nan}
