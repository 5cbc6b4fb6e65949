"""The time that goes into kernels before they can run. Asking does not import numba."""

import time
from collections.abc import Callable
from typing import Literal

# "loading" and "ready" come in pairs. Between them, "compiling" says that no machine code was kept.
Stage = Literal["loading", "compiling", "ready"]
observers: list[Callable[[Stage], None]] = []


class _Stopwatch:
    """Runs from the outermost `start` to its `stop`."""

    def __init__(self) -> None:
        self._depth, self._started, self._total = 0, 0.0, 0.0

    @property
    def seconds(self) -> float:
        return self._total + (time.perf_counter() - self._started if self._depth else 0.0)

    def start(self) -> None:
        if not self._depth:
            self._started = time.perf_counter()
            announce("loading")
        self._depth += 1

    def stop(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._total += time.perf_counter() - self._started
            announce("ready")


stopwatch = _Stopwatch()


def compile_seconds() -> float:
    """The time that this process has spent importing numba, and compiling or loading kernels."""
    return stopwatch.seconds


def announce(stage: Stage) -> None:
    for observer in observers:
        observer(stage)
