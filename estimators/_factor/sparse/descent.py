"""Descent to a stationary point of loss plus penalty, by orthant-wise L-BFGS.

Where no loading changes sign the objective is smooth, so quasi-Newton steps apply; a loading that
would cross zero stops there, and leaves only if its gradient exceeds γ (Andrew and Gao 2007).
Unlike proximal gradient steps, these stay quick where a noise variance nears its floor, and do
not need the limits on step length under which the proximal maps of SCAD and MCP hold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covrank.estimators._compile import kernel
from covrank.estimators._factor.sparse.losses import GAUSSIAN, evaluate, term_size
from covrank.estimators._factor.sparse.penalties import Penalty, penalty_slope, penalty_value
from covrank.estimators._factor.sparse.scatter import Scatter, refresh
from covrank.estimators._factor.unpenalised import NOISE_FLOOR
from covrank.estimators._moments import Array

MOST_STEPS = 5000
_MEMORY = 10
_STRIDE = 0.05  # the longest step of an average asset's loadings, in its standard deviations
_PATIENCE = 40
_ROUNDING = 1e-12  # of the objective, relative
_REFRESH = 1e-4  # the fall in the residual that products in single precision are trusted for


class Solution(NamedTuple):
    """Where a descent ended. `theta` holds the rows of Λᵀ, then the diagonal of Ψ."""

    theta: Array
    objective: float
    residual: float
    steps: int

    def then(self, later: "Solution") -> "Solution":
        """The end of a `later` descent from here, with the steps of both."""
        return later._replace(steps=self.steps + later.steps)


def descend(
    loss: int,
    S: Scatter,
    start: Array,
    penalty: Penalty,
    tolerance: float,
    patience: int = _PATIENCE,
) -> Solution:
    """Descend from `start` until the stationarity residual is within `tolerance`, or stalls.

    The residual is the largest violation of the first-order conditions, each divided by the
    square root of the loss's curvature along that parameter, and made free of units. A stall
    is `patience` steps with no gain in objective or residual.
    """
    theta, unit = _within_bounds(start, S), _unit(loss, S)
    tracking = S.tracking(len(theta) - 1)
    end = Solution(*_descend(loss, tracking, theta, penalty, tolerance, unit, MOST_STEPS, patience))
    if tracking.known.size and not end.residual <= tolerance:  # single precision may be the cause
        left = MOST_STEPS - end.steps
        exact = Solution(*_descend(loss, S, end.theta, penalty, tolerance, unit, left, patience))
        return end.then(exact)
    return end


def approach(loss: int, S: Scatter, start: Array, penalty: Penalty, steps: int) -> Solution:
    """Where the first `steps` of a descent from `start` lead."""
    theta, tracking, unit = _within_bounds(start, S), S.tracking(len(start) - 1), _unit(loss, S)
    return Solution(*_descend(loss, tracking, theta, penalty, _REFRESH, unit, steps, _PATIENCE))


def _unit(loss: int, S: Scatter) -> float:
    return 1.0 if loss == GAUSSIAN else float(S.variance.mean())


def _within_bounds(start: Array, S: Scatter) -> Array:
    theta = start.copy()
    theta[-1] = np.maximum(theta[-1], NOISE_FLOOR * S.variance)
    return theta


@kernel
def _descend(
    loss: int,
    S: Scatter,
    trial: Array,
    penalty: Penalty,
    tolerance: float,
    unit: float,
    most: int,
    patience: int,
) -> tuple[Array, float, float, int]:
    """Descend from `trial`, which is overwritten. Gives the fields of a `Solution`.

    Each pass evaluates `trial`, accepts it as `x` or shortens the step, and writes the next trial.
    `moves` and `changes` are L-BFGS's memory of the steps and of the changes in the gradient, and
    `stretch` scales its first guess of the inverse Hessian. Once the residual is below `trusted`,
    the products in single precision are replaced by exact ones, and `x` is evaluated again.
    """
    x: Array = np.empty(trial.shape)
    floor, curvature = np.empty(x.shape[1]), np.empty((2, x.shape[1]))
    for i in range(len(floor)):
        floor[i] = NOISE_FLOOR * S.variance[i]
    direction, slope, trial_slope = np.empty(x.shape), np.empty(x.shape), np.empty(x.shape)
    metric, trial_metric = np.empty(x.shape), np.empty(x.shape)
    moves, changes = np.empty((_MEMORY + 1, x.size)), np.empty((_MEMORY + 1, x.size))
    # numba gives a literal 0 a type of its own, and would compile `_direction` for both types.
    stored: Any = np.int64(0)
    stretch, length, stride = 1.0, 1.0, 1.0
    trusted = _REFRESH * unit if S.known.size else 0.0
    objective = residual = least_objective = least_residual = promised = math.inf
    idle, steps = 0, 0
    moved = False  # whether `trial` is a step away from `x`, and so has to pass the line search
    while True:
        # These two are called in one place only: each further call would be inlined, and would
        # add seconds to the compilation.
        fit = evaluate(loss, S, trial, trial_slope, curvature)
        value, violation = _assess(fit, trial, floor, penalty, trial_slope, curvature, trial_metric)
        rounding = _ROUNDING * (abs(objective) + term_size(loss, S))
        if moved and not (promised < 0 and value <= objective + 1e-4 * promised + rounding):
            length *= 0.3
            if length < 1e-3 and stored > 0:
                stored, stretch, length = 0, 1.0, 1.0
        else:
            if moved:
                move, change = moves[stored % len(moves)], changes[stored % len(moves)]
                found = _remember(x, trial, slope, trial_slope, trial_metric, move, change)
                if found > 0:
                    stored, stretch = stored + 1, found
                else:  # the objective is concave along the step, so try a longer one
                    stretch = min(2 * stretch * length, 1e3)
            x, trial = trial, x
            slope, trial_slope = trial_slope, slope
            metric, trial_metric = trial_metric, metric
            objective, residual, length = value, violation, 1.0
            if not moved:
                least_objective, least_residual = objective, residual
            elif objective < least_objective - rounding or residual < least_residual:
                least_objective, least_residual, idle = objective, residual, 0

        if residual < trusted:
            refresh(S)
            x, trial, moved, trusted = trial, x, False, _REFRESH * residual
            continue
        if not residual > tolerance * unit or steps >= most or idle >= patience:
            return x, objective, residual / unit, steps
        steps, idle, moved = steps + 1, idle + 1, True
        if length == 1.0:
            _direction(slope, metric, moves, changes, stored, stretch, direction)
            stride = _stride(direction, S.variance)
        promised = _move(x, direction, length * stride, slope, metric, floor, trial)


@kernel
def _assess(
    fit: float,
    x: Array,
    floor: Array,
    penalty: Penalty,
    slope: Array,
    curvature: Array,
    metric: Array,
) -> tuple[float, float]:
    """The objective and the residual at `x`, from what `evaluate` gave there.

    Turns `slope` into the subgradient of least size, and fills `metric` with inverse curvatures,
    which are zero for the parameters that stay at rest: a loading at zero, a noise on its floor.
    """
    m, p = x.shape[0] - 1, x.shape[1]
    objective, inverse, violations = fit, curvature[0], np.empty(p)
    for i in range(p):
        g, resting = slope[m, i], x[m, i] == floor[i]
        slope[m, i] = g = 0.0 if resting & (g > 0) else g
        metric[m, i] = h = 0.0 if resting & (g == 0) else 1 / curvature[1, i]
        violations[i] = g * g * h
        inverse[i] = 1 / inverse[i]
    for k in range(m):
        row, slopes, metrics = x[k], slope[k], metric[k]
        for i in range(p):
            loading, g, h, worst = row[i], slopes[i], inverse[i], violations[i]
            objective += penalty_value(loading, penalty)
            excess = abs(g) - penalty.gamma
            from_rest = math.copysign(excess if excess > 0 else 0.0, g)
            in_motion = g + math.copysign(penalty_slope(loading, penalty), loading)
            slopes[i] = g = from_rest if loading == 0 else in_motion
            metrics[i] = 0.0 if (loading == 0) & (g == 0) else h
            violations[i] = g * g * h if g * g * h > worst else worst
    worst = 0.0
    for i in range(p):
        worst = max(worst, violations[i])
    return objective, math.sqrt(worst)


@kernel
def _direction(
    slope: Array,
    metric: Array,
    moves: Array,
    changes: Array,
    stored: int,
    stretch: float,
    out: Array,
) -> None:
    """The two-loop recursion, on pairs scaled so that move·change = 1.

    Each pass adds one vector and takes the product with the next. One slot is spare.
    """
    d, g, h = out.ravel(), slope.ravel(), metric.ravel()
    slots, oldest = len(moves), max(stored - _MEMORY, 0)
    weights = np.empty(slots)
    for i in range(len(d)):
        d[i] = 0.0
    factor, source = 1.0, g
    for j in range(stored - 1, oldest - 1, -1):
        factor = weights[j % slots] = _subtract_and_measure(d, factor, source, moves[j % slots])
        source = changes[j % slots]
    for i in range(len(d)):
        d[i] = (d[i] - factor * source[i]) * stretch * h[i]
    factor = 0.0
    for j in range(oldest, stored):
        factor = _subtract_and_measure(d, factor, source, changes[j % slots]) - weights[j % slots]
        source = moves[j % slots]
    for i in range(len(d)):
        d[i] -= factor * source[i]


@kernel
def _subtract_and_measure(target: Array, factor: float, source: Array, other: Array) -> float:
    """target −= factor · source; returns target·other."""
    total = 0.0
    for i in range(len(target)):
        target[i] = entry = target[i] - factor * source[i]
        total += entry * other[i]
    return total


@kernel
def _stride(direction: Array, variance: Array) -> float:
    """How much of a step to take, so as not to leap from the valley of the start into another."""
    squares, size = np.empty(len(variance)), 0.0
    squares[:] = 0.0
    for k in range(len(direction) - 1):
        for i in range(len(variance)):
            squares[i] += direction[k, i] * direction[k, i]
    for i in range(len(variance)):
        size += squares[i] / variance[i]
    return min(1.0, _STRIDE * math.sqrt(len(variance) / size))


@kernel
def _move(
    x: Array, direction: Array, length: float, slope: Array, metric: Array, floor: Array, out: Array
) -> float:
    """Step without leaving the orthant of `x`; return the first-order change in the objective."""
    m, p = x.shape[0] - 1, x.shape[1]
    here, d, g, h, there = x.ravel(), direction.ravel(), slope.ravel(), metric.ravel(), out.ravel()
    promised = 0.0
    for j in range(m * p):
        old, rise, step = here[j], g[j], length * d[j]
        new = old + step if h[j] > 0 else old
        there[j] = new = new if new * (old if old != 0 else -rise) > 0 else 0.0
        promised += rise * (new - old)
    for i in range(p):
        old, step = x[m, i], length * direction[m, i]
        out[m, i] = new = max(old + step if metric[m, i] > 0 else old, max(floor[i], old / 4))
        promised += slope[m, i] * (new - old)
    return promised


@kernel
def _remember(
    x: Array, new: Array, slope: Array, new_slope: Array, metric: Array, move: Array, change: Array
) -> float:
    """Write down a step of the free parameters. Return its scale if it is convex, else 0."""
    here, there, h = x.ravel(), new.ravel(), metric.ravel()
    before, after = slope.ravel(), new_slope.ravel()
    size, bend = 0.0, 0.0
    for j in range(len(here)):
        free = 1.0 if (h[j] > 0) & (there[j] != 0) else 0.0
        step, rise = free * (there[j] - here[j]), free * (after[j] - before[j])
        size += rise * rise * h[j]
        bend += step * rise
        move[j], change[j] = step, rise
    if not bend > 1e-10 * size:
        return 0.0
    factor = 1 / math.sqrt(bend)
    for j in range(len(here)):
        move[j] *= factor
        change[j] *= factor
    return bend / size
