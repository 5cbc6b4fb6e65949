"""The penalised problem on one set of rows: start, rotate, descend."""

import math
from collections.abc import Iterator

import numpy as np

from covrank.estimators._factor.base import column_signs
from covrank.estimators._factor.sparse.descent import Solution, approach, descend
from covrank.estimators._factor.sparse.losses import GAUSSIAN, LEAST_SQUARES
from covrank.estimators._factor.sparse.penalties import Penalty, make_penalty
from covrank.estimators._factor.sparse.rotation import distinct, least_penalised, random_rotations
from covrank.estimators._factor.sparse.scatter import Scatter, scatter_of, times
from covrank.estimators._factor.unpenalised import gaussian_factor_fit, profiled_fit
from covrank.estimators._moments import Array

_SKETCH_STEPS = 6
_MERGE_STEPS = (10, 15, 20, 30)  # with many factors, most descents have met after these
_COARSE_TOLERANCE = 1e-4
_SEARCH_TOLERANCE = 1e-7
_FINAL_TOLERANCE = 1e-9
_FINAL_PATIENCE = 200  # beside a noise on its floor, the last digits come slowly
_DESCENTS = 8  # the rotation with the least penalty need not lead to the least objective
_CARRIED = 3  # rotations that one γ of a path hands to the next
_BITS = 20  # kept below each asset's standard deviation during the search
_TOLERANCE = 1e-11
_SPARE = 8  # directions beyond the factors, which speed up subspace iteration
_MOST_ITERATIONS = 100
_SETTLED = 1e-3  # the relative residual of an eigenvector
_ROUGH = 1e-2  # the gradient at which the descent takes over
_FEW_ASSETS = 100  # up to here whole eigendecompositions cost little


class Problem:
    """A loss with m factors on `X` × `scale`; with no scale, on `X` at a mean variance of 1.

    The objective has many local minima close together, and a rounding error can decide which one
    a descent ends in. So the search runs on a rounded and sorted copy of the data, whose bits do
    not depend on units or on the order of the assets. `solve` then finishes on the exact data.
    """

    def __init__(self, X: Array, loss: int, m: int, scale: float | None) -> None:
        centred = X - X.mean(axis=0)
        sd = np.sqrt(np.einsum("ti,ti->i", centred, centred) / len(X))
        variance = np.mean(sd**2) * len(X) / (len(X) - 1)
        self.scale = 1 / math.sqrt(variance) if scale is None else scale
        self._X = X
        self._loss = loss
        self._m = m
        rounded = _rounded(centred, sd, self.scale)
        self._order = np.lexsort([rounded[0], np.einsum("ti,ti->i", rounded, rounded)])
        self._places = np.argsort(self._order)
        _reorder_columns(rounded, self._order)
        self._scatter = scatter_of(rounded, norm=loss == LEAST_SQUARES, coarse=True, overwrite=True)
        # Least squares has too many close minima for a rougher search to end in the same one.
        self._coarse = loss == GAUSSIAN and self._scatter.coarse.size > 0
        self.loss_error = _COARSE_TOLERANCE * len(sd) if self._coarse else 0.0
        self._loadings, self._noise = unpenalised(loss, self._scatter, m)

    def solve(self, penalty: Penalty, starts: int, seed: int) -> Solution:
        """The best stationary point reached from the least penalised of `starts` rotations."""
        rotated = self._loadings[None]
        if self._m > 1 and penalty.gamma > 0:
            others = random_rotations(self._m, starts - 1, np.random.default_rng(seed))
            rotated = self._least_penalised(rotated, others, penalty, _DESCENTS)
        best = self._best_descent(rotated, penalty)
        rows = self._X.take(self._order, axis=1)
        rows *= self.scale
        scatter = scatter_of(rows, norm=self._loss == LEAST_SQUARES, overwrite=True)
        scatter = scatter._replace(coarse=self._scatter.coarse)
        exact = descend(self._loss, scatter, best.theta, penalty, _FINAL_TOLERANCE, _FINAL_PATIENCE)
        return best.then(exact)._replace(theta=self._unsorted(exact.theta))

    def path(
        self, penalties: list[Penalty], starts: int, seed: int, rough: bool
    ) -> Iterator[Array]:
        """A stationary point for each penalty, each reached from the unpenalised fit.

        The starts are shared out among the penalties, and each inherits the best of the last.
        If `rough`, a point's loss on other rows may be off by up to `loss_error`, until `refined`.
        """
        rng = np.random.default_rng(seed)
        rotated = self._loadings[None]
        tolerance = _COARSE_TOLERANCE if rough and self._coarse else _SEARCH_TOLERANCE
        for penalty in penalties:
            if self._m > 1:
                others = random_rotations(self._m, math.ceil((starts - 1) / len(penalties)), rng)
                rotated = self._least_penalised(rotated, others, penalty, _CARRIED)
            end = descend(self._loss, self._scatter, self._start(rotated[0]), penalty, tolerance)
            yield self._unsorted(end.theta)

    def refined(self, theta: Array, penalty: Penalty) -> Array:
        """A rough point of the path, solved to the full tolerance."""
        start = theta.take(self._order, axis=1)
        end = descend(self._loss, self._scatter, start, penalty, _SEARCH_TOLERANCE)
        return self._unsorted(end.theta)

    def sketch(self, theta: Array, penalties: list[Penalty]) -> Iterator[Array]:
        """A rough fit for each penalty, a few steps from the one before, beginning at `theta`."""
        theta = theta.take(self._order, axis=1)
        for penalty in penalties:
            theta = approach(self._loss, self._scatter, theta, penalty, _SKETCH_STEPS).theta
            yield self._unsorted(theta)

    def _best_descent(self, rotated: Array, penalty: Penalty) -> Solution:
        """Descend from each start. A coarse search merges those that meet, and refines the best."""
        problem = self._loss, self._scatter
        ends = [Solution(self._start(loadings), math.inf, math.inf, 0) for loadings in rotated]
        for steps in _MERGE_STEPS if self._coarse else ():
            if len(ends) > 1:
                ends = [at.then(approach(*problem, at.theta, penalty, steps)) for at in ends]
                order = np.argsort([at.objective for at in ends])
                ends = [ends[i] for i in distinct([at.theta[:-1] for at in ends], order)]
        if self._coarse and len(ends) > 1:
            ends = [at.then(descend(*problem, at.theta, penalty, _COARSE_TOLERANCE)) for at in ends]
            ends = [min(ends, key=lambda at: at.objective)]
        ends = [at.then(descend(*problem, at.theta, penalty, _SEARCH_TOLERANCE)) for at in ends]
        return min(ends, key=lambda at: at.objective)

    def _least_penalised(
        self, rotated: Array, rotations: Array, penalty: Penalty, count: int
    ) -> Array:
        """The best of the searches from `rotated`, and from these rotations of the loadings."""
        kind = np.float32 if self._coarse else np.float64
        others = rotations.astype(kind) @ self._loadings.astype(kind)
        found = least_penalised(np.concatenate([rotated, others], dtype=kind), penalty, count)
        if self._coarse:  # the nearest exact rotations
            left, _, right = np.linalg.svd(found @ np.linalg.pinv(self._loadings))
            return left @ right @ self._loadings
        return found

    def _start(self, loadings: Array) -> Array:
        return np.vstack([loadings, self._noise])

    def _unsorted(self, theta: Array) -> Array:
        return theta.take(self._places, axis=1)


