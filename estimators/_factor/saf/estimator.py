"""The SAF estimator, and its fits of one window at falling γ, each started from the one before."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._factor.base import FactorEstimator, Factors, check_variation, column_signs
from covrank.estimators._factor.saf.newton import Solution, descend
from covrank.estimators._factor.saf.profile import Profile
from covrank.estimators._factor.splits import check_splits, tuning_rounds
from covrank.estimators._factor.unpenalised import gaussian_factor_fit
from covrank.estimators._moments import Array, sample_covariance
from covrank.estimators._parameters import Grid, NonNegative, Positive, Seed
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning

TOLERANCE = 1e-9
_TUNING_TOLERANCE = 1e-4
_PASSING_TOLERANCE = 1e-2
_LEAST_RESIDUAL = 1e-12  # keeps the weight of a pair that the factors explain exactly finite
_LEAST_PASSING_GAMMA = 1e-6
_FIRST_TRIALS = 2
_USUAL_TRIALS = 5
_HIGH_DEGREE = 20
_CLEAR_RISE = 0.01  # of the validation loss, per asset
_LOW_DEGREE = 1  # in a sparser Ψ a rise can be the work of one pair, and the loss may fall again


class SAF(FactorEstimator):
    """Sparse approximate factor model: dense loadings and a sparse noise covariance.

    With Σ = ΛΛᵀ + Ψ and S the sample covariance, it minimises

        log|Σ| + tr(SΣ⁻¹) + γ Σ_{i≠j} |ψ_ij| / |r_ij| + ½ floor² tr((diag(S) Ψ⁻¹)²),

    where r is the residual covariance of the maximum-likelihood fit with a diagonal Ψ. No term
    depends on the units of any asset.

    Parameters
    ----------
    factors : int or "auto"
        The number of factors; "auto" is the estimate of Onatski (2010).
    gamma : float, optional
        The weight of the penalty. A pair enters Ψ about when its squared residual correlation
        exceeds it. By default it is tuned by the likelihood of the window's last quarter.
    grid : list of float, optional
        The values of `gamma` to tune over. By default 1, 1/2, 1/4, … until the loss has turned.
    floor : float
        The last term keeps the eigenvalues of Ψ, as shares of the assets' variances, at about this
        value or above. It raises a larger eigenvalue ψ by about floor²/ψ.
    random_state : int
        Accepted as by the other factor models. The fit has no random step.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    loadings_ : ndarray of shape (n_assets, n_factors_)
        Λ in the units of `X`, with ΛᵀΨ⁻¹Λ diagonal and falling.
    noise_covariance_ : ndarray of shape (n_assets, n_assets)
        Ψ: positive definite, with exact zeros.
    noise_density_ : float
        The share of the entries off the diagonal of Ψ that are not zero.
    gamma_ : float
        The γ that was used. It has no unit.
    gamma_grid_, validation_loss_ : ndarray of shape (n_tried,)
        After tuning: the rising values of γ that were tried, and the loss of each. The default
        grid ends near 1/(64 n_rows), or at the first clearly overfitted model, whose loss is rough.
    stationarity_ : float
        The largest entry of the least subgradient in Ψ, each divided by √(Ψ⁻¹_ii Ψ⁻¹_jj).
        The gradient in Λ is zero by construction.
    converged_ : bool
        Whether `stationarity_` is at most 1e-9.

    References
    ----------
    Bai and Liao (2016), "Efficient estimation of approximate factor models via penalized maximum
    likelihood", Journal of Econometrics 191.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import SAF
    >>> SAF(factors=2, gamma=0.05).fit(simulate_market(200, 10)).noise_covariance_.shape
    (10, 10)
    """

    def __init__(
        self,
        factors: Factors = "auto",
        *,
        gamma: NonNegative | None = None,
        grid: Grid | None = None,
        floor: Positive = 0.01,
        random_state: Seed | None = 0,
    ) -> None:
        self.factors = factors
        self.gamma = gamma
        self.grid = grid
        self.floor = floor
        self.random_state = random_state

    def validate(self, n_rows: int, n_assets: int) -> None:
        """Raise a ValueError if the parameters are wrong, or the window is too short to tune on."""
        super().validate(n_rows, n_assets)
        if self.gamma is None:
            check_splits(n_rows, "holdout", self._least_factors)

    def estimate(self, X: Array) -> Array:
        """Tune γ unless it is given, and fit the whole window."""
        check_variation(X)
        n_factors = self._count_factors(X)
        for name in ("gamma_grid_", "validation_loss_"):  # those of an earlier fit
            self.__dict__.pop(name, None)
        self.gamma_ = self._tune(X) if self.gamma is None else float(self.gamma)
        fit = Path(X, n_factors, self.floor).advance(self.gamma_)
        self.loadings_, self.noise_covariance_, self.stationarity_ = fit
        self.noise_variance_ = np.diag(fit.noise).copy()
        self.noise_density_ = fit.mean_degree / (X.shape[1] - 1)
        self.converged_ = fit.residual <= TOLERANCE
        if not self.converged_:
            warn(
                f"SAF stopped with a stationarity residual of {fit.residual:.1e}, above "
                f"{TOLERANCE:.0e}: try fewer factors, or a larger gamma or floor",
                ConvergenceWarning,
                stacklevel=3,
            )
        return fit.covariance

    def _tune(self, X: Array) -> float:
        """The γ with the least validation loss; of equals, the largest."""
        [(training, validation)] = tuning_rounds(X, "holdout", self.n_factors_)
        grid = None if self.grid is None else np.array(self.grid, dtype=float)
        self.gamma_grid_, self.validation_loss_ = validation_curve(
            training, validation, self.n_factors_, self.floor, grid
        )
        return float(self.gamma_grid_[::-1][self.validation_loss_[::-1].argmin()])

    def _solve_noise(self, columns: Array) -> Array:
        return linalg.solve(self.noise_covariance_, columns, assume_a="pos")


class Fit(NamedTuple):
    """Λ and Ψ in the units of the window, and their stationarity residual."""

    loadings: Array
    noise: Array
    residual: float

    @property
    def covariance(self) -> Array:
        """ΛΛᵀ + Ψ."""
        return self.loadings @ self.loadings.T + self.noise

    @property
    def mean_degree(self) -> float:
        """The mean number of other assets with which one has a noise covariance."""
        return float(np.count_nonzero(self.noise) / len(self.noise) - 1)


class Path:
    """The solutions for one window, followed on the correlation scale from the diagonal model."""

    def __init__(self, X: Array, n_factors: int, floor: float) -> None:
        S = sample_covariance(X)
        self._sd = np.sqrt(np.diag(S))
        correlation = S / np.outer(self._sd, self._sd)
        loadings, noise = gaussian_factor_fit(correlation, n_factors)
        self._weights = 1 / np.maximum(np.abs(correlation - loadings @ loadings.T), _LEAST_RESIDUAL)
        np.fill_diagonal(self._weights, 0)
        self._point = Profile(correlation, np.diag(np.hypot(noise, floor)), n_factors, floor)
        self._gamma = 4.0

    def advance(
        self,
        gamma: float,
        tolerance: float = TOLERANCE,
        stop: Callable[[Fit, int], bool] | None = None,
    ) -> Fit:
        """Move down to `gamma`, by way of rough fits so that γ never falls more than fourfold.

        A descent stops early if `stop` is true of its fit and its number of trials.
        """
        while self._gamma / 4 > max(gamma, _LEAST_PASSING_GAMMA):
            self.advance(self._gamma / 4, _PASSING_TOLERANCE)
        self._gamma = gamma
        for trial, solution in enumerate(descend(self._point, gamma * self._weights, tolerance)):
            self._point = solution.point
            if stop and trial >= _FIRST_TRIALS and stop(self._in_units(solution), trial):
                break
        return self._in_units(solution)

    def _in_units(self, solution: Solution) -> Fit:
        loadings = solution.point.loadings
        return Fit(
            self._sd[:, None] * loadings * column_signs(loadings),
            solution.point.noise * np.outer(self._sd, self._sd),
            solution.residual,
        )


def validation_curve(
    training: Array, validation: Array, n_factors: int, floor: float, grid: Array | None
) -> tuple[Array, Array]:
    """Rising values of γ, and log|Σ| + tr(S_validation·Σ⁻¹) of the training fit at each.

    A given grid is tried in full. Otherwise γ halves from 1 to about 1/(64n), and stops at the
    first fit that is clearly overfitted: those beyond it would be worse, dense and slow.
    """
    path = Path(training, n_factors, floor)
    root = (validation - validation.mean(axis=0)) / np.sqrt(len(validation) - 1)
    if len(root) > root.shape[1]:
        root = np.linalg.qr(root, mode="r")
    halvings = 0.5 ** np.arange(int(np.log2(64 * len(training))) + 1)
    gammas = halvings if grid is None else np.unique(grid)[::-1]
    losses: list[float] = []
    for gamma in gammas:
        limit = _loss_limit(losses, gamma, *training.shape) if grid is None else np.inf
        overfitted = partial(_exceeds, root, limit)
        fit = path.advance(gamma, _TUNING_TOLERANCE, overfitted)
        losses.append(_gaussian_loss(fit.covariance, root))
        if fit.mean_degree >= _LOW_DEGREE and losses[-1] > limit:
            break
    return np.array(gammas[len(losses) - 1 :: -1], dtype=float), np.array(losses[::-1])


def _loss_limit(losses: list[float], gamma: float, n_rows: int, n_assets: int) -> float:
    """The validation loss above which the next fit counts as overfitted.

    Below γ = 2·log(p)/n the entries that join Ψ are no larger than chance makes them, so a rise
    will last. Above it the loss may fall again, unless it is worse than where it began.
    """
    if not losses:
        return np.inf
    reference = min(losses) if gamma < 2 * np.log(n_assets) / n_rows else losses[0]
    return max(losses[-1], reference + _CLEAR_RISE * n_assets)


def _exceeds(root: Array, limit: float, fit: Fit, trials: int) -> bool:
    """Whether a slow descent is above the limit, or a costly one is far above it early on."""
    early = max(_USUAL_TRIALS - trials, 0)
    if fit.mean_degree < (_HIGH_DEGREE if early else _LOW_DEGREE):
        return False
    return _gaussian_loss(fit.covariance, root) > limit + early * _CLEAR_RISE * len(fit.noise)


def _gaussian_loss(covariance: Array, root: Array) -> float:
    """log|Σ| + tr(SΣ⁻¹) for S = rootᵀ·root."""
    form = DenseCovariance(covariance)
    return form.log_determinant() + float(form.mahalanobis(root).sum())
