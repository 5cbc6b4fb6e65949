"""Nonlinear shrinkage of the sample eigenvalues (Ledoit and Wolf 2022)."""

import numpy as np

from covrank.estimators._base import CovarianceEstimator, StructuredEstimator
from covrank.estimators._baselines import require_more_rows_than_assets
from covrank.estimators._covariance.low_rank import SpectralCovariance
from covrank.estimators._moments import Array, from_spectrum, sample_covariance, spectrum
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning


def qis_form(root: Array, n: float, divisor: float = 1.0) -> Array | SpectralCovariance:
    """Quadratic-inverse shrinkage of S = rootᵀroot / divisor, with `n` degrees of freedom.

    It is of low rank if `root` has more columns than rows.
    """
    warn_if_pooled(len(root), root.shape[1], n)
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
    if _near_hard_edge(p, n if rank == p else rank):
        shrunk = _pool_smallest(shrunk, p - rank)
    return shrunk * (values.sum() / shrunk.sum())


def _near_hard_edge(p: int, n: float) -> bool:
    """Whether the least sample eigenvalues lie further apart than the kernel is wide.

    Where n nearly equals p, the k-th least is about (k + |n − p| / 2)² / p² of the bulk, and the
    kernel's relative width is p^−0.35. Each is then smoothed with itself alone, and stays tiny.
    """
    return p > 4 and abs(n - p) <= p**0.35


def _pool_smallest(shrunk: Array, n_null: int) -> Array:
    """Give one value to the eigenvalues that the kernel cannot resolve, if any has collapsed.

    The oracle is flat at this end of the spectrum, so the median over twice as many estimates it.
    """
    unresolved = min(round(2 * len(shrunk) ** 0.35), len(shrunk) // 3)
    level = np.median(shrunk[n_null : n_null + 2 * unresolved])
    pooled = shrunk.copy()
    if shrunk[: n_null + unresolved].min() < level / 2:
        pooled[: n_null + unresolved] = level
    return pooled


def warn_if_pooled(n_rows: int, n_assets: int, n: float) -> None:
    """Say that QIS, with `n` degrees of freedom, may depart from its formula on this window."""
    if _near_hard_edge(n_assets, n):
        _warn_of_window(
            n_rows,
            n_assets,
            "QIS's formula is unstable there, so its least eigenvalues are pooled if they "
            "collapse; a window a fifth longer or shorter avoids that",
        )


def warn_if_barely_full_rank(n_rows: int, n_assets: int) -> None:
    """For the estimators that need more rows than assets, and have very few more."""
    if n_rows - n_assets <= 2 * np.sqrt(n_assets):
        _warn_of_window(
            n_rows,
            n_assets,
            "the least eigenvalues are then mostly noise, and the portfolio's risk may be several "
            f"times too high: use qis, or a window of {2 * n_assets} rows or more",
        )


def _warn_of_window(n_rows: int, n_assets: int, consequence: str) -> None:
    message = f"the window of {n_rows} rows nearly matches the {n_assets} assets: {consequence}"
    warn(message, TuningWarning, stacklevel=6)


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
    """Quadratic-inverse shrinkage (Ledoit and Wolf 2022); allows more assets than rows.

    It keeps the sample eigenvectors, and gives each the variance that is optimal for a
    minimum-variance portfolio in large samples. Where n_rows − 1 is within n_assets^0.35 of
    n_assets, the formula can leave the least eigenvalues near zero. They then get one pooled value,
    and any such window draws a `TuningWarning`.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`. It has the sample's trace.

    References
    ----------
    Ledoit and Wolf (2022), "Quadratic shrinkage for large covariance matrices".

    Examples
    --------
    >>> import numpy as np
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import QIS
    >>> covariance = QIS().fit(simulate_market(40, 100)).covariance_
    >>> print(np.linalg.matrix_rank(covariance))
    100
    """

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
        warn_if_barely_full_rank(int(X.any(axis=1).sum()), X.shape[1])
        return _smooth(values, len(values), len(X) - 1), vectors


class LIS(_FullRankShrinkage):
    """Linear-inverse shrinkage, for Stein's loss (Ledoit and Wolf 2022).

    It needs more rows than assets, and warns unless the excess is above 2√n_assets.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.

    References
    ----------
    Ledoit and Wolf (2022), "Quadratic shrinkage for large covariance matrices".
    """

    def estimate(self, X: Array) -> Array:
        (x, c, theta, _), vectors = self._decompose(X)
        return from_spectrum(_linear(x, c, theta), vectors)


class GIS(_FullRankShrinkage):
    """Geometric-inverse shrinkage: the geometric mean of LIS and QIS (Ledoit and Wolf 2022).

    It needs more rows than assets, and warns unless the excess is above 2√n_assets.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.

    References
    ----------
    Ledoit and Wolf (2022), "Quadratic shrinkage for large covariance matrices".
    """

    def estimate(self, X: Array) -> Array:
        (x, c, theta, amplitude), vectors = self._decompose(X)
        values = np.sqrt(_linear(x, c, theta) * _quadratic(x, c, theta, amplitude))
        return from_spectrum(values, vectors)
