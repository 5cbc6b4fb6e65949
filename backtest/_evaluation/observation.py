"""A forecast beside the returns that followed it, reduced to what the losses need."""

from collections.abc import Mapping

import numpy as np

from covrank._market.history import Columns, Mask
from covrank.estimators._internal import Array, Covariance

_FEW_WEIGHTS = 32


class Observation:
    """A forecast Σ and some rows x, on the p assets that are `present` in all of those rows.

    Parameters
    ----------
    returns : array of shape (n_rows, n_assets)
    weights : array of shape (n_weights, n_assets)
        The distinct weights that the portfolios hold on these rows.
    held : array of shape (n_rows, n_portfolios)
        Which of the `weights` each portfolio holds on each row.
    portfolios : mapping
        Each portfolio's column of `held`, by its name.

    Attributes
    ----------
    log_determinant, squared_norm : float
        log det Σ, and the sum of the squares of its entries.
    mahalanobis, quadratic_forms, squared_lengths : array of shape (n_rows,)
        xᵀΣ⁻¹x, xᵀΣx and xᵀx.
    portfolio_returns, portfolio_variances : array of shape (n_rows, n_portfolios)
        NaN where a portfolio holds none of the assets.
    own_offset : float
        What the judge `own` adds to the QLIKE of the estimator's own portfolio.
    """

    own_offset = 0.0

    def __init__(
        self,
        forecast: Covariance,
        present: Mask,
        returns: Array,
        weights: Array,
        held: Columns,
        portfolios: Mapping[str, int],
    ) -> None:
        self.n_assets = int(present.sum())
        n_absent = len(present) - self.n_assets
        # Correcting for absent assets is cheaper than a new factorisation only if they are few.
        if n_absent and 10 * n_absent > len(present) - 100:
            forecast = forecast.subset(present)
            returns = returns[:, present]
            weights = weights[:, present]
            present = present[present]
        elif n_absent:
            returns = np.where(present, returns, 0.0)
            weights = weights * present
        self._forecast = forecast
        self._present = present
        self._returns = returns
        self._portfolios = portfolios

        self.log_determinant = forecast.log_determinant()
        self.squared_norm = forecast.squared_norm()
        self.mahalanobis = forecast.mahalanobis(returns)
        if self.n_assets < len(present):
            self._leave_out(np.flatnonzero(~present))
        variances = forecast.variance(np.concatenate([returns, weights]))
        self.quadratic_forms = variances[: len(returns)]
        self.squared_lengths = np.vecdot(returns, returns)
        variances = variances[len(returns) :][held]
        if len(weights) <= _FEW_WEIGHTS:
            realised = (returns @ weights.T)[np.arange(len(returns))[:, None], held]
        else:  # Weights that change daily would make that product quadratic in the rows.
            realised = np.column_stack([np.vecdot(returns, weights[which]) for which in held.T])
        self.portfolio_variances = np.where(variances > 0, variances, np.nan)
        self.portfolio_returns = np.where(variances > 0, realised, np.nan)

    def portfolio(self, name: str) -> tuple[Array, Array]:
        """A portfolio's return on each row, and its forecast variance."""
        column = self._portfolios[name]
        return self.portfolio_returns[:, column], self.portfolio_variances[:, column]

    def arrays(self) -> tuple[Array, Array]:
        """Copies of Σ, as a dense matrix, and of the rows."""
        present = self._present
        return self._forecast.dense()[np.ix_(present, present)], self._returns[:, present]

    def _leave_out(self, absent: Columns) -> None:
        """Take the absent assets, whose returns are zero, out of the figures of the whole matrix.

        The inverse of what is left is the Schur complement of their block in the whole inverse.
        """
        units = np.zeros((len(self._present), len(absent)))
        units[absent, np.arange(len(absent))] = 1
        precision = self._forecast.solve(units)
        covariance = self._forecast.times(units)
        cross = self._returns @ precision
        explained = np.vecdot(cross, np.linalg.solve(precision[absent], cross.T).T)
        self.mahalanobis = self.mahalanobis - explained
        self.log_determinant += np.linalg.slogdet(precision[absent])[1]
        self.squared_norm += np.square(covariance[absent]).sum() - 2 * np.square(covariance).sum()
