"""Linear shrinkage towards a multiple of the identity, constant correlation or a market model.

The weight of the target F is (π − ρ) / (n ‖S − F‖²), where π sums the asymptotic variances of the
entries of S, and ρ their covariances with those of F. As in the authors' convention, n is the
number of rows less one. The sums need no matrix of all pairs where assets outnumber rows.
"""

import numpy as np
from scipy.linalg import blas

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._factor.base import check_variation
from covrank.estimators._moments import Array

_BLOCK = 2**15  # entries whose powers stay in the processor's cache
LEAST_NOISE = 1e-6  # of an asset's variance; with less, the low-rank form loses digits
ROUNDING = 64 * np.finfo(float).eps


class Cov1Para(StructuredEstimator):
    """Linear shrinkage towards a multiple of the identity (Ledoit and Wolf 2004).

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    shrinkage_ : float
        The weight of the target, between 0 and 1.

    References
    ----------
    Ledoit and Wolf (2004), "A well-conditioned estimator for large-dimensional covariance
    matrices".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import Cov1Para
    >>> 0 < Cov1Para().fit(simulate_market(100, 20)).shrinkage_ < 1
    True
    """

    def _forecast(self, X: Array) -> Array | LowRankCovariance:
        Y = X - self.location_
        n_assets = X.shape[1]
        mean_variance = X.var(axis=0, ddof=1).mean()
        norm, pi = _norm_and_pi(Y)
        distance = norm - n_assets * mean_variance**2
        self.shrinkage_ = _intensity(pi / (len(X) - 1), distance, norm)
        target = LowRankCovariance(np.empty((n_assets, 0)), np.full(n_assets, mean_variance))
        return _shrink(Y, target, self.shrinkage_)


class CovCor(StructuredEstimator):
    """Linear shrinkage towards constant correlation (Ledoit and Wolf 2004).

    The target has the sample variances, and the mean sample correlation for every pair.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    shrinkage_ : float
        The weight of the target, between 0 and 1.
    mean_correlation_ : float
        The target's correlation.

    References
    ----------
    Ledoit and Wolf (2004), "Honey, I shrunk the sample covariance matrix".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import CovCor
    >>> CovCor().fit(simulate_market(20, 50)).covariance_.shape
    (50, 50)
    """

    def _forecast(self, X: Array) -> Array | LowRankCovariance:
        check_variation(X)
        Y = X - self.location_
        n = len(X) - 1
        p = X.shape[1]
        sd = X.std(axis=0, ddof=1)
        r = (np.square(Y @ (1 / sd)).sum() / n - p) / max(p * (p - 1), 1)
        self.mean_correlation_ = float(r)

        norm, pi = _norm_and_pi(Y)
        squares = np.square(Y)
        along_sd = Y @ sd
        weighted_sum = along_sd @ along_sd / n  # Σ sd_i sd_j s_ij
        diagonal_norm = (sd**4).sum()
        diagonal_pi = np.vdot(squares, squares) / n - diagonal_norm
        theta = (squares * Y) @ (1 / sd) @ along_sd / n - weighted_sum
        rho = diagonal_pi + r * (theta - diagonal_pi)
        distance = norm - 2 * r * weighted_sum + (r * sd @ sd) ** 2 - (1 - r) ** 2 * diagonal_norm
        self.shrinkage_ = _intensity((pi - rho) / n, distance, norm)

        common = np.sqrt(abs(r)) * sd[:, None]
        target = LowRankCovariance(common, (1 - r) * sd**2, np.array([np.copysign(1, r)]))
        return _shrink(Y, target, self.shrinkage_)


def _norm_and_pi(Y: Array) -> tuple[float, float]:
    """‖S‖² and π, from centred rows. YYᵀ has the norm of YᵀY, and may be the smaller."""
    n = len(Y) - 1
    gram = Y @ Y.T if Y.shape[1] > n else Y.T @ Y
    norm = float(np.vdot(gram, gram)) / n**2
    row_squares = np.einsum("ti,ti->t", Y, Y)
    return norm, float(row_squares @ row_squares) / n - norm


def _intensity(error: float, distance: float, norm: float) -> float:
    """The target's weight. It is 0 where the sample covariance is the target already."""
    return float(np.clip(error / distance, 0, 1)) if distance > ROUNDING * norm else 0.0


