"""The quadratic programme by Clarabel, a sparse interior-point solver, for the hard cases."""

import numpy as np

from covrank._portfolio.weights.region import LinearForm, Region
from covrank.estimators._internal import Array, Covariance

_TOLERANCE = 1e-11
_LOOSE_TOLERANCE = 1e-8  # It is accepted where rounding stops the solver short of the other.


def interior_point(forecast: Covariance, region: Region) -> Array | None:
    """The optimum to the solver's accuracy, or None if it finds none.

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
    quadratic, loadings = _objective(forecast, scale)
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


def _objective(forecast: Covariance, scale: float) -> tuple[object, Array]:
    """The upper triangle of the quadratic form in the weights and exposures, and the loadings."""
    from scipy import sparse

    n = forecast.n_assets
    if parts := forecast.low_rank():
        specific, loadings, core = parts
        if (core.diagonal() > 0).all() and 2 * len(core) < n:
            diagonal = np.concatenate([specific / scale, core.diagonal()])
            return sparse.diags_array(diagonal), loadings / np.sqrt(scale)
    return sparse.csc_array(np.triu(forecast.dense() / scale)), np.empty((n, 0))
