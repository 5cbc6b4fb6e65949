"""A covariance that is a full matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from covrank.estimators._covariance.base import (
    LEAST_OWN_VARIANCE,
    ContractError,
    Covariance,
    Selection,
    contiguous,
)
from covrank.estimators._moments import Array

_FEW_ASSETS = 100  # A solve with so few takes less time than the calls that release the GIL.


class DenseCovariance(Covariance):
    """A finite, symmetric array, which is not copied. It is factorised once, when needed."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = contiguous(matrix)

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseCovariance, (self._matrix,), {"factor_model": self.factor_model}

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def times(self, columns: Array) -> Array:
        return self._matrix @ columns

    def variance(self, weights: Array) -> Array:
        return np.vecdot(weights @ self._matrix, weights)

    def solve(self, columns: Array) -> Array:
        if len(columns) <= _FEW_ASSETS and columns.size:
            return lapack.dpotrs(self.factor, columns, lower=True)[0]
        return self.whiten(self.whiten(columns), back=True)

    def mahalanobis(self, rows: Array) -> Array:
        whitened = self.whiten(rows.T)
        return np.einsum("ik,ik->k", whitened, whitened)

    def log_determinant(self) -> float:
        return self._log_determinant

    def squared_norm(self) -> float:
        return self._squared_norm

    def whiten(self, columns: Array, back: bool = False) -> Array:
        """L⁻¹, or going `back` L⁻ᵀ, times an array of shape (p,) or (p, k), where Σ = LLᵀ."""
        if columns.size == len(columns):
            solved = blas.dtrsv(self.factor, columns.ravel(), lower=True, trans=back)
            return solved.reshape(columns.shape)
        return blas.dtrsm(1.0, self.factor, columns.T, side=1, lower=True, trans_a=not back).T

    def subset(self, assets: Selection) -> "DenseCovariance":
        form = DenseCovariance(self._matrix[assets][:, assets])
        return form.with_factors(self.factor_model and self.factor_model.subset(assets))

    def scaled(self, scale: float) -> "DenseCovariance":
        form = DenseCovariance(self._matrix * scale)
        return form.with_factors(self.factor_model and self.factor_model.scaled(scale))

    def dense(self) -> Array:
        return self._matrix

    @cached_property
    def factor(self) -> Array:
        """As `cholesky` gives it."""
        return cholesky(self._matrix)

    @cached_property
    def _log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum())

    @cached_property
    def _squared_norm(self) -> float:
        entries = self._matrix.ravel(order="K")
        return float(entries @ entries)


def cholesky(matrix: Array) -> Array:
    """A factor of a positive definite matrix, in its lower triangle; the rest is arbitrary."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if failed or not (factor.diagonal() ** 2 >= LEAST_OWN_VARIANCE * matrix.diagonal()).all():
        raise ContractError("covariance_ is not positive definite")
    return factor
