"""Each portfolio's own figures, and whether it can be ranked. They come from a run's tables."""

import math
from typing import Any

import numpy as np
import pandas as pd

from covrank.data._internal import label as date_name
from covrank.estimators._internal import Array
from covrank.reports import RunTables

_MOST_FAILURES = 0.1


def performance(run: RunTables) -> pd.DataFrame:
    """A row for each estimator, with the columns of `summary` and `details` that need no test."""
    ruined = ruins(run)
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


def rule_figures(run: RunTables) -> dict[str, pd.Series]:
    """The last columns of `details`, each only in a run whose rule it describes."""
    portfolio = run.meta["config"]["portfolio"]
    figures = {}
    if target := portfolio.get("target_sd"):
        figures["sd_over_target"] = run.summary["sd"] / target
    if portfolio.get("max_assets") or portfolio.get("min_position"):
        counts = pd.DataFrame({label: (w != 0).sum(axis=1) for label, w in run.weights.items()})
        figures["positions"] = counts[counts > 0].mean()
    return figures


def ruins(run: RunTables) -> dict[str, Any]:
    """For each portfolio whose value reached zero, the date."""
    events = run.events[run.events["kind"] == "ruin"]
    return dict(zip(events["estimator"], events["date"], strict=True))


def max_drawdown(returns: Array, logs: bool) -> float:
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
    drawdown = max_drawdown(net, run.meta["config"]["backtest"]["accounting"] == "constant")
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
