"""Finished fits on disk, a file each, so that a run can stop anywhere and go on."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from covrank._errors import RunError
from covrank._store.folder import replace_file

_SEAL_BYTES = 32


class FitCache:
    """An entry appears whole or not at all, and is sealed with a hash of its key and content.

    It holds named arrays, and other values that JSON can hold.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str) -> dict[str, Any] | None:
        """The stored values, or None if there are none or they are damaged."""
        try:
            raw = self._path(key).read_bytes()
        except OSError:
            return None
        if raw[:_SEAL_BYTES] != _seal(key, raw[_SEAL_BYTES:]):
            return None
        at = raw.index(b"\n", _SEAL_BYTES) + 1
        values, layout = json.loads(raw[_SEAL_BYTES:at])
        for name, dtype, shape in layout:
            values[name] = np.frombuffer(raw, dtype, math.prod(shape), at).reshape(shape).copy()
            at += values[name].nbytes
        return values

    def put(self, key: str, values: dict[str, Any]) -> None:
        """Store a fit: a line of JSON, and then the bytes of its arrays."""
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        if any(array.dtype.hasobject or array.dtype.names for array in arrays.values()):
            raise TypeError("only arrays of plain values can be stored")
        facts = {name: value for name, value in values.items() if name not in arrays}
        layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
        header = json.dumps([facts, layout]).encode() + b"\n"
        content = b"".join([header, *(array.tobytes() for array in arrays.values())])
        try:
            replace_file(self._path(key), _seal(key, content) + content)
        except OSError as error:
            raise RunError(f"cannot store a fit in {self._folder}: {error.strerror}") from None

    def _path(self, key: str) -> Path:
        return self._folder / f"{key[:2]}/{key[2:]}.fit"


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
