"""SOFAR: sparse loadings with orthogonal columns.

With FᵀF/n = I profiled out, ½‖X − FΛᵀ‖²/n is ½‖Λ‖² − tr (ΛᵀSΛ)^½ plus a constant, for S = XᵀX/n.
The solver is an augmented Lagrangian. Its arrays hold Λᵀ, and its S has a mean variance of 1.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from covrank.estimators._compile import kernel
from covrank.estimators._factor.base import Factors, LatentFactorModel, canonical_columns
from covrank.estimators._factor.pca import principal_loadings
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Grid, NonNegative
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning, TuningWarning

_DEFAULT_GRID = np.exp(np.arange(-8, 21) / 4)
_TUNING_TOLERANCE = 1e-4
_TOLERANCE = 1e-9
_CONVERGED = 1e-6
_MOST_ROUNDS = 60
_MOST_STEPS = 2000
_NULL = 1e-14  # eigenvalues of ΛᵀSΛ below this share of the largest belong to vanished factors


class SOFAR(LatentFactorModel):
    """Sparse orthogonal factor regression, with an adaptive lasso. It gives no covariance.

    Minimises ½‖X − FΛᵀ‖²_F + η Σᵢⱼ |λᵢⱼ| / |λ⁰ᵢⱼ| with FᵀF/n = I and ΛᵀΛ diagonal, where `X` is
    centred and Λ⁰ holds the loadings of its principal components.

    Parameters
    ----------
    factors : int or "auto", default "auto"
        The number of factors, or Onatski's estimate of it.
    eta : float, optional
        The strength η of the penalty, in the squared units of `X`. By default it is chosen by
        BIC: log(RSS/np) + log(np)/np for each non-zero loading.
    grid : list of float, optional
        The candidates for η, as multiples of the mean variance of `X`. By default e^−2, e^−1.75,
        … e^5. Not used when `eta` is given.

    Attributes
    ----------
    loadings_ : ndarray of shape (n_assets, n_factors_)
        In the units of `X`, with exact zeros; orthogonal columns, by falling sum of squares.
    location_ : ndarray of shape (n_assets,)
        The mean of the window.
    eta_ : float
        The η that was used.
    converged_ : bool
        Whether the stationarity residual and the cosines between columns are at most 1e-6.

    References
    ----------
    Uematsu and Yamagata (2023), "Estimation of sparsity-induced weak factor models", Journal of
    Business & Economic Statistics 41.
    """

    gives_covariance = False

    def __init__(
        self, factors: Factors = "auto", *, eta: NonNegative | None = None, grid: Grid | None = None
    ) -> None:
        self.factors = factors
        self.eta = eta
        self.grid = grid

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the factors of `X`, of shape (n_rows, n_assets). `y` is ignored."""
        rows = self._window(X)
        if not np.ptp(rows, axis=0).any():
            raise ValueError("every column of X is constant, so there are no factors to find")
        self.location_ = rows.mean(axis=0)
        variance = float(rows.var(axis=0).mean())
        regression = _Regression((rows - self.location_) / variance**0.5, self._count_factors(rows))
        if self.eta is None:
            grid = _DEFAULT_GRID if self.grid is None else np.unique(self.grid)
            self.eta_ = float(min(grid, key=regression.bic)) * variance
        else:
            self.eta_ = float(self.eta)

        found, residual = regression.solve(self.eta_ / variance, _TOLERANCE)
        loadings = canonical_columns(found.T)
        self.loadings_ = loadings * variance**0.5
        self._scoring = regression.scoring(loadings) / variance**0.5
        self.converged_ = residual <= _CONVERGED
        if not self.converged_:
            message = f"SOFAR stopped with a residual of {residual:.1e}: try fewer factors"
            warn(message, ConvergenceWarning, stacklevel=2)
        if not loadings.any():
            message = f"all loadings of SOFAR are zero at eta = {self.eta_:.3g}"
            warn(message, TuningWarning, stacklevel=2)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The factor scores of each row of `X`.

        Returns
        -------
        ndarray of shape (n_rows, n_factors_)
            On the fitted window these are F, with FᵀF/n = I; but a factor whose loadings are all
            zero has zero scores.
        """
        return (self._new_rows(X) - self.location_) @ self._scoring


class _Regression:
    """The problem on centred rows with a mean variance of 1."""

    def __init__(self, rows: Array, n_factors: int) -> None:
        self._n = n = len(rows)
        self._S = rows.T @ rows / n
        self._first = principal_loadings(rows, n_factors).T.copy() * math.sqrt((n - 1) / n)

    def solve(self, eta: float, tolerance: float) -> tuple[Array, float]:
        thresholds = eta / self._n / np.maximum(np.abs(self._first), 1e-100)
        return orthogonal_lasso(self._S, self._first, thresholds, tolerance)

    def scoring(self, loadings: Array) -> Array:
        """The matrix that turns the rows into the best F for these loadings."""
        return loadings @ inverse_root(loadings.T @ self._S @ loadings)

    def bic(self, eta: float) -> float:
        loadings = self.solve(eta, _TUNING_TOLERANCE)[0].T
        explained = np.vdot(loadings, 2 * self._S @ self.scoring(loadings) - loadings)
        mean_square = max(1 - explained / len(loadings), 1e-12)
        cells = self._n * len(loadings)
        return math.log(mean_square) + np.count_nonzero(loadings) * math.log(cells) / cells


def orthogonal_lasso(
    S: Array, start: Array, thresholds: Array, tolerance: float
) -> tuple[Array, float]:
    """Minimise the loss plus Σ thresholds·|Λᵀ|; return Λᵀ and its residual.

    That is the larger of the stationarity residual and the greatest cosine between two factors.
    """
    rows = start.copy()
    sizes = (start**2).sum(axis=1)
    stiffness = (1 - np.eye(len(rows))) / np.maximum(np.add.outer(sizes, sizes), 1e-12)
    multipliers = np.zeros_like(stiffness)
    accuracy = 1e-3
    earlier = np.ones_like(stiffness)
    for _ in range(_MOST_ROUNDS):
        rows, residual = _minimise(S, rows, thresholds, multipliers, stiffness, accuracy)
        gram = rows @ rows.T
        cosines = _cosines(gram)
        cosine = float(cosines.max())
        if max(residual, cosine) <= tolerance:
            break
        multipliers += stiffness * gram
        stiffness[cosines > np.maximum(earlier / 2, max(cosine / 2, tolerance))] *= 3
        accuracy = max(min(accuracy, cosine / 10), tolerance / 10)
        earlier = cosines
    return rows, max(residual, cosine)


@kernel
def inverse_root(A: Array) -> Array:
    """A^−½ of a positive semi-definite matrix, and zero on its null space."""
    values, vectors = np.linalg.eigh(A)
    scaled = np.zeros(A.shape)
    for k in range(len(A)):
        if values[k] > _NULL * values[-1] and values[k] > 0:
            for j in range(len(A)):
                if A[j, j] > 0:
                    scaled[k, j] = vectors[j, k] / values[k] ** 0.25
    return np.dot(scaled.T, scaled)


def _cosines(gram: Array) -> Array:
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    return np.abs(gram - np.diag(np.diag(gram))) / np.outer(lengths, lengths)


@kernel
def _minimise(
    S: Array,
    start: Array,
    thresholds: Array,
    multipliers: Array,
    stiffness: Array,
    accuracy: float,
) -> tuple[Array, float]:
    """Accelerated proximal gradient, with restart, on the Lagrangian of fixed multipliers."""
    x, ahead = start.copy(), start.copy()
    run, residual = 0, math.inf
    for _ in range(_MOST_STEPS):
        gradient, lipschitz = _gradient(S, ahead, multipliers, stiffness)
        momentum, uphill, residual = run / (run + 3), 0.0, 0.0
        for k in range(x.shape[0]):
            for i in range(x.shape[1]):
                target = ahead[k, i] - gradient[k, i] / lipschitz
                new = math.copysign(max(abs(target) - thresholds[k, i] / lipschitz, 0.0), target)
                uphill += (ahead[k, i] - new) * (new - x[k, i])
                residual = max(residual, lipschitz * abs(ahead[k, i] - new))
                ahead[k, i] = new + momentum * (new - x[k, i]) if new != 0 else 0.0
                x[k, i] = new
        if residual <= accuracy:
            break
        run = 0 if uphill > 0 else run + 1
    return x, residual


@kernel
def _gradient(S: Array, rows: Array, multipliers: Array, stiffness: Array) -> tuple[Array, float]:
    """The gradient of the Lagrangian's smooth part, and a bound on its curvature."""
    product = np.dot(rows, S)
    gram = np.dot(rows, rows.T)
    coupling = np.empty(gram.shape)
    bend, stiffest = 0.0, 0.0
    for j in range(len(gram)):
        total = 0.0
        for k in range(len(gram)):
            coupling[j, k] = 1.0 if j == k else multipliers[j, k] + stiffness[j, k] * gram[j, k]
            total += abs(coupling[j, k])
            stiffest = max(stiffest, stiffness[j, k] * (gram[j, j] + gram[k, k]))
        bend = max(bend, total)
    fitted = np.dot(inverse_root(np.dot(product, rows.T)), product)
    return np.dot(coupling, rows) - fitted, bend + stiffest
