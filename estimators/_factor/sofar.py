"""SOFAR: sparse loadings with orthogonal columns."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from covrank.estimators._factor.base import Factors, LatentFactorModel, canonical_columns
from covrank.estimators._factor.orthogonal_lasso import inverse_root, orthogonal_lasso
from covrank.estimators._factor.pca import principal_loadings
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Grid, NonNegative
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning, TuningWarning

_DEFAULT_GRID = np.exp(np.arange(-8, 21) / 4)
_TUNING_TOLERANCE = 1e-4
_TOLERANCE = 1e-9
_CONVERGED = 1e-6


class SOFAR(LatentFactorModel):
    """Sparse orthogonal factor regression, with an adaptive lasso. It gives no covariance.

    Minimises ½‖X − FΛᵀ‖²_F + η Σᵢⱼ |λᵢⱼ| / |λ⁰ᵢⱼ| with FᵀF/n = I and ΛᵀΛ diagonal, where `X` is
    centred and Λ⁰ holds the loadings of its principal components.

    Parameters
    ----------
    factors : int or "auto", default "auto"
        The number of factors, or Onatski's estimate of it.
    eta : float, optional
        The strength η of the penalty, in the squared units of `X`. By default it is chosen by
        BIC: log(RSS/np) + log(np)/np for each non-zero loading.
    grid : list of float, optional
        The candidates for η, as multiples of the mean variance of `X`. By default e^−2, e^−1.75,
        … e^5. Not used when `eta` is given.

    Attributes
    ----------
    loadings_ : ndarray of shape (n_assets, n_factors_)
        In the units of `X`, with exact zeros; orthogonal columns, by falling sum of squares.
    location_ : ndarray of shape (n_assets,)
        The mean of the window.
    eta_ : float
        The η that was used.
    converged_ : bool
        Whether the stationarity residual and the cosines between columns are at most 1e-6.

    References
    ----------
    Uematsu and Yamagata (2023), "Estimation of sparsity-induced weak factor models", Journal of
    Business & Economic Statistics 41.
    """

    gives_covariance = False

    def __init__(
        self, factors: Factors = "auto", *, eta: NonNegative | None = None, grid: Grid | None = None
    ) -> None:
        self.factors = factors
        self.eta = eta
        self.grid = grid

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the factors of `X`, of shape (n_rows, n_assets). `y` is ignored."""
        rows = self._window(X)
        if not np.ptp(rows, axis=0).any():
            raise ValueError("every column of X is constant, so there are no factors to find")
        self.location_ = rows.mean(axis=0)
        variance = float(rows.var(axis=0).mean())
        regression = _Regression((rows - self.location_) / variance**0.5, self._count_factors(rows))
        if self.eta is None:
            grid = _DEFAULT_GRID if self.grid is None else np.unique(self.grid)
            self.eta_ = float(min(grid, key=regression.bic)) * variance
        else:
            self.eta_ = float(self.eta)

        found, residual = regression.solve(self.eta_ / variance, _TOLERANCE)
        loadings = canonical_columns(found.T)
        self.loadings_ = loadings * variance**0.5
        self._scoring = regression.scoring(loadings) / variance**0.5
        self.converged_ = residual <= _CONVERGED
        if not self.converged_:
            message = f"SOFAR stopped with a residual of {residual:.1e}: try fewer factors"
            warn(message, ConvergenceWarning, stacklevel=2)
        if not loadings.any():
            message = f"all loadings of SOFAR are zero at eta = {self.eta_:.3g}"
            warn(message, TuningWarning, stacklevel=2)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The factor scores of each row of `X`.

        Returns
        -------
        ndarray of shape (n_rows, n_factors_)
            On the fitted window these are F, with FᵀF/n = I; but a factor whose loadings are all
            zero has zero scores.
        """
        return (self._new_rows(X) - self.location_) @ self._scoring


class _Regression:
    """The problem on centred rows with a mean variance of 1."""

    def __init__(self, rows: Array, n_factors: int) -> None:
        self._n = n = len(rows)
        self._S = rows.T @ rows / n
        self._first = principal_loadings(rows, n_factors).T.copy() * math.sqrt((n - 1) / n)

    def solve(self, eta: float, tolerance: float) -> tuple[Array, float]:
        thresholds = eta / self._n / np.maximum(np.abs(self._first), 1e-100)
        return orthogonal_lasso(self._S, self._first, thresholds, tolerance)

    def scoring(self, loadings: Array) -> Array:
        """The matrix that turns the rows into the best F for these loadings."""
        return loadings @ inverse_root(loadings.T @ self._S @ loadings)

    def bic(self, eta: float) -> float:
        loadings = self.solve(eta, _TUNING_TOLERANCE)[0].T
        explained = np.vdot(loadings, 2 * self._S @ self.scoring(loadings) - loadings)
        mean_square = max(1 - explained / len(loadings), 1e-12)
        cells = self._n * len(loadings)
        return math.log(mean_square) + np.count_nonzero(loadings) * math.log(cells) / cells
