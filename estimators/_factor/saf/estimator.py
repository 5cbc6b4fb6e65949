"""The SAF estimator."""

import numpy as np
from scipy import linalg

from covrank.estimators._factor.base import FactorEstimator, Factors, check_variation
from covrank.estimators._factor.saf.path import TOLERANCE, Path, validation_curve
from covrank.estimators._factor.splits import check_splits, tuning_rounds
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Grid, NonNegative, Positive, Seed
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning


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
