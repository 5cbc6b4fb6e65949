"""Reads a fitted estimator's `covariance_`, in any of the forms that it may have."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._covariance.base import ContractError, Covariance, KeptForm
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import FactorCovariance, LowRankCovariance

_NAME = "covariance_"
_ASYMMETRY = 1e-8  # as a share of the largest variance


def covariance_of(estimator: Any, assets: pd.Index, trusted: bool) -> Covariance:
    """The forecast in the order of `assets`, if it has their number and is finite and symmetric.

    A `trusted` estimator's matrix is symmetric and is never changed in place; should it not be
    finite, solving with it fails.
    """
    value = _stored(estimator)
    if value is None:
        raise ContractError("fit did not set covariance_")
    if isinstance(value, FactorCovariance):
        value = _aligned(value, assets)
    if not isinstance(value, Covariance):
        return _dense(value, assets, trusted)
    _check_shape((value.n_assets,) * 2, len(assets))
    with np.errstate(all="ignore"):
        finite = trusted or np.isfinite(value.times(np.ones(value.n_assets))).all()
    if not finite:
        raise ContractError("covariance_ is not finite")
    return value


def _stored(estimator: Any) -> Any:
    """`covariance_` without turning it into an array, as our base class does for a reader."""
    if isinstance(
        next((vars(c)[_NAME] for c in type(estimator).__mro__ if _NAME in vars(c)), 0), KeptForm
    ):
        return vars(estimator).get(_NAME)
    return getattr(estimator, _NAME, None)


def _dense(value: Any, assets: pd.Index, trusted: bool) -> DenseCovariance:
    matrix = np.asarray(value)
    if isinstance(value, pd.DataFrame):
        matrix = matrix[_order(value.index, assets)][:, _order(value.columns, assets)]
    _check_shape(matrix.shape, len(assets))
    if matrix.dtype.kind not in "fiu":
        raise ContractError(f"covariance_ holds {matrix.dtype}, not real numbers")
    tolerance = max(_ASYMMETRY, 10 * np.finfo(matrix.dtype).eps if matrix.dtype.kind == "f" else 0)
    matrix = matrix.astype(np.float64, order="K" if trusted else "C", copy=not trusted)
    if not np.isfinite(matrix.diagonal() if trusted else matrix).all():
        raise ContractError("covariance_ is not finite")
    if not trusted and (matrix - matrix.T).max() > tolerance * np.abs(matrix.diagonal()).max():
        raise ContractError("covariance_ is not symmetric")
    return DenseCovariance(matrix)


def _aligned(value: FactorCovariance, assets: pd.Index) -> LowRankCovariance:
    """A part without labels is in the order of the other."""
    first, second = value._labels
    labels = (second if first is None else first, first if second is None else second)
    rows = [np.arange(value.n_assets) if x is None else _order(x, assets) for x in labels]
    return LowRankCovariance(value.loadings[rows[0]], value.noise_variance[rows[1]])


def _order(labels: pd.Index, assets: pd.Index) -> NDArray[np.intp]:
    """Where each asset is among `labels`: its name, or its column's number in X."""
    numbers = pd.RangeIndex(len(assets))
    if labels.is_unique:
        for names in (assets, numbers):
            if (found := labels.get_indexer(names)).min() >= 0:
                return found
    if len(labels) == len(assets) and (labels.isin(assets).any() or labels.isin(numbers).any()):
        absent = (assets if labels.isin(assets).any() else numbers).difference(labels)
        raise ContractError(
            f"covariance_ is labelled, but has no label {absent[0]!r}: label it by the `assets` "
            "that fit can ask for, or by the numbers of the columns of X, from 0"
        )
    if len(labels) == len(assets):
        warnings.warn(
            "the labels of covariance_ are neither the assets nor the numbers of their columns, "
            "so it is read by position: give an array, or ask for `assets` in fit",
            stacklevel=2,
        )
    return np.arange(len(labels))


def _check_shape(shape: tuple[int, ...], n_assets: int) -> None:
    if shape != (n_assets, n_assets):
        raise ContractError(f"covariance_ has shape {shape}, not {(n_assets, n_assets)}")
