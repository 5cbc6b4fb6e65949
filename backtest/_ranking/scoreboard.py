"""The ranked table, and the details behind it."""

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol, Ranking
from covrank._engine.portfolios import Portfolio
from covrank._ranking.confidence_set import confidence_set
from covrank._ranking.precision import equal_variance_pvalue, sd_intervals
from covrank.estimators._internal import Array

SUMMARY = [
    *("avg", "sd", "ir", "mcs_pvalue", "in_mcs"),
    *("turnover", "gross_leverage", "max_drawdown", "failures", "fit_seconds"),
]


def rank(
    portfolios: dict[str, Portfolio], protocol: Protocol, settings: Ranking, periods_per_year: float
) -> tuple[pd.DataFrame, pd.DataFrame, int | None]:
    """The summary and the details, by rising SD, and the block length that was used."""
    figures = {k: _figures(p, protocol, periods_per_year) for k, p in portfolios.items()}
    table = pd.DataFrame.from_dict(figures, orient="index").rename_axis("estimator")
    table = table.sort_values("sd", kind="stable")
    table[["mcs_pvalue", "sd_low", "sd_high", "eliminated", "sd_ratio", "variance_pvalue"]] = np.nan
    table["same_as"], block = "", None
    ranked = table.index[table["ranked"]]
    if len(ranked):
        returns = pd.DataFrame({label: portfolios[label].book.net for label in ranked})
        found = confidence_set((returns - returns.mean()) ** 2, settings)
        block, winner = found.block_length, ranked[0]
        table.loc[ranked, "mcs_pvalue"] = found.pvalues
        table.loc[found.pvalues.index, "eliminated"] = np.arange(1, len(ranked) + 1)
        table.loc[ranked, "same_as"] = [found.same_as.get(label, "") for label in ranked]
        table.loc[ranked, "sd_ratio"] = table["sd"] / table.at[winner, "sd"]
        intervals = sd_intervals(returns.to_numpy(), settings)
        table.loc[ranked, ["sd_low", "sd_high"]] = 100 * np.sqrt(periods_per_year) * intervals.T
        table.loc[ranked[1:], "variance_pvalue"] = [
            1.0
            if found.same_as.get(label) == winner
            else equal_variance_pvalue(returns[label].to_numpy(), returns[winner].to_numpy())
            for label in ranked[1:]
        ]
    table["in_mcs"] = table["mcs_pvalue"] >= settings.level
    return table[SUMMARY], table.drop(columns=SUMMARY), block


def max_drawdown(returns: Array, protocol: Protocol) -> float:
    """The largest fall from a peak, as a share of it. The starting value of 1 is the first peak."""
    logs = protocol.accounting == "constant"
    value = np.exp(np.cumsum(returns)) if logs else np.cumprod(1 + returns)
    return float((1 - value / np.maximum(np.maximum.accumulate(value), 1)).max())


def _figures(
    portfolio: Portfolio, protocol: Protocol, periods_per_year: float
) -> dict[str, object]:
    book = portfolio.book
    life = slice(None if book.ruined_at is None else max(book.ruined_at + 1, 2))
    leverage = np.abs(book.weights).sum(axis=1)
    later_trades = book.turnover[leverage > 0][1:]
    gross = _moments(book.gross[life], periods_per_year)
    return _moments(book.net[life], periods_per_year) | {
        "turnover": later_trades.mean() if len(later_trades) else 0.0,
        "gross_leverage": leverage[leverage > 0].mean(),
        "max_drawdown": max_drawdown(book.net, protocol),
        "failures": sum(bool(fit.failure) for fit in portfolio.fits),
        "fit_seconds": sum(fit.seconds for fit in portfolio.fits),
        "ranked": not portfolio.unranked_cause,
        "unranked_cause": portfolio.unranked_cause,
        "refits": len(portfolio.fits),
        **{f"gross_{name}": value for name, value in gross.items()},
        "annual_turnover": later_trades.sum() * periods_per_year / len(book.net[life]),
    }


def _moments(returns: Array, periods_per_year: float) -> dict[str, object]:
    avg = 100 * periods_per_year * returns.mean()
    sd = 100 * np.sqrt(periods_per_year) * returns.std(ddof=1)
    return {"avg": avg, "sd": sd, "ir": avg / sd if sd > 0 else np.nan}
