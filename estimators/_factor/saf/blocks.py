"""A sparse positive definite matrix, inverted one group of linked assets at a time."""

import numpy as np
from scipy.linalg import blas, lapack

from covrank.estimators._compile import kernel
from covrank.estimators._factor.saf.pattern import Indices
from covrank.estimators._moments import Array, Mask

_LEAST_GROUP = 64  # assets; smaller groups save less than their calls cost


class Blocks:
    """Ψ = LLᵀ, where Ψ is block diagonal once its assets are put in `order`.

    Every other matrix here has its rows and columns in that order too. Raises `LinAlgError` unless
    Ψ is positive definite.
    """

    def __init__(self, matrix: Array) -> None:
        p = len(matrix)
        labels = _components(matrix != 0) if p > 2 * _LEAST_GROUP else np.zeros(p, np.intp)
        sizes = np.bincount(labels)
        self.order = np.lexsort([labels, -sizes[labels]])
        self._places = np.argsort(self.order)
        self._groups: list[tuple[slice, Array]] = []  # each with its block of L⁻¹
        self.log_determinant = 0.0
        first = 0
        for end in np.cumsum(np.sort(sizes[sizes > 0])[::-1]):
            if end - first >= _LEAST_GROUP or end == p:
                self._add(slice(first, end), matrix)
                first = end

    def _add(self, group: slice, matrix: Array) -> None:
        root, failed = lapack.dpotrf(_picked(matrix, self.order[group]).T, 1, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the noise covariance is not positive definite")
        self.log_determinant += 2 * np.log(root.diagonal()).sum()
        self._groups.append((group, lapack.dtrtri(root, lower=True, overwrite_c=True)[0]))

    def sorted(self, matrix: Array) -> Array:
        """A matrix over the assets, put in `order`."""
        return _picked(matrix, self.order)

    def unsorted(self, matrix: Array) -> Array:
        """The reverse of `sorted`."""
        return _picked(matrix, self._places)

    def inverses(self) -> list[Array]:
        """The blocks of Ψ⁻¹."""
        return [inverse_root.T @ inverse_root for _, inverse_root in self._groups]

    def add(self, blocks: list[Array], matrix: Array) -> Array:
        """`matrix`, with these blocks added along its diagonal in place."""
        for (group, _), block in zip(self._groups, blocks, strict=True):
            matrix[group, group] += block
        return matrix

    def whiten(self, matrix: Array, back: bool = False) -> Array:
        """L⁻¹·matrix·L⁻ᵀ, or with `back` L⁻ᵀ·matrix·L⁻¹, for a symmetric matrix, which is lost."""
        for group, inverse_root in self._groups:  # the blocks up to the diagonal
            strip = matrix[group, : group.stop].T
            strip[:] = blas.dtrmm(1.0, inverse_root, strip, side=1, lower=True, trans_a=not back)
        for group, inverse_root in self._groups:
            strip = matrix[group.start :, group].T
            strip[:] = blas.dtrmm(1.0, inverse_root, strip, lower=True, trans_a=back)
        _mirror(matrix)
        return matrix

    def unwhiten(self, columns: Array) -> Array:
        """L⁻ᵀ·columns, with its rows in the assets' own order."""
        parts = [inverse_root.T @ columns[group] for group, inverse_root in self._groups]
        return np.vstack(parts)[self._places]


@kernel
def _components(linked: Mask) -> Indices:
    """For each asset, the first one that a chain of links joins it to."""
    p = len(linked)
    labels, waiting = np.empty(p, np.intp), np.empty(p, np.intp)
    for i in range(p):
        labels[i] = -1
    for first in range(p):
        if labels[first] < 0:
            labels[first], waiting[0], count = first, first, 1
            while count:
                count -= 1
                row = linked[waiting[count]]
                for j in range(first, p):
                    if row[j] and labels[j] < 0:
                        labels[j], waiting[count] = first, j
                        count += 1
    return labels


@kernel
def _picked(matrix: Array, assets: Indices) -> Array:
    picked = np.empty((len(assets), len(assets)))
    for i in range(len(assets)):
        row = matrix[assets[i]]
        for j in range(len(assets)):
            picked[i, j] = row[assets[j]]
    return picked


@kernel
def _mirror(matrix: Array) -> None:
    """Copy the lower triangle onto the upper one."""
    for i in range(len(matrix)):
        for j in range(i + 1, len(matrix)):
            matrix[i, j] = matrix[j, i]
