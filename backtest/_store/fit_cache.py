"""Finished fits on disk, a file each, so that a run can stop anywhere and go on."""

import hashlib
import io
import json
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
        content = raw[_SEAL_BYTES:]
        if raw[:_SEAL_BYTES] != _seal(key, content):
            return None
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            values = dict(stored)
        return json.loads(values.pop("facts").tobytes()) | values

    def put(self, key: str, values: dict[str, Any]) -> None:
        """Store a fit."""
        arrays: dict[str, Any] = {k: v for k, v in values.items() if isinstance(v, np.ndarray)}
        facts = {name: value for name, value in values.items() if name not in arrays}
        buffer = io.BytesIO()
        np.savez(buffer, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays)
        content = buffer.getvalue()
        try:
            replace_file(self._path(key), _seal(key, content) + content)
        except OSError as error:
            raise RunError(f"cannot store a fit in {self._folder}: {error.strerror}") from None

    def _path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key[2:]}.fit"


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
