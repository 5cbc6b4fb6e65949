"""Returns with the cells that say nothing about risk: filled ones and stale prices."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from covrank.estimators._dynamic.stale import Mask, stale_cells
from covrank.estimators._moments import Array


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
        return cls(np.where(mask, 0.0, X), mask)

    def take(self, rows: Mask | slice) -> "Rows":
        """A copy of some rows."""
        return Rows(self.values[rows].copy(), self.missing[rows].copy())

    def followed_by(self, new: "Rows") -> "Rows":
        return Rows(np.vstack([self.values, new.values]), np.vstack([self.missing, new.missing]))

    def known(self) -> Mask:
        """The cells that are neither missing nor stale."""
        return ~(self.missing | stale_cells(self.values))


def with_market(X: Array, known: Mask, betas: Array, variances: Array) -> Array:
    """`X` with the market's likely move in each cell that is not known, and is zero.

    Left at zero, the asset would look like a hedge. `betas` are on a market of unit variance.
    """
    if known.all():
        return X
    market = X @ (betas / variances) / (1 + known @ (betas**2 / variances))
    return np.where(known, X, np.outer(market, betas))
