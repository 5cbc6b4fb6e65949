"""A sparse inverse of the correlation matrix, by skglm's solver."""

import functools
from typing import Any, NamedTuple

import numpy as np

from covrank.estimators._base import CovarianceEstimator
from covrank.estimators._compile import compilation
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._dynamic.weighted import with_variances
from covrank.estimators._factor.base import check_variation
from covrank.estimators._moments import Array, standardised
from covrank.estimators._parameters import Positive
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning, TuningWarning

_MOST_STEPS = 3  # halvings or doublings of the first penalty
# A sweep of the solver costs about density × n_assets³. Above this a solve takes seconds, and one
# at half the penalty is denser and needs many times the sweeps.
_MOST_WORK = 1e7
_RIDGE = 1e-4  # skglm lifts the least eigenvalue of its input to this
_ACCEPTABLE_GAP = 2e-3  # the duality gap, for each asset


class GraphicalLasso(CovarianceEstimator):
    """The graphical lasso on correlations (Friedman, Hastie and Tibshirani 2008).

    The inverse Θ of the correlation forecast minimises tr(CΘ) − log det Θ + α Σ_{i≠j} |Θ_ij|, for
    the sample correlations C. The variances are the sample's.

    Parameters
    ----------
    alpha : float, optional
        The penalty, without unit. By default it is tuned: from √(log n_assets / n_rows) it is
        halved or doubled, up to three times, while a fit on the first three quarters of the window
        gives the correlations of the last quarter a higher Gaussian likelihood. On hundreds of
        assets the halving stops early, with a warning, once Θ is too dense to solve for quickly.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    alpha_ : float
        The penalty that was used.
    density_ : float
        The share of the pairs of assets for which Θ is not zero.
    duality_gap_ : float
        How far the objective may be from its minimum, divided by the number of assets.
    converged_ : bool
        Whether that gap is at most 0.002.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), "Sparse inverse covariance estimation with the
    graphical lasso".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import GraphicalLasso
    >>> print(GraphicalLasso(alpha=0.3).fit(simulate_market(200, 10)).density_ < 1)
    True
    """

    def __init__(self, alpha: Positive | None = None) -> None:
        self.alpha = alpha

    def estimate(self, X: Array) -> Array:
        check_variation(X)
        self.alpha_ = float(self.alpha or _tune(X))
        solution = _solve(standardised(X), self.alpha_)
        while solution is None and self.alpha is None:  # at 1 the fit is diagonal, so this ends
            self.alpha_ *= 2
            solution = _solve(standardised(X), self.alpha_)
        if solution is None:
            raise ValueError(
                f"the graphical lasso broke down at alpha = {self.alpha_:.3g}, as the correlations "
                "are nearly singular: set a larger alpha"
            )
        self.density_ = solution.density
        self.duality_gap_ = solution.gap
        self.converged_ = solution.gap <= _ACCEPTABLE_GAP
        if not self.converged_:
            message = "the graphical lasso stopped short of its minimum: see duality_gap_"
            warn(message, ConvergenceWarning, stacklevel=4)
        return with_variances(solution.correlation.dense(), X.var(axis=0, ddof=1))


class _Solution(NamedTuple):
    correlation: DenseCovariance
    density: float
    gap: float


def _tune(X: Array) -> float:
    """Walk from the rate that theory gives, in the direction in which the held-out loss falls."""
    alpha = np.sqrt(np.log(max(X.shape[1], 2)) / len(X))
    n_held = len(X) // 4
    if n_held < 3:
        return alpha
    past = standardised(X[:-n_held])
    held_out = standardised(X[-n_held:])

    def scored(alpha: float) -> tuple[float, float]:
        """The held-out loss, and the share of pairs that are linked."""
        if (solution := _solve(past, alpha)) is None:
            return np.inf, 0.0
        fitted = solution.correlation
        return fitted.log_determinant() + fitted.mahalanobis(held_out).sum(), solution.density

    best = alpha
    least, density = scored(alpha)
    for ratio in (0.5, 2.0):
        for _ in range(_MOST_STEPS):
            if ratio < 1 and density * X.shape[1] ** 3 > _MOST_WORK:
                message = "glasso tried no smaller alpha, as that can take many minutes: set alpha"
                warn(message, TuningWarning, stacklevel=6)
                break
            if (trial := scored(best * ratio))[0] >= least:
                break
            best *= ratio
            least, density = trial
        if best != alpha:
            break
    return best


@functools.cache
def _solver_class() -> Any:
    """skglm's solver. Importing and compiling it takes seconds, which are not a fit's own time."""
    with compilation.timed():
        from skglm.covariance import GraphicalLasso as Solver

        Solver().fit(np.eye(3), mode="precomputed")
    return Solver


def _solve(Z: Array, alpha: float) -> _Solution | None:
    """The fit to the correlations ZᵀZ, or None if the solver leaves the positive definite cone."""
    p = Z.shape[1]
    C = Z.T @ Z
    np.fill_diagonal(C, 1.0)
    if p == 1:
        return _Solution(DenseCovariance(C), 0.0, 0.0)
    # skglm's one `tol` is both its ridge and the change in Θ at which it stops. Scaling the
    # problem moves these two in opposite directions, so each gets a value of its own.
    last_change = 2e-5 * p / alpha
    scale = np.sqrt(last_change / _RIDGE)
    solver = _solver_class()(alpha * scale, tol=_RIDGE * scale, inner_tol=alpha / 2000)
    # Coordinate descent stops at a point that depends on the order, so the data sets the order.
    order = np.argsort(np.abs(C).sum(axis=1))
    with np.errstate(all="ignore"):
        solver.fit(C[np.ix_(order, order)] * scale, mode="precomputed")
    back = np.ix_(order.argsort(), order.argsort())
    fitted = DenseCovariance(solver.covariance_[back] / scale)
    precision = solver.precision_[back] * scale
    if not np.isfinite(fitted.dense()).all() or np.linalg.eigvalsh(fitted.dense())[0] < _RIDGE / 2:
        return None
    np.fill_diagonal(C, fitted.diagonal())
    penalty = alpha * (np.abs(precision).sum() - precision.trace())
    primal = np.vdot(C, precision) - np.linalg.slogdet(precision)[1] + penalty
    gap = abs(primal - fitted.log_determinant() - p) / p
    return _Solution(fitted, (np.count_nonzero(precision) - p) / (p * (p - 1)), float(gap))
