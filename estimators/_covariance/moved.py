"""A dense covariance that has taken in a few rows, solved with the factor that it had before."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from covrank.estimators._covariance.base import Covariance, Selection
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._moments import Array

_ASSETS_PER_ROW = 12  # with more rows than that allows, or
_LEAST_ASSETS = 128  # with fewer assets than this, a new factor is the cheaper
_LEAST_SHARE = 1e-3  # of the old matrix; below it Woodbury's identity begins to lose digits


def moved(covariance: Covariance | Array, keep: float, rows: Array) -> Covariance:
    """keep × Σ + rowsᵀ rows. Row by row, its solves cost O(p²) and not O(p³)."""
    old = covariance if isinstance(covariance, Covariance) else DenseCovariance(covariance)
    p = old.n_assets
    if isinstance(old, DenseCovariance) and p >= _LEAST_ASSETS:
        old = MovedCovariance(old, 1.0, [])
    if isinstance(old, MovedCovariance):
        share = old.share * keep
        count = len(old.rows) + len(rows)
        if 0 < count * _ASSETS_PER_ROW <= p and share >= _LEAST_SHARE:
            new = [AddedRow(old.base, row) for row in rows / share**0.5]
            return MovedCovariance(old.base, share, old.rows + new)
    return DenseCovariance(keep * old.dense() + rows.T @ rows)


class AddedRow:
    """A row u with what it costs O(p²) to know of it, shared by all later forecasts."""

    def __init__(self, base: DenseCovariance, values: Array) -> None:
        self._base = base
        self.values = np.ascontiguousarray(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return AddedRow, (self._base, self.values)

    @cached_property
    def whitened(self) -> Array:
        return blas.dtrsv(self._base.factor, self.values, lower=True)

    @cached_property
    def spread(self) -> float:
        return float(self.values @ self._base.times(self.values))


class MovedCovariance(Covariance):
    """share × (B + UᵀU). With B = LLᵀ and W = UL⁻ᵀ, the bracket is L(I + WᵀW)Lᵀ."""

    def __init__(self, base: DenseCovariance, share: float, rows: list[AddedRow]) -> None:
        self.base = base
        self.share = share
        self.rows = rows
        self._U = np.array([row.values for row in rows]).reshape(len(rows), base.n_assets)

    def __reduce__(self) -> tuple[Any, ...]:
        return MovedCovariance, (self.base, self.share, self.rows)

    @property
    def n_assets(self) -> int:
        return self._U.shape[1]

    def diagonal(self) -> Array:
        return self.share * (self.base.diagonal() + np.einsum("ki,ki->i", self._U, self._U))

    def times(self, columns: Array) -> Array:
        return self.share * (self.base.times(columns) + self._U.T @ (self._U @ columns))

    def variance(self, weights: Array) -> Array:
        added = weights @ self._U.T
        return self.share * (self.base.variance(weights) + np.vecdot(added, added))

    def solve(self, columns: Array) -> Array:
        inner = self._shrunk(self.base.whiten(columns))
        return self.base.whiten(inner, back=True) / self.share

    def mahalanobis(self, rows: Array) -> Array:
        whitened = self.base.whiten(rows.T)
        return np.einsum("ik,ik->k", whitened, self._shrunk(whitened)) / self.share

    def log_determinant(self) -> float:
        return self._log_determinant

    def squared_norm(self) -> float:
        added = 2 * sum(row.spread for row in self.rows) + np.square(self._U @ self._U.T).sum()
        return self.share**2 * (self.base.squared_norm() + float(added))

    def subset(self, assets: Selection) -> DenseCovariance:
        return DenseCovariance(self.dense()).subset(assets)

    def scaled(self, scale: float) -> "MovedCovariance":
        return MovedCovariance(self.base, self.share * scale, self.rows)

    def dense(self) -> Array:
        return self.share * (self.base.dense() + self._U.T @ self._U)

    def _shrunk(self, whitened: Array) -> Array:
        """(I + WᵀW)⁻¹ times `whitened`."""
        W, core = self._woodbury
        return whitened - W.T @ lapack.dpotrs(core, W @ whitened, lower=True)[0]

    @cached_property
    def _log_determinant(self) -> float:
        added = 2 * np.log(self._woodbury[1].diagonal()).sum() + self.n_assets * np.log(self.share)
        return self.base.log_determinant() + float(added)

    @cached_property
    def _woodbury(self) -> tuple[Array, Array]:
        W = np.array([row.whitened for row in self.rows])
        core = W @ W.T
        core.flat[:: len(core) + 1] += 1
        return W, lapack.dpotrf(core, lower=True)[0]
