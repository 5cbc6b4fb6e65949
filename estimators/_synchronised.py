"""Any estimator, on returns that are corrected for the hours at which markets close."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from covrank.estimators._blend import Composite
from covrank.estimators._covariance.base import Covariance
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Count, Positive
from covrank.estimators._plugins.adapter import Forecaster
from covrank.estimators._plugins.reading import TargetWeights
from covrank.estimators._window import Window

_HALF_LIFE = 10  # rows, of the mean square by which the regression weighs a row
_ROWS_PER_COMPONENT = 10  # with fewer, the regression would only fit noise
_SPARE = 5  # directions beyond the components, which speed up subspace iteration
_ITERATIONS = 3
_NULL = 1e-10  # a variance, as a share of a typical one


class Synchronised(Composite):
    """Gives an estimator the returns that markets would have had if they closed together.

    Tokyo learns today what New York did yesterday, so daily covariances understate the risk of
    holding both for a month. Each asset is regressed on the previous row's principal components.
    The part of its next return that they predict is then moved to the row on which the news came.
    Long sums of returns stay the same, so the forecast is the covariance per row of such sums:
    judge it with ``loss = "horizon"``. It is dynamic if the estimator is.

    Parameters
    ----------
    estimator : estimator, str or dict
        An estimator, its name, or a table such as ``{"use": "sgf", "factors": 3}``. It gets the
        side tables that it names, as they are.
    components : int
        The principal components whose news an asset may follow a row late.
    periods_per_year : float, optional
        Passed to the estimator if it takes it. The engine sets it.
    horizon : int, optional
        The rows that a forecast is held; likewise.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast, in the squared units of `X`. An estimator that gives only a portfolio sets
        `weights_` instead.
    estimator_ : estimator
        The fitted estimator.
    portfolios_ : ndarray of shape (n_assets, n_components)
        The weights whose returns are the components, at unit variance.
    slopes_ : ndarray of shape (n_components, n_assets)
        The shrunk slopes on the previous row's components, in the units of `X`.

    References
    ----------
    Burns, Engle and Mezrich (1998), "Correlations and volatilities of asynchronous data".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import Synchronised
    >>> Synchronised("qis").fit(simulate_market(300, 10)).estimator_
    QIS()
    """

    _named_members = "estimator"

    def __init__(
        self,
        estimator: Any = "dynl",
        components: Count = 3,
        periods_per_year: Positive | None = None,
        horizon: Count | None = None,
    ) -> None:
        self.estimator = estimator
        self.components = components
        self.periods_per_year = periods_per_year
        self.horizon = horizon

    def fit(
        self, X: ArrayLike, y: None = None, *, missing: ArrayLike | None = None, **side: Any
    ) -> Self:
        """Estimate the slopes on `X`, and fit the estimator on the corrected returns.

        The cells that are `missing` were filled in, and are passed on as they are.
        """
        rows = self._window(X)
        self.location_ = rows.mean(axis=0)
        if isinstance(X, pd.DataFrame):
            side = {"dates": X.index, "assets": X.columns} | side
        self.portfolios_, self.slopes_ = _lead_and_lag(rows, self.components)
        self._expected = np.zeros(rows.shape[1])
        [self.estimator_] = self._members()
        self._forecaster = Forecaster(self.estimator_)
        return self._keep(self._forecaster.fit(self._corrected(rows, missing, side)))

    @available_if(Composite._is_dynamic)
    def update(self, X: ArrayLike, *, missing: ArrayLike | None = None, **side: Any) -> Self:
        """Correct the new rows `X` with the fitted slopes, and move the estimator through them."""
        window = self._corrected(self._new_rows(X), missing, side)
        return self._keep(self._forecaster.update(window))

    def estimate(self, X: Array) -> Array:
        return self.fit(X).covariance_

    def _corrected(self, X: Array, missing: ArrayLike | None, side: dict[str, Any]) -> Window:
        """Add to each return the move that is expected next, less the one that was expected of it.

        A price that is missing or has not moved gets no correction until it moves again, so the
        estimator still sees holidays and stale prices, and sums of returns are kept.
        """
        idle = X == 0 if missing is None else (X == 0) | np.asarray(missing, dtype=bool)
        expected = np.empty((len(X) + 1, X.shape[1]))
        expected[0] = self._expected
        np.matmul(X @ self.portfolios_, self.slopes_, out=expected[1:])
        for t in np.flatnonzero(idle.any(axis=1)):
            np.copyto(expected[t + 1], expected[t], where=idle[t])
        self._expected = expected[-1].copy()
        corrected = np.diff(expected, axis=0)
        corrected += X
        return Window.of(corrected, missing=missing, **side)

    def _keep(self, forecast: Covariance | TargetWeights) -> Self:
        self.__dict__.pop("covariance_", None)  # of an earlier fit with another estimator
        if isinstance(forecast, Covariance):
            self.covariance_ = forecast
        else:
            self.weights_ = forecast.weights
        if hasattr(self.estimator_, "converged_"):
            self.converged_ = self.estimator_.converged_
        return self


def _lead_and_lag(X: Array, components: int) -> tuple[Array, Array]:
    """The components' portfolios, and each asset's shrunk slopes on the row before."""
    Z = X[X.any(axis=1)]  # news waits over a holiday
    n, p = Z.shape
    k = min(components, p, n // _ROWS_PER_COMPONENT)
    if k == 0 or not np.ptp(Z, axis=0).any():
        return np.empty((p, 0)), np.empty((0, p))
    Z -= Z.mean(axis=0)
    sd = np.sqrt(np.einsum("ti,ti->i", Z, Z) / n)
    sd[sd == 0] = 1.0
    Z /= sd
    axes = _principal_portfolios(Z, k)
    k = axes.shape[1]

    squares = np.vecdot(Z, Z)
    fading = 0.5 ** (np.arange(min(n, 10 * _HALF_LIFE)) / _HALF_LIFE)
    recent = np.convolve(squares, fading)[1:n] / np.convolve(np.ones(n), fading)[1:n]
    weights = 1 / np.maximum(recent, _NULL)
    before = Z[:-1] @ axes
    inverse = np.linalg.pinv(before.T * weights @ before, hermitian=True)
    products = before.T * weights @ Z[1:]
    slopes = inverse @ products
    unexplained = np.einsum("t,ti,ti->i", weights, Z[1:], Z[1:]) - np.vecdot(slopes.T, products.T)
    noise = np.maximum(unexplained / (n - 1 - k), _NULL * weights.mean())
    mean_t_squared = (slopes**2 / noise).mean(axis=1) / inverse.diagonal()
    shrinkage = 1 - 1 / np.maximum(mean_t_squared, 1)
    return axes / sd[:, None], slopes * shrinkage[:, None] * sd


def _principal_portfolios(Z: Array, count: int) -> Array:
    """The weights of nearly the first principal components, at unit variance.

    Subspace iteration finds them in a fraction of the time of any fit. It starts from combinations
    of rows, so the order of the assets does not matter.
    """
    scores = np.random.default_rng(0).standard_normal((len(Z), count + _SPARE))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(Z.T @ scores)[0]
        scores = Z @ basis
    variances, turn = np.linalg.eigh(scores.T @ scores / len(Z))
    kept = np.flatnonzero(variances > _NULL * variances[-1])[::-1][:count]
    return basis @ turn[:, kept] / np.sqrt(variances[kept])
