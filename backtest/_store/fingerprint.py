"""Hashes of what an imported module holds in memory: its functions, classes and values."""

import hashlib
import re
import sys
from collections.abc import Collection
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PLAIN = bool | int | float | complex | str | None
# These attributes differ between two imports of the same source.
_VOLATILE = re.compile(r"__(?!version__|slots__)\w+__|_abc_impl")


def fingerprint(module: str) -> dict[str, str]:
    """A hash for each global name of the module. It is the same in every process."""
    return {
        name: _hash(value, module, frozenset())
        for name, value in _members(sys.modules[module]).items()
    }


def _members(owner: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in list(vars(owner).items())
        if isinstance(value, FunctionType) or not _VOLATILE.fullmatch(name)
    }


def _hash(value: Any, module: str, enclosing: frozenset[int]) -> str:
    if isinstance(value, _PLAIN):
        value = ascii(value).encode()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if id(value) in enclosing:
        return "cycle"
    enclosing |= {id(value)}
    try:
        parts = [_hash(part, module, enclosing) for part in _parts(value, module)]
    except Exception:  # A lock or an open file counts by its type alone.
        parts = []
    if isinstance(value, set | frozenset):
        parts.sort()
    return _hash(" ".join([type(value).__name__, *parts]), module, enclosing)


def _parts(value: Any, module: str) -> Collection[Any]:
    """What the value consists of. A class from another module counts by its name."""
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, type):
        members = _members(value) if value.__module__ == module else {}
        return [value.__qualname__, value.__bases__, *sorted(members.items())]
    if isinstance(value, dict | list | tuple | set | frozenset):
        return value.items() if isinstance(value, dict) else value
    for name in ("__wrapped__", "fget", "func"):  # These hold a decorated function or a property.
        if callable(inner := getattr(value, name, None)):
            return [inner, getattr(value, "args", None), getattr(value, "keywords", None)]
    reduced = value.__reduce_ex__(2)
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[:3], *(list(items) for items in reduced[3:5] if items)]
