"""Hashes of plain data, of which the keys of stored fits are made."""

import hashlib
from typing import Any

import numpy as np


def array_digest(array: np.ndarray) -> str:
    """A hash of an array of numbers."""
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return f"{array.dtype.str}{array.shape}{content.hexdigest()}"


def digest(*parts: Any) -> str:
    """A hash of plain data."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()
