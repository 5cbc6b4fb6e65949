"""Nonlinear shrinkage of the sample eigenvalues (Ledoit and Wolf 2022)."""

import numpy as np

from covrank.estimators._base import CovarianceEstimator, StructuredEstimator
from covrank.estimators._baselines import require_more_rows_than_assets
from covrank.estimators._moments import Array, from_spectrum, sample_covariance, spectrum
from covrank.estimators._shrinkage.spectral import SpectralCovariance


def qis(root: Array, n: float) -> Array:
    """Quadratic-inverse shrinkage of S = rootᵀroot, which has `n` degrees of freedom."""
    return np.asarray(qis_form(root, n))


def qis_form(root: Array, n: float, divisor: float = 1.0) -> Array | SpectralCovariance:
    """As `qis`, for S = rootᵀroot / divisor; of low rank if `root` has more columns than rows."""
    n_null = root.shape[1] - len(root)
    gram = root.T @ root if n_null <= 0 else root @ root.T
    gram /= divisor
    values, vectors = spectrum(gram)
    if n_null <= 0:
        return from_spectrum(qis_eigenvalues(values, n), vectors)
    # The smaller matrix has the same non-null eigenvalues, and the null ones all get one value.
    shrunk = qis_eigenvalues(np.pad(values, (n_null, 0)), n)
    own = shrunk[n_null:] != shrunk[0]
    mixing = vectors[:, own] / np.sqrt(divisor * values[own])
    return SpectralCovariance(root, mixing, shrunk[n_null:][own], shrunk[0])


def degrees_of_freedom(X: Array, n: int) -> int:
    """`n`, less the holidays if assets outnumber the rest: a repeated row of zeros adds none."""
    holidays = int((~X[X[:, 0] == 0].any(axis=1)).sum())
    distinct = n - max(holidays - 1, 0)
    return n if X.shape[1] <= distinct else distinct


def qis_eigenvalues(values: Array, n: float) -> Array:
    """QIS's replacement for rising sample eigenvalues, with the same sum."""
    p = len(values)
    rank = min(rank_of(values), int(n))
    if rank == 0:
        raise ValueError("every asset is constant in this window")
    if rank == p:
        shrunk = _quadratic(*_smooth(values, p, n))
    elif p > n:
        # Repeated rows, such as holidays, add null eigenvalues and no degree of freedom.
        x, c, _, amplitude = _smooth(values[-rank:], p, rank)
        shrunk = np.concatenate([np.full(p - rank, 1 / ((c - 1) * x.mean())), 1 / (x * amplitude)])
    else:
        raise _collinear(p, rank)
    return shrunk * (values.sum() / shrunk.sum())


def rank_of(values: Array) -> int:
    """The number of rising eigenvalues that are more than rounding."""
    return int((values > values[-1] * np.finfo(float).eps * np.sqrt(len(values)) * 4).sum())


def _collinear(p: int, rank: int) -> ValueError:
    return ValueError(
        f"the sample covariance of {p} assets has rank {rank}: some assets are combinations of "
        "others; exclude them, or use covm1"
    )


def _smooth(values: Array, p: int, n: float) -> tuple[Array, float, Array, Array]:
    """Inverse eigenvalues x, concentration c, Stein shrinker θ and squared amplitude A."""
    c = p / n
    h = (min(c**2, c**-2) / p) ** 0.35
    x = 1 / values
    difference = x - x[:, None]
    weight = np.square(difference)
    weight += (h * x) ** 2
    np.divide(x, weight, out=weight)
    theta = np.einsum("ij,ij->i", weight, difference) / len(x)
    conjugate = h * (weight @ x) / len(x)
    return x, c, theta, theta**2 + conjugate**2


def _linear(x: Array, c: float, theta: Array) -> Array:
    return 1 / np.maximum((1 - c) * x + 2 * c * x * theta, x.min())


def _quadratic(x: Array, c: float, theta: Array, amplitude: Array) -> Array:
    return 1 / ((1 - c) ** 2 * x + 2 * c * (1 - c) * x * theta + c**2 * x * amplitude)


class QIS(StructuredEstimator):
    """Quadratic-inverse shrinkage (Ledoit and Wolf 2022); allows more assets than rows."""

    def _forecast(self, X: Array) -> Array | SpectralCovariance:
        n = len(X) - 1
        return qis_form(X - self.location_, degrees_of_freedom(X, n), n)


class _FullRankShrinkage(CovarianceEstimator):
    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        require_more_rows_than_assets(n_rows, n_assets)

    def _decompose(self, X: Array) -> tuple[tuple[Array, float, Array, Array], Array]:
        values, vectors = spectrum(sample_covariance(X))
        if rank_of(values) < len(values):
            raise _collinear(len(values), rank_of(values))
        return _smooth(values, len(values), len(X) - 1), vectors


class LIS(_FullRankShrinkage):
    """Linear-inverse shrinkage, for Stein's loss (Ledoit and Wolf 2022)."""

    def estimate(self, X: Array) -> Array:
        (x, c, theta, _), vectors = self._decompose(X)
        return from_spectrum(_linear(x, c, theta), vectors)


class GIS(_FullRankShrinkage):
    """Geometric-inverse shrinkage: the geometric mean of LIS and QIS (Ledoit and Wolf 2022)."""

    def estimate(self, X: Array) -> Array:
        (x, c, theta, amplitude), vectors = self._decompose(X)
        values = np.sqrt(_linear(x, c, theta) * _quadratic(x, c, theta, amplitude))
        return from_spectrum(values, vectors)
