"""The penalised problem on one set of rows: start, rotate, descend."""

import math
from collections.abc import Iterator

import numpy as np

from covrank.estimators._factor.sparse.descent import Solution, approach, descend
from covrank.estimators._factor.sparse.losses import GAUSSIAN, LEAST_SQUARES
from covrank.estimators._factor.sparse.penalties import Penalty
from covrank.estimators._factor.sparse.rotation import distinct, least_penalised, random_rotations
from covrank.estimators._factor.sparse.scatter import scatter_of
from covrank.estimators._factor.sparse.start import unpenalised
from covrank.estimators._moments import Array

_SKETCH_STEPS = 6
_HEATS = (10, 15, 20, 30)  # steps; with many factors, most descents have met after these
_RACE_TOLERANCE = 1e-4
_SEARCH_TOLERANCE = 1e-7
_FINAL_TOLERANCE = 1e-9
_FINAL_PATIENCE = 200  # beside a noise on its floor, the last digits come slowly
_DESCENTS = 8  # the rotation with the least penalty need not lead to the least objective
_CARRIED = 3  # rotations that one γ of a path hands to the next
_BITS = 20  # kept below each asset's standard deviation during the search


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
        self._X, self._loss, self._m = X, loss, m
        rounded = _rounded(centred, sd, self.scale)
        self._order = np.lexsort([rounded[0], np.einsum("ti,ti->i", rounded, rounded)])
        self._places = np.argsort(self._order)
        self._scatter = scatter_of(
            rounded.take(self._order, axis=1), norm=loss == LEAST_SQUARES, coarse=True
        )
        # Least squares has too many close minima for a rougher search to end in the same one.
        self._hurried = loss == GAUSSIAN and self._scatter.coarse.size > 0
        self.blur = _RACE_TOLERANCE * len(sd) if self._hurried else 0.0
        self._loadings, self._noise = unpenalised(loss, self._scatter, m)

    def solve(self, penalty: Penalty, starts: int, seed: int) -> Solution:
        """The best stationary point reached from the least penalised of `starts` rotations."""
        turned = self._loadings[None]
        if self._m > 1 and penalty.gamma > 0:
            others = random_rotations(self._m, starts - 1, np.random.default_rng(seed))
            turned = self._least_penalised(turned, others, penalty, _DESCENTS)
        best = self._best_descent(turned, penalty)
        rows = self._X.take(self._order, axis=1)
        rows *= self.scale
        scatter = scatter_of(rows, norm=self._loss == LEAST_SQUARES)
        scatter = scatter._replace(coarse=self._scatter.coarse)
        exact = descend(self._loss, scatter, best.theta, penalty, _FINAL_TOLERANCE, _FINAL_PATIENCE)
        return best.then(exact)._replace(theta=self._unsorted(exact.theta))

    def path(
        self, penalties: list[Penalty], starts: int, seed: int, rough: bool
    ) -> Iterator[Array]:
        """A stationary point for each penalty, each reached from the unpenalised fit.

        The starts are shared out among the penalties, and each inherits the best of the last.
        If `rough`, a point's loss on other rows may be off by up to `blur`, until it is `settled`.
        """
        rng = np.random.default_rng(seed)
        turned = self._loadings[None]
        tolerance = _RACE_TOLERANCE if rough and self._hurried else _SEARCH_TOLERANCE
        for penalty in penalties:
            if self._m > 1:
                others = random_rotations(self._m, math.ceil((starts - 1) / len(penalties)), rng)
                turned = self._least_penalised(turned, others, penalty, _CARRIED)
            end = descend(self._loss, self._scatter, self._start(turned[0]), penalty, tolerance)
            yield self._unsorted(end.theta)

    def settled(self, theta: Array, penalty: Penalty) -> Array:
        """A rough point of the path, with its last digits."""
        start = theta.take(self._order, axis=1)
        end = descend(self._loss, self._scatter, start, penalty, _SEARCH_TOLERANCE)
        return self._unsorted(end.theta)

    def sketch(self, theta: Array, penalties: list[Penalty]) -> Iterator[Array]:
        """A rough fit for each penalty, a few steps from the one before, beginning at `theta`."""
        theta = theta.take(self._order, axis=1)
        for penalty in penalties:
            theta = approach(self._loss, self._scatter, theta, penalty, _SKETCH_STEPS).theta
            yield self._unsorted(theta)

    def _best_descent(self, turned: Array, penalty: Penalty) -> Solution:
        """In a hurry, descents that meet go on as one, and only the leader settles its digits."""
        problem = self._loss, self._scatter
        field = [Solution(self._start(loadings), math.inf, math.inf, 0) for loadings in turned]
        for steps in _HEATS if self._hurried else ():
            if len(field) > 1:
                field = [at.then(approach(*problem, at.theta, penalty, steps)) for at in field]
                leading = np.argsort([at.objective for at in field])
                field = [field[i] for i in distinct([at.theta[:-1] for at in field], leading)]
        if self._hurried and len(field) > 1:
            field = [at.then(descend(*problem, at.theta, penalty, _RACE_TOLERANCE)) for at in field]
            field = [min(field, key=lambda at: at.objective)]
        ends = (at.then(descend(*problem, at.theta, penalty, _SEARCH_TOLERANCE)) for at in field)
        return min(ends, key=lambda end: end.objective)

    def _least_penalised(
        self, turned: Array, rotations: Array, penalty: Penalty, count: int
    ) -> Array:
        """The best of the searches from `turned`, and from these rotations of the loadings."""
        kind = np.float32 if self._hurried else np.float64
        others = rotations.astype(kind) @ self._loadings.astype(kind)
        found = least_penalised(np.concatenate([turned, others], dtype=kind), penalty, count)
        if self._hurried:  # the nearest exact rotations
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


def _rounded(rows: Array, sd: Array, scale: float) -> Array:
    """`rows`, overwritten: scaled, and each column on a grid whose step is a power of two."""
    step = 2.0 ** (np.round(np.log2(sd * scale)) - _BITS)
    rows *= scale / step
    np.rint(rows, out=rows)
    rows *= step
    return rows
