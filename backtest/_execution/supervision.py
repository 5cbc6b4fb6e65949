"""Runs an estimator's code so that nothing it raises, warns or prints reaches the run."""

import functools
import io
import os
import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import (
    AbstractContextManager,
    contextmanager,
    redirect_stderr,
    redirect_stdout,
    suppress,
)
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np
from threadpoolctl import ThreadpoolController

from covrank.estimators import BrokenPluginError
from covrank.estimators._internal import ContractError, collecting, describe_error

# A user's code may change the warning filters, the standard streams and the global random state,
# which all threads share. So only one thread at a time runs such code.
users_code = threading.RLock()


@dataclass
class Conduct:
    """Why a block failed ("" if it did not), and the category of each of its warnings by text."""

    failure: str = ""
    warnings: dict[str, str] = field(default_factory=dict)


class LossyStream:
    """Drops what cannot be written: a program without a console has no reader of its errors."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Supervisor:
    """Watches the steps of one fit. Code that `is_ours` needs no isolation from other threads.

    For a user's code, the global random generators start from 0 and go on from step to step, so a
    fit that draws from them is the same on any worker. Its prints go to standard error.
    """

    def __init__(self, is_ours: bool = False) -> None:
        self._is_ours = is_ours
        self._random_state: tuple[Any, Any] | None = None

    @contextmanager
    def step(self) -> Iterator[Conduct]:
        """Give a record that is complete once the block ends."""
        conduct = Conduct()
        caught: list[Warning] = []
        with self._collecting(caught) if self._is_ours else self._isolated(caught):
            try:
                yield conduct
            except (Exception, SystemExit) as error:
                conduct.failure = cause_of(error)
        for warning in caught:
            category = type(warning).__name__
            conduct.warnings[" ".join(f"{category}: {warning}".split())] = category

    @contextmanager
    def _collecting(self, caught: list[Warning]) -> Iterator[None]:
        def record(fault: str, _: int) -> None:
            caught.append(RuntimeWarning(f"{fault} encountered"))

        with collecting(caught), np.errstate(all="call", under="ignore", call=record):
            yield

    @contextmanager
    def _isolated(self, caught: list[Warning]) -> Iterator[None]:
        stream: Any = LossyStream(sys.stderr)
        with (
            users_code,
            warnings.catch_warnings(record=True) as records,
            redirect_stdout(stream),
            redirect_stderr(stream),
            np.errstate(),  # This undoes a call of np.seterr.
        ):
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", ResourceWarning)  # It may be of anyone's garbage.
            outside = _swap_random_state(self._random_state)
            try:
                yield
            finally:
                self._random_state = _swap_random_state(outside)
        caught += [each.message for each in records if isinstance(each.message, Warning)]


def supervised() -> AbstractContextManager[Conduct]:
    """Watch a fit of one step."""
    return Supervisor().step()


def _swap_random_state(state: tuple[Any, Any] | None) -> tuple[Any, Any]:
    """Set the state of both global generators, or seed them with 0. Give what it was."""
    before = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    if state is None:
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
    else:
        random.setstate(state[0])
        np.random.set_state(state[1])  # noqa: NPY002
    return before


def cause_of(error: BaseException) -> str:
    """Our own errors say their cause already; any other is described."""
    ours = isinstance(error, BrokenPluginError | ContractError)
    return str(error) if ours else describe_error(error)


def limit_threads() -> AbstractContextManager[object]:
    """One BLAS thread: cores are not oversubscribed, and sums run in one order everywhere."""
    import scipy.linalg  # noqa: F401  scipy has a BLAS of its own, which must be loaded by now

    return _thread_pools(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, and only an import brings a new one."""
    return ThreadpoolController()


def open_standard_streams() -> None:
    """Open closed standard descriptors. Else a pipe takes their number, and prints get into it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
