"""Sample moments of a window."""

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._sharing import shared

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def sample_covariance(X: Array) -> Array:
    """The covariance of the columns of `X`, with divisor n − 1."""
    centred = X - X.mean(axis=0)
    return centred.T @ centred / (len(X) - 1)


@shared
def spectrum(S: Array) -> tuple[Array, Array]:
    """Rising eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    values, vectors = np.linalg.eigh(S)
    return values, vectors


def from_spectrum(values: Array, vectors: Array) -> Array:
    """The exactly symmetric matrix with these non-negative eigenvalues and these eigenvectors."""
    root = vectors * np.sqrt(values)
    return root @ root.T


def standardised(X: Array) -> Array:
    """Z with ZᵀZ the correlations of `X`: centred columns of unit length, or zero if constant."""
    centred = np.where(np.ptp(X, axis=0) > 0, X - X.mean(axis=0), 0.0)
    length = np.linalg.norm(centred, axis=0)
    return centred / np.where(length > 0, length, 1.0)
