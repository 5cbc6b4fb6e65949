"""The optimum in a region, or as near to the region as weights can be."""

from collections.abc import Sequence

import numpy as np

from covrank._market.history import Columns
from covrank._portfolio.weights.active_set import ActiveSet
from covrank._portfolio.weights.interior_point import interior_point
from covrank._portfolio.weights.region import ROUNDING, Region
from covrank._portfolio.weights.relaxation import relax
from covrank.estimators._internal import Array, Covariance

_SHIFTS = 2
# An interior point this close to a bound, in equal weights, is taken to rest on it.
_MARGINS = (1e-6, 1e-4, 1e-8)
_SOLVER_GAP = 1e-9  # the share by which an interior point may undercut the least objective


def unlimited(forecast: Covariance) -> Array:
    """The weights with the least variance among all that sum to 1."""
    weights = forecast.solve(np.ones(forecast.n_assets))
    return weights / weights.sum()


def optimum(
    forecast: Covariance, region: Region, priorities: Sequence[Columns], held: Array | None = None
) -> Array:
    """The weights with the least variance and penalties.

    If the region is empty, each set of rows in `priorities` is missed by the least amount that the
    sets before it allow. `held` are holdings from which the weights will not move far.
    """
    start = held
    if start is None:
        start = region.capital * unlimited(forecast)
        if region.contains(start) or not np.isfinite(start).all():
            return start
        start = _shifted(start, region)
    may_be_met = _may_be_met(region)
    if may_be_met and (x := ActiveSet(forecast, region, start).solve()) is not None:
        return x

    if priorities and (not may_be_met or relax(region, np.concatenate(priorities)).missed):
        for place, rows in enumerate(priorities):
            later = np.concatenate([rows[:0], *priorities[place + 1 :]])
            region = relax(region, rows, later).region
        if (x := ActiveSet(forecast, region, start).solve()) is not None:
            return x
    if (x := interior_point(forecast, region)) is None:
        raise ArithmeticError("no optimal weights were found: covariance_ may be nearly singular")
    return _polished(forecast, region, x)


def _polished(forecast: Covariance, region: Region, x: Array) -> Array:
    """The exact optimum on the active set that an interior point reveals, or else that point."""
    bound = region.objective(forecast, x) * (1 + _SOLVER_GAP)
    for margin in np.array(_MARGINS) / len(x):
        start = region.snapped(x, margin)
        if (exact := ActiveSet(forecast, region, start, margin * len(x)).solve()) is not None:
            return exact
        # Where more constraints meet than are needed, the multipliers cannot prove the optimum.
        exact = ActiveSet(forecast, region, start, margin * len(x)).step()
        exact = region.snapped(exact, ROUNDING / len(x))
        feasible = np.abs(region.excess(exact)).max() <= ROUNDING
        if feasible and region.objective(forecast, exact) <= bound:
            return exact
    return np.clip(x, region.low, region.high)


def _shifted(weights: Array, region: Region) -> Array:
    """Weights within their bounds that nearly sum to the capital, by moving all alike.

    Most then rest on a bound if they do at the optimum, so that the first steps are cheap.
    """
    for _ in range(_SHIFTS):
        inside = np.minimum(np.maximum(weights, region.low), region.high)
        weights = weights + (region.capital - inside.sum()) / max((inside == weights).sum(), 1)
    return weights


def _may_be_met(region: Region) -> bool:
    """Whether each distance can be met, given the budget and the bounds on weights alone."""
    nearest = np.clip(region.centres, region.low, region.high)
    least = np.abs(nearest - region.centres).sum(axis=1)
    least += np.abs(region.capital - nearest.sum(axis=1))
    return bool((least <= region.upper[len(region.sums) :] + ROUNDING).all())
