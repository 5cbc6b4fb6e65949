"""The DYNL estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.base import Covariance
from covrank.estimators._dynamic.dynl import fast
from covrank.estimators._dynamic.dynl.pinned import collapse_thresholds, find_pinned, with_floor
from covrank.estimators._dynamic.dynl.slow import Slow, group_numbers
from covrank.estimators._dynamic.ewnl import moving_rows, recency_weights
from covrank.estimators._dynamic.stale import Rows, stale_cells
from covrank.estimators._dynamic.styles import HISTORY_MONTHS, rows_in, with_style_risk
from covrank.estimators._dynamic.weighted import HalfLifeEstimator, effective_rows
from covrank.estimators._dynamic.yields import TRAILING_ROWS, Yields
from covrank.estimators._moments import Array, Mask
from covrank.estimators._parameters import Count, Positive
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning


class DYNL(HalfLifeEstimator, StructuredEstimator):
    """The recommended estimator: nonlinear shrinkage, with variances that follow each new row.

    A slow matrix is shrunk as in `EWNL` and split into a few factors and residuals. Their
    variances and the market betas are then forecast from the latest rows, with a memory that grows
    with the horizon. Means are taken as zero, but for steady yields such as that of cash, which are
    subtracted. With more assets than rows the forecast is kept as low rank plus a diagonal.

    Parameters
    ----------
    horizon : int, optional
        The rows that a forecast is held for. A backtest sets it to the rows between rebalances;
        else it is 1.
    half_life : float, optional
        The age, in rows, at which a row weighs half as much as the newest in the slow matrix. By
        default three months, but at least 30 rows.
    periods_per_year : float, optional
        Rows in a year. A backtest sets it; else rows count as days.
    floor_pinned : bool, default True
        Whether an asset whose risk has collapsed, as under a takeover bid, is given at least the
        variance of equal weights in the rest.
    styles : bool, default False
        Whether to add the risk of momentum and reversal bets, which past returns understate. It
        calibrates the forecasts of such portfolios of stocks, and does not lower any risk.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for each of the next `horizon` rows, in the squared units of `X`.
    half_life_ : float
        The half-life that was used, in rows.
    effective_rows_ : float
        (Σw)² / Σw² of the slow matrix's weights.
    n_factors_ : int
        The factors with a variance of their own, the market included.
    n_holidays_ : int
        Rows of the window on which every return is zero or missing. They are passed over.
    n_stale_ : int
        Assets with five or more zero or missing returns in a row in the window.
    n_pinned_ : int
        Assets that look pinned in the latest forecast.
    n_yielding_ : int
        Assets from whose returns a steady yield is subtracted.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import DYNL
    >>> returns = simulate_market(260, 30)
    >>> model = DYNL(horizon=5).fit(returns[:250])
    >>> model.update(returns[250:]).covariance_.shape
    (30, 30)
    """

    takes_horizon = True
    _slow: Slow
    _recent: Rows

    def __init__(
        self,
        horizon: Count | None = None,
        half_life: Positive | None = None,
        periods_per_year: Positive | None = None,
        floor_pinned: bool = True,
        styles: bool = False,
    ) -> None:
        super().__init__(half_life, periods_per_year)
        self.horizon = horizon
        self.floor_pinned = floor_pinned
        self.styles = styles

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        *,
        groups: ArrayLike | None = None,
        missing: ArrayLike | None = None,
        assets: ArrayLike | None = None,
    ) -> Self:
        """Forecast the covariance of the rows that follow `X`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            Returns, oldest first, with no missing value.
        y : None
            Ignored.
        groups : array-like of shape (n_assets,), optional
            Each asset's sector, industry or country. Assets without a label form one group.
        missing : array-like of bool, shaped as `X`, optional
            The cells that were filled. Their values are not used.
        assets : array-like of shape (n_assets,), optional
            Names, for warnings.
        """
        rows = self._window(X)
        self.location_ = rows.mean(axis=0)
        names: Any = getattr(X, "columns", None) if assets is None else assets
        numbers = group_numbers(groups, X, rows.shape[1])
        self.covariance_ = self._start(Rows.of(rows, missing), numbers, names)
        return self

    def update(self, X: ArrayLike, *, missing: ArrayLike | None = None) -> Self:
        """Move the forecast through new rows, without a new decomposition.

        Parameters
        ----------
        X : array-like of shape (n_new_rows, n_assets)
            The returns that follow those already seen, oldest first.
        missing : array-like of bool, shaped as `X`, optional
            The cells that were filled.
        """
        new = Rows.of(self._new_rows(X), missing)
        new = new.take(np.asarray(new.values.any(axis=1)))
        if n := len(new.values):
            rows = self._recent.followed_by(new)
            known = rows.known_on_arrival(n)
            self._slow = self._slow.after(self._yields.excess_returns(rows)[-n:] * known, known)
            self.covariance_ = self._latest(rows)
        return self

    def _forecast(self, X: Array) -> Covariance:
        return self._start(Rows.of(X, None), None, None)

    def _start(self, window: Rows, groups: NDArray[np.intp] | None, names: Any) -> Covariance:
        rows = window.take(moving_rows(window.values))
        n, p = rows.values.shape
        known = rows.known()
        horizon = self.horizon or 1
        self.half_life_ = self._half_life_or(months=3, least_rows=30)
        weights = recency_weights(n, self.half_life_)
        self._slow = Slow.fit(rows.values, known, weights, horizon, groups)
        self._yields = Yields.find(rows, weights, self._slow.least_risky)
        if self._yields.n_assets():
            del self._slow  # as large as the window
            excess = self._yields.excess_returns(rows)
            excess *= known
            self._slow = Slow.fit(excess, known, weights, horizon, groups)
        self._thresholds = collapse_thresholds(rows.values, known) * self.floor_pinned
        self._names = names
        self._reported = np.zeros(p, dtype=bool)
        self.effective_rows_ = effective_rows(weights)
        self.n_factors_ = self._slow.fitted.loadings.shape[1]
        self.n_holidays_ = len(window.values) - n
        self.n_stale_ = int(stale_cells(rows.values).any(axis=0).sum())
        self.n_yielding_ = self._yields.n_assets()
        forecast = self._latest(rows)
        self._recent = self._recent.copy()  # not a view of the caller's window
        return forecast

    def _latest(self, rows: Rows) -> Covariance:
        """The forecast after `rows`, of which only those that later forecasts need are kept."""
        history = rows_in(HISTORY_MONTHS, self._rows_per_year) if self.styles else 0
        self._recent = rows.take(slice(-max(history, fast.RECENT_ROWS + TRAILING_ROWS), None))
        recent = rows.take(slice(-fast.RECENT_ROWS, None))
        known = recent.known()
        excess = self._yields.excess_returns(self._recent)[-fast.RECENT_ROWS :] * known
        forecast = fast.forecast(self._slow, excess, known, self.horizon or 1)
        pinned = find_pinned(recent.values, known, self._thresholds)
        self._report(pinned)
        forecast = with_floor(forecast, pinned)
        if self.styles:
            excess = self._yields.excess_returns(self._recent) * self._recent.known()
            return with_style_risk(forecast, excess, self._rows_per_year)
        return forecast

    def _report(self, pinned: Mask) -> None:
        self.n_pinned_ = int(pinned.sum())
        for column in np.flatnonzero(pinned & ~self._reported):
            name = f"column {column}" if self._names is None else np.asarray(self._names)[column]
            warn(
                f"the price of {name} looks pinned, as by a takeover bid, so it is given at least "
                "the variance of equal weights: if it is safe by nature, set floor_pinned = false",
                TuningWarning,
                stacklevel=4,
            )
        self._reported = self._reported | pinned
