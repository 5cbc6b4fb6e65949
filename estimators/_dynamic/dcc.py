"""Dynamic conditional correlation (Engle 2002) on GARCH(1,1) or GJR marginals."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.linalg.lapack import dpotrf

from covrank.estimators._base import CovarianceEstimator
from covrank.estimators._compile import kernel
from covrank.estimators._dynamic.garch import fit_gjr, fit_marginals
from covrank.estimators._dynamic.likelihoods import Dynamics, fit_composite, fit_full
from covrank.estimators._dynamic.stale import STALE_ROWS, Counts, Runs, in_stale_runs, per_row
from covrank.estimators._dynamic.weighted import (
    fading_weights,
    require_movement,
    scatter,
    with_variances,
)
from covrank.estimators._factor.observed import shrunk_residuals
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Count
from covrank.estimators._shrinkage.nonlinear import qis_form, warn_if_barely_full_rank
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning, TuningWarning


class DCC(CovarianceEstimator):
    """Scalar DCC with correlation targeting, on zero-mean GARCH(1,1) marginals.

    Each asset's variance follows h_t = ω + α x²_{t−1} + β h_{t−1}. With u = x / √h, the
    correlations are those of Q_t = (1 − a − b) Q̄ + a u_{t−1} u_{t−1}ᵀ + b Q_{t−1}. Both steps are
    fitted by Gaussian quasi-maximum likelihood. A price that stays the same for five rows or more
    is stale, not calm: GARCH passes over those rows, and the variance waits where it was.

    Parameters
    ----------
    likelihood : {"composite", "full"}
        What a and b maximise: the mean likelihood of pairs of assets, or that of all assets
        jointly, which costs O(n_assets³) a row and biases a towards zero in large universes.
    pairs : {"contiguous", "all"}
        The pairs of the composite likelihood. Contiguous pairs are neighbouring columns, so the
        fit depends on the order of the assets.
    target : {"auto", "sample", "qis"}
        Q̄: the sample correlation of u, or its nonlinear shrinkage (DCC-NL). The sample one needs
        more rows than assets; "auto" takes it where there are, and else warns and takes "qis".
    horizon : int or "auto"
        The forecast is the mean of those for this many rows, as variances and correlations revert
        to their long-run levels. "auto" takes the rows between a backtest's rebalances, and 1
        outside a backtest.
    factors : int
        This many principal components of the correlations get constant loadings and variances, and
        DCC models the residuals. With 1 and ``target="qis"`` this is AFM1-DCC-NL, with the first
        component as the market.
    marginals : {"garch", "gjr"}
        "gjr" adds γ x²_{t−1} to h_t after a negative return, and is fitted by arch.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for each of the next `horizon` rows, in the squared units of `X`.
    a_, b_ : float
        The weights of the last shock and of the last Q. Both are 0 if constant correlations fit
        best.
    omega_, alpha_, beta_ : ndarray of shape (n_assets,)
        The marginals' parameters, with ω in the squared units of `X` and α + β ≤ 1.
    asymmetry_ : ndarray of shape (n_assets,)
        GJR's γ, with α + γ/2 + β ≤ 1. It is zero for "garch".
    marginal_log_likelihood_ : ndarray of shape (n_assets,)
        The Gaussian log-likelihood of each marginal, in the units of `X`.
    target_ : {"sample", "qis"}
        The target that was used.
    converged_ : bool
        Whether every marginal, and the search for a and b, reached a stationary point.

    References
    ----------
    Engle (2002), Dynamic conditional correlation. Pakel, Shephard, Sheppard and Engle (2021),
    Fitting vast dimensional time-varying covariance models. Engle, Ledoit and Wolf (2019), Large
    dynamic covariance matrices. De Nard, Ledoit and Wolf (2021), Factor models for portfolio
    selection in large dimensions. Glosten, Jagannathan and Runkle (1993), On the relation between
    the expected value and the volatility of the nominal excess return on stocks.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import DCC
    >>> returns = simulate_market(320, 5)
    >>> model = DCC(horizon=21).fit(returns[:300])
    >>> model.update(returns[300:]).covariance_.shape
    (5, 5)
    """

    takes_horizon = True

    def __init__(
        self,
        likelihood: Literal["composite", "full"] = "composite",
        pairs: Literal["contiguous", "all"] = "contiguous",
        target: Literal["auto", "sample", "qis"] = "auto",
        horizon: Count | Literal["auto"] = 1,
        factors: Annotated[int, Field(ge=0)] = 0,
        marginals: Literal["garch", "gjr"] = "garch",
    ) -> None:
        self.likelihood = likelihood
        self.pairs = pairs
        self.target = target
        self.horizon = horizon
        self.factors = factors
        self.marginals = marginals

    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        if self.target == "sample" and n_rows <= n_assets:
            raise ValueError(
                f'target = "sample" needs more rows than assets, but there are {n_rows} rows with '
                f'returns for {n_assets} assets: use a longer window, or target = "qis"'
            )
        if self.factors and min(n_rows, n_assets) < self.factors + 2:
            raise ValueError(
                f"{self.factors} factor(s) need at least {self.factors + 2} assets and rows, but "
                f"there are {n_assets} and {n_rows}: use fewer factors"
            )

    def estimate(self, X: Array) -> Array:
        require_movement(X)
        self._runs = Runs(X)
        lengths = self._runs.through(X)
        if self.factors:
            self._fit_factors(per_row(X, lengths))
        residuals = self._residuals(X, lengths)
        fit = fit_gjr if self.marginals == "gjr" else fit_marginals
        self._marginals = marginals = fit(np.where(in_stale_runs(lengths), np.nan, residuals))
        self.omega_ = marginals.omega
        self.alpha_ = marginals.alpha
        self.beta_ = marginals.beta
        self.asymmetry_ = marginals.asymmetry
        self.marginal_log_likelihood_ = marginals.log_likelihood
        self._variance = marginals.first_variance
        self._before_run = self._variance.copy()
        u = self._standardise(residuals, lengths)
        self._Q = self._target = self._fit_target(u)
        dynamics = self._fit_dynamics(u)
        self.a_ = dynamics.a
        self.b_ = dynamics.b
        self.converged_ = dynamics.converged and bool(marginals.converged.all())
        if not self.converged_:
            _warn_unconverged(dynamics, np.flatnonzero(~marginals.converged).tolist())
        return self._forecast_after(u)

    def update(self, X: ArrayLike) -> Self:
        """Carry both filters through new rows, with all parameters and the target fixed.

        Parameters
        ----------
        X : array-like of shape (n_new_rows, n_assets)
            The returns that follow those already seen, oldest first.
        """
        rows = self._new_rows(X)
        lengths = self._runs.through(rows)
        u = self._standardise(self._residuals(rows, lengths), lengths)
        self.covariance_ = self._forecast_after(u)
        return self

    def _fit_factors(self, X: Array) -> None:
        """Find the portfolios that are the factors, at unit variance, and the slopes on them."""
        scale = np.sqrt(np.square(X).mean(axis=0))[:, None]
        Z = X / scale.T
        values, vectors = np.linalg.eigh(Z.T @ Z / len(X))
        sd = np.sqrt(values[-self.factors :])
        self._portfolios = vectors[:, -self.factors :] / sd / scale
        self._loadings = vectors[:, -self.factors :] * sd * scale

    def _residuals(self, X: Array, lengths: Counts) -> Array:
        """What the marginals model: the returns less the factors' part. A stale price has none."""
        X = per_row(X, lengths)
        if not self.factors:
            return X
        return np.where(lengths[1:] >= STALE_ROWS, 0.0, X - X @ self._portfolios @ self._loadings.T)

    def _standardise(self, X: Array, lengths: Counts) -> Array:
        """Move the variances through `X`, and return each row over its forecast volatility."""
        path = self._marginals.variance_path(X, self._variance, (lengths, self._before_run))
        self._variance = path[-1].copy()
        return X / np.sqrt(path[:-1])

    def _forecast_after(self, u: Array) -> Array:
        """Move Q through the rows of `u`, and return the forecast for those that follow."""
        weights = fading_weights(len(u), self.b_)
        Q = scatter(u, self.a_ * weights)
        pull = (1 - self.a_ - self.b_) * weights.sum()
        forecast = _blend(Q, pull, self._target, self.b_ ** len(u), self._Q, self._variance)
        self._Q = Q
        if self.horizon not in (1, "auto"):
            forecast = self._mean_over_horizon(forecast, int(self.horizon))
        return forecast + self._loadings @ self._loadings.T if self.factors else forecast

    def _mean_over_horizon(self, first: Array, horizon: int) -> Array:
        """The mean of D_k R_k D_k, where R_k = Q̄ + (a + b)^k (R_0 − Q̄) and D_k² = E[h_k]."""
        sd = np.sqrt(self._marginals.expected_variances(self._variance, horizon))
        memory = fading_weights(horizon, self.a_ + self.b_)[::-1]
        kept = first * scatter(sd / sd[0], memory)
        return (kept + self._target * scatter(sd, 1 - memory)) / horizon

    def _fit_target(self, u: Array) -> Array:
        n_rows = int(u.any(axis=1).sum())  # a holiday adds no rank
        n_assets = u.shape[1]
        self.validate(n_rows, n_assets)
        self.target_ = "qis" if self.target == "qis" or n_rows <= n_assets else "sample"
        if self.target == "auto" and self.target_ == "qis":
            warn(
                "DCC's sample target needs more rows than assets, so the QIS target was used "
                '(DCC-NL); set target = "qis" to choose it',
                TuningWarning,
                stacklevel=4,
            )
        # Residuals are collinear or nearly so, as the factors are portfolios of the assets.
        if self.target_ == "qis":
            root = u / np.linalg.norm(u, axis=0)
            shrunk = shrunk_residuals(root, n_rows, 1) if self.factors else qis_form(root, n_rows)
            return with_variances(np.asarray(shrunk), np.ones(n_assets))
        warn_if_barely_full_rank(n_rows, n_assets)
        target = with_variances(u.T @ u, np.ones(n_assets))
        if not self.factors:
            _require_full_rank(target)
        return target

    def _fit_dynamics(self, u: Array) -> Dynamics:
        n_assets = u.shape[1]
        if n_assets == 1:
            return Dynamics(0.0, 0.0, converged=True)
        if self.likelihood == "full":
            return fit_full(u, self._target)
        return fit_composite(u, self._target, 1 if self.pairs == "contiguous" else n_assets - 1)


