"""Which assets to hold, under a limit on the number of positions or on their least size.

The problem is a mixed-integer one. A first set of holdings comes from dropping the smallest
positions step by step, or from a linear programme where that breaks another limit. A local search
then adds, drops and swaps assets. The weights are the exact optimum on the set that it ends with.

A set is given by `sides`: 1 for a long position, −1 for a short one and 0 for none. The region's
variables may be differences from an index, so `zero` holds their values without a position.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from covrank._market.history import Columns
from covrank._portfolio.weights.active_set import ActiveSet
from covrank._portfolio.weights.optimum import optimum
from covrank._portfolio.weights.region import ROUNDING, LinearForm, Region
from covrank._portfolio.weights.relaxation import only_weights
from covrank.estimators._internal import Array, Covariance

_ANY = 2  # the side of an asset that may have a position of any sign and size
_DROPPED_SHARE = 0.25  # of the surplus positions, at each step
_TRIES = 20  # moves that are solved before a set counts as a local optimum
# The sets that are solved at a rebalance: at most, and before the last new start. Unlike a time, a
# count gives the same result on any machine.
_MOST_SOLVES = 200
_SOLVES_TO_RESTART = 70
_LEAST_GAIN = 1e-9  # as a share of the objective
_LARGEST_POSITION = 10.0  # bounds a weight that no limit bounds, in the linear programme alone
_PRIORITY = 100.0  # the cost of missing a limit, over that of missing the next in order
_MOST_NODES = 1000


class Holdings(NamedTuple):
    """The `most` positions, and the `least` size of one."""

    most: float
    least: float

    @property
    def limited(self) -> bool:
        return self.most < np.inf or self.least > 0


class _Portfolio(NamedTuple):
    """The optimum `x` on a set of holdings, with the `ActiveSet.marginal_costs` there."""

    objective: float
    x: Array
    marginal_costs: tuple[Array, Array]


def select(
    forecast: Covariance,
    region: Region,
    priorities: Sequence[Columns],
    holdings: Holdings,
    zero: Array,
    relaxed: Array,
    held: Array | None,
) -> Array:
    """The best weights that are found within the limits on `holdings`.

    `relaxed` is the optimum without those limits, and `held` are the present weights if trading is
    limited or priced. Where no set meets all limits, the rows in `priorities` give way first, then
    the number of positions, and last their size.
    """
    search = _Search(forecast, _including(region, relaxed), holdings, zero)
    if not search.surplus(relaxed):
        return relaxed
    start = None if held is None else search.thinned(held)
    if start := start or search.thinned(relaxed):
        return search.improved(start).x
    found = _linear_programme(search.region, holdings, zero, relaxed - zero)
    if found.x is None:
        found = _linear_programme(region, holdings, zero, relaxed - zero, priorities)
    if found.x is None:
        if holdings.most >= np.count_nonzero(relaxed - zero):
            return relaxed
        more = holdings._replace(most=holdings.most + 1)
        return select(forecast, region, priorities, more, zero, relaxed, held)
    long, short = found.x[: 2 * len(zero)].reshape(2, -1).round()
    chosen = search.narrowed(region, long - short)
    if (x := only_weights(chosen)) is None:
        x = optimum(forecast, chosen, priorities)
    search = _Search(forecast, _including(region, x), holdings, zero)
    start = search.solved(long - short, x)
    return search.improved(start).x if start else x


def is_ruled_out(region: Region, holdings: Holdings) -> bool:
    """Whether it is proven that no weights in the region meet the limits on `holdings`."""
    zero = np.zeros(len(region.low))
    return bool(_linear_programme(region, holdings, zero, zero).status == 2)


def _including(region: Region, x: Array) -> Region:
    """The region in which each row that `x` misses has given way as far as `x` needs."""
    excess = region.excess(x)
    excess[0] = 0.0
    excess[np.abs(excess) <= ROUNDING] = 0.0
    lower = region.lower + np.minimum(excess, 0.0)
    return replace(region, lower=lower, upper=region.upper + np.maximum(excess, 0.0))


def _least_sizes(region: Region, holdings: Holdings) -> Array:
    """A weight that cannot move stays, however small it is."""
    return np.where(region.low < region.high, holdings.least, 0.0)


class _Search:
    """A local search among sets of holdings. It remembers those that it has solved."""

    def __init__(
        self, forecast: Covariance, region: Region, holdings: Holdings, zero: Array
    ) -> None:
        self.region = region
        self._forecast = forecast
        self._most = holdings.most
        self._zero = zero
        self._least = _least_sizes(region, holdings)
        self._needed = (region.low > zero) | (region.high < zero)
        self._variances = forecast.diagonal()
        self._solved: dict[bytes, _Portfolio | None] = {}

    def surplus(self, x: Array) -> int:
        """How many positions are too many, or else too small."""
        sizes = np.abs(x - self._zero)
        held = sizes > ROUNDING
        return int(max(held.sum() - self._most, (held & (sizes < self._least - ROUNDING)).sum()))

    def thinned(self, x: Array) -> _Portfolio | None:
        """Drop the smallest positions and solve again, until the rest meet the limits."""
        while True:
            sides = self._sides(x)
            sizes = np.where((sides == 0) | self._needed, np.inf, np.abs(x - self._zero))
            # A position of over half the least size is rather raised than dropped.
            surplus = max(np.count_nonzero(sides) - self._most, (sizes < self._least / 2).sum())
            if surplus <= 0:
                return self.solved(sides, x)
            dropped = np.argsort(sizes, kind="stable")[: int(np.ceil(_DROPPED_SHARE * surplus))]
            sides = np.where(sides == 0, 0, _ANY)
            sides[dropped] = 0
            if np.isinf(sizes[dropped]).any() or not (found := self.solved(sides, x)):
                return None
            x = found.x

    def improved(self, start: _Portfolio) -> _Portfolio:
        """A local optimum, and then a better one if doing without some asset leads there."""
        best = self._descended(start)
        tried = self._needed.copy()
        while len(self._solved) < _SOLVES_TO_RESTART:
            sizes = np.abs(best.x - self._zero)
            if not len(left := np.flatnonzero((sizes > ROUNDING) & ~tried)):
                break
            asset = int(left[sizes[left].argmin()])
            tried[asset] = True
            if other := next(self._neighbours(best, np.inf, without=asset), None):
                other = self._descended(self._descended(other, without=asset))
                best = other if other.objective < best.objective * (1 - _LEAST_GAIN) else best
        return best

    def narrowed(self, region: Region, sides: Array) -> Region:
        """The part of a region that has these holdings."""
        sized = self._least > 0
        low = np.where(
            (sides == 0) | (sides == 1) & sized, self._zero + sides * self._least, -np.inf
        )
        high = np.where(
            (sides == 0) | (sides == -1) & sized, self._zero + sides * self._least, np.inf
        )
        return replace(region, low=np.maximum(region.low, low), high=np.minimum(region.high, high))

    def solved(self, sides: Array, start: Array) -> _Portfolio | None:
        """The optimum on these holdings, or None if none is found."""
        key = sides.astype(np.int8).tobytes()
        if key not in self._solved:
            region = self.narrowed(self.region, sides)
            self._solved[key] = None
            if region.may_be_met():
                method = ActiveSet(self._forecast, region, start)
                if (x := method.solve()) is not None:
                    objective = region.objective(self._forecast, x)
                    self._solved[key] = _Portfolio(objective, x, method.marginal_costs)
        return self._solved[key]

    def _sides(self, x: Array) -> Array:
        weights = np.clip(x, self.region.low, self.region.high) - self._zero
        return np.sign(weights) * ((np.abs(weights) > ROUNDING) | self._needed)

    def _descended(self, now: _Portfolio, without: int | None = None) -> _Portfolio:
        """Take the first move that helps, until none of the most promising does."""
        while True:
            bar = now.objective * (1 - _LEAST_GAIN)
            better = (each for each in self._neighbours(now, bar, without) if each.objective < bar)
            if not (found := next(better, None)):
                return now
            now = found

    def _neighbours(self, now: _Portfolio, bar: float, without: int | None) -> Iterator[_Portfolio]:
        """The portfolios one move away whose objective may be under `bar`, the likeliest first.

        None of them holds the asset `without`.
        """
        sides = self._sides(now.x)
        inside = np.flatnonzero(sides)
        entrants, signs, sizes, changes = self._moves(now, sides, inside)
        changes[:-1][self._needed[inside]] = np.inf
        if len(inside) >= self._most:
            changes[-1] = np.inf
        if without is not None:
            changes[:, np.append(entrants == without, False)] = np.inf
            if sides[without]:
                changes[np.append(inside != without, True)] = np.inf
        promising = np.flatnonzero(changes < bar - now.objective)
        for move in promising[np.argsort(changes.flat[promising], kind="stable")[:_TRIES]]:
            if len(self._solved) >= _MOST_SOLVES:
                return
            leaving, entering = divmod(move, changes.shape[1])
            moved = sides.copy()
            start = now.x.copy()
            if leaving < len(inside):
                moved[inside[leaving]] = 0
            if entering < len(entrants):
                moved[entrants[entering]] = signs[entering]
                start[entrants[entering]] += signs[entering] * sizes[leaving, entering]
            if found := self.solved(moved, start):
                yield found

    def _moves(
        self, now: _Portfolio, sides: Array, inside: Columns
    ) -> tuple[Columns, Array, Array, Array]:
        """A lower bound on the change in the objective if an asset leaves and another enters.

        The bound is the least change in the Lagrangian, with the other holdings free to move and
        to keep the budget. Let the entrant take a weight t, paid for by the mix u of the holdings
        that hedges it best, which leaves the variance s. Then closing the position w of asset i
        costs (w − t uᵢ)² / 2Hᵢᵢ more, where H is the inverse of the holdings' KKT matrix.

        Returns the assets that may enter and their signs; then t and the bounds, which have a row
        for each asset `inside` and a column for each entrant. The last row is for no asset leaving,
        and the last column of the bounds for none entering.
        """
        k = len(inside)
        room = np.array([self.region.high - self._zero, self._zero - self.region.low])
        short, entrants = np.nonzero((sides == 0) & (room > 0) & (room >= self._least))
        signs = np.where(short, -1.0, 1.0)
        units = np.zeros((len(sides), k))
        units[inside, np.arange(k)] = 1.0
        scale = self._variances[inside].mean()
        cross = np.column_stack([self._forecast.times(units), np.full(len(sides), scale)])
        inverse = np.linalg.inv(np.vstack([cross[inside], np.append(np.full(k, scale), 0.0)]))
        hedges = inverse @ cross[entrants].T
        unhedged = self._variances[entrants] - np.vecdot(hedges.T, cross[entrants])
        hedges = hedges * signs
        stiffness = np.append(1 / np.maximum(inverse.diagonal()[:k], ROUNDING / scale), 0.0)[
            :, None
        ]

        costs = np.array(now.marginal_costs)
        weights = np.append((now.x - self._zero)[inside], 0.0)[:, None]
        leaving = np.append(costs[(sides[inside] > 0).astype(int), inside], 0.0)[:, None]
        leaving = leaving * np.abs(weights) + stiffness * weights**2 / 2
        slopes = costs[short, entrants] - stiffness * weights * hedges
        curvatures = np.maximum(unhedged, ROUNDING * scale) + stiffness * hedges**2
        sizes = np.clip(-slopes / curvatures, self._least[entrants], room[short, entrants])
        changes = leaving + sizes * (slopes + curvatures * sizes / 2)
        changes[sizes == 0] = np.inf  # Such a swap only drops an asset.
        return entrants, signs, sizes, np.column_stack([changes, leaving])


def _linear_programme(
    region: Region,
    holdings: Holdings,
    zero: Array,
    preferred: Array,
    priorities: Sequence[Columns] | None = None,
) -> Any:
    """scipy's result for a set of holdings that meets the limits, with much of `preferred` in it.

    The variables are whether each asset is long, whether it is short, the moves of the
    `LinearForm`, and by how much each row is missed. Only the rows in `priorities` may be.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    form = LinearForm(region)
    n = len(zero)
    k = len(region.lower)
    least = _least_sizes(region, holdings)
    longest = np.clip(region.high - zero, 0.0, _LARGEST_POSITION)
    shortest = np.clip(zero - region.low, 0.0, _LARGEST_POSITION)
    pieces = sparse.hstack([sparse.eye_array(n)] * len(form.slopes))
    count = sparse.csr_array(np.ones((1, n)))
    misses = sparse.hstack([sparse.eye_array(k), -sparse.eye_array(k)])
    diagonal = sparse.diags_array
    rows = sparse.block_array(
        [
            [diagonal(-longest), diagonal(least), pieces, None],
            [diagonal(least), diagonal(-shortest), -pieces, None],
            [sparse.eye_array(n), sparse.eye_array(n), None, None],
            [count, count, None, None],
            [None, None, sparse.csr_array(np.hstack(form.slopes)), misses],
        ]
    )
    values = region.values(form.anchor)
    lower = np.r_[np.full(3 * n + 1, -np.inf), region.lower - values]
    upper = np.r_[zero - form.anchor, form.anchor - zero, np.ones(n), holdings.most]
    prices = np.zeros(k)
    for place, soft in enumerate(reversed(priorities or [])):
        prices[soft] = _PRIORITY ** (place + 2)
    most_missed = np.tile(np.where(prices > 0, np.inf, 0.0), 2)
    return milp(
        np.r_[-preferred, preferred, np.zeros(len(form.least)), prices, prices],
        constraints=LinearConstraint(rows, lower, np.r_[upper, region.upper - values]),
        integrality=np.arange(rows.shape[1]) < 2 * n,
        bounds=Bounds(
            np.r_[np.zeros(2 * n), form.least, np.zeros(2 * k)],
            np.r_[longest > 0, shortest > 0, form.most, most_missed],
        ),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.01},
    )
