"""Reads a fitted estimator's forecast, in any of the forms that it may have."""

import warnings
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._covariance.base import ContractError, Covariance, KeptForm
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.factors import FactorCovariance
from covrank.estimators._moments import Array

_ASYMMETRY = 1e-8  # as a share of the largest diagonal entry


@dataclass(frozen=True, eq=False)
class TargetWeights:
    """The result of a plugin that gives a portfolio and no covariance.

    Attributes
    ----------
    weights : ndarray of shape (n_assets,)
        Finite shares of capital, in the order of the window's assets. The engine checks their sum
        and the other limits.
    """

    weights: Array


def forecast_of(estimator: Any, assets: pd.Index, trusted: bool) -> Covariance | TargetWeights:
    """The first that is set of `covariance_`, `precision_`, a skfolio prior's, and `weights_`.

    It is checked, and put in the order of `assets`. A `trusted` estimator's matrix is symmetric
    and is never changed in place; should it not be finite, solving with it fails.
    """
    weights = None if trusted else getattr(estimator, "weights_", None)
    if (covariance := _stored_covariance(estimator)) is not None:
        source, forecast = "covariance_", _covariance(covariance, assets, trusted)
    elif (precision := getattr(estimator, "precision_", None)) is not None:
        source, forecast = "precision_", _inverse(_matrix(precision, assets, "precision_"))
    elif (prior := getattr(estimator, "return_distribution_", None)) is not None:
        source, forecast = "return_distribution_", _covariance(prior.covariance, assets, trusted)
    elif weights is not None:
        return _weights(weights, assets)
    else:
        raise ContractError("fit did not set covariance_, nor precision_ or weights_")
    if (
        isinstance(weights, Sized)
        and getattr(weights, "ndim", 1) > 0
        and len(weights) == len(assets)
    ):
        warnings.warn(
            f"weights_ is not used, as the estimator also sets {source}: remove that to hold its "
            "own weights",
            stacklevel=2,
        )
    return forecast


def _stored_covariance(estimator: Any) -> Any:
    """`covariance_` without turning it into an array, as our base class does for a reader."""
    owners = [cls for cls in type(estimator).__mro__ if "covariance_" in vars(cls)]
    if owners and isinstance(vars(owners[0])["covariance_"], KeptForm):
        return vars(estimator).get("covariance_")
    return getattr(estimator, "covariance_", None)


def _covariance(value: Any, assets: pd.Index, trusted: bool) -> Covariance:
    if isinstance(value, FactorCovariance):
        value = _aligned(value, assets)
    if not isinstance(value, Covariance):
        return DenseCovariance(_matrix(value, assets, "covariance_", trusted))
    _check_shape((value.n_assets,) * 2, (len(assets),) * 2, "covariance_")
    with np.errstate(all="ignore"):
        finite = trusted or np.isfinite(value.times(np.ones(value.n_assets))).all()
    if not finite:
        raise ContractError("covariance_ is not finite")
    return value


def _inverse(precision: Array) -> DenseCovariance:
    try:
        inverse_root = DenseCovariance(precision).whiten(np.eye(len(precision)))
    except ContractError:
        raise ContractError("precision_ is not positive definite") from None
    return DenseCovariance(inverse_root.T @ inverse_root)


def _weights(value: Any, assets: pd.Index) -> TargetWeights:
    if isinstance(value, Mapping):
        value = pd.Series(value)
    weights = np.asarray(value)
    if isinstance(value, pd.Series):
        weights = weights[_order(value.index, assets, "weights_")]
    _check_shape(weights.shape, (len(assets),), "weights_")
    _check_real(weights, "weights_")
    if not np.isfinite(weights).all():
        raise ContractError("weights_ is not finite")
    return TargetWeights(weights.astype(np.float64))


def _matrix(value: Any, assets: pd.Index, name: str, trusted: bool = False) -> Array:
    """A finite, symmetric array, from an array, a DataFrame or one of scipy's sparse matrices."""
    matrix = np.asarray(value)
    if isinstance(value, pd.DataFrame):
        matrix = matrix[_order(value.index, assets, name)][:, _order(value.columns, assets, name)]
    elif hasattr(value, "toarray"):
        matrix = value.toarray()
    _check_shape(matrix.shape, (len(assets),) * 2, name)
    _check_real(matrix, name)
    tolerance = max(_ASYMMETRY, 10 * np.finfo(matrix.dtype).eps if matrix.dtype.kind == "f" else 0)
    matrix = matrix.astype(np.float64, order="K" if trusted else "C", copy=not trusted)
    if not np.isfinite(matrix.diagonal() if trusted else matrix).all():
        raise ContractError(f"{name} is not finite")
    if not trusted and (matrix - matrix.T).max() > tolerance * np.abs(matrix.diagonal()).max():
        raise ContractError(f"{name} is not symmetric")
    return matrix


def _aligned(value: FactorCovariance, assets: pd.Index) -> Covariance:
    """A part without labels is in the order of the other."""
    first, second = value._labels
    labels = (second if first is None else first, first if second is None else second)
    rows = [
        np.arange(value.n_assets) if index is None else _order(index, assets, "covariance_")
        for index in labels
    ]
    return value.reordered(*rows)


def _order(labels: pd.Index, assets: pd.Index, name: str) -> NDArray[np.intp]:
    """Where each asset is among `labels`: its name, or its column's number in X."""
    numbers = pd.RangeIndex(len(assets))
    if labels.is_unique:
        for names in (assets, numbers):
            if (found := labels.get_indexer(names)).min() >= 0:
                return found
    if len(labels) == len(assets) and (labels.isin(assets).any() or labels.isin(numbers).any()):
        absent = (assets if labels.isin(assets).any() else numbers).difference(labels)
        raise ContractError(
            f"{name} is labelled, but has no label {absent[0]!r}: label it by the `assets` "
            "that fit can ask for, or by the numbers of the columns of X, from 0"
        )
    if len(labels) == len(assets):
        warnings.warn(
            f"the labels of {name} are neither the assets nor the numbers of their columns, "
            "so it is read by position: give an array, or ask for `assets` in fit",
            stacklevel=2,
        )
    return np.arange(len(labels))


def _check_shape(shape: tuple[int, ...], expected: tuple[int, ...], name: str) -> None:
    if shape != expected:
        raise ContractError(f"{name} has shape {shape}, not {expected}")


def _check_real(values: np.ndarray, name: str) -> None:
    if values.dtype.kind not in "fiu":
        raise ContractError(f"{name} holds {values.dtype}, not real numbers")
