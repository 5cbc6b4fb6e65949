"""The feasible region of the weights at one rebalance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from covrank.estimators._internal import Array, Covariance

ROUNDING = 1e-12  # of a weight, or of a sum of weights
NEGLIGIBLE = 1e-9  # A limit that is missed by no more than this counts as met.
_FAR = 1e6  # stands for an infinite bound in a product


@dataclass(frozen=True)
class Region:
    """The weights x with ``low ≤ x ≤ high`` whose `values` lie between `lower` and `upper`.

    There is a value, or row, for each of `sums`, of which the first is the budget, and then one
    for each of `centres`: the distance Σ|x − centre|. Gross exposure is the distance from zero,
    and turnover that from the holdings. A distance may have a lower bound only if `low` and
    `high` keep each weight on one side of its centre, so that the region is convex.

    `penalties` has the shape of `centres`. The objective is xᵀΣx/2 + Σ penalty × |x − centre|.
    """

    low: Array
    high: Array
    sums: Array
    centres: Array
    lower: Array
    upper: Array
    penalties: Array

    @classmethod
    def of(cls, low: Array, high: Array, capital: float) -> Self:
        """The weights within bounds that sum to `capital`."""
        budget = np.array([capital])
        n = len(low)
        return cls(low, high, np.ones((1, n)), np.empty((0, n)), budget, budget, np.empty((0, n)))

    @property
    def capital(self) -> float:
        return float(self.upper[0])

    def with_sums(self, sums: Array, lower: Array, upper: Array) -> Self:
        """The region with more sums, which follow those that it has."""
        k = len(self.sums)
        return replace(
            self,
            sums=np.vstack([self.sums, sums]),
            lower=np.concatenate([self.lower[:k], lower, self.lower[k:]]),
            upper=np.concatenate([self.upper[:k], upper, self.upper[k:]]),
        )

    def within(self, radius: float, centre: Array, penalty: Array | float = 0.0) -> Self:
        """The region with one more distance, as its last row."""
        return replace(
            self,
            centres=np.vstack([self.centres, centre]),
            lower=np.append(self.lower, -np.inf),
            upper=np.append(self.upper, radius),
            penalties=np.vstack([self.penalties, np.broadcast_to(penalty, centre.shape)]),
        )

    def seen_from(self, origin: Array) -> Self:
        """The region of the differences x − origin."""
        moved = np.append(self.sums @ origin, np.zeros(len(self.centres)))
        return replace(
            self,
            low=self.low - origin,
            high=self.high - origin,
            centres=self.centres - origin,
            lower=self.lower - moved,
            upper=self.upper - moved,
        )

    def objective(self, forecast: Covariance, x: Array) -> float:
        return float(forecast.variance(x) / 2 + np.vdot(self.penalties, np.abs(x - self.centres)))

    def values(self, x: Array) -> Array:
        """The sums, then the distances."""
        return np.concatenate([self.sums @ x, np.abs(x - self.centres).sum(axis=1)])

    def excess(self, x: Array) -> Array:
        """How far each row is above its upper bound or, if negative, below its lower one."""
        values = self.values(x)
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def contains(self, x: Array) -> bool:
        """Whether `x`, which sums to the capital, meets all other limits."""
        inside = (self.low <= x).all() and (x <= self.high).all()
        return bool(inside and (np.abs(self.excess(x)[1:]) <= ROUNDING).all())

    def may_be_met(self) -> bool:
        """Whether the bounds on the weights leave each row within reach, taken one at a time."""
        low, high = np.maximum(self.low, -_FAR), np.minimum(self.high, _FAR)
        rising = np.maximum(self.sums, 0.0)
        falling = self.sums - rising
        nearest = np.minimum(np.maximum(self.centres, low), high)
        distances = np.abs(nearest - self.centres).sum(axis=1)
        distances += np.abs(self.capital - nearest.sum(axis=1))
        too_high = np.append(rising @ low + falling @ high, distances) > self.upper + ROUNDING
        too_low = rising @ high + falling @ low < self.lower[: len(rising)] - ROUNDING
        return not ((low > high).any() or too_high.any() or too_low.any())

    def snapped(self, x: Array, tolerance: float) -> Array:
        """`x`, with each weight that is this close to a bound or a centre put exactly on it."""
        for edge in (*self.centres, self.low, self.high):
            x = np.where(np.abs(x - edge) <= tolerance, edge, x)
        return np.clip(x, self.low, self.high)


class LinearForm:
    """A region with its distances made linear, for general solvers.

    The centres cut each weight's range into pieces, from `starts` to `ends`. A weight is its
    `anchor` plus a move along each piece, between `least` and `most`. The rows' values change by
    ``slopes[k] @ moves[k]`` for the moves along piece k.
    """

    def __init__(self, region: Region) -> None:
        count, n = region.centres.shape
        self.anchor = np.clip(region.centres[-1] if count else np.zeros(n), region.low, region.high)
        cuts = np.clip(np.sort(region.centres, axis=0), region.low, region.high)
        self.starts = np.vstack([region.low, cuts])
        self.ends = np.vstack([cuts, region.high])
        nearest = np.clip(self.anchor, self.starts, self.ends)
        self.least = (self.starts - nearest).ravel()
        self.most = (self.ends - nearest).ravel()
        places = region.centres.argsort(axis=0).argsort(axis=0)
        self.slopes = [
            np.vstack([region.sums, np.where(places < k, 1.0, -1.0)]) for k in range(count + 1)
        ]
