"""Compiles kernels, and keeps their machine code so that it is never stale or damaged.

numba judges its cache by the kernel's own file, although the code of other kernels and the values
of constants are built in, and it trusts whatever it reads. So each entry is sealed with a hash of
its bytes and of all that went into them. An entry whose seal does not fit is compiled again.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, event, serialize

from covrank.estimators._compile_state import announce, stopwatch

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    # A caller holds a re-optimised copy of each kernel that it calls. Unless that is inlined,
    # the process that compiles them links to the original instead, which rounds otherwise.
    "forceinline": True,
}


def dispatcher(function: Callable[..., Any]) -> Any:
    """The function as numba compiles it."""
    compiled = numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # no folder can be written to: compile in every process
            compiled.enable_caching()
            compiled._cache._cache_file = _Sealed(compiled._cache._cache_file, function)
    return compiled


class _Sealed:
    """Stands between numba and the cache files of one kernel."""

    def __init__(self, files: caching.IndexDataCacheFile, function: Callable[..., Any]) -> None:
        self._files, self._function = files, function

    def load(self, key: Any) -> Any:
        try:
            if entry := self._files.load(key):
                seal, content = entry
                if seal == self._seal(key, content):
                    return pickle.loads(content)
        except Exception:  # a damaged pickle may raise anything
            self.flush()
        return None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with suppress(Exception):  # on a full disk, the kernel is still good for this process
            self._files.save(key, (self._seal(key, content), content))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def _seal(self, key: Any, content: bytes) -> bytes:
        signature, machine, _ = key
        makings = [self._function, _OPTIONS, np.__version__, machine, *map(_layout, signature)]
        return hashlib.sha256(repr(_plain(makings, set())).encode() + content).digest()


def _layout(kind: Any) -> Any:
    """A type of argument, with the order of a named tuple's fields."""
    parts = [_layout(part) for part in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), parts


def _plain(value: Any, seen: set[int]) -> Any:
    """What the compiler sees of `value`, as it is in memory: the same in every process."""
    value = getattr(value, "py_func", value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _plain(value.co_consts, seen)
    if inspect.isfunction(value) and not value.__module__.startswith(("numpy", "numba", "scipy")):
        if id(value) in seen:
            return value.__qualname__
        seen.add(id(value))
        names = sorted(set(_names(value.__code__)))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        ours = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith("covrank")]
        used += [vars(module).get(name) for module in ours for name in names]
        return _plain([value.__code__, value.__defaults__, used], seen)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return getattr(value, "_fields", None), [_plain(item, seen) for item in items]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if hasattr(value, "_fields"):  # a class of named tuples
        return value._fields, repr(value._field_defaults)
    return getattr(value, "__name__", None) or repr(value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class _Listener(event.Listener):
    def __init__(self, start: Callable[[], None], end: Callable[[], None]) -> None:
        self._start, self._end = start, end

    def on_start(self, event: Any) -> None:
        self._start()

    def on_end(self, event: Any) -> None:
        self._end()


event.register("numba:compiler_lock", _Listener(stopwatch.start, stopwatch.stop))
event.register("numba:compile", _Listener(lambda: announce("compiling"), lambda: None))
