"""Steady yields, such as the interest on cash, which are no risk.

The dynamic estimators take means as zero, because the mean of a risky asset cannot be measured. A
yield can be: it is steady if its trailing mean predicts the next return clearly better than zero.
"""

from typing import NamedTuple, Self

import numpy as np

from covrank.estimators._dynamic.stale import Rows
from covrank.estimators._dynamic.weighted import effective_rows, mean_squares
from covrank.estimators._moments import Array, Mask
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning

# The rows of the trailing mean, on any calendar. They weigh alike, so that returns which are only
# autocorrelated, as those of a smoothed price are, do not pass for a yield.
TRAILING_ROWS = 21
# The standard errors by which a trailing mean must lower the mean squared error.
_SIGNIFICANCE = 3
# This share of a yield is subtracted, so that a constant return keeps a positive variance.
_SUBTRACTED = 0.999
_COLUMNS = 64  # assets that are tested together, so that their arrays stay in the processor's cache


class Yields(NamedTuple):
    """The steady yields of a window: one that is common to all assets, and those of single ones.

    The bonds of one government all earn about the same interest. It is small beside the risk of
    each, and shows only in the portfolio that hedges that risk.
    """

    portfolio: Array | None  # (p,): the weights whose yield every asset earns
    assets: Mask  # (p,): the assets that have a yield of their own instead

    @classmethod
    def find(cls, rows: Rows, weights: Array, least_risky: Array) -> Self:
        """Test the minimum-variance portfolio `least_risky`, and then each asset."""
        hedged = _portfolio_rows(rows, least_risky)
        is_common = _has_steady_mean(hedged, weights, baseline=0.0, limit=np.inf)[0]
        common = _trailing_mean(hedged)[0] if is_common else 0.0
        # A run of limit moves is steady too, but no yield is as large as a typical asset's return.
        typical = np.median(mean_squares(rows.values, weights)) ** 0.5
        assets = [
            _has_steady_mean(rows.columns(slice(i, i + _COLUMNS)), weights, common, typical)
            for i in range(0, len(least_risky), _COLUMNS)
        ]
        return cls(least_risky if is_common else None, np.concatenate(assets))

    def n_assets(self) -> int:
        """The number of assets from whose returns a yield is subtracted."""
        return int(self.assets.sum()) if self.portfolio is None else len(self.assets)

    def excess_returns(self, rows: Rows) -> Array:
        """The returns less their yields, each of which is estimated from earlier rows."""
        if not self.n_assets():
            return rows.values
        common: Array | float = 0.0
        if self.portfolio is not None:
            common = _trailing_mean(_portfolio_rows(rows, self.portfolio))[0]
        excess = rows.values - _SUBTRACTED * common
        own = rows.columns(self.assets)
        excess[:, self.assets] = own.values - _SUBTRACTED * _trailing_mean(own)[0]
        return excess


def warn_of_yields(X: Array, estimator: str) -> None:
    """For an estimator whose definition takes means as zero: warn if one is larger than its SD."""
    is_long = len(X) > TRAILING_ROWS
    if is_long and (2 * X.sum(axis=0) ** 2 > len(X) * np.einsum("ti,ti->i", X, X)).any():
        warn(
            f"{estimator} takes means as zero, so it counts the steady yield of an asset such as "
            "cash as risk: use excess returns, or dynl",
            TuningWarning,
            stacklevel=4,
        )


def _portfolio_rows(rows: Rows, portfolio: Array) -> Rows:
    """The portfolio as one asset. A hedge fails on a row that lacks any of its legs."""
    return Rows.of(rows.values @ portfolio[:, None], rows.missing.any(axis=1, keepdims=True))


def _trailing_mean(rows: Rows) -> tuple[Array, Mask]:
    """The mean of the rows before each cell, and whether there are any. If not, it is the cell."""
    counts = _trailing_sum(~(rows.missing if rows.missing.any() else rows.missing[:, :1]))
    has_past = counts > 0
    means = _trailing_sum(rows.values) / np.maximum(counts, 1)
    return np.where(has_past, means, rows.values), has_past


def _trailing_sum(values: Array | Mask) -> Array:
    totals = np.zeros(values.shape)
    np.cumsum(values[:-1], axis=0, out=totals[1:])
    totals[TRAILING_ROWS:] -= totals[:-TRAILING_ROWS].copy()
    return totals


def _has_steady_mean(rows: Rows, weights: Array, baseline: Array | float, limit: float) -> Mask:
    """The columns that their trailing mean predicts significantly better than `baseline` does.

    The two must never differ by `limit`.
    """
    means, has_past = _trailing_mean(rows)
    tested = has_past & ~rows.missing
    error = weights @ (tested * (rows.values - means) ** 2)
    baseline_error = weights @ (tested * (rows.values - baseline) ** 2)
    n_rows = np.maximum(effective_rows(weights) * (weights @ tested), 1)
    standard_error = 2 / np.sqrt(np.minimum(n_rows, TRAILING_ROWS) * n_rows)  # of the errors' ratio
    is_small = (tested * np.abs(means - baseline)).max(axis=0) < limit
    return is_small & (error < (1 - _SIGNIFICANCE * standard_error) * baseline_error)
