"""The decorator of every compiled kernel. numba is imported when the first one is called."""

import functools
import inspect
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function of arrays on first use, and cache the machine code on disk.

    It is kept beside the source, or in the user's cache folder if the install is read-only. It is
    compiled again if it is damaged, or if a kernel or constant that it uses has changed.
    """
    Kernel.is_in_use = True
    return cast(_Function, Kernel(function))


class Kernel:
    """A function that can be called from Python and from other kernels."""

    is_in_use = False

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self._compiled: dict[object, Callable[..., Any]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) < self.py_func.__code__.co_argcount:
            bound = inspect.signature(self.py_func).bind(*args, **kwargs)
            bound.apply_defaults()
            args = bound.args
        types = _type_key(args)
        if types not in self._compiled:
            with compilation.timed():
                from covrank.estimators._machine_code import compile_for

                self._compiled[types] = compile_for(self.py_func, args, compilation.count_miss)
        return self._compiled[types](*args)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks for when it meets this kernel in the code of another."""
        from covrank.estimators._machine_code import callee_type

        return callee_type(self.py_func)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


def _type_key(value: Any) -> object:
    """Tells numba's types apart, many times as fast as `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return type(value)


class _Compilation:
    """The time that this process spends importing numba, and compiling or loading kernels.

    One thread does so at a time, as two would delete each other's half-written files.
    """

    def __init__(self) -> None:
        self.cache_misses = 0
        self._lock = threading.Lock()
        self._total = 0.0
        self._started: float | None = None

    @property
    def seconds(self) -> float:
        started = self._started
        return self._total + (0.0 if started is None else time.perf_counter() - started)

    def count_miss(self) -> None:
        self.cache_misses += 1

    @contextmanager
    def timed(self) -> Iterator[None]:
        asked = time.perf_counter()
        with self._lock:
            self._started = time.perf_counter()
            try:
                yield
            finally:
                self._total, self._started = self.seconds, None
                _waited.seconds += time.perf_counter() - asked


class _Waited(threading.local):
    seconds = 0.0


_waited = _Waited()
compilation = _Compilation()


def compile_seconds() -> float:
    """The time that this thread has waited for kernels before they could run."""
    return _waited.seconds


def start_numba() -> None:
    """If any kernel is in use, load one, so that forks share numba's start and its memory."""
    if Kernel.is_in_use:
        _first_kernel(0.0)


@Kernel
def _first_kernel(value: float) -> float:
    return value
