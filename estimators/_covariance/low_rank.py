"""A covariance that is low rank plus a diagonal. Only `dense` builds a p × p matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from covrank.estimators._covariance.base import (
    LEAST_OWN_VARIANCE,
    ContractError,
    Covariance,
    Selection,
    contiguous,
)
from covrank.estimators._covariance.dense import DenseCovariance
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
        parts = self.loadings, self.noise_variance, self.signs
        return LowRankCovariance, parts, {"factor_model": self.factor_model}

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
            core[k:, :k] = solve_triangular(core[:k, :k], core[:k, k:], lower=True).T
        core[k:, k:] = _lower_root(core[k:, :k] @ core[k:, :k].T - core[k:, k:])
        return core


def uninformed(X: Array) -> LowRankCovariance:
    """The mean variance of the columns of `X`, times the identity."""
    p = X.shape[1]
    return LowRankCovariance(np.empty((p, 0)), np.full(p, X.var(axis=0, ddof=1).mean()))


def _whiten(core: Array, rows: Array, back: bool = False) -> Array:
    return solve_triangular(core, rows.T, trans=int(back), lower=True, check_finite=False).T


def _lower_root(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise ContractError("covariance_ is not positive definite")
    return root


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


class SpectralCovariance(LowRankCovariance):
    """Eigenvalues `values` on the orthonormal axes rootᵀ × mixing, and `rest` on all others.

    All are positive. The axes cost twice the Gram matrix of the rows, so they are multiplied out
    only for the diagonal, a subset or the whole matrix.
    """

    def __init__(self, root: Array, mixing: Array, values: Array, rest: float) -> None:
        order = np.argsort(values < rest, kind="stable")
        self._root = root
        self._mixing = mixing[:, order]
        self._values = values[order]
        self._rest = rest
        self.noise_variance = np.full(root.shape[1], rest)
        self.signs = np.where(self._values < rest, -1.0, 1.0)

    def __reduce__(self) -> Any:
        return SpectralCovariance, (self._root, self._mixing, self._values, self._rest)

    @cached_property
    def loadings(self) -> Array:  # type: ignore[override]
        return self._root.T @ (self._mixing * np.sqrt(np.abs(self._values - self._rest)))

    def times(self, columns: Array) -> Array:
        return self._apply(columns, self._values, self._rest)

    def variance(self, weights: Array) -> Array:
        return self._form(weights, self._values, self._rest)

    def mahalanobis(self, rows: Array) -> Array:
        return self._form(rows, 1 / self._values, 1 / self._rest)

    def log_determinant(self) -> float:
        return float(np.log(self._values).sum() + self._n_rest * np.log(self._rest))

    def squared_norm(self) -> float:
        return float(self._values @ self._values + self._n_rest * self._rest**2)

    def _woodbury(self, columns: Array) -> Array:
        return self._apply(columns, 1 / self._values, 1 / self._rest)

    @property
    def _n_rest(self) -> int:
        return self.n_assets - len(self._values)

    def _apply(self, columns: Array, values: Array, rest: float) -> Array:
        along = columns.T @ self._root.T @ self._mixing * (values - rest)
        return (along @ self._mixing.T @ self._root).T + rest * columns

    def _form(self, rows: Array, values: Array, rest: float) -> Array:
        along = rows @ self._root.T @ self._mixing
        return along**2 @ (values - rest) + rest * np.einsum("...i,...i->...", rows, rows)
