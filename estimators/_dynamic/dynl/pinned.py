"""Assets whose price is pinned, as a stock's is by a takeover bid.

Such a price is calm until the bid fails. It differs from an asset that is quiet by nature in that
its own risk has collapsed. Risk is measured here as the mean absolute return, called the size.
"""

import numpy as np

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.low_rank import reshaped
from covrank.estimators._moments import Array, Mask

_BLOCK = 21  # rows
# An asset is ordinary from this share of the median asset's size.
_ORDINARY = 1 / 2
# It is quiet below one of these shares over its number of rows; a month is the noisier measure.
_QUIET = {_BLOCK: 1 / 6, 3 * _BLOCK: 1 / 4}
# Its risk has collapsed below this share of its own former size,
_COLLAPSE = 1 / 4
# or below this share if its price behaves like one under a bid that is older than the window.
# That weaker evidence counts only among so many assets that some bid is likely to be open.
_LATE_COLLAPSE = 1 / 2
_LARGE_UNIVERSE = 100
# Such a price reverts: its variance ratio over this many rows is below the limit.
_REVERSION_ROWS = 10
_LARGEST_VARIANCE_RATIO = 0.6
# It also still moves with the market, by this many standard errors. A pegged price does not.
_SIGNIFICANCE = 3


def collapse_thresholds(X: Array, known: Mask) -> Array:
    """The size below which each asset's risk has collapsed, or 0 where it cannot.

    None can unless nine in ten assets are ordinary, as in a universe of stocks.
    """
    sizes = _sizes(X, known)
    is_mixed = np.quantile(sizes, 0.1, method="higher") < _ORDINARY * np.median(sizes)
    if is_mixed or len(X) < _BLOCK:
        return np.zeros(len(sizes))
    spans = [slice(start, start + _BLOCK) for start in range(0, len(X) - _BLOCK + 1, _BLOCK)]
    blocks = np.array([_sizes(X[span], known[span]) for span in spans])
    ordinary = blocks >= _ORDINARY * np.median(blocks, axis=1, keepdims=True)
    # A stock is ordinary from the window's start until the bid. A fund that moved like a stock in
    # one crisis was quiet before it, and has only returned to its usual size.
    n_seen = np.cumsum([known[span].any(axis=0) for span in spans], axis=0)
    n_ordinary = ordinary.cumsum(axis=0)
    former = (blocks * ordinary).cumsum(axis=0) / np.maximum(n_ordinary, 1)
    former = np.where(2 * n_ordinary > n_seen, former, 0).max(axis=0)
    if len(sizes) < _LARGE_UNIVERSE:
        return _COLLAPSE * former
    return np.maximum(_COLLAPSE * former, _LATE_COLLAPSE * blocks[0] * _is_under_bid(X))


def find_pinned(X: Array, known: Mask, thresholds: Array) -> Mask:
    """The assets whose latest returns are tiny beside both their own past and the other assets'."""
    pinned = np.zeros(len(thresholds), dtype=bool)
    for n, share in _QUIET.items():
        sizes = _sizes(X[-n:], known[-n:])
        if (sizes < thresholds).any():
            is_seen = 2 * known[-n:].sum(axis=0) > n
            pinned |= is_seen & (sizes < np.minimum(thresholds, share * np.median(sizes)))
    return pinned


def with_floor(covariance: Covariance, pinned: Mask) -> Covariance:
    """Give each pinned asset at least the variance of equal weights in the other assets."""
    if not pinned.any():
        return covariance
    floor = covariance.variance(~pinned / (~pinned).sum())
    return reshaped(covariance, diagonal=np.maximum(floor * pinned - covariance.diagonal(), 0))


def _is_under_bid(X: Array) -> Mask:
    """The assets whose price reverts to a level, though its daily moves follow the market."""
    centred = X - X.mean(axis=0)
    variances = np.mean(centred**2, axis=0)
    prices = centred.cumsum(axis=0)
    long_variances = np.mean((prices[_REVERSION_ROWS:] - prices[:-_REVERSION_ROWS]) ** 2, axis=0)
    reverts = long_variances < _LARGEST_VARIANCE_RATIO * _REVERSION_ROWS * variances
    # Signs, so that one crash on which a peg slipped is no evidence.
    agreement = np.sign(centred.mean(axis=1)) @ np.sign(centred) / np.sqrt(len(X))
    return reverts & (agreement > _SIGNIFICANCE)


def _sizes(X: Array, known: Mask) -> Array:
    return np.abs(X).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