def rescaled(theta: Array, factor: float) -> Array:
    """The same model for data multiplied by `factor`."""
    return np.vstack([theta[:-1] * factor, theta[-1] * factor**2])


def _reorder_columns(rows: Array, order: np.ndarray) -> None:
    """In place, as new memory for a wide window costs more than the copying."""
    for first in range(0, len(rows), 32):
        rows[first : first + 32] = rows[first : first + 32].take(order, axis=1)


def _rounded(rows: Array, sd: Array, scale: float) -> Array:
    """`rows`, overwritten: scaled, and each column on a grid whose step is a power of two."""
    step = 2.0 ** (np.round(np.log2(sd * scale)) - _BITS)
    rows *= scale / step
    np.rint(rows, out=rows)
    rows *= step
    return rows


def unpenalised(loss: int, S: Scatter, m: int) -> tuple[Array, Array]:
    """This loss's optimum near the Gaussian one: Λᵀ on its principal axes, and the noise."""
    if len(S.variance) <= max(_FEW_ASSETS, 4 * m):
        loadings, noise = gaussian_factor_fit(S.covariance(), m)
    else:
        loadings, noise = profiled_fit(np.sqrt(S.variance), _Subspace(S, m).leading_pairs, _ROUGH)
    start = np.vstack([loadings.T, noise])
    theta = descend(loss, S, start, make_penalty("scad", 0), _TOLERANCE).theta
    _, sizes, axes = np.linalg.svd(theta[:-1], full_matrices=False)
    return axes * (sizes * column_signs(axes.T))[:, None], theta[-1]


class _Subspace:
    """Leading eigenvectors from products with S alone, each search going on from the last."""

    def __init__(self, S: Scatter, m: int) -> None:
        self._S = S.tracking(m + _SPARE)
        self._m = m
        self._sd = np.sqrt(S.variance)
        self._image = np.random.default_rng(0).standard_normal((m + _SPARE, len(self._sd)))

    def leading_pairs(self, weights: Array) -> tuple[Array, Array]:
        """Those of the correlation matrix with its rows and columns multiplied by `weights`."""
        image = self._image * weights
        m = self._m
        for _ in range(_MOST_ITERATIONS):
            basis = np.ascontiguousarray(np.linalg.qr(image.T)[0].T)
            image = times(self._S, basis * (weights / self._sd)) * (weights / self._sd)
            values, turn = np.linalg.eigh(image @ basis.T)
            values = values[::-1]
            image = turn.T[::-1] @ image
            basis = turn.T[::-1] @ basis
            misfit = np.linalg.norm(image[:m] - values[:m, None] * basis[:m], axis=1)
            image -= values[-1] / 2 * basis  # centres the unwanted eigenvalues, which fade sooner
            if (misfit <= _SETTLED * np.maximum(values[:m], 1)).all():
                break
        self._image = image / weights
        return values[:m], basis[:m].T
