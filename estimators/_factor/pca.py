"""Principal components as factors."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from covrank.estimators._factor.base import Factors, LatentFactorModel, column_signs
from covrank.estimators._moments import Array, sample_covariance, spectrum


class PCA(LatentFactorModel):
    """The leading principal components of the sample covariance. It gives no covariance.

    Parameters
    ----------
    factors : int or "auto"
        The number of components; "auto" is the estimate of Onatski (2010).

    Attributes
    ----------
    loadings_ : ndarray of shape (n_assets, n_factors_)
        Eigenvectors times the roots of their eigenvalues, largest first, in the units of `X`.
    location_ : ndarray of shape (n_assets,)
        The mean of the window.

    References
    ----------
    Bai (2003), "Inferential theory for factor models of large dimensions", Econometrica 71.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import PCA
    >>> PCA(factors=2).fit_transform(simulate_market(200, 10)).shape
    (200, 2)
    """

    gives_covariance = False

    def __init__(self, factors: Factors = "auto") -> None:
        self.factors = factors

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the components of `X`, of shape (n_rows, n_assets). `y` is ignored."""
        rows = self._window(X)
        self.location_ = rows.mean(axis=0)
        self.loadings_ = principal_loadings(rows, self._count_factors(rows))
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The least-squares factor scores of each row of `X`.

        Returns
        -------
        ndarray of shape (n_rows, n_factors_)
            On the fitted window they are uncorrelated, with sample variance 1.
        """
        return (self._new_rows(X) - self.location_) @ np.linalg.pinv(self.loadings_).T


def principal_loadings(X: Array, n_factors: int) -> Array:
    """The leading eigenvectors of the covariance, times the roots of their eigenvalues.

    A component beyond the rank of `X` is zero.
    """
    n_rows, n_assets = X.shape
    if n_rows < n_assets:  # the rows' Gram matrix is smaller, and has the same eigenvalues
        root = (X - X.mean(axis=0)) / np.sqrt(n_rows - 1)
        values, vectors = spectrum(root @ root.T)
        loadings = root.T @ vectors[:, -n_factors:]
    else:
        values, vectors = spectrum(sample_covariance(X))
        loadings = vectors[:, -n_factors:] * np.sqrt(np.maximum(values[-n_factors:], 0))
    within_rank = values[-n_factors:] > n_assets * np.finfo(float).eps * values[-1]
    loadings = (loadings * within_rank)[:, ::-1]
    return loadings * column_signs(loadings)
