"""How large each row of returns is, as a variance relative to its window's."""

import numpy as np

from covrank.estimators._dynamic.validated_spectrum import principal_axes
from covrank.estimators._moments import Array
from covrank.estimators._shrinkage.nonlinear import qis_eigenvalues

# The exponent of a row's Euclidean length in its turbulence; the Mahalanobis length has the rest.
_EUCLIDEAN_SHARE = 1 / 3
# Added to a turbulence of mean 1, as Student's t adds its degrees of freedom: a very quiet row is
# not blown up.
QUIET = 0.25
_ROUNDING = 1e-12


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
