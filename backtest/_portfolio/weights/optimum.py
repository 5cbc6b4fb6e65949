"""The optimum in a region, or as near to the region as weights can be."""

from collections.abc import Sequence

import numpy as np

from covrank._market.history import Columns
from covrank._portfolio.weights.active_set import ActiveSet
from covrank._portfolio.weights.region import ROUNDING, LinearForm, Region
from covrank._portfolio.weights.relaxation import relax
from covrank.estimators._internal import Array, Covariance

_SHIFTS = 2
# An interior point this close to a bound, in equal weights, is taken to rest on it.
_MARGINS = (1e-6, 1e-4, 1e-8)
_SOLVER_GAP = 1e-9  # the share by which an interior point may undercut the least objective
_TOLERANCE = 1e-11
_LOOSE_TOLERANCE = 1e-8  # It is accepted where rounding stops the solver short of the other.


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
    may_be_met = region.may_be_met()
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


def interior_point(forecast: Covariance, region: Region) -> Array | None:
    """The optimum by Clarabel, to that solver's accuracy, or None if it finds none.

    The variables are the weights, their moves along the pieces of the `LinearForm`, and for a
    factor model the exposures. All are multiplied by the number of assets, to be of order 1.
    """
    import clarabel
    from scipy import sparse

    form = LinearForm(region)
    n = forecast.n_assets
    movable = form.least < form.most
    slopes = sparse.hstack([*map(sparse.csc_array, form.slopes)], format="csc")[:, movable]
    pieces = sparse.hstack([sparse.eye_array(n)] * len(form.slopes), format="csc")[:, movable]
    # The objective is in units of the harmonic mean of the variances.
    scale = n / (1 / forecast.diagonal()).sum()
    quadratic, loadings = _quadratic_form(forecast, scale)
    m = slopes.shape[1]
    k = loadings.shape[1]
    linear = np.zeros(n + k + m)
    prices = [(region.penalties * slope[len(region.sums) :]).sum(axis=0) for slope in form.slopes]
    linear[n + k :] = n * np.concatenate(prices)[movable] / scale

    rows = sparse.block_array(
        [
            [sparse.eye_array(n), None, -pieces],
            [sparse.csc_array(loadings.T), -sparse.eye_array(k), None],
            [None, None, slopes],
            [None, None, sparse.eye_array(m)],
        ],
        format="csr",
    )
    values = region.values(form.anchor)
    lower = n * np.r_[form.anchor, np.zeros(k), region.lower - values, form.least[movable]]
    upper = n * np.r_[form.anchor, np.zeros(k), region.upper - values, form.most[movable]]
    equal = lower == upper
    below = ~equal & np.isfinite(upper)
    above = ~equal & np.isfinite(lower)

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = _LOOSE_TOLERANCE
    settings.reduced_tol_feas = _LOOSE_TOLERANCE
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.block_diag([quadratic, sparse.csc_array((m, m))])),
        linear,
        sparse.csc_matrix(sparse.vstack([rows[equal], rows[below], -rows[above]])),
        np.concatenate([upper[equal], upper[below], -lower[above]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())],
        settings,
    ).solve()
    if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    return np.array(found.x[:n]) / n


def _quadratic_form(forecast: Covariance, scale: float) -> tuple[object, Array]:
    """The upper triangle of the quadratic form in the weights and exposures, and the loadings."""
    from scipy import sparse

    n = forecast.n_assets
    if parts := forecast.low_rank():
        specific, loadings, core = parts
        if (core.diagonal() > 0).all() and 2 * len(core) < n:
            diagonal = np.concatenate([specific / scale, core.diagonal()])
            return sparse.diags_array(diagonal), loadings / np.sqrt(scale)
    return sparse.csc_array(np.triu(forecast.dense() / scale)), np.empty((n, 0))