@kernel
def _blend(Q: Array, pull: float, target: Array, keep: float, past: Array, h: Array) -> Array:
    """Add pull × target + keep × past to Q's lower triangle, and give it the variances `h`."""
    scale = np.sqrt(h / (np.diag(Q) + (pull * np.diag(target) + keep * np.diag(past))))
    covariance = np.empty_like(Q)
    for i in range(len(Q)):
        for j in range(i + 1):
            Q[i, j] += pull * target[i, j] + keep * past[i, j]
            covariance[i, j] = covariance[j, i] = Q[i, j] * scale[i] * scale[j]
    return covariance


def _require_full_rank(correlation: Array) -> None:
    root, failed_column = dpotrf(correlation)
    unexplained = np.diag(root) ** 2
    if failed_column or unexplained.min() < 1e-13:
        column = failed_column - 1 if failed_column else unexplained.argmin()
        raise ValueError(
            f"the asset in column {column} (from 0) is a copy or a combination of earlier ones, "
            "so DCC's sample target is singular: exclude it"
        )


def _warn_unconverged(dynamics: Dynamics, columns: list[int]) -> None:
    parts = [f"the GARCH fit of columns {columns} (from 0)"] if columns else []
    if not dynamics.converged:
        parts.append("the search for a and b")
    message = f"DCC: {' and '.join(parts)} stopped short of a stationary point"
    warn(message, ConvergenceWarning, stacklevel=4)
