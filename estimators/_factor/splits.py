"""How a window is divided into training and validation rows."""

from typing import Literal

import numpy as np

from covrank.estimators._moments import Array
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning

Scheme = Literal["holdout", "kfold"]
FOLDS = 5


def validation_blocks(n_rows: int, cv: Scheme) -> list[slice]:
    """The last quarter of the rows, or five consecutive blocks that cover them."""
    if cv == "holdout":
        return [slice(3 * n_rows // 4, n_rows)]
    return [slice(k * n_rows // FOLDS, (k + 1) * n_rows // FOLDS) for k in range(FOLDS)]


def splits(X: Array, cv: Scheme) -> list[tuple[Array, Array]]:
    """The training rows and the validation rows of each round of tuning."""
    return [(np.delete(X, block, axis=0), X[block]) for block in validation_blocks(len(X), cv)]


def tuning_rounds(X: Array, cv: Scheme, n_factors: int) -> list[tuple[Array, Array]]:
    """`splits`, without the assets that are constant in the training rows of some round."""
    rounds = splits(X, cv)
    varies = np.all([np.ptp(training, axis=0) > 0 for training, _ in rounds], axis=0)
    if varies.all():
        return rounds
    cause = f"column(s) {np.flatnonzero(~varies).tolist()} vary only in the validation rows"
    if varies.sum() <= n_factors:
        raise ValueError(f"{cause}, which leaves too few to tune on: set gamma")
    warn(f"{cause}, so gamma was tuned without them", TuningWarning, stacklevel=6)
    return splits(np.ascontiguousarray(X[:, varies]), cv)


def check_splits(n_rows: int, cv: Scheme, n_factors: int) -> None:
    """Raise a ValueError if a round would have too few rows to fit the factors or to score them."""
    sizes = [block.stop - block.start for block in validation_blocks(n_rows, cv)]
    if min(sizes) < 2 or n_rows - max(sizes) < n_factors + 2:
        raise ValueError(
            f"{n_rows} rows are too few to tune gamma by {cv} with {n_factors} factor(s) "
            f"(n_samples = {n_rows}): use a longer window, or set gamma"
        )
