"""Finished fits on disk, a file each, so that runs can resume and share their work."""

import json
import math
import os
import re
import threading
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from covrank._errors import ConfigError, RunError
from covrank._store.folder import check_destination, explain, replace_file

LIMIT_VARIABLE = "COVRANK_CACHE_GB"
_DEFAULT_GIGABYTES = "2"
_CHECKSUM_BYTES = 4
_ALIGNMENT = 16  # Arrays are read in place, so each starts at a multiple of these bytes.
_KEY_DIGITS = 32
_DRAFT_SECONDS = 3600  # An unfinished entry that is older was left by a run that was killed.
# Our entries, and the temporary files that a killed run leaves. No other file is ever deleted.
_OWN_FILE = re.compile(r"[0-9a-f]{2}/([0-9a-f]{30}\.fit|[0-9a-f]{62}\.fit|\.[0-9a-f]{16}\.tmp)")
# The folder is measured again after this share of the limit is written, as others may write too.
_SLACK = 0.05


class FitCache:
    """A folder of nested dicts and lists of arrays and JSON values, bounded in size.

    An entry is a checksum, a line of JSON and the bytes of its arrays, so reading it runs no code.
    It appears whole or not at all, and any number of processes may share the folder.
    """

    def __init__(self, folder: Path) -> None:
        if not os.path.isdir(folder):  # noqa: PTH112  unlike Path's, it never raises
            check_destination(folder, ())
        self.folder = folder
        self.limit = _limit_in_bytes()
        self.is_full = False
        self._reserved: set[Path] = set()
        self._room = 0.0
        self._lock = threading.Lock()

    def reserve(self, keys: Iterable[str]) -> set[str]:
        """Protect these entries from eviction, mark them as used, and give those that are whole."""
        present = set()
        for key in keys:
            path = self._path(key)
            self._reserved.add(path)
            if self._read(key):
                present.add(key)
                with suppress(OSError):  # another user's entry may be read but not touched
                    os.utime(path)
        return present

    def get(self, key: str) -> Any:
        """The stored value, or None if there is none or it is damaged."""
        try:
            return _deserialise(self._read(key)[_CHECKSUM_BYTES:])
        except (ValueError, TypeError, KeyError):
            return None

    def put(self, key: str, value: Any) -> None:
        """Store `value`, unless reserved entries leave no room for it. Then `is_full` is set."""
        path = self._path(key)
        self._reserved.add(path)
        chunks = _serialise(value)
        size = _CHECKSUM_BYTES + sum(map(len, chunks))
        try:
            if self._take_room(size):
                replace_file(path, _checksum(key, chunks), *chunks)
        except OSError as error:
            # Windows cannot replace an entry that another run has just stored and is reading.
            if not self._read(key):
                raise RunError(f"cannot store a fit in {self.folder}: {explain(error)}") from None

    def _read(self, key: str) -> memoryview:
        """The bytes of an entry; none if it is missing or damaged."""
        with suppress(OSError), self._path(key).open("rb", buffering=0) as file:
            raw = np.fromfile(file, np.uint8).data
            if raw[:_CHECKSUM_BYTES] == _checksum(key, [raw[_CHECKSUM_BYTES:]]):
                return raw
        return memoryview(b"")

    def _take_room(self, size: int) -> bool:
        with self._lock:
            if size > self._room and not self.is_full:
                self._make_room(size)
            if size > self._room:
                self.is_full = True
                return False
            self._room -= size
            return True

    def _make_room(self, size: int) -> None:
        """Delete the least recently used entries until `size` bytes and some slack are free."""
        entries = []
        for path in self.folder.glob("??/*"):
            if _OWN_FILE.fullmatch(f"{path.parent.name}/{path.name}"):
                with suppress(OSError):
                    status = path.stat()
                    entries.append((status.st_mtime, status.st_size, path))
        free = self.limit - sum(length for _, length, _ in entries)
        wanted = size + _SLACK * self.limit
        for modified, length, path in sorted(entries):
            if free >= wanted or size > self.limit:
                break
            is_being_written = path.suffix != ".fit" and time.time() - modified < _DRAFT_SECONDS
            if path not in self._reserved and not is_being_written:
                with suppress(OSError):
                    path.unlink(missing_ok=True)
                    free += length
        self._room = min(free, wanted)

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:_KEY_DIGITS]}.fit"


def _limit_in_bytes() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or _DEFAULT_GIGABYTES
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise ConfigError(f"{LIMIT_VARIABLE} is {text!r}: set it to a number of gigabytes, such as 10")


def _checksum(key: str, chunks: Iterable[bytes | memoryview]) -> bytes:
    checksum = zlib.crc32(key.encode())
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _serialise(value: Any) -> list[bytes | memoryview]:
    """A line of JSON that describes each array in its place, followed by the arrays' bytes."""
    buffers: list[bytes | memoryview] = []

    def describe(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray) or item.dtype.hasobject or item.dtype.names:
            raise TypeError(f"only arrays of plain values can be stored, not {type(item).__name__}")
        # The memory order is kept, because it decides the order of sums in BLAS.
        order: Any = "F" if np.isfortran(item) else "C"
        buffers.append(bytes(-len(buffers[-1]) % _ALIGNMENT if buffers else 0))
        buffers.append(item.ravel(order).view(np.uint8).data)
        return {"__array__": [item.dtype.str, item.shape, order]}

    header = json.dumps(value, default=describe).encode()
    padding = b" " * (-(_CHECKSUM_BYTES + len(header) + 1) % _ALIGNMENT)
    return [header + padding + b"\n", *buffers]


def _deserialise(raw: memoryview) -> Any:
    if not (line_end := re.search(b"\n", raw)):
        return None
    offset = line_end.end()

    def restore(item: dict[str, Any]) -> Any:
        nonlocal offset
        if "__array__" not in item:
            return item
        dtype, shape, order = item["__array__"]
        flat = np.frombuffer(raw, dtype, math.prod(shape), offset)
        offset += flat.nbytes + -flat.nbytes % _ALIGNMENT
        return flat.reshape(shape, order=order)

    return json.loads(bytes(raw[:offset]), object_hook=restore)
