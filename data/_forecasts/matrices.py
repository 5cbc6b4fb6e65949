"""Checks a labelled covariance matrix, and completes it from one triangle."""

import numpy as np
import pandas as pd

from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._log import Log

# Differences between an entry and its mirror image, as correlations.
_ARITHMETIC = 1e-7
_ROUNDING = 1e-4


def symmetric(frame: pd.DataFrame, log: Log, given: pd.DataFrame | None = None) -> pd.DataFrame:
    """The matrix with the same names, in one order, on both sides.

    A name whose row and column are blank is left out. For a long table, `given` marks the cells
    that it lists, and the others are 0.
    """
    for axis in frame.axes:
        if axis.has_duplicates:
            raise DataError(f"it repeats {listed(axis[axis.duplicated()])}. Keep one.")
    names = frame.columns.union(frame.index, sort=False)
    values = frame.reindex(index=names, columns=names).to_numpy(dtype=float)
    blank = np.isnan(values)
    if blank.any():
        kept = ~(blank.all(axis=0) & blank.all(axis=1))
        names = names[kept]
        values = values[np.ix_(kept, kept)]
        blank = np.isnan(values)
    _check_variances(values.diagonal(), names)
    if blank.any():
        if given is not None:
            given = given.reindex(index=names, columns=names, fill_value=False).to_numpy()
        values = _completed(values, blank, given, names, log)
    if not np.array_equal(values, values.T):
        values = _mirrored(values, names, log)
    return pd.DataFrame(values, names, names, copy=False)


def _check_variances(variances: np.ndarray, names: pd.Index) -> None:
    if not len(names):
        raise DataError("it holds no value.")
    if np.isnan(variances).any():
        raise DataError(
            f"the variance of {listed(names[np.isnan(variances)], 3)} is missing. The rows and "
            "the columns must have the same names, and each its entry on the diagonal."
        )
    if (variances < 0).any():
        raise DataError(
            f"it is not positive definite: the variance of {listed(names[variances < 0], 3)} is "
            "negative."
        )


def _completed(
    values: np.ndarray, blank: np.ndarray, given: np.ndarray | None, names: pd.Index, log: Log
) -> np.ndarray:
    absent = blank & blank.T
    missing = absent if given is None else absent & (given | given.T)
    if missing.any():
        raise DataError(
            f"the entry for {_first_pair(missing, names)} is missing. Give it, if only as 0."
        )
    if absent.any():
        log.warn(
            f"covariances that are missing from a long table are taken as 0: "
            f"{counted(absent.sum() // 2, 'pair')}, such as {_first_pair(absent, names)}",
            "absent_pairs",
        )
    one_sided = blank & ~blank.T
    if one_sided.any() and (~blank & ~blank.T).sum() > len(names):
        log.warn(
            f"entries that are missing on one side of the diagonal are taken from the other: "
            f"{one_sided.sum():,}, such as that for {_first_pair(one_sided, names)}",
            "one_sided",
        )
    elif one_sided.any():
        log.say("matrix", "one triangle, mirrored")
    return np.where(absent, 0.0, np.where(blank, values.T, values))


def _mirrored(values: np.ndarray, names: pd.Index, log: Log) -> np.ndarray:
    """A symmetric matrix, if one triangle is all zeros or the two differ by rounding only."""
    if len(names) > 2 and not (np.triu(values, 1).any() and np.tril(values, -1).any()):
        log.warn("a triangle of zeros is taken as left out: the other is mirrored", "zero_triangle")
        return values + values.T - np.diag(values.diagonal())
    scale = np.sqrt(values.diagonal())
    gaps = np.abs(values - values.T) / np.maximum(np.outer(scale, scale), np.finfo(float).tiny)
    worst = gaps == gaps.max()
    if gaps.max() > _ROUNDING:
        row, column = np.argwhere(worst)[0]
        raise DataError(
            f"it is not symmetric: the entry for {_first_pair(worst, names)} is "
            f"{values[row, column]:.6g} on one side and {values[column, row]:.6g} on the other. "
            "Mend one, or give one triangle only."
        )
    if gaps.max() > _ARITHMETIC:
        log.warn(
            "a matrix that is not symmetric in its last digits is averaged with its transpose: "
            f"see {_first_pair(worst, names)}",
            "asymmetric",
        )
    return (values + values.T) / 2


def _first_pair(marked: np.ndarray, names: pd.Index) -> str:
    row, column = np.unravel_index(marked.argmax(), marked.shape)
    return f"{quoted(names[row])} and {quoted(names[column])}"
