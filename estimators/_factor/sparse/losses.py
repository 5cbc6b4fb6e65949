"""The two losses with their gradients, at the price of one product with S each.

A point `theta` has shape (m + 1, p): the rows of Λᵀ, then the diagonal of Ψ. Σ is never formed.
"""

import math
from collections.abc import Callable

import numpy as np

from covrank.estimators._compile import kernel
from covrank.estimators._factor.sparse.scatter import Scatter, times
from covrank.estimators._moments import Array

GAUSSIAN, LEAST_SQUARES = 0, 1
_MOST_SWEEPS = 1000
_TOLERANCE = 1e-12

Step = Callable[[Array, int], float]  # from v and k to the best change of v_k


def loss_value(loss: int, S: Scatter, theta: Array) -> float:
    """The loss alone."""
    return evaluate(loss, S, theta, np.empty_like(theta), np.empty((2, theta.shape[1])))


@kernel
def evaluate(loss: int, S: Scatter, theta: Array, gradient: Array, curvature: Array) -> float:
    """The loss at `theta`. Fills `gradient`, of the same shape, and `curvature`, (2, p).

    That holds rough second derivatives for each asset: along its loadings, and along its noise.
    """
    # Both losses share one call of `times`, since each call is inlined and compiled anew.
    W, B, log_core = _woodbury(theta) if loss == GAUSSIAN else (theta, theta[:-1], 0.0)
    SB = times(S, B)
    if loss == GAUSSIAN:
        return log_core + _gaussian(S.variance, theta[-1], W, B, SB, gradient, curvature)
    return _least_squares(S.variance, S.squared_norm, theta, SB, gradient, curvature)


@kernel
def term_size(loss: int, S: Scatter) -> float:
    """About how large the terms are that cancel in the loss, which sets its rounding error."""
    p = len(S.variance)
    return float(p) if loss == GAUSSIAN else S.squared_norm / p


@kernel
def _woodbury(theta: Array) -> tuple[Array, Array, float]:
    """Wᵀ, Bᵀ and log|I + ΛᵀW|, with W = Ψ⁻¹Λ and B = W(I + ΛᵀW)⁻¹ = Σ⁻¹Λ."""
    m, p = theta.shape[0] - 1, theta.shape[1]
    W, B, inverse = np.empty((m, p)), np.empty((m, p)), np.empty(p)
    for i in range(p):
        inverse[i] = 1 / theta[m, i]
    for k in range(m):
        for i in range(p):
            W[k, i] = B[k, i] = theta[k, i] * inverse[i]
    core = _symmetric_product(W, theta[:m])
    for k in range(m):
        core[k, k] += 1.0
    return W, B, _solve(core, B)


@kernel
def _gaussian(
    variance: Array, noise: Array, W: Array, B: Array, SB: Array, gradient: Array, curvature: Array
) -> float:
    """log|Ψ| + tr(SΣ⁻¹), through Σ⁻¹ = Ψ⁻¹ − WBᵀ; the derivatives are those of the whole loss."""
    m, p = W.shape
    value, inverse = 0.0, np.empty(p)
    C = np.dot(np.dot(SB, B.T), W)  # W·BᵀSB; made symmetric, its errors would not cancel
    precision, along_noise = curvature[0], gradient[m]
    for i in range(p):
        inverse[i] = 1 / noise[i]
        value += math.log(noise[i]) + variance[i] * inverse[i]
        precision[i] = inverse[i]
        along_noise[i] = -variance[i] * inverse[i] * inverse[i]
    for k in range(m):
        w, b, sb, c, along_loadings = W[k], B[k], SB[k], C[k], gradient[k]
        for i in range(p):
            value -= w[i] * sb[i]
            precision[i] -= w[i] * b[i]
        for i in range(p):
            weighted = sb[i] * inverse[i]
            along_noise[i] += w[i] * (2 * weighted - c[i])
            along_loadings[i] = 2 * (b[i] - weighted + c[i])
    for i in range(p):
        along_noise[i] += precision[i]
        curvature[1, i] = precision[i] * precision[i]
        precision[i] *= 2
    return value


