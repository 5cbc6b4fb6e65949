"""What factor models have in common: the number of factors, and the factor scores."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from covrank.estimators._base import CovarianceEstimator, WindowModel
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Count
from covrank.estimators._sharing import shared

Factors = Count | Literal["auto"]
MOST_FACTORS = 6
_EDGE = 5  # eigenvalues in the regression that measures the spacing at the edge of the noise


class LatentFactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, WindowModel):
    """A model with a `factors` parameter, whose `transform` gives factor scores.

    Attributes
    ----------
    n_factors_ : int
        `factors`, or for "auto" the estimate of Onatski (2010), raised to 1 where it is 0.
    loadings_ : ndarray of shape (n_assets, n_factors_)
        In the units of `X`.
    """

    factors: Factors
    n_factors_: int
    loadings_: Array

    def validate(self, n_rows: int, n_assets: int) -> None:
        """Raise a ValueError if the parameters are wrong, or the factors would leave no noise."""
        super().validate(n_rows, n_assets)
        least = self._least_factors
        if n_assets <= least:
            raise ValueError(
                f"{least} factor(s) need at least {least + 1} assets, but n_features = {n_assets}: "
                "use fewer factors or more assets"
            )
        if n_rows < least + 2:
            raise ValueError(
                f"{least} factor(s) need at least {least + 2} rows, but n_samples = {n_rows}: "
                "use fewer factors or a longer window"
            )

    @property
    def _least_factors(self) -> int:
        return 1 if self.factors == "auto" else int(self.factors)

    @property
    def _n_features_out(self) -> int:
        return self.loadings_.shape[1]

    def _count_factors(self, X: Array) -> int:
        """Set `n_factors_` for this window, and return it."""
        self.n_factors_ = max(onatski_count(X), 1) if self.factors == "auto" else int(self.factors)
        return self.n_factors_


class FactorEstimator(LatentFactorModel, CovarianceEstimator):
    """A covariance ΛΛᵀ + Ψ. Subclasses with a full Ψ override `_solve_noise`."""

    noise_variance_: Array

    def transform(self, X: ArrayLike) -> Array:
        """The GLS factor scores (ΛᵀΨ⁻¹Λ)⁻¹ΛᵀΨ⁻¹(x − mean) of each row.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            In the units of the fitted window.

        Returns
        -------
        ndarray of shape (n_rows, n_factors_)
            Without unit. A factor whose loadings are all zero has zero scores.
        """
        deviations = self._new_rows(X) - self.location_
        weighted = self._solve_noise(self.loadings_)
        return deviations @ weighted @ np.linalg.pinv(self.loadings_.T @ weighted, hermitian=True)

    def _solve_noise(self, columns: Array) -> Array:
        """Ψ⁻¹ times a matrix with a row per asset."""
        return columns / self.noise_variance_[:, None]


def check_variation(X: Array) -> None:
    """Raise a ValueError that names the first constant column of `X`."""
    constant = np.flatnonzero(np.ptp(X, axis=0) == 0)
    if constant.size:
        raise ValueError(
            f"column {constant[0]} is constant over the window, so it has no noise variance: "
            "leave that asset out"
        )


def column_signs(loadings: Array) -> Array:
    """±1 per column, such that its sum of cubes is not negative, whatever the order of assets."""
    return np.where((loadings**3).sum(axis=0) < 0, -1.0, 1.0)


def canonical_columns(loadings: Array) -> Array:
    """The columns by falling sum of squares, and with their signs fixed."""
    ordered = loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
    return np.ascontiguousarray(ordered * column_signs(ordered) + 0.0)  # + 0.0 turns −0 into 0


@shared
def onatski_count(X: Array) -> int:
    """The edge-distribution estimate of Onatski (2010), from 0 to `MOST_FACTORS`.

    As there, the eigenvalues are those of XᵀX/n, not centred. Testing for r factors takes r + 5
    of them, so a small window lowers the upper limit, and one with fewer than six assets or
    seven rows gives 0.
    """
    n_rows, n_assets = X.shape
    most = min(MOST_FACTORS, min(n_rows - 1, n_assets) - _EDGE)
    if most < 1:
        return 0
    values = _leading_eigenvalues(X, most + _EDGE)
    gaps = values[:most] - values[1 : most + 1]
    count = most
    seen = []
    while count not in seen:  # it settles or, rarely, goes round in a cycle
        seen.append(count)
        positions = np.arange(count, count + _EDGE) ** (2 / 3)
        slope = np.polyfit(positions, values[count : count + _EDGE], 1)[0]
        wide = np.flatnonzero(gaps >= 2 * abs(slope))
        count = int(wide[-1]) + 1 if wide.size else 0
    return max(seen[seen.index(count) :])


def _leading_eigenvalues(X: Array, count: int) -> Array:
    """Falling eigenvalues of XᵀX, from the smaller of the two Gram matrices."""
    gram = X.T @ X if len(X) >= X.shape[1] else X @ X.T
    return linalg.eigvalsh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[::-1]
