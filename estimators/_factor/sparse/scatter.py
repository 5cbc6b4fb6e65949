"""A sample covariance S, in the form that makes a thin product with it quickest."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._compile import kernel
from covrank.estimators._moments import Array

Single = NDArray[np.float32]
_CACHED = 32768  # entries of a matrix that stays in the cache between products
_SMALL_PRODUCT = 10**6  # multiplications; BLAS copies the factors of a larger product first


class Scatter(NamedTuple):
    """S, held in `matrix` as itself or, if that is not square, as Y with S = YᵀY.

    A large S is also held in single precision, in `coarse`. A product with that is several times
    quicker, and as good as exact when it only corrects a known product for a small change.
    `known` holds the latest rows and their product with S; while it is empty, `coarse` is not used.
    """

    matrix: Array
    variance: Array
    squared_norm: float
    coarse: Single
    known: Array

    def covariance(self) -> Array:
        """S itself."""
        rows, columns = self.matrix.shape
        return self.matrix if rows == columns else self.matrix.T @ self.matrix

    def tracking(self, m: int) -> "Scatter":
        """The same S, whose products with m rows each correct the one before, if S is large."""
        return self._replace(known=np.zeros((2, m, self.coarse.shape[1])))


def scatter_of(
    X: Array, mean: Array | None = None, *, norm: bool = True, coarse: bool = False
) -> Scatter:
    """The sample covariance of `X`, with divisor n − 1; or about a given mean, with divisor n.

    Its squared norm and its copy in single precision are computed if they are asked for.
    """
    n, p = X.shape
    root = np.subtract(X, X.mean(axis=0) if mean is None else mean, order="C")
    root *= 1 / math.sqrt(n - 1 if mean is None else n)
    large = min(2 * n, p) * p > _CACHED
    matrix = root if 2 * n < p or (large and n < p) else root.T @ root
    variance = np.einsum("ti,ti->i", root, root)
    squared_norm = math.nan
    if norm:
        gram = root @ root.T if matrix is root else matrix
        squared_norm = float(np.vdot(gram, gram))
    single = np.empty((0, 0), np.float32)
    if coarse and large and variance.min() > 1e-12 and variance.max() < 1e12:  # within its range
        single = matrix.astype(np.float32)
        if p < 2 * n < 2 * p:
            single = single.T @ single
    return Scatter(matrix, variance, squared_norm, single, np.empty((2, 0, 0)))


@kernel
def times(S: Scatter, rows: Array) -> Array:
    """rows·S, which must not be written to."""
    if not S.known.size:
        return _product(S.matrix, rows)
    latest, product = S.known[0].ravel(), S.known[1].ravel()
    new, change = rows.ravel(), np.empty(rows.size, np.float32)
    for i in range(len(new)):
        difference = new[i] - latest[i]
        change[i] = difference if abs(difference) > 1e-25 else 0.0  # subnormals are very slow
        latest[i] = new[i]
    correction = _product(S.coarse, change.reshape(rows.shape)).ravel()
    for i in range(len(new)):
        product[i] += correction[i]
    return S.known[1]


@kernel
def refresh(S: Scatter) -> None:
    """Rid the known product of the rounding errors that its corrections have gathered."""
    known, exact = S.known[1].ravel(), _product(S.matrix, S.known[0]).ravel()
    for i in range(len(known)):
        known[i] = exact[i]


@kernel
def _product(matrix: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """rows·S, a block of `matrix` at a time, so that each entry is fetched once and not copied."""
    m, p = rows.shape
    height = 16 * max(min(_SMALL_PRODUCT // m, 3 * _CACHED) // (16 * p), 1)
    product = np.empty((m, p), rows.dtype)
    product[:] = 0  # np.zeros takes longer to compile
    for top in range(0, len(matrix), height):
        block = matrix[top : top + height]
        part, left = np.dot(rows, block.T), top
        if len(matrix) != p:
            part, left = np.dot(part, block), 0
        for k in range(m):
            target, source = product[k, left:], part[k]
            for i in range(len(source)):
                target[i] += source[i]
    return product
