"""MATLAB files: a matrix, with any dates and names that lie beside it."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from covrank.data._cells.stamps import read_stamp
from covrank.data._errors import DataError, listed, not_among, parsing, quoted
from covrank.data._files.grid import TypedGrid
from covrank.data._limits import check_cells, check_grid, check_packing
from covrank.data._log import Log

_HEADER_BYTES = 128
_COMPRESSED = 15
_OBJECT_CLASSES = (3, 16, 17)  # old objects, function handles, and datetime, string or table


def is_matlab(content: bytes) -> bool:
    """Version 4 has no mark: it starts with a type, a shape, a flag and the length of a name."""
    for order in "<>" if len(content) > 21 else "":
        kind, rows, columns, imaginary, size = struct.unpack_from(f"{order}5I", content)
        if kind < 2000 and rows and columns and imaginary < 2 and 1 < size < 65:
            return re.fullmatch(rb"\w+\0", content[20 : 20 + size]) is not None
    return content.startswith(b"MATLAB ")


def read_matlab(content: bytes, variable: str | None, log: Log) -> TypedGrid:
    variables = _load(content, log)
    name = _choose_matrix(variables, variable)
    matrix = variables.pop(name).astype(np.float64)
    matrix = matrix.reshape(len(matrix), -1)
    check_grid(*matrix.shape)
    log.say("variable", f"{quoted(name)}, {matrix.shape[0]:,} × {matrix.shape[1]:,}")
    vectors = {key: _text(value) for key, value in variables.items() if value.ndim == 1}
    dated = [
        key for key, cells in vectors.items() if len(cells) in matrix.shape and _are_dates(cells)
    ]
    if dated and len(vectors[dated[0]]) != len(matrix):
        matrix = matrix.T
    named = [
        key
        for key, cells in vectors.items()
        if len(cells) == matrix.shape[1] and key not in dated and variables[key].dtype.kind in "OU"
    ]
    columns = [pa.array(column) for column in matrix.T]
    names = vectors[named[0]] if named else []
    if named:
        log.say("variable", f"names from {quoted(named[0])}")
    if dated:
        log.say("variable", f"dates from {quoted(dated[0])}")
        columns.insert(0, pa.array(vectors[dated[0]]))
        names = ["date", *names]
    return TypedGrid.of([names] if named else [], columns)


def _load(content: bytes, log: Log) -> dict[str, np.ndarray]:
    import scipy.io

    if content.startswith(b"MATLAB 7.3"):
        raise DataError("this is MATLAB's format 7.3. Save it with save(..., '-v7'), or as CSV.")
    with parsing("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        if content.startswith(b"MATLAB "):
            content = _without_objects(content, log)
        check_cells(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(io.BytesIO(content))))
        return dict(_arrays(scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)))


def _without_objects(content: bytes, log: Log) -> bytes:
    """The file without the variables that only MATLAB can read.

    Each variable is compressed by itself, and is measured here before scipy holds it.
    """
    order = "<" if content[126:128] == b"IM" else ">"
    at = _HEADER_BYTES
    unpacked = 0
    kept = [content[:_HEADER_BYTES]]
    objects = []
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        variable = content[at : at + 8 + size]
        head = variable[:200]
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            head = b""
            for start in range(8, len(variable), 2**16):
                block = stream.decompress(variable[start : start + 2**16])
                head = head or block[:200]
                unpacked = unpacked + len(block)
                check_packing(unpacked, len(content))
        if (
            len(head) >= 20
            and struct.unpack_from(f"{order}I", head, 16)[0] & 255 in _OBJECT_CLASSES
        ):
            objects += [name.decode() for name in re.findall(rb"[A-Za-z]\w*", head[24:])[:1]]
        else:
            kept.append(variable)
        at += 8 + size
    if objects:
        log.suspect(
            f"Not read, as only MATLAB can read its objects: {listed(objects)}. Save dates with "
            "datenum(), names with cellstr() and a table with writetable()."
        )
    return b"".join([*kept, content[at:]])


def _arrays(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The arrays by name; the fields of a struct are named "struct.field"."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif hasattr(value, "toarray"):  # a sparse matrix
            yield prefix + name, value.toarray()
        elif isinstance(value, np.ndarray) and value.size > 1 and not name.startswith("__"):
            yield prefix + name, value


def _choose_matrix(variables: dict[str, np.ndarray], variable: str | None) -> str:
    numeric = [
        key for key, value in variables.items() if value.dtype.kind in "fiu" and value.ndim < 3
    ]
    has_matrix = any(variables[key].ndim == 2 for key in numeric)
    for key, value in variables.items():
        meant = key == variable or (variable is None and not has_matrix)
        if meant and (value.ndim > 2 or value.dtype.kind == "c"):
            shape = " × ".join(map(str, value.shape))
            what = f"{value.ndim} dimensions ({shape})" if value.ndim > 2 else "complex numbers"
            raise DataError(
                f"{quoted(key)} has {what}, and only a real matrix is read. Save one, or a file "
                "for each date; or pass arrays to covrank.Forecasts in Python."
            )
    if variable is not None:
        if variable not in numeric:
            raise DataError(
                f"there is no numeric `variable` {quoted(variable)}. {not_among(variable, numeric)}"
            )
        return variable
    found = [key for key in numeric if variables[key].ndim == 2]
    found = found or [key for key in numeric if not _are_dates(_text(variables[key]))]
    if len(found) > 1:
        raise DataError(f"it holds several matrices: {listed(found)}. Name one in `variable`.")
    if not found:
        raise DataError("it holds no numeric matrix. Save a table or timetable as one, or as CSV.")
    return found[0]


def _text(vector: np.ndarray) -> list[str]:
    return [str(cell).strip().removesuffix(".0") for cell in vector.tolist()]


def _are_dates(cells: list[str]) -> bool:
    """Whether all are dates; as numbers, they must also be in order."""
    stamps = [read_stamp(cell) for cell in cells]
    if not all(stamps):
        return False
    in_order = cells in (sorted(cells), sorted(cells, reverse=True))
    return in_order or not any(stamp and stamp.bare for stamp in stamps)
