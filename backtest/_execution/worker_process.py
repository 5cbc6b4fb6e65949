"""What runs inside a worker process."""

import builtins
import faulthandler
import functools
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import cloudpickle

from covrank._execution.supervision import LossyStream, limit_threads, open_standard_streams
from covrank._execution.task import Payload, Reply, Task

_COMPILING = "numba:compiler_lock"  # the event that lasts while numba compiles or loads a kernel


def initialize(pids: Path, search_path: list[str]) -> None:
    """Set the process up. It fails if the run has ended, as `pids` is gone then."""
    # The run stops its workers itself, each with its process group, and lets them print.
    if os.name == "posix":
        os.setpgid(0, 0)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    (pids / str(os.getpid())).touch()
    sys.path[:] = search_path
    # A plugin's own processes start as they would anywhere else.
    os.environ.pop("PYTHONSAFEPATH", None)
    multiprocessing.set_start_method(None, force=True)
    open_standard_streams()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    stream = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    sys.stdout = sys.stderr = LossyStream(stream)


def execute(folder: Path, task: Task, part: int, reply: Path, alarm: Path) -> None:
    """Do a part of a task of the payload in `folder`, and write the `reply` to a file.

    An executor waits for ever if a worker is killed in the middle of a long reply through its pipe.
    """
    answer = _session(folder).run(task, part, alarm)
    with reply.open("wb") as file:
        cloudpickle.dump(answer, file, protocol=5)


class _Session:
    """A payload, and for each label the task that has further parts."""

    def __init__(self, folder: Path) -> None:
        self._payload = Payload.load(folder)
        codes = self._payload.codes
        found = {key: code.adopt() for key, code in {id(c): c for c in codes.values()}.items()}
        self._mismatches = {label: found[id(code)] for label, code in codes.items()}
        self._open: dict[str, tuple[Task, int, Iterator[Reply], _Countdown]] = {}
        limit_threads()
        if not gc.get_freeze_count():
            gc.freeze()  # What is imported by now stays, and need not be searched for cycles.

    def run(self, task: Task, part: int, alarm: Path) -> Reply:
        if mismatch := self._mismatches.get(task.label):
            return Reply(mismatch=mismatch)
        left = self._open.pop(task.label, None)
        if left and left[:2] == (task, part):
            replies, countdown = left[2:]
        else:  # After a crash, a new process passes over the parts that the run already has.
            replies = islice(self._payload.replies(task), part, None)
            countdown = _Countdown(self._payload.time_limit or 0.0)
        with countdown.running(alarm):
            reply = next(replies, Reply(failure="the fit failed when it was repeated"))
        if part + 1 < task.parts:
            self._open[task.label] = task, part + 1, replies, countdown
        return reply


_session = functools.lru_cache(maxsize=1)(_Session)


class _Countdown:
    """The seconds that a task has left. It stands still during imports and in numba's compiler.

    At zero, faulthandler's timer writes to a file and ends the process. It does not need the GIL,
    so it also stops a fit that is deep in compiled code. A limit of 0 is none.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._alarm: BinaryIO | None = None
        self._pauses = 1
        self._started = 0.0
        self._listener: Any = None

    @contextmanager
    def running(self, alarm: Path) -> Iterator[None]:
        if not self._seconds:
            yield
            return
        self._import, builtins.__import__ = builtins.__import__, self._paused_import
        with alarm.open("wb") as self._alarm:
            self._pause(-1)
            try:
                yield
            finally:
                self._pause(1)
                builtins.__import__ = self._import
                if self._listener:
                    sys.modules["numba.core.event"].unregister(_COMPILING, self._listener)
                    self._listener = None

    def _pause(self, step: int) -> None:
        """Begin (1) or end (−1) a pause. Pauses nest, and only the fit's own thread has them."""
        if threading.current_thread() is not threading.main_thread():
            return
        self._pauses += step
        if (self._pauses, step) == (1, 1):
            faulthandler.cancel_dump_traceback_later()
            self._seconds = max(self._seconds - (time.monotonic() - self._started), 1e-6)
        elif self._pauses == 0 and self._alarm:
            self._listen_to_numba()
            self._started = time.monotonic()
            faulthandler.dump_traceback_later(min(self._seconds, 1e6), exit=True, file=self._alarm)

    def _paused_import(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        if name in sys.modules:
            return self._import(name, *arguments, **keywords)
        self._pause(1)
        try:
            return self._import(name, *arguments, **keywords)
        finally:
            self._pause(-1)

    def _listen_to_numba(self) -> None:
        events = sys.modules.get("numba.core.event")
        if events and not self._listener:
            calls = {"on_start": lambda *_: self._pause(1), "on_end": lambda *_: self._pause(-1)}
            self._listener = type("Listener", (events.Listener,), calls)()
            events.register(_COMPILING, self._listener)
