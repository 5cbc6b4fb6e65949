"""The cells that say nothing about risk: filled ones, and those of a price that does not move."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covrank.estimators._moments import Array, Mask

Counts = NDArray[np.intp]

STALE_ROWS = 5


class Rows(NamedTuple):
    """Returns, oldest first, with a zero in each cell that is `missing`."""

    values: Array
    missing: Mask

    @classmethod
    def of(cls, X: Array, missing: ArrayLike | None) -> Self:
        if missing is None:
            return cls(X, np.zeros(X.shape, dtype=bool))
        mask = np.asarray(missing)
        if mask.shape != X.shape or mask.dtype != bool:
            raise ValueError(
                f"missing holds {mask.dtype} in the shape {mask.shape}: give True or False for "
                f"each cell of X, whose shape is {X.shape}"
            )
        return cls(np.where(mask, 0.0, X) if mask.any() else X, mask)

    def take(self, rows: Mask | slice) -> "Rows":
        """Some rows, which may share memory with these."""
        if isinstance(rows, np.ndarray) and rows.all():
            return self
        return Rows(self.values[rows], self.missing[rows])

    def columns(self, assets: Mask | slice) -> "Rows":
        return Rows(self.values[:, assets], self.missing[:, assets])

    def copy(self) -> "Rows":
        return Rows(self.values.copy(), self.missing.copy())

    def followed_by(self, new: "Rows") -> "Rows":
        return Rows(np.vstack([self.values, new.values]), np.vstack([self.missing, new.missing]))

    def known_on_arrival(self, n_rows: int) -> Mask:
        """The cells of the last rows that were neither missing nor stale when they came."""
        return ~(self.missing[-n_rows:] | _run_ends(self.values[-n_rows - STALE_ROWS :])[-n_rows:])

    def known(self) -> Mask:
        """The cells that are neither missing nor stale."""
        return ~(self.missing | stale_cells(self.values))


def stale_cells(X: Array) -> Mask:
    """The cells in a run of `STALE_ROWS` zeros or more."""
    ends = _run_ends(X)
    if not ends.any():
        return ends
    cells = ends.copy()
    for lead in range(1, STALE_ROWS):
        cells[:-lead] |= ends[lead:]
    return cells


def _run_ends(X: Array) -> Mask:
    zero = X == 0
    ends = zero.copy()
    ends[: STALE_ROWS - 1] = False
    for lag in range(1, STALE_ROWS):
        ends[lag:] &= zero[:-lag]
    return ends


class Runs:
    """Follows, for each asset, for how many rows its return has been the same small number.

    A gap that was filled with one value looks the same, and is treated the same.
    Cash repeats returns too, but those are as large as its usual ones in the first rows, `X`.
    """

    def __init__(self, X: Array) -> None:
        self._small = np.sqrt(np.einsum("ti,ti->i", X, X) / len(X)) / 4
        self._last = np.full(X.shape[1], np.nan)
        self._length = np.zeros(X.shape[1], dtype=np.intp)

    def through(self, X: Array) -> Counts:
        """The length of each asset's run before the rows of `X`, and after each of them."""
        lengths = np.empty((len(X) + 1, X.shape[1]), dtype=np.intp)
        lengths[0] = self._length
        lengths[1:] = np.abs(X) <= self._small
        repeated = np.equal(X, np.concatenate([self._last[None], X[:-1]]))
        for t in np.flatnonzero(repeated.any(axis=1)):
            lengths[t + 1] *= 1 + lengths[t] * repeated[t]
        if len(X):
            self._last = X[-1].copy()
            self._length = lengths[-1].copy()
        return lengths


def per_row(X: Array, lengths: Counts) -> Array:
    """`X` with each return that ends a stale run scaled to one of the rows that it spans."""
    ends = (lengths[:-1] >= STALE_ROWS) & (lengths[1:] <= 1)
    return np.where(ends, X / np.sqrt(1 + lengths[:-1]), X) if ends.any() else X


def in_stale_runs(lengths: Counts) -> NDArray[np.bool_]:
    """The cells of every stale run, its first rows included."""
    stale = lengths[1:] >= STALE_ROWS
    rows, columns = np.nonzero(lengths[1:] == STALE_ROWS)
    stale[rows[:, None] - np.arange(STALE_ROWS), columns[:, None]] = True
    return stale
