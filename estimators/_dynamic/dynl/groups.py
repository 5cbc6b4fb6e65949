"""Shrinkage towards a model in which only assets of one group share residual risk."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._dynamic.reshaped import reshaped
from covrank.estimators._dynamic.validated_spectrum import Spectrum, principal_axes
from covrank.estimators._factor.side_tables import latest
from covrank.estimators._moments import Array

_COMMON_FACTORS = 3
_LARGEST_SHARE = 0.5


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
