"""Second moments about zero with a weight on each row, and the estimators that weigh by age."""

import numpy as np

from covrank.estimators._base import CovarianceEstimator
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Positive

_DAYS_PER_YEAR = 252


def fading_weights(n_rows: int, decay: float) -> Array:
    """Oldest first: the last row weighs 1, and each other `decay` times the next."""
    return decay ** np.arange(n_rows - 1.0, -1, -1)


def scatter(X: Array, weights: Array) -> Array:
    """Σ_t w_t x_t x_tᵀ, exactly symmetric."""
    rooted = X * np.sqrt(weights)[:, None]
    return np.dot(rooted.T, rooted)


def mean_squares(X: Array, weights: Array) -> Array:
    """Σ_t w_t x_t² for each column, without an array of all the squares."""
    return np.einsum("t,ti,ti->i", weights, X, X)


def with_variances(matrix: Array, variances: Array) -> Array:
    """The covariance with the correlations of `matrix` and these variances."""
    scale = np.sqrt(variances / np.diag(matrix))
    return matrix * np.outer(scale, scale)


def effective_rows(weights: Array) -> float:
    """How many equally weighted rows would give a mean as precise as these weights do."""
    return float(weights.sum() ** 2 / (weights @ weights))


def require_movement(X: Array) -> None:
    """Refuse a window in which some asset has no variance to forecast."""
    still = np.flatnonzero(~X.any(axis=0))
    if len(still):
        raise ValueError(
            f"the asset in column {still[0]} (from 0) has a return of zero on every row of the "
            "window: exclude it"
        )


def trading_rows(X: Array) -> Array:
    """`X` without its holidays: the rows on which every return is zero."""
    return X[X.any(axis=1)]


class HalfLifeEstimator(CovarianceEstimator):
    """Takes a half-life in rows, or else derives one from the calendar."""

    def __init__(
        self, half_life: Positive | None = None, periods_per_year: Positive | None = None
    ) -> None:
        self.half_life = half_life
        self.periods_per_year = periods_per_year

    @property
    def _rows_per_year(self) -> float:
        return self.periods_per_year or _DAYS_PER_YEAR

    def _half_life_or(self, months: int, least_rows: int) -> float:
        return float(self.half_life or max(self._rows_per_year * months / 12, least_rows))
