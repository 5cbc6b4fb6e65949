"""The slow layer: the shrunk covariance of the window, and how new rows enter it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._dynamic.dynl.groups import towards_groups
from covrank.estimators._dynamic.reshaped import reshaped
from covrank.estimators._dynamic.stale import Mask
from covrank.estimators._dynamic.turbulence import QUIET, Pilot, row_size
from covrank.estimators._dynamic.validated_spectrum import cross_validate, held_out_returns
from covrank.estimators._dynamic.weighted import effective_rows
from covrank.estimators._moments import Array

# Shrinkage pulls the small eigenvalues together, which is right where all assets have the same
# variance of their own. So each is scaled this far, in logs, from its total risk to its own.
_OWN_SCALE = 0.75
# Over a long horizon each row is given this share of the one before, so that news that reaches
# two assets a row apart counts as common.
_CARRY = 0.25
# A factor is an axis with this many times the median axis's variance.
_FACTOR_SIZE = 8
_MOST_FACTORS = 20
# The folds that measure the optimiser's error lack rows that the fit has, so they overstate it:
# by this share where rows abound, and by nothing where the error is all of the risk.
_FOLD_EXCESS = 0.4
# In the level that is common to all residuals, one of them counts as seven deviations at most.
_LARGEST_SQUARE = 50
# As a share of an asset's variance: with less, the factors explain it wholly.
_LEAST_RESIDUAL = 1e-9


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
        products, variances = covariance.times(portfolios), covariance.diagonal()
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
        return np.where(known, X, np.outer(market, betas))

    def shocks(self, X: Array, known: Mask) -> Shocks:
        """Those of `completed` rows."""
        factors = X @ self.portfolios
        residuals = X - factors @ self.loadings.T
        known = known & (self.residual_variances > _LEAST_RESIDUAL * self.variances)
        residuals *= known
        squares = residuals**2 / self.residual_variances
        euclidean, count = X**2 @ (1 / self.variances) / X.shape[1], known.sum(axis=1)
        total = np.minimum(squares, _LARGEST_SQUARE).sum(axis=1)
        level = np.where(count > 0, total / np.maximum(count, 1), euclidean)
        return Shocks(factors, residuals, squares, known, level, row_size(level, euclidean) + QUIET)


@dataclass(frozen=True)
class Slow:
    """The slow `matrix`, which counts as `n_rows` new rows, and its split as it was `fitted`.

    `optimism` is the variance by which it understates the risk of its own optimal portfolio, and
    `overfit` the variance of the residuals on new rows over that on the rows that gave the factors.
    """

    matrix: Covariance
    n_rows: float
    fitted: Split
    optimism: float
    overfit: float

    @classmethod
    def fit(
        cls, X: Array, known: Mask, weights: Array, horizon: int, groups: NDArray[np.intp] | None
    ) -> Self:
        X = _completed(X, known, weights)
        pilot = Pilot(X)
        # A cell that is not known counts as an ordinary move, not as a calm one.
        tamed = X / np.sqrt(pilot.turbulence() + (~known).mean(axis=1))[:, None]
        tamed[1:] += _CARRY * (1 - 1 / horizon) * tamed[:-1]
        tamed *= np.sqrt(weights)[:, None]
        scale = np.linalg.norm(tamed, axis=0) * pilot.own_shares() ** (_OWN_SCALE / 2)
        tamed /= scale
        whole, folds = cross_validate(tamed)
        shape = whole.covariance(scale)
        if groups is not None:
            shape = towards_groups(shape, whole, tamed, scale, groups, effective_rows(weights))
        matrix = reshaped(shape, np.median(weights @ X**2 / shape.diagonal()) ** 0.5)
        held_out = float(weights @ held_out_returns(X, folds, scale) ** 2)
        promised = float(matrix.variance(whole.least_risky(scale)))
        realised = max(held_out, promised)
        optimism = (realised - promised) * (1 - _FOLD_EXCESS * promised / realised)
        count = (whole.values > _FACTOR_SIZE * np.median(whole.values)).sum()
        axes = whole.axes.leading(int(np.clip(count, 1, _MOST_FACTORS)))[:, ::-1]
        overfit = 1 + 2 * axes.shape[1] / effective_rows(weights)  # Akaike's final prediction error
        split = Split.of(matrix, axes / scale[:, None])
        return cls(matrix, 1 / weights[-1], split, optimism, overfit)

    def after(self, X: Array, known: Mask) -> Self:
        """With these rows, tamed, each of the weight that the newest had in the fit.

        The fit never fades out altogether, so the matrix stays shrunk however many rows come. A
        cell that is not known is taken to have moved as much as the fit expected.
        """
        X, total = self.fitted.completed(X, known), self.n_rows + len(X)
        weights = (1 + QUIET) / self.fitted.shocks(X, known).turbulence / total
        unseen = np.maximum(self.fitted.variances - self.fitted.loadings[:, 0] ** 2, 0)
        matrix = reshaped(
            self.matrix,
            (self.n_rows / total) ** 0.5,
            plus=X.T * np.sqrt(weights),
            diagonal=(~known).sum(axis=0) * unseen / total,
        )
        return replace(self, matrix=matrix, n_rows=total)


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
