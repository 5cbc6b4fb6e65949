"""Shows progress on standard error, and names a fit that takes very long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from covrank._execution.forks import shared_copy
from covrank._execution.supervision import LossyStream
from covrank._execution.task import Task
from covrank.estimators._internal import compilation

SLOW_SECONDS = 10.0
_REFRESH_SECONDS = 0.2
# Each job, also in a fork, notes its present fit and the number that it has done.
_ROW = np.dtype([("fit", "U80"), ("since", float), ("done", int)])
_JOBS_SHOWN = 128


def tell(message: str) -> None:
    from covrank.reports import printable

    print(printable(message), file=LossyStream(sys.stderr), flush=True)


class Display:
    """A bar in a terminal or a notebook. Elsewhere there is only a line for a slow fit."""

    def __init__(self, description: str, total: int, shown: bool) -> None:
        self._board = shared_copy(np.zeros(_JOBS_SHOWN, _ROW))
        self.done = 0
        self._bar = _bar(description, total) if shown else None
        self._named: dict[str, float] = {}
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True) if shown else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed.set()
        if self._thread:
            self._thread.join()
        if self._bar:
            self._bar.stop()

    @contextmanager
    def waiting_for(self, task: Task, job: int, counts: bool) -> Iterator[None]:
        """Note that a job spends the block on this task, which may be one that `counts`."""
        row = self._board[job % _JOBS_SHOWN]
        row["fit"], row["since"] = f"{task.label[:55]} at {task.when}", time.monotonic()
        try:
            yield
        finally:
            row["since"] = 0
            row["done"] += counts

    def _watch(self) -> None:
        at_start = compiled = compilation.cache_misses
        compiled_at = 0.0
        while not self._closed.wait(_REFRESH_SECONDS):
            now = time.monotonic()
            if compilation.cache_misses > compiled:
                if compiled == at_start:
                    tell("Compiling numerical kernels for this machine; later runs skip this.")
                compiled, compiled_at = compilation.cache_misses, now
            running = self._board[self._board["since"] > 0].tolist()
            times = [(fit, now - max(since, compiled_at)) for fit, since, _ in running]
            self._draw([(fit, seconds) for fit, seconds in times if seconds >= SLOW_SECONDS])

    def _draw(self, slow: list[tuple[str, float]]) -> None:
        from covrank.reports import printable

        if self._bar:
            fit, seconds = max(slow, key=lambda item: item[1], default=("", 0))
            note = printable(f"{fit}: {seconds:.0f} s") if fit else ""
            done = self.done + int(self._board["done"].sum())
            self._bar.update(self._bar.task_ids[0], completed=done, slow=note, refresh=True)
            return
        for fit, seconds in slow:  # An estimator is named again when a fit takes twice as long.
            if seconds >= 2 * self._named.get(label := fit.rpartition(" at ")[0], 0):
                self._named[label] = seconds
                tell(f"Still fitting {fit}, after {seconds:.0f} s.")


def _bar(description: str, total: int) -> Any:
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    from rich import progress as bars

    bar = bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[slow]}", markup=False),
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(description, total=total, slow="")
    return bar