def _shrink(Y: Array, target: LowRankCovariance, weight: float) -> Array | LowRankCovariance:
    """weight × target + (1 − weight) × S; of low rank if assets outnumber the rows."""
    loadings = np.hstack(
        [Y.T * np.sqrt((1 - weight) / (len(Y) - 1)), target.loadings * weight**0.5]
    )
    signs = np.concatenate([np.ones(len(Y)), target.signs])
    form = LowRankCovariance(loadings, weight * target.noise_variance, signs)
    compact = Y.shape[1] >= len(Y) and (form.noise_variance > LEAST_NOISE * form.diagonal()).all()
    return form if compact else form.dense()


class CovM1(StructuredEstimator):
    """Linear shrinkage towards a one-factor market model (Ledoit and Wolf 2003).

    The market is the equally weighted mean of each row.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    shrinkage_ : float
        The weight of the target, between 0 and 1.

    References
    ----------
    Ledoit and Wolf (2003), "Improved estimation of the covariance matrix of stock returns with an
    application to portfolio selection".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import CovM1
    >>> 0 < CovM1().fit(simulate_market(100, 20)).shrinkage_ <= 1
    True
    """

    def _forecast(self, X: Array) -> Array | LowRankCovariance:
        n = len(X) - 1
        p = X.shape[1]
        root = np.empty((len(X) + 1, p))  # the last row is for the market's loadings
        Y = np.subtract(X, self.location_, out=root[:-1])
        # A triangle of S, or of YYᵀ if that is smaller: both have the same norm.
        wide = p > n
        half = blas.dsyrk(1 / n, Y.T, trans=wide)
        variances, beta, self.shrinkage_ = _shrinkage(Y, half)
        kept = 1 - self.shrinkage_
        noise = self.shrinkage_ * (variances - beta**2)
        if wide and (noise > LEAST_NOISE * variances).all():
            Y *= np.sqrt(kept / n)
            root[-1] = np.sqrt(self.shrinkage_) * beta
            return LowRankCovariance(root.T, noise)
        half = blas.dsyrk(1 / n, Y.T) if wide else half
        half = blas.dsyrk(self.shrinkage_, beta[:, None], beta=kept, c=half, overwrite_c=True)
        matrix = half.T + half
        np.fill_diagonal(matrix, variances)
        return matrix


def _shrinkage(Y: Array, half: Array) -> tuple[Array, Array, float]:
    """The variances, the loadings β on the market, and the weight of the target ββᵀ.

    The p × p matrices of the formula enter through their sums off the diagonal, which cost O(np)
    once the norm of S is known. `half` is a triangle of a matrix with that norm.
    """
    n = len(Y) - 1
    p = Y.shape[1]
    f = Y @ np.full(p, 1 / p)
    c = f @ Y / n
    v = f @ f / n
    beta = c / np.sqrt(v) if v > 0 else np.zeros(p)
    variances, row_squares, fourth, own_a, own_b = _powers(Y, f, beta)
    entries = half.ravel(order="K")
    diagonal = half.diagonal()
    Yb = Y @ beta
    whole = 2 * (entries @ entries) - diagonal @ diagonal
    norm = whole - variances @ variances
    bSb = Yb @ Yb / n - beta**2 @ variances
    distance = norm - 2 * bSb + (beta @ beta) ** 2 - beta**2 @ beta**2
    if distance <= ROUNDING * whole:
        return variances, beta, 0.0
    pi_less_rho = (row_squares @ row_squares - fourth) / n - norm
    if v > 0:
        a = ((row_squares * f) @ Yb - own_a) / (n * np.sqrt(v)) - bSb
        b = ((Yb * f) @ (Yb * f) - own_b) / (n * v) - bSb
        pi_less_rho += b - 2 * a
    return variances, beta, float(np.clip(pi_less_rho / (n * distance), 0.0, 1.0))


def _powers(Y: Array, f: Array, beta: Array) -> tuple[Array, Array, float, float, float]:
    """The variances, each row's Σy², and the sums of y⁴, βfy³ and β²f²y² over all entries."""
    n_rows, p = Y.shape
    row_squares = np.empty(len(Y))
    weights = np.array([np.ones(n_rows), f**2])
    ones = np.ones(p)
    size = max(_BLOCK // p, 1)
    second = np.zeros((2, p))
    third = np.zeros(p)
    fourth = 0.0
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        powers = np.square(Y[rows])
        row_squares[rows] = powers @ ones
        second += weights[:, rows] @ powers
        fourth += np.vdot(powers, powers)
        powers *= Y[rows]
        third += f[rows] @ powers
    own_a = float(third @ beta)
    own_b = float(second[1] @ beta**2)
    return second[0] / (n_rows - 1), row_squares, fourth, own_a, own_b
