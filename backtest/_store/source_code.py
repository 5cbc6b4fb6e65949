"""Hashes of source code, so that an edit never meets a fit from before it."""

import functools
import hashlib
import sys
import time
from collections.abc import Iterable
from importlib import metadata, util
from pathlib import Path

from covrank.estimators._internal import imported_names

# Large, and never edited in place: their version stands for their source.
_BY_VERSION = {"numpy": "numpy", "scipy": "scipy", "sklearn": "scikit-learn", "numba": "numba"}
_CODE = {".py", ".so", ".pyd"}
_LOADED_AT = time.time()


class UnknownSourceError(Exception):
    """The code that would run cannot be told from the files on disk."""


@functools.cache
def own_digest() -> str:
    """A hash of the built-in estimators and of the engine."""
    files = [*_files("covrank.estimators"), *_files("covrank._engine")]
    return _digest(file.read_bytes().replace(b"\r\n", b"\n") for file in files)


@functools.cache
def library_versions() -> dict[str, str]:
    """The versions of the libraries that every fit runs on."""
    return {name: metadata.version(name) for name in (*_BY_VERSION.values(), "daqp")}


def code_digest(own: set[str], imported: set[str]) -> str:
    """A hash of the top-level modules `own`, the modules `imported`, and all that these import.

    A plugin's own package, and any module outside site-packages, counts by its content. An
    installed library that it imports counts by its version.
    """
    parts: dict[str, str] = {}
    waiting = own | imported
    while waiting:
        name = waiting.pop()
        if name in {"covrank", *_BY_VERSION, *sys.stdlib_module_names} or name in parts:
            continue
        files = _files(name)
        if name in own and not files:
            raise UnknownSourceError(name)
        if name not in own and all("site-packages" in file.parts for file in files[:1]):
            parts[name] = _version(name) if files else ""
            if parts[name] or not files:
                continue
        if name in sys.modules and any(file.stat().st_mtime > _LOADED_AT for file in files):
            raise UnknownSourceError(name)  # edited while this process may hold the older code
        sources = [file.read_bytes() for file in files]
        parts[name] = _digest(sources)
        for file, source in zip(files, sources, strict=True):
            waiting |= imported_names(source) if file.suffix == ".py" else set()
    return _digest([repr(sorted(parts.items())).encode()])


def _files(module: str) -> list[Path]:
    try:
        spec = util.find_spec(module)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    if spec.submodule_search_locations is None:
        return [Path(spec.origin)] if spec.origin and Path(spec.origin).is_file() else []
    found = (Path(folder).rglob("*") for folder in spec.submodule_search_locations)
    return sorted(file for files in found for file in files if file.suffix in _CODE)


def _version(module: str) -> str:
    try:
        return metadata.version(module)
    except (metadata.PackageNotFoundError, ValueError):
        return ""


def _digest(contents: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()
