"""Products with a sparse symmetric matrix, of which only the entries in its pattern are wanted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._compile import kernel
from covrank.estimators._moments import Array, Mask

Indices = NDArray[np.intp]
Matrix = NDArray[Any]  # in C order, in single or double precision


class Pattern:
    """The places where a symmetric mask is true, row by row.

    A matrix V on the pattern is the vector ``V[mask]``. It holds both triangles, so the dot product
    of two such vectors is the Frobenius product of their matrices.
    """

    def __init__(self, mask: Mask) -> None:
        self._mask = mask
        self.places = np.flatnonzero(mask)  # in the flattened matrix
        self.rows, self.columns = np.divmod(self.places, len(mask))
        self._starts = np.searchsorted(self.rows, np.arange(len(mask) + 1))
        self._mirror = np.argsort(self.columns, kind="stable")

    def within(self, assets: Mask) -> tuple["Pattern", Mask | slice]:
        """The pattern among some of the assets, and which entries of this one it holds."""
        if assets.all():
            return self, slice(None)
        return Pattern(self._mask[assets][:, assets]), assets[self.rows] & assets[self.columns]

    def times(self, values: Array, right: Array) -> Array:
        """The transpose of the dense product V·right."""
        return _product(self._starts, self.columns, values, right)

    def outer(self, left: Array, right: Array) -> Array:
        """The symmetric part of left·rightᵀ, on the pattern."""
        return _sampled(self._starts, self.columns, self._mirror, left, right, False)

    def sandwich(self, left: Matrix, values: Array, right: Matrix) -> Array:
        """The symmetric part of left·V·right on the pattern, in the precision of those two.

        Both are symmetric.
        """
        if right.dtype != values.dtype:
            size = np.abs(values).max() or 1.0  # keeps single precision within its range
            return size * self.sandwich(left, (values / size).astype(right.dtype), right)
        half = self.times(values, right)
        return _sampled(self._starts, self.columns, self._mirror, half, left, left is right)

    def sparse_sandwich(self, outer: Array, values: Array) -> Array:
        """M·V·M on the pattern, for an M that is on the pattern too."""
        entries = _sparse_sandwich(self._starts, self.columns, outer, values)
        return (entries + entries[self._mirror]) / 2


@kernel
def _sparse_sandwich(starts: Indices, columns: Indices, outer: Array, values: Array) -> Array:
    entries, row = np.empty(len(values)), np.empty(len(starts) - 1)
    for i in range(len(row)):
        for k in range(len(row)):
            row[k] = 0.0
        for e in range(starts[i], starts[i + 1]):  # row i of M·V
            for f in range(starts[columns[e]], starts[columns[e] + 1]):
                row[columns[f]] += outer[e] * values[f]
        for e in range(starts[i], starts[i + 1]):
            total = 0.0
            for f in range(starts[columns[e]], starts[columns[e] + 1]):
                total += row[columns[f]] * outer[f]
            entries[e] = total
    return entries


@kernel
def _product(starts: Indices, columns: Indices, values: Matrix, right: Matrix) -> Matrix:
    """(V·right)ᵀ: eight rows at a time, each from four entries of V at a time."""
    p, width = right.shape
    transposed, strip = np.empty((width, p), right.dtype), np.empty((8, width), right.dtype)
    for top in range(0, p, 8):
        height = min(8, p - top)
        for i in range(height):
            target, e, end = strip[i], starts[top + i], starts[top + i + 1]
            for k in range(width):
                target[k] = 0
            while e + 4 <= end:
                a, b, c, d = values[e], values[e + 1], values[e + 2], values[e + 3]
                w, x = right[columns[e]], right[columns[e + 1]]
                y, z = right[columns[e + 2]], right[columns[e + 3]]
                for k in range(width):
                    target[k] += a * w[k] + b * x[k] + c * y[k] + d * z[k]
                e += 4
            for last in range(e, end):
                a, w = values[last], right[columns[last]]
                for k in range(width):
                    target[k] += a * w[k]
        first = np.uint64(top)  # unsigned, which spares each entry a test for a negative index
        for k in range(width):
            if height == 8:  # a fixed count is unrolled
                for i in range(8):
                    transposed[k, first + np.uint64(i)] = strip[i, k]
            else:
                for i in range(height):
                    transposed[k, top + i] = strip[i, k]
    return transposed


@kernel
def _sampled(
    starts: Indices, columns: Indices, mirror: Indices, left: Matrix, right: Matrix, symmetric: bool
) -> Array:
    """The symmetric part of left·rightᵀ, four entries at a time; half do if it is `symmetric`."""
    entries, zero = np.zeros(len(columns)), left[0, 0] - left[0, 0]
    for i in range(len(left)):
        row, end = left[i], starts[i + 1]
        while symmetric and end > starts[i] and columns[end - 1] > i:
            end -= 1
        for e in range(starts[i], end, 4):
            w, x = right[columns[e]], right[columns[min(e + 1, end - 1)]]
            y, z = right[columns[min(e + 2, end - 1)]], right[columns[min(e + 3, end - 1)]]
            a = b = c = d = zero
            for k in range(len(row)):
                a += row[k] * w[k]
                b += row[k] * x[k]
                c += row[k] * y[k]
                d += row[k] * z[k]
            for j in range(e, min(e + 4, end)):
                value = (a, b, c, d)[j - e] * (1.0 if symmetric and columns[j] != i else 0.5)
                entries[j] += value
                entries[mirror[j]] += value
    return entries
