"""Compiles kernels with numba's own cache, so that it is never stale or damaged.

numba judges its cache by the kernel's own file, although the code of other kernels and the values
of constants are built in. But it names the cache files after the function. So we compile a copy of
the function whose name holds a hash of all that goes into the machine code, argument types
included: an edit leads to other files, and no two signatures share one.
"""

import functools
import hashlib
import inspect
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding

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


def compile_for(
    function: Callable[..., Any], arguments: tuple[Any, ...], on_miss: Callable[[], None]
) -> Callable[..., Any]:
    """The function for the types of these arguments. `on_miss` is called if it must be compiled."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return _compile(function, tuple(map(numba.typeof, arguments)), on_miss)


@functools.cache
def _compile(function: Any, signature: tuple[Any, ...], on_miss: Callable[[], None]) -> Any:
    machine = np.__version__, numba.__version__, binding.get_host_cpu_name()
    inputs = [function, _OPTIONS, machine, *map(_layout, signature)]
    tag = hashlib.sha256(repr(_describe(inputs, set())).encode()).hexdigest()[:16]
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = f"{function.__name__}_{tag}"
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(copy)
    except RuntimeError:  # no folder can be written to, so every process compiles
        on_miss()
        dispatcher = numba.njit(**_OPTIONS)(copy)
        dispatcher.compile(signature)
        return dispatcher

    # numba trusts whatever it reads, and damaged machine code may crash or give wrong numbers.
    folder = Path(dispatcher.stats.cache_path)
    pattern = f"*_{tag}-*.nb[ci]"
    checksum_file = folder / f"{tag}.crc"
    if not _is_intact(checksum_file, pattern):
        on_miss()
        for file in folder.glob(pattern):
            with suppress(OSError):
                file.unlink()
    with suppress(OSError):  # on a full disk, the kernel is still good for this process
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            checksum_file.write_bytes(_checksum(folder, pattern))
    return dispatcher


def _is_intact(checksum_file: Path, pattern: str) -> bool:
    try:
        return checksum_file.read_bytes() == _checksum(checksum_file.parent, pattern)
    except OSError:
        return False


def _checksum(folder: Path, pattern: str) -> bytes:
    return repr([zlib.crc32(file.read_bytes()) for file in sorted(folder.glob(pattern))]).encode()


def callee_type(function: Callable[..., Any]) -> Any:
    """numba's type for a kernel as other kernels call it. Its code is cached as part of theirs."""
    return numba.typeof(_callee(function))


@functools.cache  # numba's type holds only a weak reference
def _callee(function: Callable[..., Any]) -> Any:
    return numba.njit(**_OPTIONS)(function)


def _layout(kind: Any) -> Any:
    """A type of argument, with the order of a named tuple's fields."""
    parts = [_layout(part) for part in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), parts


def _describe(value: Any, seen: set[int]) -> Any:
    """What the compiler sees of `value`, as it is in memory: the same in every process."""
    value = getattr(value, "py_func", value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _describe(value.co_consts, seen)
    if inspect.isfunction(value) and not value.__module__.startswith(("numpy", "numba", "scipy")):
        if id(value) in seen:
            return value.__qualname__
        seen.add(id(value))
        names = sorted(set(_names(value.__code__)))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        ours = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith("covrank")]
        used += [vars(module).get(name) for module in ours for name in names]
        return _describe([value.__code__, value.__defaults__, used], seen)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return getattr(value, "_fields", None), [_describe(item, seen) for item in items]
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
