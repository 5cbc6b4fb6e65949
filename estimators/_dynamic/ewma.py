"""The exponentially weighted moving average of the products of returns."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covrank.estimators._baselines import require_more_rows_than_assets
from covrank.estimators._covariance.moved import moved
from covrank.estimators._dynamic.stale import STALE_ROWS, Runs
from covrank.estimators._dynamic.weighted import (
    HalfLifeEstimator,
    effective_rows,
    fading_weights,
    require_movement,
    scatter,
    trading_rows,
)
from covrank.estimators._dynamic.yields import warn_of_yields
from covrank.estimators._moments import Array
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning


class EWMA(HalfLifeEstimator):
    """Exponentially weighted covariance about a mean of zero, without shrinkage.

    The weights sum to one, so a short window does not bias the level. Rows on which every return
    is zero are holidays and are passed over. It needs more rows than assets, and warns when the
    assets outnumber the effective rows. The variance of an asset whose price has not moved for a
    half-life falls no further until it moves again. A steady yield, such as that of cash, counts
    as risk, with a warning.

    Parameters
    ----------
    half_life : float, optional
        In rows. By default a year, but at least 36 rows: 252 days, 52 weeks or 36 months.
    periods_per_year : float, optional
        Rows in a year, for the default half-life. A backtest sets it; else rows count as days.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    half_life_ : float
        The half-life that was used, in rows.
    effective_rows_ : float
        (Σw)² / Σw² at the fit: about 2.9 half-lives in a long window.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import EWMA
    >>> returns = simulate_market(260, 5)
    >>> EWMA(half_life=63).fit(returns[:250]).update(returns[250:]).covariance_.shape
    (5, 5)
    """

    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        require_more_rows_than_assets(n_rows, n_assets)

    def estimate(self, X: Array) -> Array:
        require_movement(X)
        rows = trading_rows(X)
        self.validate(*rows.shape)
        warn_of_yields(rows, "EWMA")
        self.half_life_ = self._half_life_or(months=12, least_rows=36)
        self._decay = 0.5 ** (1 / self.half_life_)
        weights = fading_weights(len(rows), self._decay)
        self._total_weight = weights.sum()
        self.effective_rows_ = effective_rows(weights)
        if self.effective_rows_ < X.shape[1]:
            warn(
                "EWMA has fewer effective rows than assets, so its matrix is nearly singular and "
                "its portfolio is mostly noise: use a longer half_life and window, or ewnl",
                TuningWarning,
                stacklevel=3,
            )
        self._runs = Runs(rows)
        matrix = scatter(rows, weights / self._total_weight)
        if (stale := self._stale(rows)).any():
            self._hold_variances(matrix, rows, stale, np.zeros(len(matrix)), 0.0)
        return matrix

    def update(self, X: ArrayLike) -> Self:
        """Add new rows: the forecast is that of a fit on all the rows seen.

        Parameters
        ----------
        X : array-like of shape (n_new_rows, n_assets)
            The returns that follow those already seen, oldest first.
        """
        rows = trading_rows(self._new_rows(X))
        weights = fading_weights(len(rows), self._decay)
        old = self._kept
        old_total = self._total_weight
        past = old_total * self._decay ** len(rows)
        self._total_weight = total = past + weights.sum()
        new = moved(old, past / total, rows * np.sqrt(weights / total)[:, None])
        if (stale := self._stale(rows)).any():
            matrix = np.array(new)
            self._hold_variances(matrix, rows, stale, old.diagonal(), old_total)
            self.covariance_ = matrix
        else:
            self.covariance_ = new
        return self

    def _stale(self, rows: Array) -> NDArray[np.bool_]:
        return self._runs.through(rows)[1:] > max(self.half_life_, STALE_ROWS - 1)

    def _hold_variances(
        self, matrix: Array, rows: Array, stale: NDArray[np.bool_], before: Array, total: float
    ) -> None:
        """Keep stale variances from falling, given the variances and weight before these rows."""
        columns = np.flatnonzero(stale.any(axis=0))
        variances = before[columns]
        for squares, held in zip(rows[:, columns] ** 2, stale[:, columns], strict=True):
            total = self._decay * total + 1
            change = (squares - variances) / total
            variances += np.where(held, np.maximum(change, 0), change)
        matrix[columns, columns] = variances
