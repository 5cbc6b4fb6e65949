"""Nonlinear shrinkage by cross-validation: each principal axis gets its out-of-sample variance.

Unlike the closed formulas, this holds for rows of unequal weight and for a covariance that drifts.
After Abadir, Distaso and Žikeš (2014) and Bartz (2016).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._moments import Array

_FOLDS = 5
# Relative to the largest, an eigenvalue below this is taken as zero.
_NULL = 1e-10


class Axes(NamedTuple):
    """The non-null eigenvalues of ZᵀZ, rising, and their eigenvectors.

    With more columns than rows, an eigenvector is kept as a combination of the `rows` of Z: most
    are never needed in full.
    """

    values: Array  # (r,)
    vectors: Array  # (p, r), or (n, r) if there are `rows`
    rows: Array | None = None

    def along(self, vector: Array) -> Array:
        """The coordinates of a vector on the axes."""
        return (vector if self.rows is None else self.rows @ vector) @ self.vectors

    def combined(self, coordinates: Array) -> Array:
        """The vector with these coordinates."""
        vector = self.vectors @ coordinates
        return vector if self.rows is None else vector @ self.rows

    def leading(self, count: int) -> Array:
        """The axes of the `count` largest eigenvalues in columns, the largest last."""
        vectors = self.vectors[:, max(len(self.values) - count, 0) :]
        return vectors if self.rows is None else self.rows.T @ vectors


class Spectrum(NamedTuple):
    """A matrix by its leading eigenvectors; every direction outside them has `values[0]`."""

    values: Array  # (p,), positive and rising
    axes: Axes  # of the last r values

    def covariance(self, scale: Array) -> Covariance:
        """The matrix with its rows and columns times `scale`; low rank if Z was wide."""
        excess = self._leading() - self.values[0]
        excess = excess[excess > 0]
        loadings = self.axes.leading(len(excess)) * np.sqrt(excess)
        loadings *= scale[:, None]
        form = LowRankCovariance(loadings, self.values[0] * scale**2)
        return DenseCovariance(form.dense()) if self.axes.rows is None else form

    def least_risky(self, scale: Array) -> Array:
        """The weights of the minimum-variance portfolio of `covariance(scale)`."""
        along = self.axes.along(1 / scale)
        outside = (1 / scale - self.axes.combined(along)) / self.values[0]
        direction = (self.axes.combined(along / self._leading()) + outside) / scale
        return direction / direction.sum()

    def _leading(self) -> Array:
        return self.values[len(self.values) - len(self.axes.values) :]


Folds = list[tuple[slice, Spectrum]]


def principal_axes(Z: Array) -> Axes:
    """Those of ZᵀZ, from ZZᵀ if that is the smaller matrix."""
    if len(Z) >= Z.shape[1]:
        return Axes(*_non_null(Z.T @ Z))
    return _axes_of_rows(Z, Z @ Z.T, slice(0))


def cross_validate(Z: Array) -> tuple[Spectrum, Folds]:
    """The shrunk ZᵀZ; and for each block of rows, the same with axes found without that block.

    Blocks are runs of consecutive rows, so an axis keeps a low variance only if it does so in
    another period.
    """
    n, p = Z.shape
    n_folds = min(_FOLDS, n)
    blocks = [slice(n * k // n_folds, n * (k + 1) // n_folds) for k in range(n_folds)]
    if n >= p:
        parts = [Z[block].T @ Z[block] for block in blocks]
        whole = Axes(*_non_null(sum(parts[1:], parts[0])))
        rests = (parts[:k] + parts[k + 1 :] for k in range(n_folds))
        trained = [Axes(*_non_null(sum(rest[1:], rest[0]))) for rest in rests]
        products = Z
    else:
        products = Z @ Z.T
        whole = _axes_of_rows(Z, products, slice(0))
        trained = [_axes_of_rows(Z, products, block) for block in blocks]
    held_out = np.zeros(p)
    for block, axes in zip(blocks, trained, strict=True):
        along = np.square(products[block] @ axes.vectors).sum(axis=0)
        n_outside = p - len(along)  # these directions share what is left evenly
        held_out[n_outside:] += along
        held_out[:n_outside] += (np.vdot(Z[block], Z[block]) - along.sum()) / max(n_outside, 1)
    values = isotonic_regression(held_out).x
    values = np.maximum(values, _NULL * values[-1])
    folds = [(block, Spectrum(values, axes)) for block, axes in zip(blocks, trained, strict=True)]
    return Spectrum(values, whole), folds


def held_out_returns(X: Array, folds: Folds, scale: Array) -> Array:
    """Each row's return on the minimum-variance portfolio that was found without its block."""
    return np.concatenate([X[block] @ fold.least_risky(scale) for block, fold in folds])


def _axes_of_rows(Z: Array, products: Array, without: slice) -> Axes:
    used = np.delete(np.arange(len(Z)), without)
    values, vectors = _non_null(products[np.ix_(used, used)])
    combinations = np.zeros((len(Z), len(values)))
    combinations[used] = vectors / np.sqrt(values)
    return Axes(values, combinations, Z)


def _non_null(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    first = np.searchsorted(values, _NULL * values[-1], side="right")
    return values[first:], vectors[:, first:]
