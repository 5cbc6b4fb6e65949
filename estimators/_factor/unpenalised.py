"""Factor models with diagonal noise and no penalty: where the penalised fits start."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from covrank.estimators._factor.base import column_signs
from covrank.estimators._moments import Array
from covrank.estimators._sharing import shared

NOISE_FLOOR = 1e-4  # the least share of an asset's variance that is left to its noise
DENSE_ASSETS = 150  # up to here a dense eigensolver is quicker than Lanczos


@shared
def gaussian_factor_fit(S: Array, m: int) -> tuple[Array, Array]:
    """Minimise log|Σ| + tr(SΣ⁻¹) over Σ = ΛΛᵀ + Ψ, by L-BFGS on log Ψ with Λ profiled out.

    Returns the loadings (p, m), with ΛᵀΨ⁻¹Λ diagonal and falling, and the noise variances (p,).
    The diagonal of `S` must be positive; `S` may be singular.
    """
    sd = np.sqrt(np.diag(S))
    correlation = S / np.outer(sd, sd)
    return profiled_fit(sd, lambda weights: leading_pairs(correlation, weights, m), 1e-8)


def profiled_fit(
    sd: Array, pairs: Callable[[Array], tuple[Array, Array]], tolerance: float
) -> tuple[Array, Array]:
    """`gaussian_factor_fit`, until the gradient is within `tolerance`.

    `pairs(w)` gives the m largest eigenvalues of diag(w)·R·diag(w), falling, and their
    vectors, for the correlation matrix R.
    """
    from scipy import optimize

    def profile(log_noise: Array) -> tuple[float, Array]:
        noise = np.exp(log_noise)
        values, vectors = pairs(noise**-0.5)
        values = np.maximum(values, 1)
        loss = np.sum(log_noise + 1 / noise) + np.sum(np.log(values) - values + 1)
        return loss, 1 - 1 / noise + vectors**2 @ (values - 1)

    values, vectors = pairs(np.ones(len(sd)))
    start = np.clip(1 - vectors**2 @ values, 0.05, 1)
    best = optimize.minimize(
        profile,
        np.log(start),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(np.log(NOISE_FLOOR), 0),
        options={"ftol": 1e-7 * tolerance, "gtol": tolerance, "maxiter": 500},
    )
    noise = np.exp(best.x)
    values, vectors = pairs(noise**-0.5)
    loadings = (sd * np.sqrt(noise))[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0))
    return loadings * column_signs(loadings), noise * sd**2


def leading_pairs(S: Array, weights: Array, m: int) -> tuple[Array, Array]:
    """The m largest eigenvalues of diag(weights)·S·diag(weights), falling, and their vectors."""
    p = len(S)
    if p <= max(DENSE_ASSETS, 4 * m):
        weighted = S * np.outer(weights, weights)
        values, vectors, *_, failed = linalg.lapack.dsyevr(
            weighted, range="I", il=p - m + 1, iu=p, lower=1
        )
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues of the correlations were not found")
        values = values[:m]
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        product = LinearOperator(
            (p, p), lambda x: weights * linalg.blas.dsymv(1.0, S.T, weights * x), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(p)
        values, vectors = eigsh(product, m, which="LA", v0=start, tol=1e-12)
    return values[::-1], vectors[:, ::-1]
