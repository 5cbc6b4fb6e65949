"""The slow layer: the shrunk covariance of the window, and how new rows enter it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.low_rank import reshaped
from covrank.estimators._dynamic.ewnl import QUIET, Pilot, row_size, turbulence_sensitivities
from covrank.estimators._dynamic.validated_spectrum import (
    Spectrum,
    cross_validate,
    held_out_returns,
    principal_axes,
)
from covrank.estimators._dynamic.weighted import effective_rows, mean_squares
from covrank.estimators._moments import Array, Mask
from covrank.estimators._window import latest

# Shrinkage pulls the small eigenvalues together, which is right where all assets have the same
# variance of their own. So each is scaled this far, in logs, from its total risk to its own.
_OWN_SCALE = 0.75
# Over a long horizon each row is given this share of the one before, so that news that reaches
# two assets a row apart counts as common.
_LAG_SHARE = 0.25
# A factor is an axis with this many times the variance of the noise.
_FACTOR_SIZE = 8
_MOST_FACTORS = 20
# The folds that measure the optimiser's error lack rows that the fit has, so they overstate it:
# by this share where rows abound, and by nothing where the error is all of the risk.
_FOLD_EXCESS = 0.4
# In the level that is common to all residuals, one of them counts as seven deviations at most.
_LARGEST_SQUARE = 50
# As a share of an asset's variance: with less, the factors explain it wholly.
_LEAST_RESIDUAL = 1e-9
_COMMON_FACTORS = 3
_LARGEST_SHARE = 0.5


class Shocks(NamedTuple):
    """Rows in the terms of a `Split`. Each has a mean square near 1 if the matrix is right."""

    factors: Array  # (n, k)
    residuals: Array  # (n, p), in the units of the returns
    squares: Array  # (n, p): the residuals' squares over their variances
    known: Mask  # (n, p): the residuals that tell something
    level: Array  # (n,): the mean of the known squares
    turbulence: Array  # (n,), with a mean near 1 + QUIET


class Split(NamedTuple):
    """A covariance as uncorrelated factors of unit variance, the market first, and residuals."""

    portfolios: Array  # (p, k): their returns are the factors
    loadings: Array  # (p, k)
    variances: Array
    residual_variances: Array

    @classmethod
    def of(cls, covariance: Covariance, portfolios: Array) -> Self:
        products = covariance.times(portfolios)
        variances = covariance.diagonal()
        whitening = np.linalg.inv(np.linalg.cholesky(portfolios.T @ products)).T
        loadings = products @ whitening
        rest = np.maximum(variances - (loadings**2).sum(axis=1), _LEAST_RESIDUAL * variances)
        return cls(portfolios @ whitening, loadings, variances, rest)

    def completed(self, X: Array, known: Mask) -> Array:
        """`X` with the market's likely move in each cell that is not known.

        Left at zero, the asset would look like a hedge.
        """
        if known.all():
            return X
        betas = self.loadings[:, 0]
        market = X @ (betas / self.variances) / (1 + known @ (betas**2 / self.variances))
        rows, assets = np.divmod(np.flatnonzero(~known), X.shape[1])
        completed = X.copy()
        completed[rows, assets] = market[rows] * betas[assets]
        return completed

    def shocks(self, X: Array, known: Mask) -> Shocks:
        """Those of `completed` rows."""
        factors = X @ self.portfolios
        residuals = factors @ self.loadings.T
        np.subtract(X, residuals, out=residuals)
        known = known & (self.residual_variances > _LEAST_RESIDUAL * self.variances)
        if not known.all():
            residuals *= known
        squares = np.square(residuals)
        squares *= 1 / self.residual_variances
        euclidean = X**2 @ (1 / self.variances) / X.shape[1]
        count = known.sum(axis=1)
        total = np.minimum(squares, _LARGEST_SQUARE).sum(axis=1)
        level = np.where(count > 0, total / np.maximum(count, 1), euclidean)
        return Shocks(factors, residuals, squares, known, level, row_size(level, euclidean) + QUIET)


@dataclass(frozen=True)
class Slow:
    """The shrunk covariance of a window, with what the fast layer needs to know of its fit."""

    matrix: Covariance
    n_rows: float  # the number of new rows that weigh as much as the matrix
    fitted: Split  # of the matrix as it was fitted
    least_risky: Array  # (p,): its minimum-variance weights
    sensitivities: Array  # (p,): from 0 to 1, how far each variance follows the common level
    optimism: float  # the variance by which it understates the risk of those weights
    overfit: float  # the residuals' variance on new rows over that on the rows of the fit

    @classmethod
    def fit(
        cls, X: Array, known: Mask, weights: Array, horizon: int, groups: NDArray[np.intp] | None
    ) -> Self:
        X = _completed(X, known, weights)
        pilot = Pilot(X)
        turbulence, own_shares = pilot.turbulence(), pilot.own_shares()
        del pilot  # it holds a copy of the window
        # A cell that is not known counts as an ordinary move, not as a calm one.
        Z = X / np.sqrt(turbulence + (~known).mean(axis=1))[:, None]
        if horizon > 1:
            Z[1:] += _LAG_SHARE * (1 - 1 / horizon) * Z[:-1]
        Z *= np.sqrt(weights)[:, None]
        scale = np.sqrt(np.einsum("ti,ti->i", Z, Z)) * own_shares ** (_OWN_SCALE / 2)
        Z /= scale
        spectrum, folds = cross_validate(Z)
        shape = spectrum.covariance(scale)
        if groups is not None:
            shape = towards_groups(shape, spectrum, Z, scale, groups, effective_rows(weights))

        # Dividing by turbulence lowered the variance of the assets that share in it, and raised
        # that of the others. The first get the median asset's correction, and the others their own.
        sensitivities = turbulence_sensitivities(X, turbulence)
        ratios = mean_squares(X, weights) / shape.diagonal()
        correction = np.sqrt(np.median(ratios) ** sensitivities * ratios ** (1 - sensitivities))
        matrix = reshaped(shape, correction)
        scale = scale * correction

        least_risky = spectrum.least_risky(scale)
        promised = float(matrix.variance(least_risky))
        realised = max(float(weights @ held_out_returns(X, folds, scale) ** 2), promised)
        axes = spectrum.axes.leading(_count_factors(spectrum.values))[:, ::-1]
        return cls(
            matrix,
            n_rows=1 / weights[-1],
            fitted=Split.of(matrix, axes / scale[:, None]),
            least_risky=least_risky,
            sensitivities=sensitivities,
            optimism=(realised - promised) * (1 - _FOLD_EXCESS * promised / realised),
            overfit=1 + 2 * axes.shape[1] / effective_rows(weights),  # Akaike's prediction error
        )

    def after(self, X: Array, known: Mask) -> Self:
        """Add each return vector, divided by its turbulence, at the weight of the fit's newest row.

        The fit never fades out altogether, so the matrix stays shrunk however many rows come. A
        cell that is not known is taken to have moved as much as the fit expected.
        """
        X = self.fitted.completed(X, known)
        total = self.n_rows + len(X)
        weights = (1 + QUIET) / self.fitted.shocks(X, known).turbulence / total
        unseen = np.maximum(self.fitted.variances - self.fitted.loadings[:, 0] ** 2, 0)
        matrix = reshaped(
            self.matrix,
            (self.n_rows / total) ** 0.5,
            plus=X.T * np.sqrt(weights),
            diagonal=(~known).sum(axis=0) * unseen / total,
        )
        return replace(self, matrix=matrix, n_rows=total)


def _count_factors(eigenvalues: Array) -> int:
    """The number of eigenvalues that stand far above the noise.

    The lower quartile measures the noise. Among a few bonds the median is itself a factor, and a
    factor that is left in the residuals is no longer hedged once each of them is rescaled.
    """
    count = (eigenvalues > _FACTOR_SIZE * np.quantile(eigenvalues, 0.25)).sum()
    return int(np.clip(count, 1, _MOST_FACTORS))


def _completed(X: Array, known: Mask, weights: Array) -> Array:
    """The window as if every cell were known, with the betas and variances of those that are."""
    if known.all():
        return X
    share = weights @ known
    Z = X / np.sqrt(weights @ X**2 / share)
    market = Z.mean(axis=1)
    exposure = (weights * market**2) @ known
    # Shrunk by one row's worth, for an asset that is known on very few.
    exposure += weights[0] * (weights @ market**2) + np.finfo(float).tiny
    common = np.outer(market, (weights * market) @ X / exposure)
    # Where most assets are closed together, the market's own move is not seen either.
    seen = weights * known.mean(axis=1) ** 2
    return (common * np.sqrt(seen @ known / seen.sum()) + known * (X - common)) / np.sqrt(share)


def group_numbers(groups: Any, X: Any, n_assets: int) -> NDArray[np.intp] | None:
    """A number for each asset's label, or None if the labels tell no assets apart.

    Assets without a label form one group. A Series that names the columns of X is aligned to them.
    """
    if groups is None:
        return None
    groups = latest(groups)
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    labelled = isinstance(groups, pd.Series) and isinstance(X, pd.DataFrame)
    if labelled and groups.index.is_unique and X.columns.isin(groups.index).all():
        groups = groups.loc[X.columns]
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (n_assets,):
        raise ValueError(
            f"groups has the shape {labels.shape}: give one label for each of the {n_assets} "
            'assets (in a config, a side table with by = "asset" and one `column`)'
        )
    numbers = pd.factorize(labels)[0]
    return numbers if np.ptp(numbers) else None


def towards_groups(
    shape: Covariance,
    spectrum: Spectrum,
    Z: Array,
    scale: Array,
    groups: NDArray[np.intp],
    effective_rows: float,
) -> Covariance:
    """`shape`, which is `spectrum.covariance(scale)` of the rows Z, mixed with the group model.

    That model has a few common factors and, in a group of m assets, about √m of the group's own.
    Its share grows with the noise that it removes: with the assets per row.
    """
    axes = spectrum.axes.leading(_COMMON_FACTORS)
    residuals = Z - Z @ axes @ axes.T
    own = np.square(residuals).sum(axis=0)
    columns = [axes * np.sqrt(spectrum.values[-axes.shape[1] :])]
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        loadings = _group_factors(residuals[:, members])
        own[members] -= np.square(loadings).sum(axis=1)
        columns.append(np.zeros((len(groups), loadings.shape[1])))
        columns[-1][members] = loadings
    share = min(len(groups) / effective_rows, _LARGEST_SHARE)
    return reshaped(
        shape,
        (1 - share) ** 0.5,
        plus=np.hstack(columns) * (share**0.5 * scale[:, None]),
        diagonal=share * np.maximum(own, 0) * scale**2,
    )


def _group_factors(residuals: Array) -> Array:
    """The loadings of probabilistic principal components."""
    m = residuals.shape[1]
    axes = principal_axes(residuals)
    count = min(int(np.ceil(m**0.5)), m - 1, len(axes.values))
    noise, signal = np.split(axes.values, [len(axes.values) - count])
    return axes.leading(count) * np.sqrt(np.maximum(signal - noise.sum() / (m - count), 0))
