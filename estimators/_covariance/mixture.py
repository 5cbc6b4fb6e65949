"""A weighted sum of covariances."""

from collections.abc import Sequence

import numpy as np

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance


def mixture(parts: Sequence[Covariance], shares: Sequence[float]) -> Covariance:
    """Σ share × part, for shares of zero or more. It is low rank if the parts together are."""
    p = parts[0].n_assets
    thin = [part for part in parts if isinstance(part, LowRankCovariance)]
    if len(thin) == len(parts) and sum(len(part.signs) for part in thin) < p:
        return LowRankCovariance(
            np.hstack([share**0.5 * x.loadings for x, share in zip(thin, shares, strict=True)]),
            np.asarray(shares) @ np.array([part.noise_variance for part in thin]),
            np.concatenate([part.signs for part in thin]),
        )
    matrix = np.zeros((p, p))
    for part, share in zip(parts, shares, strict=True):
        matrix += share * part.dense()
    return DenseCovariance(matrix)
