"""Assets whose price is pinned, as a stock's is by a takeover bid.

Such a price is calm until the bid fails. Its returns look like those of a cash fund, so the two are
told apart by their past and by the company that they keep.
"""

import numpy as np

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._dynamic.reshaped import reshaped
from covrank.estimators._dynamic.stale import Mask
from covrank.estimators._moments import Array

# Sizes are mean absolute returns over blocks of this many rows, as shares of the median asset's.
_BLOCK = 21
_ORDINARY = 1 / 2
# Pinned is below one of these sizes over its number of rows: a month is the noisier measure.
_PINNED = {_BLOCK: 1 / 6, 3 * _BLOCK: 1 / 4}
_CASH = 1 / 25
# Among this many assets of one kind, a bid that is older than the window is likelier than a fund.
_LARGE_UNIVERSE = 100
_LONGEST_BID = 1.5  # years; offers lapse if regulators have not cleared them by about then


def free_sizes(X: Array, known: Mask, years: float) -> Array:
    """How much each asset moves when it is not pinned, or 0 if it may be calm by its nature.

    All may be, unless nine in ten are of ordinary size. `X` spans this many `years`.
    """
    sizes = _sizes(X, known)
    typical, free = np.median(sizes), np.zeros(len(sizes))
    if np.quantile(sizes, 0.1, method="higher") < _ORDINARY * typical:
        return free
    for stop in range(len(X), _BLOCK - 1, -_BLOCK):
        block = _sizes(X[stop - _BLOCK : stop], known[stop - _BLOCK : stop])
        free = np.maximum(free, block * (block >= _ORDINARY * np.median(block)))
    if len(sizes) >= _LARGE_UNIVERSE and years < _LONGEST_BID:
        free = np.maximum(free, typical * (sizes > _CASH * typical))
    return free


def find_pinned(X: Array, known: Mask, free: Array) -> Mask:
    """The assets whose latest returns are tiny beside both their `free` size and the others'."""
    pinned = np.zeros(len(free), dtype=bool)
    for n, limit in _PINNED.items():
        sizes, seen = _sizes(X[-n:], known[-n:]), 2 * known[-n:].sum(axis=0) > n
        pinned |= seen & (sizes < limit * np.minimum(free, np.median(sizes)))
    return pinned


def with_floor(covariance: Covariance, pinned: Mask) -> Covariance:
    """With no pinned asset safer than equal weights in the rest: none takes most of a portfolio."""
    if not pinned.any():
        return covariance
    floor = covariance.variance(~pinned / (~pinned).sum())
    return reshaped(covariance, diagonal=np.maximum(floor * pinned - covariance.diagonal(), 0))


def _sizes(X: Array, known: Mask) -> Array:
    return np.abs(X).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
