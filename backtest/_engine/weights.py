"""Minimum-variance weights, with or without limits."""

import daqp
import numpy as np
from scipy.linalg import eigvalsh

from covrank._config.limits import Limits
from covrank._engine.history import Columns
from covrank.estimators._internal import Array, Covariance

_TOLERANCE = 1e-10
_BATCH = 100
_EQUALITY = 5  # daqp's code for an equality constraint
_UNBOUNDED = 1e30  # daqp's infinity


def bounds(limits: Limits) -> tuple[float, float, float]:
    """The least and greatest weight, and the greatest gross exposure; infinite where unset."""
    low = -np.inf if limits.min_weight is None else limits.min_weight
    if limits.long_only or limits.max_gross == 1:
        low = max(low, 0.0)
    gross = np.inf if limits.max_gross is None or low >= 0 else limits.max_gross
    return low, limits.max_weight or np.inf, gross


def infeasibility(limits: Limits, n_assets: int) -> str | None:
    """Why no weights on this many assets meet the limits, if none do."""
    low, high, _ = bounds(limits)
    if n_assets * low > 1 + _TOLERANCE:
        return (
            f"{n_assets} assets of at least min_weight = {low:g} each sum to {n_assets * low:g}, "
            f"more than 1: use a min_weight of at most 1/{n_assets} = {1 / n_assets:.4g}"
        )
    if n_assets * high < 1 - _TOLERANCE:
        return (
            f"{n_assets} assets of at most max_weight = {high:g} each sum to {n_assets * high:g}, "
            f"less than 1: use a max_weight of at least 1/{n_assets} = {1 / n_assets:.4g}"
        )
    return None


def minimum_variance(forecast: Covariance, limits: Limits) -> Array:
    """The weights with the least variance among those that sum to 1 and meet the limits."""
    p = forecast.n_assets
    weights = forecast.solve(np.ones(p))
    weights /= weights.sum()
    low, high, gross = bounds(limits)
    if low <= weights.min() and weights.max() <= high and np.abs(weights).sum() <= gross:
        return weights
    if p * low > 1 - _TOLERANCE or p * high < 1 + _TOLERANCE:
        return np.full(p, 1 / p)
    # With the closed-form portfolio's variance as the unit, the solver's tolerances are relative.
    covariance = forecast.dense() / forecast.variance(weights)
    if low < 0 and gross == np.inf:
        return _solve_bounded(covariance, np.zeros(p), 1.0, low, high)[0]
    return _by_working_set(covariance, np.argsort(-weights, kind="stable"), low, high, gross)


def _by_working_set(
    covariance: Array, promising: Columns, low: float, high: float, gross: float
) -> Array:
    """Under these limits most weights rest at zero or at `low`: solve for the others only.

    Assets join the problem until the optimality conditions hold for all that are left out, so
    the result is the solution of the whole problem.
    """
    p, rest = len(covariance), max(low, 0.0)
    needed = int((1 - p * rest) / (high - rest)) + 1
    free = np.zeros(p, dtype=bool)
    free[promising[: _BATCH + needed]] = True
    while True:
        weights = np.where(free, 0.0, rest)
        block = covariance[np.ix_(free, free)]
        if low >= 0:
            pull = covariance[free] @ weights
            weights[free], price = _solve_bounded(block, pull, 1 - weights.sum(), low, high)
            gain = -(covariance @ weights + price)
        else:
            weights[free], price, gross_price = _solve_gross(block, low, high, gross)
            gain = np.abs(covariance @ weights + price) - gross_price
        wanted = np.flatnonzero(~free & (gain > _TOLERANCE))
        if len(wanted) == 0:
            return weights
        free[wanted[np.argsort(-gain[wanted], kind="stable")[: max(_BATCH, free.sum() // 2)]]] = (
            True
        )


def _solve_bounded(
    covariance: Array, pull: Array, budget: float, low: float, high: float
) -> tuple[Array, float]:
    """Minimise ½wᵀΣw + pullᵀw within bounds; also gives the budget's multiplier."""
    p = len(covariance)
    lower, upper = np.append(np.full(p, low), budget), np.append(np.full(p, high), budget)
    weights, prices = _solve(covariance, pull, np.ones((1, p)), lower, upper)
    return weights, prices[0]


def _solve_gross(
    covariance: Array, low: float, high: float, gross: float
) -> tuple[Array, float, float]:
    """Solve for w = long − short; also gives the multipliers of the budget and the gross limit.

    The Hessian of that split is singular. Adding ε·longᵀshort, with ε below twice the least
    eigenvalue, makes it definite and changes nothing: the term is never negative, and is zero
    when no asset is both long and short.
    """
    p = len(covariance)
    coupling = eigvalsh(covariance, subset_by_index=(0, 0))[0] * np.eye(p) - covariance
    hessian = np.block([[covariance, coupling], [coupling, covariance]])
    rows = np.array([np.repeat([1.0, -1.0], p), np.ones(2 * p)])
    lower = np.append(np.zeros(2 * p), [1.0, -np.inf])
    upper = np.append(np.repeat([high, -low], p), [1.0, gross])
    split, prices = _solve(hessian, np.zeros(2 * p), rows, lower, upper)
    return split[:p] - split[p:], prices[0], prices[1]


def _solve(
    hessian: Array, pull: Array, rows: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """daqp on bounds followed by `rows`, of which the first is an equality."""
    n = len(hessian)
    sense = np.zeros(len(lower), dtype=np.intc)
    sense[n] = _EQUALITY
    x, _, status, info = daqp.solve(
        np.ascontiguousarray(hessian),
        pull,
        rows,
        np.minimum(upper, _UNBOUNDED),
        np.maximum(lower, -_UNBOUNDED),
        sense,
        primal_tol=_TOLERANCE,
        iter_limit=1000 + 20 * n,
    )
    if status != 1:
        raise ArithmeticError(f"the solver of the weights stopped with daqp's exit flag {status}")
    prices = np.asarray(info["lam"])
    x = np.select([prices[:n] < 0, prices[:n] > 0], [lower[:n], upper[:n]], x)
    return np.clip(x, lower[:n], upper[:n]), prices[n:]
