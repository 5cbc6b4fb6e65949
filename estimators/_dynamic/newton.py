"""Newton's method in a box, for many small problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._moments import Array, Mask

# (points (k, d), the problem that each belongs to (k,)) -> values, gradients, Hessians
Objective = Callable[[Array, NDArray[np.intp]], tuple[Array, Array, Array]]

_MAX_EVALUATIONS = 200
# A problem is solved when a full step promises to lower its value by less than this.
_TOLERANCE = 1e-13
# A step may raise the value by this much, relatively: rounding hides the gain of the last ones.
_ROUNDING = 1e-12
_LEAST_CURVATURE = 1e-10


class Minima(NamedTuple):
    points: Array
    values: Array
    converged: Mask


def minimise(objective: Objective, starts: Array, lower: Array, upper: Array) -> Minima:
    """A local minimum from each row of `starts`, between the bounds of each column."""
    points = starts.copy()
    pending = np.arange(len(points))
    values, gradients, hessians = objective(points, pending)
    steps = np.zeros_like(points)
    converged = np.zeros(len(points), dtype=bool)
    moved = pending
    for _ in range(_MAX_EVALUATIONS):
        full = _direction(points[moved], gradients[moved], hessians[moved], lower, upper)
        converged[moved] = -(full * gradients[moved]).sum(axis=1) < _TOLERANCE
        steps[moved] = _cut_at_bounds(points[moved], full, lower, upper)
        pending = pending[~converged[pending]]
        if not len(pending):
            break
        trial = np.clip(points[pending] + steps[pending], lower, upper)
        value, gradient, hessian = objective(trial, pending)
        better = value <= values[pending] + _ROUNDING * (1 + np.abs(values[pending]))
        moved = pending[better]
        points[moved] = trial[better]
        values[moved] = value[better]
        gradients[moved] = gradient[better]
        hessians[moved] = hessian[better]
        steps[pending[~better]] /= 3
    return Minima(points, values, converged)


def _direction(
    points: Array, gradients: Array, hessians: Array, lower: Array, upper: Array
) -> Array:
    """Newton's step in the coordinates that no bound holds back."""

    def blocked(direction: Array) -> Mask:
        return ((points <= lower) & (direction < 0)) | ((points >= upper) & (direction > 0))

    held = blocked(-gradients)
    steps = _descent(gradients, hessians, ~held)
    while (stuck := blocked(steps)).any():
        held |= stuck
        redo = stuck.any(axis=1)
        steps[redo] = _descent(gradients[redo], hessians[redo], ~held[redo])
    return steps


def _descent(gradients: Array, hessians: Array, free: Mask) -> Array:
    """−|H|⁻¹g on the free coordinates: absolute curvatures lead downhill at a saddle too."""
    scale = free / np.sqrt(np.abs(np.einsum("kii->ki", hessians)) + _LEAST_CURVATURE)
    curvatures, axes = np.linalg.eigh(hessians * scale[:, :, None] * scale[:, None, :])
    slopes = np.einsum("kij,ki->kj", axes, gradients * scale)
    return -scale * np.einsum("kij,kj->ki", axes, slopes / (np.abs(curvatures) + _LEAST_CURVATURE))


def _cut_at_bounds(points: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """Each step, ended just past the first bound it meets, so that clipping lands on the bound."""
    room = np.where(steps > 0, upper - points, lower - points)
    reach = np.divide(room, steps, out=np.full_like(steps, np.inf), where=steps != 0)
    return steps * np.minimum(reach.min(axis=1, keepdims=True) * (1 + 1e-9), 1)
