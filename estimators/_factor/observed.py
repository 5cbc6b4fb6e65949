"""A factor model whose factors are given: Fama and French's, an index, industries' returns."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.base import Covariance, FactorModel
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.factors import ExposureCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._factor.base import check_variation
from covrank.estimators._moments import Array, from_spectrum, spectrum, standardised
from covrank.estimators._shrinkage.nonlinear import (
    degrees_of_freedom,
    qis_eigenvalues,
    qis_form,
    rank_of,
    warn_if_pooled,
)
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning
from covrank.estimators._window import aligned, group_codes, latest

_LEAST_NOISE = 1e-8  # as a share of an asset's variance
_COLLINEAR = 1e-10  # a singular value of the standardised factors, as a share of the largest


class ObservedFactors(StructuredEstimator):
    """B Σ_f Bᵀ + Ψ, from a least-squares regression of each asset on a constant and `factors`.

    An asset's regression leaves out its gaps and the return after each, with a warning.

    Parameters
    ----------
    residual : {"qis", "diagonal", "groups"}
        Ψ: the residuals' covariance under nonlinear shrinkage; their variances alone; or shrunk
        within each of `groups` and zero between them.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    loadings_ : ndarray of shape (n_assets, n_factors)
        The slopes B, in the units of `X` per unit of a factor.
    intercept_ : ndarray of shape (n_assets,)
    factor_covariance_ : ndarray of shape (n_factors, n_factors)
        Σ_f, with divisor n − 1.
    noise_variance_ : ndarray of shape (n_assets,)
        The residuals' variances before any shrinkage, with divisor n − 1 − `n_factors_`.
    n_factors_ : int
        The number of factors that are not combinations of the others and a constant.

    References
    ----------
    Fan, Fan and Lv (2008), "High dimensional covariance matrix estimation using a factor model";
    De Nard, Ledoit and Wolf (2021), "Factor models for portfolio selection in large dimensions".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import ObservedFactors
    >>> returns = simulate_market(300, 10)
    >>> model = ObservedFactors().fit(returns, factors=returns.mean(axis=1))
    >>> print(model.loadings_.mean().round(6))
    1.0
    """

    def __init__(self, residual: Literal["qis", "diagonal", "groups"] = "qis") -> None:
        self.residual = residual

    def needs(self) -> tuple[str, ...]:
        """The optional side tables that these parameters make necessary."""
        return ("groups",) if self.residual == "groups" else ()

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: None = None,
        *,
        factors: ArrayLike,
        groups: ArrayLike | None = None,
        missing: ArrayLike | None = None,
    ) -> Self:
        """Forecast the covariance of the row that follows `X`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            Returns, oldest first, with no missing value.
        y : None
            Ignored.
        factors : array-like of shape (n_rows, n_factors) or (n_rows,)
            On the rows of `X`. If both have labels, they are aligned by them.
        groups : array-like of shape (n_assets,), optional
            Each asset's group, aligned likewise. An asset without one is a group of its own.
        missing : array-like of bool, shaped as `X`, optional
            The cells that were filled in. An asset's regression leaves these out, and the return
            after each gap too, as that may span the gap while the factors' returns do not.
        """
        if self.needs() and groups is None:
            raise ValueError(
                'residual = "groups" needs each asset\'s group: give the side table "groups", or '
                'use residual = "qis"'
            )
        dates, assets = getattr(X, "axes", [None, None])
        groups = aligned(latest(groups), assets, "groups") if self.needs() else None
        return self._fit_with(X, (aligned(factors, dates, "factors"), groups, missing))

    def _forecast(self, X: Array) -> Covariance:
        if not hasattr(self, "_side"):
            raise TypeError("ObservedFactors needs its factors: call fit(X, factors=...)")
        check_variation(X)
        factors, groups, missing = self._side
        names = _factor_names(factors)
        factors = _factor_rows(factors, len(X))
        if missing is not None and np.any(missing):
            warn(
                "observed leaves gaps out of an asset's regression, and the return after each gap "
                "too, so a jump when trading resumes adds nothing to its risk",
                TuningWarning,
                stacklevel=5,
            )
            X = _bridge_gaps(X, factors, np.asarray(missing, dtype=bool))
        root, residuals = self._regress(X, factors)
        common = self.loadings_ @ root
        n = len(X) - 1 - self.n_factors_
        self.noise_variance_ = np.einsum("ti,ti->i", residuals, residuals) / n
        floor = _LEAST_NOISE * (np.square(common).sum(axis=1) + self.noise_variance_)
        noise = np.maximum(self.noise_variance_, floor)
        model = FactorModel(names, self.loadings_, self.factor_covariance_, noise)
        if self.residual == "diagonal":
            return ExposureCovariance(model, root)

        # An asset that the factors explain in full has no residual to relate to the others.
        codes = group_codes(groups if self.needs() else np.zeros(len(noise)), len(noise))
        codes = np.where(self.noise_variance_ > floor, codes, -1)
        blocks = [np.flatnonzero(codes == code) for code in np.unique(codes[codes >= 0])]
        parts = [
            (b, shrunk_residuals(residuals[:, b], degrees_of_freedom(X[:, b], n), n))
            for b in blocks
        ]
        specific = noise.copy()
        for assets, block in parts:
            specific[assets] = block.diagonal()
        return _assembled(common, noise, parts).with_factors(model._replace(specific=specific))

    def _regress(self, X: Array, factors: Array) -> tuple[Array, Array]:
        """Set the regression's results. Gives a root of Σ_f, and the residuals."""
        n_rows = len(X)
        mean = factors.mean(axis=0)
        centred = np.where(np.ptp(factors, axis=0) > 0, factors - mean, 0.0)
        size = np.linalg.norm(centred, axis=0)
        size[size == 0] = 1.0
        left, values, right = np.linalg.svd(centred / size, full_matrices=False)
        self.n_factors_ = k = int((values > _COLLINEAR * values[0]).sum())
        if n_rows < k + 2:
            raise ValueError(
                f"{factors.shape[1]} factor(s) leave no residual on {n_rows} rows: use fewer "
                "factors or a longer window"
            )
        location = X.mean(axis=0)
        residuals = X - location
        explained = residuals.T @ left[:, :k]
        residuals -= left[:, :k] @ explained.T
        self.loadings_ = explained / values[:k] @ right[:k] / size
        self.intercept_ = location - self.loadings_ @ mean
        self.factor_covariance_ = centred.T @ centred / (n_rows - 1)
        return (right[:k] * size).T * values[:k] / np.sqrt(n_rows - 1), residuals


