"""The one place that cuts windows out of the panel."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._internal import Array

Mask = NDArray[np.bool_]
Columns = NDArray[np.intp]


class Cut(NamedTuple):
    """A block of returns without holes, the panel's `rows` that it has, and what was filled."""

    values: Array
    rows: Columns
    missing: Mask


@dataclass(frozen=True)
class History:
    """The returns that estimators are fitted on.

    `values` is NaN where a return is missing and −inf for a total loss. A nearly empty row is not
    `ordinary`: windows skip it, and its few returns are compounded into the next ordinary row,
    which is where the other assets' returns for that day are.
    """

    values: Array
    ordinary: Mask

    @classmethod
    def of(cls, simple: Array, sparse_rows: Mask, estimate_on: str) -> Self:
        values = np.array(simple, order="C")
        for row in np.flatnonzero(sparse_rows[:-1]):
            now, then = values[row], values[row + 1]
            both = now + then + now * then
            values[row + 1] = np.where(np.isnan(now), then, both)
            if sparse_rows[row + 1]:
                values[row + 1] = np.where(np.isnan(then), now, values[row + 1])
        lost = values <= -1
        if estimate_on == "log":
            np.log1p(values, out=values, where=~lost)
        values[lost] = -np.inf
        return cls(values, ~sparse_rows)

    def last_row(self, stop: int) -> int:
        """The latest ordinary row before `stop`."""
        row = stop - 1
        while row > 0 and not self.ordinary[row]:
            row -= 1
        return row

    def rows(self, start: int, stop: int) -> Array:
        """The ordinary rows of ``start:stop``, as they are."""
        block, ordinary = self.values[start:stop], self.ordinary[start:stop]
        return block if ordinary.all() else block[ordinary]

    def cut(self, start: int, stop: int, columns: Columns, fill: Array | None = None) -> Cut:
        """What an estimator is given of ``start:stop``: a copy, so that it holds no other row.

        A missing value is given its column's entry in `fill`: by default, the mean of the rest.
        """
        block = self.rows(start, stop).take(columns, axis=1)
        missing = ~np.isfinite(block)
        if missing.any():
            fill = block.mean(axis=0, where=~missing) if fill is None else fill
            np.copyto(block, fill, where=missing)
        return Cut(block, start + np.flatnonzero(self.ordinary[start:stop]), missing)

    def outcomes(self, start: int, stop: int, columns: Columns) -> Array:
        """Every row of ``start:stop`` as a forecast is scored on it: NaN for no value."""
        block = self.values[start:stop].take(columns, axis=1)
        return np.where(self.ordinary[start:stop, None] & np.isfinite(block), block, np.nan)
