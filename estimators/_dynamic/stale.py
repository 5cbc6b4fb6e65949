"""Runs of zero returns, which are a stale price and not a calm one."""

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._moments import Array

Mask = NDArray[np.bool_]

STALE_ROWS = 5


def stale_so_far(X: Array) -> Mask:
    """The cells that end `STALE_ROWS` zeros in a row: stale by what was known on their own row."""
    zero = X == 0
    ends = zero.copy()
    ends[: STALE_ROWS - 1] = False
    for lag in range(1, STALE_ROWS):
        ends[lag:] &= zero[:-lag]
    return ends


def stale_cells(X: Array) -> Mask:
    """The cells in a run of `STALE_ROWS` zeros or more."""
    ends = stale_so_far(X)
    cells = ends.copy()
    for lead in range(1, STALE_ROWS):
        cells[:-lead] |= ends[lead:]
    return cells
