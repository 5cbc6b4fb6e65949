"""The covariance of a factor model, which keeps its exposures as they were given."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank.estimators._covariance.base import (
    ContractError,
    Covariance,
    FactorModel,
    Selection,
    contiguous,
)
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._moments import Array

# How far below zero rounded entries may put an eigenvalue of singular factor correlations.
_ROUNDED_EIGENVALUE = 1e-3
_ASYMMETRY = 1e-6  # of factor correlations


class ExposureCovariance(LowRankCovariance):
    """Σ = B F Bᵀ + diag(specific), with F = root diag(signs) rootᵀ and the positive signs first.

    The loadings B × root are multiplied out on first use, so a forecast that is stored or waits
    for its turn holds only one table of assets by factors.
    """

    def __init__(
        self, model: FactorModel, root: Array | None = None, signs: Array | None = None
    ) -> None:
        if root is None:
            root, signs = _signed_root(model.factor_covariance, model.exposures.shape[1])
        self._model = model
        self._root = contiguous(root)
        self.factor_model = model if model.names else None
        self.noise_variance = model.specific
        self.signs = np.ones(root.shape[1]) if signs is None else signs

    def __reduce__(self) -> tuple[Any, ...]:
        return ExposureCovariance, (self._model, self._root, self.signs)

    @cached_property
    def loadings(self) -> Array:  # type: ignore[override]
        return self._model.exposures @ self._root

    def subset(self, assets: Selection) -> "ExposureCovariance":
        return ExposureCovariance(self._model.subset(assets), self._root, self.signs)

    def scaled(self, scale: float) -> "ExposureCovariance":
        return ExposureCovariance(self._model.scaled(scale), self._root * scale**0.5, self.signs)


class FactorCovariance(ExposureCovariance):
    """The covariance ΛFΛᵀ + Ψ of a factor model, for a plugin or for `covrank.Forecasts`.

    Weights and scores are computed from this form, without a matrix of all pairs of assets.
    ``numpy.asarray`` gives that matrix.

    Parameters
    ----------
    loadings : array-like of shape (n_assets, n_factors)
        The exposures Λ. A DataFrame is aligned by its index, and its columns name the factors
        in `covrank covariance` and `covrank validate`.
    noise_variance : array-like of shape (n_assets,), or float
        Each asset's own variance, above zero. A Series is aligned by its index.
    factor_covariance : array-like of shape (n_factors, n_factors), optional
        F, which is symmetric and may be singular. If it and `loadings` are DataFrames, factors are
        matched by name. By default F is the identity, and Λ is in the units of the returns.

    Examples
    --------
    >>> import numpy as np
    >>> from covrank.estimators import FactorCovariance
    >>> np.asarray(FactorCovariance([[1.0], [2.0]], [1.0, 1.0], factor_covariance=[[4.0]]))
    array([[ 5.,  8.],
           [ 8., 17.]])
    """

    def __init__(
        self,
        loadings: ArrayLike,
        noise_variance: ArrayLike,
        factor_covariance: ArrayLike | None = None,
    ) -> None:
        matrix = np.array(loadings, dtype=float)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        noise = np.array(noise_variance, dtype=float)
        if matrix.ndim != 2 or noise.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"loadings has shape {matrix.shape} and noise_variance {noise.shape}: give "
                "(n_assets, n_factors) and (n_assets,)"
            )
        columns = loadings.columns if isinstance(loadings, pd.DataFrame) else pd.RangeIndex(0)
        names = () if isinstance(columns, pd.RangeIndex) else tuple(map(str, columns))
        if factor_covariance is None:
            factors = root = np.eye(matrix.shape[1])
        else:
            factors, root = _by_factor(factor_covariance, loadings), None
        model = FactorModel(names, contiguous(matrix), factors, np.full(len(matrix), noise))
        super().__init__(model, root)
        self._labels: list[Any] = [
            part.index if isinstance(part, pd.Series | pd.DataFrame) else None
            for part in (loadings, noise_variance)
        ]

    def __reduce__(self) -> Any:
        return object.__new__, (FactorCovariance,), vars(self)

    def reordered(self, rows: Selection | slice, noise_rows: Selection | slice) -> Covariance:
        """The form for the engine, with these rows of the loadings and of the noise variances."""
        exposures, noise = self._model.exposures[rows], self.noise_variance[noise_rows]
        if self.factor_model is None:
            return LowRankCovariance(exposures @ self._root, noise, self.signs)
        model = self._model._replace(exposures=exposures, specific=noise)
        return ExposureCovariance(model, self._root, self.signs)


def with_labels(covariance: Covariance) -> tuple[Covariance, pd.Index | None]:
    """A form with its parts in one order of assets, and their labels if the user gave any."""
    if not isinstance(covariance, FactorCovariance):
        return covariance, None
    labels, others = covariance._labels
    noise_rows: Selection | slice = slice(None)
    if labels is not None and others is not None and not labels.equals(others):
        if others.has_duplicates or set(labels) != set(others):
            raise ContractError("loadings and noise_variance are labelled by different assets")
        noise_rows = others.get_indexer(labels)
    return covariance.reordered(slice(None), noise_rows), others if labels is None else labels


def _by_factor(factor_covariance: Any, loadings: Any) -> Array:
    """The factors' covariance, in the order of the columns of `loadings`."""
    if isinstance(factor_covariance, pd.DataFrame) and isinstance(loadings, pd.DataFrame):
        for name in loadings.columns:
            if name not in factor_covariance.index or name not in factor_covariance.columns:
                raise ValueError(f"factor_covariance has no row or no column for {name!r}")
        factor_covariance = factor_covariance.loc[loadings.columns, loadings.columns]
    return np.array(factor_covariance, dtype=float, ndmin=2)


def _signed_root(matrix: Array, n_factors: int) -> tuple[Array, Array]:
    """R and signs with R diag(signs) Rᵀ = `matrix`. The signs keep a rounded matrix as it is."""
    if matrix.shape != (n_factors, n_factors):
        raise ValueError(
            f"factor_covariance has shape {matrix.shape}, and loadings has {n_factors} factors"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("factor_covariance is not finite")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = scale.max(initial=0) or 1
    correlations = matrix / np.outer(scale, scale)
    if np.abs(correlations - correlations.T).max(initial=0) > _ASYMMETRY:
        raise ValueError("factor_covariance is not symmetric")
    values, axes = np.linalg.eigh(correlations)
    if values.min(initial=0) < -_ROUNDED_EIGENVALUE:
        raise ValueError(
            "factor_covariance is not positive semidefinite: its correlations have the eigenvalue "
            f"{values.min():.3g}"
        )
    kept = np.flatnonzero(np.abs(values) > 10 * n_factors * np.finfo(float).eps)[::-1]
    return scale[:, None] * axes[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept])
