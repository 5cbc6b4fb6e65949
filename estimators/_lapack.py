"""BLAS and LAPACK routines that numpy lacks, called so that other threads can run meanwhile.

scipy's Python wrappers of these routines hold the GIL. ctypes releases it, and calls the same
routines through scipy's Cython interface. They also work in place on a block of a larger matrix.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

from covrank.estimators._moments import Array

_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def solved_triangle(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹, or L⁻ᵀ, times an array of shape (p,) or (p, k). Only L's lower triangle is read."""
    solved = np.array(columns, dtype=float, order="C")
    if solved.size:
        rows = solved.reshape(len(lower), -1).T
        # To LAPACK, a lower triangle in C order is the upper one of its transpose.
        upper = not lower.flags.f_contiguous
        flags = b"R", b"U" if upper else b"L", b"N" if transposed != upper else b"T", b"N"
        triangle = np.asfortranarray(lower.T if upper else lower)
        _call("dtrsm", *flags, *rows.shape, 1.0, *_matrix(triangle), *_matrix(rows))
    return solved


def multiply_triangle(lower: Array, block: Array, right: bool, transposed: bool) -> None:
    """Overwrite `block` with L·block, or on the `right` with block·L; or likewise with Lᵀ."""
    flags = b"R" if right else b"L", b"L", b"T" if transposed else b"N", b"N"
    _call("dtrmm", *flags, *block.shape, 1.0, *_matrix(lower), *_matrix(block))


def invert_triangle(lower: Array) -> None:
    """Overwrite L, whose diagonal has no zero, with L⁻¹."""
    _call("dtrtri", b"L", b"N", len(lower), *_matrix(lower), 0)


def _matrix(array: Array) -> tuple[Array, int]:
    """An array whose columns are contiguous, as in Fortran, and the distance between them."""
    n_rows, n_columns = array.shape
    if array.dtype != np.float64 or (n_rows > 1 and array.strides[0] != array.itemsize):
        raise ValueError("LAPACK needs columns of contiguous 64-bit floats")
    return array, array.strides[1] // array.itemsize if n_columns > 1 else n_rows


def _call(name: str, *arguments: Any) -> None:
    routine(name, len(arguments))(*map(_reference, arguments))


def _reference(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))


@functools.cache
def routine(name: str, n_arguments: int) -> Any:
    """A routine that takes each argument by its address. A kernel can be passed it, and call it."""
    module = cython_blas if name in ("dtrsm", "dtrmm") else cython_lapack
    found = LowLevelCallable.from_cython(module, name)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)
    return prototype(_pointer_in(found.function, found.signature.encode()))
