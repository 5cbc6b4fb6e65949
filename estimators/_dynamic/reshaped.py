"""Changes to a covariance that keep its form, dense or low rank."""

import numpy as np

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._moments import Array


def reshaped(
    covariance: Covariance,
    scale: Array | float = 1.0,
    *,
    plus: Array | None = None,
    minus: Array | None = None,
    diagonal: Array | float = 0.0,
) -> Covariance:
    """DΣD + AAᵀ − BBᵀ + diag(`diagonal`), for D = diag(`scale`), A = `plus` and B = `minus`."""
    p = covariance.n_assets
    plus, minus = (
        np.empty((p, 0)) if x is None else np.ascontiguousarray(x) for x in (plus, minus)
    )
    # Updates add columns without end; at twice the assets the matrix is by far the smaller.
    if isinstance(covariance, LowRankCovariance) and len(covariance.signs) < 2 * p:
        signs = np.concatenate([np.ones(plus.shape[1]), covariance.signs, -np.ones(minus.shape[1])])
        loadings = np.hstack([plus, covariance.loadings, minus])
        loadings[:, plus.shape[1] : len(signs) - minus.shape[1]] *= np.reshape(scale, (-1, 1))
        return LowRankCovariance(loadings, covariance.noise_variance * scale**2 + diagonal, signs)
    matrix = covariance.dense() * np.einsum("i,j->ij", np.ravel(scale), np.ravel(scale))
    if plus.size:
        matrix += np.dot(plus, plus.T)
    if minus.size:
        matrix -= np.dot(minus, minus.T)
    matrix.flat[:: p + 1] += diagonal
    return DenseCovariance(matrix)
