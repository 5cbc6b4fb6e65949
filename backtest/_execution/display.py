"""Shows progress on standard error, and names a fit that takes very long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from covrank._execution.supervision import LossyStream
from covrank._execution.task import Task
from covrank.estimators._internal import compilation

SLOW_SECONDS = 10.0
_REFRESH_SECONDS = 0.2


def tell(message: str) -> None:
    from covrank.reports import printable

    print(printable(message), file=LossyStream(sys.stderr), flush=True)


class Display:
    """A bar in a terminal or a notebook. Elsewhere there is only a line for a slow fit."""

    def __init__(self, description: str, total: int, shown: bool) -> None:
        self._running: dict[int, tuple[Task, float]] = {}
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
    def waiting_for(self, task: Task) -> Iterator[None]:
        """Note that the calling thread spends the block on this task."""
        self._running[threading.get_ident()] = task, time.monotonic()
        try:
            yield
        finally:
            del self._running[threading.get_ident()]

    def _watch(self) -> None:
        at_start = compiled = compilation.cache_misses
        compiled_at = 0.0
        while not self._closed.wait(_REFRESH_SECONDS):
            now = time.monotonic()
            if compilation.cache_misses > compiled:
                if compiled == at_start:
                    tell("Compiling numerical kernels for this machine; later runs skip this.")
                compiled, compiled_at = compilation.cache_misses, now
            running = dict(self._running).values()
            times = [(task, now - max(started, compiled_at)) for task, started in running]
            self._draw([(task, seconds) for task, seconds in times if seconds >= SLOW_SECONDS])

    def _draw(self, slow: list[tuple[Task, float]]) -> None:
        from covrank.reports import printable

        if self._bar:
            task, seconds = max(slow, key=lambda item: item[1], default=(None, 0))
            note = printable(f"{task.label} at {task.when}: {seconds:.0f} s") if task else ""
            self._bar.update(self._bar.task_ids[0], completed=self.done, slow=note, refresh=True)
            return
        for task, seconds in slow:  # an estimator is named again when a fit takes twice as long
            if seconds >= 2 * self._named.get(task.label, 0):
                self._named[task.label] = seconds
                tell(f"Still fitting {task.label} at {task.when}, after {seconds:.0f} s.")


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
