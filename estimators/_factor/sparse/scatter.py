"""A sample covariance S, in the form that makes a thin product with it quickest."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._compile import kernel
from covrank.estimators._moments import Array

Single = NDArray[np.float32]
_Three = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]
_CACHED = 32768  # entries of a matrix that stays in the cache between products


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
    X: Array,
    mean: Array | None = None,
    *,
    norm: bool = True,
    coarse: bool = False,
    overwrite: bool = False,
) -> Scatter:
    """The sample covariance of `X`, with divisor n − 1; or about a given mean, with divisor n.

    Its squared norm and its copy in single precision are computed if they are asked for. With
    `overwrite`, the memory of `X` is reused.
    """
    n, p = X.shape
    out = X if overwrite and X.flags.c_contiguous else None
    root = np.subtract(X, X.mean(axis=0) if mean is None else mean, out, order="C")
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
    """rows·S, three rows of each at a time: nine sums fit the registers of any processor.

    Without AVX-512, BLAS first copies all of `matrix`, which takes several times as long as this.
    """
    (m, p), n = rows.shape, len(matrix)
    product, tile = np.empty((m + 2, p), rows.dtype), np.empty((3, 3), rows.dtype)
    product[:] = 0  # np.zeros takes longer to compile
    for top in range(0, n, 3):
        block = _three(matrix, top)
        for k in range(0, m, 3):
            _inner_products(_three(rows, k), block, tile)
            for j in range(3):
                for i in range(3):
                    if top + i >= n:
                        tile[j, i] = 0
                    elif n == p:
                        product[k + j, top + i] = tile[j, i]
            if n != p:
                _add_combinations(_three(product, k), tile, block)
    return product[:m]


@kernel
def _three(matrix: NDArray[Any], top: int) -> _Three:
    """Three rows from `top` on. The last row stands in for those past the end."""
    last = len(matrix) - 1
    return matrix[top], matrix[min(top + 1, last)], matrix[min(top + 2, last)]


@kernel
def _inner_products(left: _Three, right: _Three, out: NDArray[Any]) -> None:
    """out = left·rightᵀ."""
    (x, y, z), (a, b, c) = left, right
    xa = xb = xc = ya = yb = yc = za = zb = zc = out.dtype.type(0)
    for i in range(len(x)):
        xa, xb, xc = xa + x[i] * a[i], xb + x[i] * b[i], xc + x[i] * c[i]
        ya, yb, yc = ya + y[i] * a[i], yb + y[i] * b[i], yc + y[i] * c[i]
        za, zb, zc = za + z[i] * a[i], zb + z[i] * b[i], zc + z[i] * c[i]
    out[0, 0], out[0, 1], out[0, 2] = xa, xb, xc
    out[1, 0], out[1, 1], out[1, 2] = ya, yb, yc
    out[2, 0], out[2, 1], out[2, 2] = za, zb, zc


@kernel
def _add_combinations(target: _Three, weights: NDArray[Any], source: _Three) -> None:
    """target += weights·source."""
    x, y, z = target
    xa, xb, xc = weights[0, 0], weights[0, 1], weights[0, 2]
    ya, yb, yc = weights[1, 0], weights[1, 1], weights[1, 2]
    za, zb, zc = weights[2, 0], weights[2, 1], weights[2, 2]
    for i in range(len(x)):
        a, b, c = source[0][i], source[1][i], source[2][i]
        x[i] += xa * a + xb * b + xc * c
        y[i] += ya * a + yb * b + yc * c
        z[i] += za * a + zb * b + zc * c
