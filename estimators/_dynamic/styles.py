"""Style exposures that need nothing but past returns, and the risk of betting on two of them."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.low_rank import reshaped
from covrank.estimators._moments import Array

# On weekly or monthly rows, a standard deviation or a beta is taken over at least this many.
_LEAST_ROWS = 12
_STYLES = ("momentum", "reversal")
# The styles' past portfolios are followed over this many months. All weigh alike: the latest are
# those that picked today's portfolio, so they overstate its past risk the most.
_TRACKED_MONTHS = 24
# The first of them is formed on at least this many months, and on a year where there is one.
_LEAST_MONTHS = 3
HISTORY_MONTHS = _TRACKED_MONTHS + 12


def rows_in(months: int, periods_per_year: float) -> int:
    """The number of rows that span these months, and at least one."""
    return max(round(months * periods_per_year / 12), 1)


def _momentum(X: Array, periods_per_year: float) -> Array:
    """A sum of returns: unlike their product, it ranks the assets alike in any unit."""
    return X[-rows_in(12, periods_per_year) : -rows_in(1, periods_per_year)].sum(axis=0)


def _reversal(X: Array, periods_per_year: float) -> Array:
    return X[-rows_in(1, periods_per_year) :].sum(axis=0)


def _risk(X: Array, periods_per_year: float) -> Array:
    return X[-max(rows_in(3, periods_per_year), _LEAST_ROWS) :].std(axis=0)


def _beta(X: Array, periods_per_year: float) -> Array:
    """The covariance with equal weights, which ranks the assets as their betas do."""
    rows = X[-max(rows_in(6, periods_per_year), _LEAST_ROWS) :]
    market = rows.mean(axis=1)
    return (market - market.mean()) @ rows


STYLES: dict[str, Callable[[Array, float], Array]] = {
    "momentum": _momentum,
    "reversal": _reversal,
    "risk": _risk,
    "beta": _beta,
}


def style_exposures(X: Array, periods_per_year: float, styles: Iterable[str] = STYLES) -> Array:
    """The exposures after the last row of `X`, as standardised ranks across the assets.

    Momentum is the return from twelve months ago to one month ago, and reversal that of the last
    month. Risk is the standard deviation over three months, and beta is that on equal weights over
    six. Where `X` is shorter than a style needs, the style is taken from the rows that there are.

    Returns
    -------
    ndarray of shape (n_assets, n_styles)
        Each column has a mean of 0 and a variance of 1, or is zero if it tells no assets apart.
    """
    scores = [STYLES[style](X, periods_per_year) for style in styles]
    return standardised_ranks(np.column_stack(scores))


def standardised_ranks(scores: Array) -> Array:
    """The ranks within each column, with a mean of 0 and a variance of 1. Ties share a rank."""
    centred = pd.DataFrame(scores).rank().to_numpy() - (len(scores) + 1) / 2
    spread = centred.std(axis=0)
    return centred / np.where(spread > 0, spread, 1)


def with_style_risk(covariance: Covariance, X: Array, periods_per_year: float) -> Covariance:
    """Add a factor for each style, so that its portfolio is as risky as its forerunners were.

    Assets that have just moved alike tend to go on moving alike, so a portfolio that was picked by
    past returns is riskier after it is formed than it was before.

    The forerunners are the style's portfolios as they were formed at the start of each past month
    of `X`. Their mean square in that month is set against that of today's portfolio on the same
    rows, and today's forecast variance is raised by the ratio if it is above 1.
    """
    month = rows_in(1, periods_per_year)
    starts = range(len(X) - month, _LEAST_MONTHS * month - 1, -month)[:_TRACKED_MONTHS][::-1]
    if not starts:
        return covariance
    deviations = np.sqrt(covariance.diagonal())
    past_returns = np.vstack(
        [
            X[start : start + month] @ _factors(X[:start], deviations, periods_per_year)[1]
            for start in starts
        ]
    )
    exposures, portfolios = _factors(X, deviations, periods_per_year)
    after_forming = np.square(past_returns).sum(axis=0)
    before_forming = np.square(X[starts[0] :] @ portfolios).sum(axis=0)
    ratios = after_forming / np.where(before_forming > 0, before_forming, np.inf)
    added = np.maximum(ratios - 1, 0) * covariance.variance(portfolios.T)
    # Exposures count from those of the minimum-variance portfolio. That changes nothing for a
    # long-short portfolio, and leaves the minimum-variance weights as they were.
    least_risky = covariance.solve(np.ones(len(deviations)))
    exposures -= least_risky @ exposures / least_risky.sum()
    return reshaped(covariance, plus=exposures * np.sqrt(added))


def _factors(X: Array, deviations: Array, periods_per_year: float) -> tuple[Array, Array]:
    """The styles' exposures and their least-squares portfolios, each of shape (n_assets, 2).

    Exposures are proportional to each asset's standard deviation, so that a quiet asset stays
    quiet. The portfolios are neutral to the market and to the other style.
    """
    scores = style_exposures(X, periods_per_year, _STYLES)
    regression = np.linalg.pinv(np.column_stack([np.ones(len(scores)), scores]))
    return scores * deviations[:, None], regression[1:].T / deviations[:, None]