@kernel
def _least_squares(
    variance: Array, squared_norm: float, theta: Array, SL: Array, gradient: Array, curvature: Array
) -> float:
    """‖S − Σ‖²_F / p."""
    m, p = theta.shape[0] - 1, theta.shape[1]
    loadings, noise = theta[:m], theta[m]
    LLL = np.dot(_symmetric_product(loadings, loadings), loadings)
    value, size = squared_norm, 0.0
    for i in range(p):
        value += noise[i] * (noise[i] - 2 * variance[i])
        size += variance[i] / p
        gradient[m, i] = 2 / p * (noise[i] - variance[i])
    for k in range(m):
        for i in range(p):
            x = loadings[k, i]
            value += x * (LLL[k, i] - 2 * SL[k, i] + 2 * noise[i] * x)
            size += x * x
            gradient[k, i] = 4 / p * (LLL[k, i] + noise[i] * x - SL[k, i])
            gradient[m, i] += 2 / p * x * x
    for i in range(p):
        curvature[0, i] = 4 / p * size
        curvature[1, i] = 2 / p
    return value / p


@kernel
def _symmetric_product(left: Array, right: Array) -> Array:
    """left·rightᵀ, for a few long rows and a result that is known to be symmetric."""
    product = np.empty((len(left), len(left)))
    for j in range(len(left)):
        for k in range(j + 1):
            total = 0.0
            for i in range(left.shape[1]):
                total += left[j, i] * right[k, i]
            product[j, k] = product[k, j] = total
    return product


@kernel
def _solve(A: Array, rows: Array) -> float:
    """Overwrite `rows` with A⁻¹·rows and return log|A|, for a positive definite A, which is lost.

    Multiplying by an explicit inverse would lose half the digits when a noise is at its floor.
    """
    log_determinant = 0.0
    for k in range(len(A)):
        log_determinant += math.log(A[k, k])
        for j in range(k + 1, len(A)):
            factor = A[j, k] / A[k, k]
            _subtract(A[j], factor, A[k])
            _subtract(rows[j], factor, rows[k])
    for k in range(len(A) - 1, -1, -1):
        for j in range(k + 1, len(A)):
            _subtract(rows[k], A[k, j], rows[j])
        pivot = A[k, k]
        for i in range(rows.shape[1]):
            rows[k, i] /= pivot
    return log_determinant


@kernel
def _subtract(target: Array, factor: float, source: Array) -> None:
    """target −= factor · source."""
    for i in range(len(target)):
        target[i] -= factor * source[i]


def resized(loss: int, X: Array, theta: Array) -> Array:
    """`theta` with the columns of Λ scaled to fit the rows `X` best, and with the same noise.

    Scaling column k by √v_k gives Σ = Λ·diag(v)·Λᵀ + Ψ. Either loss has a closed-form minimum along
    each v_k, which depends on the data through m × m matrices alone.
    """
    used = np.flatnonzero(theta[:-1].any(axis=1))
    root = (X - X.mean(axis=0)) / np.sqrt(len(X) - 1)
    step = (_gaussian_step if loss == GAUSSIAN else _least_squares_step)(
        root, theta[used], theta[-1]
    )
    variances = np.ones(len(used))
    for _ in range(_MOST_SWEEPS):
        before = variances.copy()
        for k in range(len(used)):
            variances[k] = max(variances[k] + step(variances, k), 0.0)
        if (np.abs(variances - before) <= _TOLERANCE * variances).all():
            break
    result = theta.copy()
    result[used] *= np.sqrt(variances)[:, None]
    return result


def _gaussian_step(root: Array, loadings: Array, noise: Array) -> Step:
    """With a = λᵀΣ⁻¹λ and b = λᵀΣ⁻¹SΣ⁻¹λ for the column λ, the best change is (b − a)/a²."""
    weighted = loadings / noise
    core = weighted @ loadings.T
    scores = root @ weighted.T
    scatter = scores.T @ scores
    identity = np.eye(len(core))

    def step(variances: Array, k: int) -> float:
        mix = np.linalg.solve(identity + variances[:, None] * core, identity[k])  # Σ⁻¹λ = Ψ⁻¹Λ·mix
        a = core[k] @ mix
        return float((mix @ scatter @ mix - a) / a**2)

    return step


def _least_squares_step(root: Array, loadings: Array, noise: Array) -> Step:
    """The best change is λᵀ(S − Σ)λ / ‖λ‖⁴."""
    overlaps = (loadings @ loadings.T) ** 2
    wanted = ((root @ loadings.T) ** 2).sum(axis=0) - loadings**2 @ noise
    return lambda variances, k: float((wanted[k] - overlaps[k] @ variances) / overlaps[k, k])
