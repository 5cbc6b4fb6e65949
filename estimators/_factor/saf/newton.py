"""Minimises a profile plus Σ t_ij |ψ_ij| by damped Newton steps within one orthant at a time.

No step depends on the order of the assets, as a sweep over coordinates would. That matters because
the objective is not convex.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covrank.estimators._factor.saf.pattern import Pattern
from covrank.estimators._factor.saf.profile import LinearMap, Profile
from covrank.estimators._moments import Array, Mask

_MOST_TRIALS = 500
_MOST_CONJUGATE_STEPS = 200


class Solution(NamedTuple):
    """A point of a descent, and how far that is from stationary."""

    point: Profile
    residual: float


def descend(point: Profile, thresholds: Array, tolerance: float) -> Iterator[Solution]:
    """`point`, then the point after each trial step, until the residual is within `tolerance`."""
    model = _Orthant(point, thresholds)
    damping = 0.1
    yield Solution(point, model.residual)
    for _ in range(_MOST_TRIALS):
        if model.residual <= tolerance:
            return
        trial, gain = model.attempt(damping)
        if gain > 0.01:
            model = _Orthant(trial, thresholds)
        if gain > 0.75:
            damping /= 2
        elif gain <= 0.25:
            damping = max(4 * damping, 1e-4 if gain > 0.01 else 1e-2)
        yield Solution(model.point, model.residual)


class _Orthant:
    """The objective on the entries that are not zero or would leave zero, their signs held fixed.

    `residual` is the largest entry of the least subgradient, each divided by √(K_ii·K_jj) with
    K = Ψ⁻¹, which frees it of units.
    """

    def __init__(self, point: Profile, thresholds: Array) -> None:
        self.point = point
        self._pattern = on = Pattern((point.noise != 0) | (np.abs(point.gradient) > thresholds))
        self._values = point.noise.take(on.places)
        self._thresholds = thresholds.take(on.places)
        gradient = point.gradient.take(on.places)
        self._signs = np.sign(np.where(self._values != 0, self._values, -gradient))
        self._slope = gradient + self._thresholds * self._signs
        units = np.sqrt(point.precision.diagonal())
        self.residual = float(np.abs(self._slope / (units[on.rows] * units[on.columns])).max())

    def attempt(self, damping: float) -> tuple[Profile, float]:
        """The point one step away, and its decrease as a share of the predicted one (0: failed)."""
        curvature = self.point.curvature(self._pattern, damping)
        noise = self.point.noise.copy()
        try:
            step = self._step(curvature)
            noise.put(self._pattern.places, self._values + step)
            trial = self.point.at(noise)
        except np.linalg.LinAlgError:
            return self.point, 0.0
        predicted = -step @ (self._slope + curvature(step) / 2)
        if not predicted > 0:
            return self.point, 0.0
        decrease = self.point.value - trial.value - (self._thresholds * self._signs) @ step
        return trial, float((decrease + self.point.rounding) / predicted)

    def _step(self, curvature: LinearMap) -> Array:
        """Newton's step, solved again with the entries that would change sign pinned at zero."""
        precondition = self.point.preconditioner(self._pattern)
        share = max(min(0.1, self.residual**0.5), self.point.curvature_error)
        accuracy = share * float(np.linalg.norm(self._slope))
        step = np.zeros_like(self._slope)
        free = np.ones(len(self._slope), dtype=bool)
        while True:
            target = -self._slope - curvature(step) if step.any() else -self._slope
            step += _conjugate_gradients(curvature, precondition, target, free, accuracy)
            crossed = ((self._values + step) * self._signs < 0) & (self._thresholds > 0)
            if not crossed.any():
                return step
            step[crossed] = -self._values[crossed]
            free &= ~crossed


def _conjugate_gradients(
    product: LinearMap, precondition: LinearMap, target: Array, free: Mask, accuracy: float
) -> Array:
    """Solve product(x) = target on the free entries. Unlike scipy's, it notices indefiniteness."""
    solution = np.zeros_like(target)
    direction = np.zeros_like(target)
    residual = target * free
    previous = 1.0
    for _ in range(_MOST_CONJUGATE_STEPS):
        if residual @ residual <= accuracy**2:
            break
        scaled = precondition(residual) * free
        size = float(residual @ scaled)
        direction = scaled + size / previous * direction
        image = product(direction) * free
        bend = direction @ image
        if not bend > 0:
            raise np.linalg.LinAlgError("the damped Hessian is not positive definite")
        solution += size / bend * direction
        residual = residual - size / bend * image
        previous = size
    return solution
