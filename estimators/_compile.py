"""The decorator of every compiled kernel. numba is imported when the first one is called."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from covrank.estimators._compile_state import stopwatch

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function of arrays on first use, and keep the machine code on disk.

    It is kept beside the source, or in the user's cache folder if the install is read-only. It is
    compiled again if it is damaged, or if a kernel or constant that it uses has changed.
    """
    return cast(_Function, _Kernel(function))


class _Kernel:
    """Stands for numba's dispatcher, in Python and inside other kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._dispatcher(*args, **kwargs)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @property
    def _numba_type_(self) -> Any:
        return self._dispatcher._numba_type_

    @functools.cached_property
    def _dispatcher(self) -> Any:
        stopwatch.start()
        try:
            from covrank.estimators._machine_code import dispatcher

            return dispatcher(self.py_func)
        finally:
            stopwatch.stop()
