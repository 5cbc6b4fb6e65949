"""The primal-dual active-set method, which solves most mandates in about ten linear systems.

It changes many constraints at each step, so it can cycle. It ends only where the Karush-Kuhn-Tucker
conditions hold, and otherwise gives up. Σ enters only by products and by solves on the free assets,
so a factor model keeps its form. The arrays are small, and the time goes into the number of calls.
"""

import numpy as np
from scipy.linalg import lapack

from covrank._market.history import Columns, Mask
from covrank._portfolio.weights.region import ROUNDING, Region
from covrank.estimators._internal import Array, Covariance

_BATCH = 30  # So many weights may be freed at once, or as many as are free already.
# Steps without a new low in the number of changes: before the method slows down, and gives up.
_HASTY_STEPS = 2
_PATIENCE = 20
_DEPENDENT = 1e-8  # The rows' entries are of order 1, so a smaller eigenvalue is rounding.
_LEAST_GAIN = 1e-11  # as a share of the portfolio's variance
_NOISE = 16 * np.finfo(float).eps
_URGENT = 1e3  # the multiplier of a row that the free weights cannot meet, in marginal variances


class ActiveSet:
    """An active set and its equality-constrained quadratic programme.

    The weights `x` that are not `free` rest on a bound or on a centre. Each free weight keeps to
    one side of each centre, given by `signs`, which makes the distances linear. `side` is 1 for a
    row at its upper bound, −1 at its lower one, and 0 if it is inactive. At first, the rows that
    are within `margin` of a bound, or beyond it, are active.

    At the optimum, `marginal_costs` are the Lagrangian's slopes as each weight rises, and as it
    falls.
    """

    def __init__(
        self, forecast: Covariance, region: Region, x: Array, margin: float = -ROUNDING
    ) -> None:
        self._forecast = forecast
        self._region = region
        self._sd = np.sqrt(forecast.diagonal())
        self._inequalities = region.lower < region.upper
        self._priced = np.flatnonzero(region.penalties.any(axis=1)).tolist()
        self._largest_penalty = region.penalties.max(initial=0.0)
        self._ones = np.ones(len(region.centres))
        self.x = x = np.minimum(np.maximum(x, region.low), region.high)
        self.free: Mask = (region.low < x) & (x < region.high) & (x != region.centres).all(axis=0)
        self._rows = np.concatenate([region.sums, np.where(x < region.centres, -1.0, 1.0)])
        self.signs = self._rows[len(region.sums) :]
        self._product: Array | None = None
        values = region.values(x)
        self.side = 1.0 - self._inequalities
        self.side[values > region.upper - margin] = 1
        self.side[values < region.lower + margin] = -1

    def solve(self) -> Array | None:
        """The optimum, or None if the method cycles."""
        region = self._region
        fewest = np.inf
        waited = 0
        while waited < _PATIENCE:
            self.step()
            gains, slack = self._gains()
            x = self._within_pieces()
            outside = (np.abs(x - self.x) > ROUNDING / len(x)).nonzero()[0]
            excess = region.excess(self.x)
            broken = ((np.abs(excess) > ROUNDING) & (self.side == 0)).nonzero()[0]
            wanted = (gains > 0).nonzero()[0]
            changes = len(outside) + len(wanted) + len(slack) + len(broken)
            if not changes and self._is_stationary():
                return x
            waited = 0 if changes < fewest else waited + 1
            fewest = min(changes, fewest)

            batch = max(_BATCH, len(self._free))
            # One change at a time breaks most cycles.
            if waited > _HASTY_STEPS and changes <= _PATIENCE:
                broken = broken[:1]
                outside = outside[np.abs(x - self.x)[outside].argsort()[::-1][: 1 - len(broken)]]
                slack = slack[: 1 - len(broken) - len(outside)]
                batch = 1 - len(broken) - len(outside) - len(slack)
                x, within = self.x.copy(), x
                x[outside] = within[outside]
            if len(wanted) > batch:
                wanted = wanted[(-gains[wanted]).argsort(kind="stable")[:batch]]
            self.free[wanted] = True
            self.free[outside] = False
            self.side[slack] = 0
            self.side[broken] = np.sign(excess[broken])
            if len(self.signs):
                # A weight that is freed on a centre goes to the side on which it gains.
                self.signs[:, wanted] = np.where(self._rises[wanted], 1.0, -1.0)
                np.copyto(self.signs, np.sign(x - region.centres), where=x != region.centres)
            if len(outside):
                self.x, self._product = x, None
        return None

    def step(self) -> Array:
        """Move the free weights to the least objective with the active rows at their bounds.

        What the free weights cannot achieve of that is left in `_unmet`.
        """
        region = self._region
        x = self.x
        self._free = free = self.free.nonzero()[0]
        self._active = active = self.side.nonzero()[0]
        change = (np.where(self.side > 0, region.upper, region.lower) - region.values(x))[active]
        rows = self._rows.take(active, axis=0).take(free, axis=1)
        values, vectors, _ = lapack.dsyev(rows @ rows.T)
        null = values.searchsorted(_DEPENDENT)
        self._to_basis = vectors[:, null:] / np.sqrt(values[null:])
        self._basis = basis = rows.T @ self._to_basis
        self._unmet = vectors[:, :null] @ (change @ vectors[:, :null])
        self._penalties = self._ones @ (region.penalties * self.signs)
        wanted = change @ self._to_basis
        step = np.zeros(len(free))
        if len(free) > len(wanted):
            block = self._forecast if len(free) == len(x) else self._forecast.subset(free)
            alone = self._product is None and np.count_nonzero(x) == np.count_nonzero(x[free])
            slope = (block.times(x[free]) if alone else self._gradient[free]) + self._penalties[
                free
            ]
            # Without its part along the rows the gradient vanishes at the solution, so that a
            # second step wins back the digits that an ill-conditioned Σ takes from the first.
            slope -= basis @ (slope @ basis)
            solved = block.solve(np.concatenate([basis, slope[:, None]], axis=1))
            along = basis.T @ solved
            multipliers = lapack.dgesv(along[:, :-1], wanted + along[:, -1])[2]
            step = solved[:, :-1] @ multipliers - solved[:, -1]
        self.x, self._product = x.copy(), None
        self.x[free] += step + basis @ (wanted - step @ basis)
        return self.x

    @property
    def _gradient(self) -> Array:
        """Σx."""
        if self._product is None:
            self._product = self._forecast.times(self.x)
        return self._product

    def _gains(self) -> tuple[Array, Columns]:
        """After a step: the gain from freeing each weight, and the rows that are better inactive.

        A gain within rounding does not count.
        """
        region = self._region
        x = self.x
        k = len(region.sums)
        gradient = self._gradient
        multipliers = np.zeros(len(self.side))
        penalised = gradient + self._penalties
        multipliers[self._active] = -self._to_basis @ (penalised[self._free] @ self._basis)
        self._shortfall = unmet = max(map(abs, self._unmet.tolist()))
        if unmet > ROUNDING:
            multipliers[self._active] -= _URGENT * np.abs(penalised).max() * self._unmet / unmet
        size = np.abs(x)
        self._noise = noise = self._sd * (_NOISE * (self._sd @ size))
        tolerance = _LEAST_GAIN * float(x @ gradient) / max(float(size.sum()), ROUNDING)
        tolerance += _NOISE * (sum(map(abs, multipliers.tolist())) + self._largest_penalty)
        self._tolerance = tolerance = tolerance + max(noise[self._free].tolist(), default=0.0)

        rising = gradient + multipliers[:k] @ region.sums
        falling = -rising
        if len(self.signs):
            prices = multipliers[k:, None] + region.penalties
            rebates = -prices
            rising += self._ones @ np.where(x < region.centres, rebates, prices)
            falling += self._ones @ np.where(x > region.centres, rebates, prices)
        self.marginal_costs = rising, falling
        rising = np.where(x < region.high, rising, np.inf)
        falling = np.where(x > region.low, falling, np.inf)
        self._rises = rising < falling
        self._multipliers = multipliers
        gains = (-tolerance - noise - np.minimum(rising, falling)) / self._sd
        gains[self._free] = 0.0
        return gains, (self._inequalities & (self.side * multipliers < -tolerance)).nonzero()[0]

    def _is_stationary(self) -> bool:
        """After `_gains`: whether the active rows are met and no free weight has a gain either."""
        slopes = self._gradient + self._penalties + self._multipliers @ self._rows
        residual = (np.abs(slopes) - self._noise)[self._free].max(initial=0.0)
        return bool(self._shortfall <= ROUNDING and residual <= self._tolerance)

    def _within_pieces(self) -> Array:
        """`x` within its bounds, and on its side of the centre of each distance that counts."""
        region = self._region
        x = self.x
        for k, side in enumerate(self.side[len(region.sums) :].tolist()):
            if side or k in self._priced:
                centre = region.centres[k]
                x = np.where((x - centre) * self.signs[k] < 0, centre, x)
        return np.minimum(np.maximum(x, region.low), region.high)
