"""The second-step losses of scalar DCC with their gradients, and the search for a and b.

The recursion Q_t = (1 − a − b) Q̄ + a u_{t−1} u_{t−1}ᵀ + b Q_{t−1} from Q_1 = Q̄ is written as

    Q_t = Q̄ + a M_t,    M_{t+1} = u_t u_tᵀ − Q̄ + b M_t,    N_{t+1} = M_t + b N_t,

so that ∂Q_t/∂a = M_t and ∂Q_t/∂b = a N_t. The target Q̄ has a unit diagonal. Each loss is the mean
over rows of log|R_t| + u_tᵀ R_t⁻¹ u_t, where R_t is Q_t scaled to a unit diagonal.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_lapack
from scipy.optimize import minimize

from covrank.estimators._compile import kernel
from covrank.estimators._moments import Array

# The search runs over log a and log(1 − c), with b = c (1 − a): a + b < 1 becomes a box, and the
# long narrow valley of the loss becomes nearly round.
_LEAST = 1e-6
_BOUNDS = np.log([[_LEAST, 0.99], [_LEAST, 1.0]])
# (a, b), from short memory to long. The search begins at the best of them.
_STARTS = ((0.01, 0.3), (0.003, 0.8), (0.03, 0.9), (0.003, 0.97), (0.015, 0.98), (0.002, 0.996))
# On the gradient of the mean loss: where the search stops, and what still counts as converged
# if rounding error stops it sooner.
_TOLERANCE = 1e-9
_ACCEPTABLE = 1e-6
# A pair's 1 − ρ² is never taken as less than this: below it, rounding error is all there is.
_LEAST_DETERMINANT = 1e-14
_LOWER = ord("L")


class Dynamics(NamedTuple):
    a: float
    b: float
    converged: bool


def fit_composite(u: Array, target: Array, reach: int) -> Dynamics:
    """Maximise the likelihood of the pairs of columns of `u` that are at most `reach` apart."""
    loss = functools.partial(composite_loss, u, target, reach)
    return _search(loss, loss)


def fit_full(u: Array, target: Array) -> Dynamics:
    """Maximise the joint likelihood of the standardised returns `u`."""
    loss = functools.partial(full_loss, u, target)
    return _search(loss, functools.partial(loss, gradient=False))


def _search(
    loss: Callable[[float, float], Array], value_only: Callable[[float, float], Array]
) -> Dynamics:
    def objective(point: Array) -> tuple[float, Array]:
        a, fade = np.exp(point)
        value, by_a, by_b = loss(*_parameters(point))
        return value, np.array([a * (by_a - (1 - fade) * by_b), -fade * (1 - a) * by_b])

    a, b = min(_STARTS, key=lambda start: value_only(*start)[0])
    result = minimize(
        objective,
        np.log([a, 1 - b / (1 - a)]),
        jac=True,
        method="L-BFGS-B",
        bounds=_BOUNDS,
        options={"gtol": _TOLERANCE, "ftol": 0, "maxfun": 200},
    )
    if result.fun >= value_only(0.0, 0.0)[0]:  # constant correlations, where b means nothing
        return Dynamics(0.0, 0.0, converged=True)
    residual = np.abs(np.clip(result.x - result.jac, *_BOUNDS.T) - result.x).max()
    return Dynamics(*_parameters(result.x), converged=bool(residual <= _ACCEPTABLE))


def _parameters(point: Array) -> tuple[float, float]:
    a, fade = np.exp(point)
    return float(a), float((1 - fade) * (1 - a))


@kernel
def composite_loss(u: Array, target: Array, reach: int, a: float, b: float) -> Array:
    """(loss, ∂/∂a, ∂/∂b), averaged over the pairs of columns at most `reach` apart."""
    n, p = u.shape
    # Row k of these holds the entries (i, i + k) of Q̄, M and N.
    bands, M, N = np.zeros((reach + 1, p)), np.zeros((reach + 1, p)), np.zeros((reach + 1, p))
    for k in range(reach + 1):
        for i in range(p - k):
            bands[k, i] = target[i, i + k]
    scale, drift_a, drift_b, determinants = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    loss = by_a = by_b = 0.0
    product = 1.0
    for t in range(n):
        x = u[t]
        for i in range(p):
            inverse = 1 / (1 + a * M[0, i])
            scale[i] = np.sqrt(inverse)
            drift_a[i], drift_b[i] = M[0, i] * inverse / 2, N[0, i] * inverse / 2
        for k in range(1, reach + 1):
            y, y_scale, y_drift_a, y_drift_b = x[k:], scale[k:], drift_a[k:], drift_b[k:]
            for i in range(p - k):
                norm = scale[i] * y_scale[i]
                rho = (bands[k, i] + a * M[k, i]) * norm
                determinant = max(1 - rho * rho, _LEAST_DETERMINANT)
                inverse = 1 / determinant
                gap = x[i] - rho * y[i]
                loss += gap * gap * inverse + y[i] * y[i]
                slope = 2 * inverse * (gap * (rho * gap * inverse - y[i]) - rho)
                by_a += slope * (M[k, i] * norm - rho * (drift_a[i] + y_drift_a[i]))
                by_b += slope * (N[k, i] * norm - rho * (drift_b[i] + y_drift_b[i]))
                determinants[i] = determinant
            for i in range(p - k):
                product *= determinants[i]
                if product < 1e-250:  # a logarithm only when the product is about to underflow
                    loss, product = loss + np.log(product), 1.0
        for k in range(reach + 1):
            y = x[k:]
            for i in range(p - k):
                N[k, i] = M[k, i] + b * N[k, i]
                M[k, i] = x[i] * y[i] - bands[k, i] + b * M[k, i]
    count = n * reach * (2 * p - reach - 1) / 2
    return np.array([(loss + np.log(product)) / count, by_a / count, a * by_b / count])


def full_loss(u: Array, target: Array, a: float, b: float, gradient: bool = True) -> Array:
    """(loss, ∂/∂a, ∂/∂b) of all columns jointly, per column; without `gradient`, (loss, 0, 0)."""
    total = np.zeros(3)
    work = target.copy(), np.zeros_like(target), np.zeros_like(target)
    lapack = _lapack("dpotrf"), _lapack("dpotri")
    if not _add_rows(u, target, a, b, gradient, *work, *lapack, total):
        raise ValueError(
            "a conditional correlation matrix is singular: exclude assets that are "
            'combinations of others, or use likelihood = "composite"'
        )
    return total / u.size


@functools.cache
def _lapack(name: str) -> Any:
    """A routine of five arguments from scipy's Cython interface, which a kernel can be passed."""
    found = LowLevelCallable.from_cython(cython_lapack, name)
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
    return prototype(pointer_in(found.function, found.signature.encode()))


