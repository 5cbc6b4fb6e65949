"""A covariance that is low rank plus a diagonal. Only `dense` builds a p × p matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from covrank.estimators._covariance.base import (
    LEAST_OWN_VARIANCE,
    ContractError,
    Covariance,
    Selection,
    contiguous,
)
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._lapack import solved_triangle
from covrank.estimators._moments import Array


class LowRankCovariance(Covariance):
    """Σ = L diag(signs) Lᵀ + diag(noise), with signs of ±1 and positive noise.

    Negative signs serve nonlinear shrinkage, which may put an eigenvalue below that of the null
    space.
    """

    def __init__(self, loadings: Array, noise_variance: Array, signs: Array | None = None) -> None:
        signs = np.ones(loadings.shape[1]) if signs is None else signs
        if (np.diff(signs) > 0).any():
            order = np.argsort(-signs, kind="stable")
            loadings = loadings[:, order]
            signs = signs[order]
        self.loadings = contiguous(loadings)
        self.noise_variance = contiguous(noise_variance)
        self.signs = contiguous(signs)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = ("_core", "_gram", "factor_model")
        known = {name: vars(self)[name] for name in kept if name in vars(self)}
        return LowRankCovariance, (self.loadings, self.noise_variance, self.signs), known

    @property
    def n_assets(self) -> int:
        return len(self.noise_variance)

    def diagonal(self) -> Array:
        return self._common + self.noise_variance

    def times(self, columns: Array) -> Array:
        rows = columns.T
        return (
            (rows @ self.loadings * self.signs) @ self.loadings.T + rows * self.noise_variance
        ).T

    def solve(self, columns: Array) -> Array:
        # Woodbury's identity loses digits where noise is small; one refinement wins them back.
        first = self._woodbury(columns)
        return first + self._woodbury(columns - self.times(first))

    def mahalanobis(self, rows: Array) -> Array:
        core = self._core
        scaled = rows / self.noise_variance
        whitened = _whiten(core, scaled @ self.loadings)
        return np.einsum("ki,ki->k", scaled, rows) - whitened**2 @ self.signs

    def log_determinant(self) -> float:
        return float(np.log(self.noise_variance).sum() + 2 * np.log(self._core.diagonal()).sum())

    def squared_norm(self) -> float:
        common = self.signs @ np.square(self._gram) @ self.signs
        return float(common + self.noise_variance @ (2 * self._common + self.noise_variance))

    def subset(self, assets: Selection) -> Covariance:
        part = LowRankCovariance(self.loadings[assets], self.noise_variance[assets], self.signs)
        few = part.n_assets < min(2 * len(self.signs), self.n_assets)
        form = DenseCovariance(part.dense()) if few else part
        return form.with_factors(self.factor_model and self.factor_model.subset(assets))

    def scaled(self, scale: float) -> Covariance:
        form = LowRankCovariance(
            self.loadings * scale**0.5, self.noise_variance * scale, self.signs
        )
        return form.with_factors(self.factor_model and self.factor_model.scaled(scale))

    def low_rank(self) -> tuple[Array, Array, Array]:
        return self.noise_variance, self.loadings, np.diag(self.signs)

    def dense(self) -> Array:
        added = self.loadings[:, self.signs > 0]
        taken = self.loadings[:, self.signs < 0]
        matrix = added @ added.T
        if taken.size:
            matrix -= taken @ taken.T
        matrix.flat[:: len(matrix) + 1] += self.noise_variance
        return matrix

    def _woodbury(self, columns: Array) -> Array:
        core = self._core
        scaled = columns.T / self.noise_variance
        inner = _whiten(core, _whiten(core, scaled @ self.loadings) * self.signs, back=True)
        return (scaled - inner @ self.loadings.T / self.noise_variance).T

    @cached_property
    def _common(self) -> Array:
        return np.einsum("ij,ij,j->i", self.loadings, self.loadings, self.signs)

    @cached_property
    def _gram(self) -> Array:
        return self.loadings.T @ self.loadings

    @cached_property
    def _core(self) -> Array:
        """The lower triangle C with C J Cᵀ = J + Lᵀ diag(noise)⁻¹ L, for J = diag(signs).

        It exists exactly if Σ is positive definite, by the additivity of inertia.
        """
        noise = self.noise_variance
        if not (noise > LEAST_OWN_VARIANCE * np.abs(self._common)).all():
            raise ContractError(
                "covariance_ is not positive definite: each noise variance must be above zero"
            )
        if np.ptp(noise) == 0:
            core = self._gram / noise[0]
        else:
            scaled = self.loadings / np.sqrt(noise)[:, None]
            core = scaled.T @ scaled
        core.flat[:: len(core) + 1] += self.signs
        k = int((self.signs > 0).sum())
        core[:k, :k] = _lower_root(core[:k, :k])
        if 0 < k < len(core):
            core[k:, :k] = solved_triangle(core[:k, :k], core[:k, k:]).T
        core[k:, k:] = _lower_root(core[k:, :k] @ core[k:, :k].T - core[k:, k:])
        return core


def uninformed(X: Array) -> LowRankCovariance:
    """The mean variance of the columns of `X`, times the identity."""
    p = X.shape[1]
    return LowRankCovariance(np.empty((p, 0)), np.full(p, X.var(axis=0, ddof=1).mean()))


def _whiten(core: Array, rows: Array, back: bool = False) -> Array:
    return solved_triangle(core, rows.T, back).T


def _lower_root(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise ContractError("covariance_ is not positive definite")
    return root
