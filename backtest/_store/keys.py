"""Keys of stored fits: hashes of everything that a fit's weights depend on."""

import datetime as dt
import enum
import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covrank._store.source_code import (
    UnknownSourceError,
    code_digest,
    library_versions,
    own_digest,
)
from covrank.estimators._internal import (
    attributes_of,
    imported_names,
    loaded_plugin,
    parameters_of,
)

_PLAIN = bool | int | float | str | bytes | dt.date | dt.time | enum.Enum | np.generic | Path | None


def estimator_key(estimator: Any) -> str | None:
    """A hash of the estimator's code and parameters, or None if they cannot all be seen."""
    modules: set[str] = set()
    try:
        description = _describe(estimator, modules)
        own, imported, files = set[str](), set[str](), []
        for module in sorted(modules):
            if plugin := loaded_plugin(module):
                files.append(plugin.digest)
                names = set[str]().union(*map(imported_names, plugin.sources.values()))
                imported |= names - plugin.modules
            else:
                own.add(module)
        code = code_digest(own, imported)
    except (UnknownSourceError, OSError, RecursionError):
        return None
    return digest(description, files, code, own_digest(), library_versions(), sys.version_info[:2])


def array_digest(array: np.ndarray) -> str:
    """A hash of an array of numbers."""
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return f"{array.dtype.str}{array.shape}{content.hexdigest()}"


def digest(*parts: Any) -> str:
    """A hash of plain data."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: Any, modules: set[str]) -> Any:
    """`value` as plain data; the top-level modules of its classes are added to `modules`."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return _describe([value.to_numpy(), *map(list, value.axes)], modules)
    if isinstance(value, np.ndarray):
        return _describe(value.tolist(), modules) if value.dtype.hasobject else array_digest(value)
    if isinstance(value, list | tuple | range):
        return [type(value).__name__, *(_describe(item, modules) for item in value)]
    if isinstance(value, dict):
        return _describe(list(value.items()), modules)
    cls = type(value)
    if inspect.isclass(value) or not hasattr(value, "fit") or "<locals>" in cls.__qualname__:
        raise UnknownSourceError(cls.__qualname__)
    modules.update(base.__module__.partition(".")[0] for base in cls.__mro__)
    parameters = parameters_of(value) | attributes_of(value)
    if hasattr(value, "_named_members"):
        parameters[value._named_members] = value._members()
    return cls.__module__, cls.__qualname__, _describe(sorted(parameters.items()), modules)