def _bridge_gaps(X: Array, factors: Array, missing: NDArray[np.bool_]) -> Array:
    """Rows on which least squares gives each asset the slopes and noise of its usable rows alone.

    The other rows get the fitted values, and the residuals are scaled for the rows that they lack.
    """
    usable = ~missing
    usable[1:] &= ~missing[:-1]
    design = np.column_stack([np.full(len(X), len(X) ** -0.5), standardised(factors)])
    rank = np.linalg.matrix_rank(design, rtol=_COLLINEAR)
    bridged = X.copy()
    for asset in np.flatnonzero(missing.any(axis=0) & (usable.sum(axis=0) > 2 * rank)):
        rows = usable[:, asset]
        fitted = design @ np.linalg.lstsq(design[rows], X[rows, asset], rcond=_COLLINEAR)[0]
        scale = np.sqrt((len(X) - rank) / (rows.sum() - rank))
        bridged[:, asset] = fitted + scale * rows * (X[:, asset] - fitted)
    return bridged


def shrunk_residuals(residuals: Array, freedom: int, divisor: int) -> Array | LowRankCovariance:
    """QIS, for residuals that may be collinear: a factor may be a portfolio of the assets.

    Such a direction gets the least variance of the others.
    """
    if residuals.shape[1] > freedom:
        return qis_form(residuals, freedom, divisor)
    warn_if_pooled(len(residuals), residuals.shape[1], freedom)
    values, vectors = spectrum(residuals.T @ residuals / divisor)
    shrunk = qis_eigenvalues(values[-rank_of(values) :], freedom)
    null = np.full(len(values) - len(shrunk), shrunk.min())
    return from_spectrum(np.concatenate([null, shrunk]), vectors)


def _assembled(
    common: Array, noise: Array, parts: list[tuple[Any, Array | LowRankCovariance]]
) -> Covariance:
    """The factors' part plus blocks of residual covariance; assets in no block have `noise`."""
    if len(parts) == 1 and isinstance(parts[0][1], LowRankCovariance):
        assets = parts[0][0]
        part = parts[0][1]
        k = common.shape[1]
        loadings = np.pad(common, ((0, 0), (0, len(part.signs))))
        loadings[assets, k:] = part.loadings
        noise[assets] = part.noise_variance
        return LowRankCovariance(loadings, noise, np.concatenate([np.ones(k), part.signs]))
    matrix = common @ common.T
    for assets, block in parts:
        matrix[np.ix_(assets, assets)] += np.asarray(block)
        noise[assets] = 0.0
    matrix[np.diag_indices_from(matrix)] += noise
    return DenseCovariance(matrix)


def _factor_names(factors: Any) -> tuple[str, ...]:
    """The columns' labels; factors without any are numbered from 1."""
    columns = pd.DataFrame(factors).columns
    numbered = isinstance(columns, pd.RangeIndex)
    return tuple(f"factor {label + 1}" if numbered else str(label) for label in columns)


def _factor_rows(factors: Any, n_rows: int) -> Array:
    table = pd.DataFrame(factors)
    if len(table) != n_rows or table.empty:
        raise ValueError(
            f"factors has shape {table.shape}: give a column for each factor, on the {n_rows} "
            "rows of X"
        )
    rows = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"factor {table.columns[column]} has no number at {table.index[row]}: leave out that "
            "factor, or use dates that it covers"
        )
    return rows
