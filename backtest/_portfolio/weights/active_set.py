"""The primal-dual active-set method, which solves most mandates in about ten linear systems.

It changes many constraints at each step, so it can cycle. It ends only where the Karush-Kuhn-Tucker
conditions hold, and otherwise gives up. Σ enters only by products and by solves on the free assets,
so a factor model keeps its form.
"""

import numpy as np
from numpy.typing import NDArray

from covrank._market.history import Columns, Mask
from covrank._portfolio.weights.region import ROUNDING, Region
from covrank.estimators._internal import Array, Covariance

_BATCH = 20  # So many weights may be freed at once, or as many as are free already.
_PATIENCE = 12  # steps without a new low in the number of changes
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
        self._equalities = region.lower == region.upper
        self._move(np.clip(x, region.low, region.high))
        at_centre = (self.x == region.centres).any(axis=0)
        self.free: Mask = (region.low < self.x) & (self.x < region.high) & ~at_centre
        self._rows = np.vstack([region.sums, np.where(self.x < region.centres, -1.0, 1.0)])
        self.signs = self._rows[len(region.sums) :]
        values = region.values(self.x)
        self.side: NDArray[np.int_] = self._equalities.astype(int)
        self.side[values > region.upper - margin] = 1
        self.side[values < region.lower + margin] = -1

    def solve(self, patience: int = _PATIENCE) -> Array | None:
        """The optimum, or None if the method cycles."""
        region = self._region
        fewest = np.inf
        waited = 0
        while waited < patience:
            self.step()
            gains, row_gains, stationary = self._gains()
            x = self._within_pieces()
            outside = np.abs(x - self.x) > ROUNDING / len(x)
            excess = np.where(self.side == 0, region.excess(self.x), 0.0)
            broken = np.abs(excess) > ROUNDING
            wanted = np.flatnonzero(gains > 0)
            changes = outside.sum() + len(wanted) + (row_gains > 0).sum() + broken.sum()
            if not changes and stationary:
                return x
            waited = 0 if changes < fewest else waited + 1
            fewest = min(changes, fewest)

            np.copyto(self.signs, np.sign(x - region.centres), where=x != region.centres)
            batch = max(_BATCH, int(self.free.sum()))
            self._release(wanted[np.argsort(-gains[wanted], kind="stable")[:batch]])
            self.free[outside] = False
            self.side[row_gains > 0] = 0
            self.side[broken] = np.sign(excess[broken])
            if outside.any():
                self._move(x)
        return None

    def step(self) -> Array:
        """Move the free weights to the least objective with the active rows at their bounds.

        What the free weights cannot achieve of that is left in `_unmet`.
        """
        region = self._region
        free = self.free.nonzero()[0]
        active = self.side.nonzero()[0]
        change = (np.where(self.side > 0, region.upper, region.lower) - region.values(self.x))[
            active
        ]
        rows = self._rows[active][:, free]
        values, vectors = np.linalg.eigh(rows @ rows.T)
        spanned = values > _DEPENDENT
        self._to_basis = vectors[:, spanned] / np.sqrt(values[spanned])
        self._basis = basis = rows.T @ self._to_basis
        self._unmet = vectors[:, ~spanned] @ (change @ vectors[:, ~spanned])
        wanted = change @ self._to_basis
        step = np.zeros(len(self.x))
        if len(free) > len(wanted):
            block = self._forecast if self.free.all() else self._forecast.subset(free)
            alone = self._product is None and not self.x[~self.free].any()
            slope = block.times(self.x[free]) if alone else self._gradient[free]
            slope = slope + (region.penalties * self.signs).sum(axis=0)[free]
            # Without its part along the rows the gradient vanishes at the solution, so that a
            # second step wins back the digits that an ill-conditioned Σ takes from the first.
            slope = slope - basis @ (slope @ basis)
            solved = block.solve(np.column_stack([basis, slope]))
            along = basis.T @ solved
            multipliers = np.linalg.solve(along[:, :-1], wanted + along[:, -1])
            step[free] = solved[:, :-1] @ multipliers - solved[:, -1]
        step[free] += basis @ (wanted - step[free] @ basis)
        self._move(self.x + step)
        return self.x

    def _move(self, x: Array) -> None:
        self.x = x
        self._product: Array | None = None

    @property
    def _gradient(self) -> Array:
        """Σx."""
        if self._product is None:
            self._product = self._forecast.times(self.x)
        return self._product

    def _gains(self) -> tuple[Array, Array, bool]:
        """After a step: the gain from releasing each weight and each row, beyond rounding.

        Also whether the free weights are stationary, so that they have nothing to gain either.
        """
        region = self._region
        x = self.x
        k = len(region.sums)
        gradient = self._gradient
        active = self.side != 0
        multipliers = np.zeros(len(self.side))
        penalised = gradient + (region.penalties * self.signs).sum(axis=0)
        multipliers[active] = -self._to_basis @ (penalised[self.free] @ self._basis)
        unmet = np.abs(self._unmet).max()
        if unmet > ROUNDING:
            multipliers[active] -= _URGENT * np.abs(penalised).max() * self._unmet / unmet
        prices = multipliers[k:, None] + region.penalties
        size = np.abs(x)
        noise = _NOISE * self._sd * (self._sd @ size)
        tolerance = _LEAST_GAIN * (x @ gradient) / max(size.sum(), ROUNDING)
        tolerance += _NOISE * (np.abs(multipliers).sum() + region.penalties.max(initial=0.0))
        tolerance += noise[self.free].max(initial=0.0)

        slope = gradient + multipliers[:k] @ region.sums
        up = -slope - np.where(x < region.centres, -prices, prices).sum(axis=0)
        down = slope + np.where(x > region.centres, prices, -prices).sum(axis=0)
        self.marginal_costs = -up, -down
        up[x >= region.high] = -np.inf
        down[x <= region.low] = -np.inf
        self._rises = up > down
        gains = np.where(self.free, 0.0, (np.maximum(up, down) - tolerance - noise) / self._sd)
        row_gains = np.where(self._equalities, 0.0, -self.side * multipliers - tolerance)
        residual = (np.abs(slope + (prices * self.signs).sum(axis=0)) - noise)[self.free].max(
            initial=0.0
        )
        return gains, row_gains, bool(unmet <= ROUNDING and residual <= tolerance)

    def _release(self, assets: Columns) -> None:
        """Free these weights, each in the direction in which it gains."""
        x = self.x[assets]
        centres = self._region.centres[:, assets]
        above = np.where(self._rises[assets], x >= centres, x > centres)
        self.signs[:, assets] = np.where(above, 1.0, -1.0)
        self.free[assets] = True

    def _within_pieces(self) -> Array:
        """`x` within its bounds, and on its side of the centre of each distance that counts."""
        region = self._region
        floor = region.low
        ceiling = region.high
        counts = (self.side[len(region.sums) :] != 0) | region.penalties.any(axis=1)
        for centre, sign in zip(region.centres[counts], self.signs[counts], strict=True):
            floor = np.where(sign > 0, np.maximum(floor, centre), floor)
            ceiling = np.where(sign < 0, np.minimum(ceiling, centre), ceiling)
        return np.minimum(np.maximum(self.x, floor), ceiling)
