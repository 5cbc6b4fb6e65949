"""EWNL: nonlinear shrinkage of returns that are weighted by age and divided by their turbulence."""

import numpy as np

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.low_rank import reshaped
from covrank.estimators._dynamic.stale import Rows, stale_cells
from covrank.estimators._dynamic.validated_spectrum import (
    cross_validate,
    held_out_returns,
    principal_axes,
)
from covrank.estimators._dynamic.weighted import HalfLifeEstimator, effective_rows, require_movement
from covrank.estimators._dynamic.yields import Yields
from covrank.estimators._moments import Array, Mask
from covrank.estimators._shrinkage.nonlinear import qis_eigenvalues

# The exponent of a row's Euclidean length in its turbulence; the Mahalanobis length has the rest.
_EUCLIDEAN_SHARE = 1 / 3
# Added to a turbulence of mean 1, as Student's t adds its degrees of freedom: a very quiet row is
# not blown up.
QUIET = 0.25
_ROUNDING = 1e-12


class EWNL(HalfLifeEstimator, StructuredEstimator):
    """Recency weights, robust rows and cross-validated eigenvalues.

    A row of age k weighs 1 / (k + half_life): a mixture of exponential weights of every speed,
    which follows the last weeks and still draws on the whole window. Each row is divided by its
    turbulence, the eigenvalues of the weighted correlation matrix are replaced by out-of-sample
    variances, and the level is restored from the returns as they were. Means are taken as zero,
    but for steady yields such as that of cash, which are subtracted. There may be more assets than
    rows.

    Parameters
    ----------
    half_life : float, optional
        The age, in rows, at which a row weighs half as much as the newest. The weight is a third
        at twice that age, a quarter at three times. By default a month, but at least 10 rows.
    periods_per_year : float, optional
        Rows in a year, for the default half-life. A backtest sets it; else the half-life is 21
        rows, which does nearly as well on weeks and months.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    half_life_ : float
        The half-life that was used, in rows.
    effective_rows_ : float
        (Σw)² / Σw² of the recency weights.
    n_holidays_ : int
        Rows on which every return is zero. They are passed over.
    n_stale_ : int
        Assets with five or more zero returns in a row. Their variance comes from the other rows.
    n_yielding_ : int
        Assets from whose returns a steady yield is subtracted.

    References
    ----------
    Abadir, Distaso and Žikeš (2014), Design-free estimation of variance matrices. Tyler (1987), A
    distribution-free M-estimator of multivariate scatter.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import EWNL
    >>> EWNL().fit(simulate_market(100, 150)).covariance_.shape
    (150, 150)
    """

    def _forecast(self, X: Array) -> Covariance:
        rows = X[moving_rows(X)]
        self.half_life_ = self._half_life_or(months=1, least_rows=10)
        weights = recency_weights(len(rows), self.half_life_)
        stale = stale_cells(rows)
        self.effective_rows_ = effective_rows(weights)
        self.n_holidays_ = len(X) - len(rows)
        self.n_stale_ = int(stale.any(axis=0).sum())
        scale = ~stale / np.sqrt(weights @ ~stale)
        forecast, least_risky = _shrunk(rows * scale, weights)
        window = Rows(rows, stale)
        yields = Yields.find(window, weights, least_risky)
        self.n_yielding_ = yields.n_assets()
        if self.n_yielding_:
            forecast, _ = _shrunk(yields.excess_returns(window) * scale, weights)
        return forecast


def moving_rows(X: Array) -> Mask:
    """The rows that are no holiday, of a window that has enough of them for a fit."""
    require_movement(X)
    moving = np.asarray(X.any(axis=1))
    if moving.sum() < 2:
        raise ValueError("needs two rows with a return other than zero: use a longer window")
    return moving


def recency_weights(n_rows: int, offset: float, power: float = 1.0) -> Array:
    """Oldest first and summing to 1: a row of age k weighs (k + offset) ** -power."""
    weights = (np.arange(n_rows)[::-1] + offset) ** -power
    return weights / weights.sum()


def _shrunk(X: Array, weights: Array) -> tuple[Covariance, Array]:
    """The forecast, and its minimum-variance weights."""
    Z = X * np.sqrt(weights / Pilot(X).turbulence())[:, None]
    scale = np.linalg.norm(Z, axis=0)
    spectrum, folds = cross_validate(Z / scale)
    shape = spectrum.covariance(scale)
    level = float(np.median(weights @ X**2 / shape.diagonal()))
    # An optimiser picks the portfolio whose risk is most understated. A constant added to every
    # entry adds that much variance to each fully invested portfolio, and moves no optimal weight.
    least_risky = spectrum.least_risky(scale)
    held_out = float(weights @ held_out_returns(X, folds, scale) ** 2)
    optimism = max(held_out - level * float(shape.variance(least_risky)), 0)
    return reshaped(shape, level**0.5, plus=np.full((len(scale), 1), optimism**0.5)), least_risky


def row_size(mahalanobis: Array, euclidean: Array) -> Array:
    """One measure from two squared lengths.

    The Mahalanobis length measures the assets' own shocks and hardly sees the market's move; the
    Euclidean length is dominated by that move in a crash.
    """
    return mahalanobis ** (1 - _EUCLIDEAN_SHARE) * euclidean**_EUCLIDEAN_SHARE


def turbulence_sensitivities(X: Array, turbulence: Array) -> Array:
    """How far each asset's volatility follows the rows' turbulence, from 0 to 1.

    Gold is no wilder on the days on which coins are. The measure is the slope of an asset's
    relative absolute returns on the root of the turbulence. It is noisy, so every asset with half
    the median slope or more counts as following in full.
    """
    sizes = np.abs(X)
    volatility = np.sqrt(turbulence)
    slopes = (volatility - volatility.mean()) @ sizes / sizes.sum(axis=0)
    full = np.median(slopes) / 2
    return np.clip(slopes / full, 0, 1) if full > _ROUNDING else np.ones(len(slopes))


class Pilot:
    """A first estimate of a window's correlations, by QIS, to measure its rows and assets by."""

    def __init__(self, X: Array) -> None:
        n, p = X.shape
        self._X = X
        self._lengths = np.sqrt(np.einsum("ti,ti->i", X, X))
        Z = X / self._lengths
        self._euclidean = np.vecdot(Z, Z)
        # Left at its size, a wild row would stretch the metric along itself and so look ordinary.
        Z /= np.sqrt(_relative(self._euclidean))[:, None]
        self._axes = principal_axes(Z)
        self._n_null = p - len(self._axes.values) if p > n else 0
        self._shrunk = qis_eigenvalues(np.pad(self._axes.values, (self._n_null, 0)), n)

    def turbulence(self) -> Array:
        """Of each row; its mean is 1 + `QUIET`."""
        values, vectors, rows = self._axes
        if rows is None:
            squares = (self._X @ (vectors / self._lengths[:, None])) ** 2
        else:
            squares = (vectors * values) ** 2 * _relative(self._euclidean)[:, None]
        return _relative(row_size(squares @ (1 / self._shrunk[self._n_null :]), self._euclidean))

    def own_shares(self) -> Array:
        """The share of each asset's variance that the other assets do not explain."""
        squares = self._axes.leading(len(self._axes.values)) ** 2
        inside = self._shrunk[self._n_null :]
        null = self._shrunk[0]
        outside = 1 - squares.sum(axis=1) if self._n_null else 0
        return 1 / ((squares @ inside + outside * null) * (squares @ (1 / inside) + outside / null))


def _relative(squared_lengths: Array) -> Array:
    return squared_lengths / squared_lengths.mean() + QUIET