@kernel
def _add_rows(
    u: Array,
    target: Array,
    a: float,
    b: float,
    gradient: bool,
    Q: Array,
    M: Array,
    N: Array,
    factorise: Any,
    invert: Any,
    total: Array,
) -> bool:
    """Add each row's terms to `total`. Returns whether every Q was positive definite."""
    # LAPACK works in place on the lower triangle of Qᵀ, which is the upper one of Q.
    lower, size, failed = np.empty(1, np.uint8), np.empty(1, np.intc), np.empty(1, np.intc)
    lower[0], size[0] = _LOWER, len(Q)
    for t in range(len(u)):
        factorise(lower.ctypes, size.ctypes, Q.ctypes, size.ctypes, failed.ctypes)
        if failed[0]:
            return False
        _add_value(Q, M, u[t], a, total)
        if gradient:
            invert(lower.ctypes, size.ctypes, Q.ctypes, size.ctypes, failed.ctypes)
            _add_gradient(Q, M, N, u[t], a, total)
        _advance(Q, M, N, u[t], target, a, b)
    return True


@kernel
def _add_value(root: Array, M: Array, u: Array, a: float, total: Array) -> None:
    """Add log|R| + uᵀR⁻¹u, given the upper triangular root with rootᵀ root = Q."""
    p = len(u)
    z = np.empty(p)
    for i in range(p):
        z[i] = u[i] * np.sqrt(1 + a * M[i, i])
    for i in range(p):
        solved = z[i] / root[i, i]
        total[0] += np.log(root[i, i] ** 2 / (1 + a * M[i, i])) + solved * solved
        rest, row = z[i:], root[i, i:]
        for j in range(p - i):
            rest[j] -= solved * row[j]


@kernel
def _add_gradient(inverse: Array, M: Array, N: Array, u: Array, a: float, total: Array) -> None:
    """Add tr((Q⁻¹ − vvᵀ) dQ) + Σ_i (v_i z_i − 1) dq_ii / q_ii, with z_i = u_i √q_ii, v = Q⁻¹z."""
    p = len(u)
    z, v = np.empty(p), np.zeros(p)
    for i in range(p):
        z[i] = u[i] * np.sqrt(1 + a * M[i, i])
    for i in range(p):
        row, z_rest, v_rest = inverse[i, i + 1 :], z[i + 1 :], v[i + 1 :]
        own = z[i]
        dot = inverse[i, i] * own
        for j in range(len(row)):
            dot += row[j] * z_rest[j]
            v_rest[j] += row[j] * own
        v[i] += dot
    by_a = by_b = 0.0
    for i in range(p):
        weight = inverse[i, i] - v[i] * v[i] + (v[i] * z[i] - 1) / (1 + a * M[i, i])
        by_a, by_b = by_a + weight * M[i, i], by_b + weight * N[i, i]
        row, v_rest, M_row, N_row = inverse[i, i + 1 :], v[i + 1 :], M[i, i + 1 :], N[i, i + 1 :]
        for j in range(len(row)):
            weight = 2 * (row[j] - v[i] * v_rest[j])
            by_a, by_b = by_a + weight * M_row[j], by_b + weight * N_row[j]
    total[1] += by_a
    total[2] += a * by_b


@kernel
def _advance(Q: Array, M: Array, N: Array, u: Array, target: Array, a: float, b: float) -> None:
    """Move M and N through the row `u`, and write the next row's Q."""
    for i in range(len(u)):
        own = u[i]
        for j in range(len(u)):
            N[i, j] = M[i, j] + b * N[i, j]
            M[i, j] = own * u[j] - target[i, j] + b * M[i, j]
            Q[i, j] = target[i, j] + a * M[i, j]
