"""Worker processes on this machine.

Each has a loky executor of its own. So a crash or a timeout is pinned on the task that was
running, and the other workers go on.
"""

import io
import multiprocessing.resource_tracker
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil

from covrank._errors import RunError
from covrank._execution import watchdog
from covrank._execution.supervision import open_standard_streams, users_code
from covrank._execution.task import CRASHED, Pickled, Reply, Task, timed_out
from covrank._execution.worker_process import execute, initialize
from covrank._store.folder import explain
from covrank.estimators._internal import search_path

_Value = TypeVar("_Value")

_ENVIRONMENT = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
} | {
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # work that tasks share is no leak
    "PYTHONSAFEPATH": "1",  # a user's signal.py must not hide Python's while a worker starts
}
_POLL_SECONDS = 0.05
_EXIT_SECONDS = 2.0


class ProcessPool:
    """Workers that start with their first task, and a temporary folder that they share."""

    def __init__(self) -> None:
        self._workers: dict[object, ProcessWorker] = {}
        self._folder: Path | None = None
        self._payload: Path | None = None
        self._lock = threading.Lock()

    def worker(self, name: object) -> "ProcessWorker":
        """The worker of this name, which serves one thread at a time."""
        with self._lock:
            return self._workers.setdefault(name, ProcessWorker(self, len(self._workers)))

    def share(self, pickled: Pickled) -> Path:
        """The folder from which workers load this payload. It replaces the one before."""
        with self._lock:
            self._folder = self._folder or self._watched_folder()
            if self._payload != (folder := self._folder / pickled.name):
                if self._payload:
                    shutil.rmtree(self._payload, ignore_errors=True)
                pickled.save(folder)
                self._payload = folder
        return folder

    def close(self) -> None:
        """Let idle workers tidy up and exit, and kill whatever is left."""
        if self._folder is None:
            return
        workers = self._workers.values()
        try:
            for worker in workers:
                worker.dismiss()
            deadline = time.monotonic() + _EXIT_SECONDS
            while time.monotonic() < deadline and any(worker.is_alive() for worker in workers):
                time.sleep(0.005)
        finally:
            watchdog.clean_up(self._folder)
            self._watchdog.kill()
            self._watchdog.communicate()

    def _watched_folder(self) -> Path:
        open_standard_streams()
        folder = Path(tempfile.mkdtemp(prefix="covrank-"))
        (folder / "pids").mkdir()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        return folder


class ProcessWorker:
    """One process at a time. A task that kills it is tried once more, in a new one."""

    def __init__(self, pool: ProcessPool, number: int) -> None:
        self._pool = pool
        self._number = number
        self._executor: Any = None
        self._pid = 0

    def run(self, pickled: Pickled, task: Task, part: int, cancelled: threading.Event) -> Reply:
        """Wait for a part of a task. Raises CancelledError soon after `cancelled` is set."""
        for _ in range(2):
            try:
                payload = self._pool.share(pickled)
                self._pids = payload.with_name("pids")
                reply, alarm = (payload.with_name(f"{self._number}.{x}") for x in ("out", "late"))
                if self._executor is None:
                    self._pid = self._wait(self._start(), cancelled)
                call = self._executor.submit(execute, payload, task, part, reply, alarm)
                self._wait(call, cancelled)
                with reply.open("rb") as file:
                    return pickle.load(file)
            except BrokenExecutor:
                has_started = bool(self._pid)
                self._kill()
                if has_started and alarm.exists() and alarm.stat().st_size:
                    alarm.unlink()
                    return timed_out(pickled.time_limit)
            except OSError as error:
                raise _cannot_use_workers(error) from None
        if not has_started:
            raise RunError("a worker process could not start: try one job")
        return CRASHED

    def is_alive(self) -> bool:
        with suppress(psutil.Error):
            return bool(self._pid) and psutil.Process(self._pid).status() != psutil.STATUS_ZOMBIE
        return False

    def dismiss(self) -> None:
        if executor := self._executor:
            executor.shutdown(wait=False)

    def _kill(self) -> None:
        if self._pid:
            watchdog.kill(self._pid)
            (self._pids / str(self._pid)).unlink(missing_ok=True)
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor, self._pid = None, 0

    def _start(self) -> Future[int]:
        """Start the process, which answers with its id."""
        from loky import ProcessPoolExecutor

        environment = _ENVIRONMENT | {"PYTHONDONTWRITEBYTECODE": "1" * sys.dont_write_bytecode}
        with users_code, ExitStack() as stack:
            # loky flushes both streams, which a program without a console lacks.
            if sys.stdout is None or sys.stderr is None:
                stack.enter_context(redirect_stdout(sys.stdout or io.StringIO()))
                stack.enter_context(redirect_stderr(sys.stderr or io.StringIO()))
            # A daemon, such as a Dask worker, is denied children that might outlive it. Ours can't.
            if (process := multiprocessing.current_process()).daemon:
                process.daemon = False
                stack.callback(setattr, process, "daemon", True)
            self._executor = ProcessPoolExecutor(
                1, initializer=initialize, initargs=(self._pids, search_path()), env=environment
            )
            if os.name == "posix":  # A worker that is still importing must miss Ctrl-C too.
                multiprocessing.resource_tracker.ensure_running()
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            return self._executor.submit(os.getpid)

    def _wait(self, future: Future[_Value], cancelled: threading.Event) -> _Value:
        while not wait([future], _POLL_SECONDS).done:
            if cancelled.is_set():
                self._kill()
                raise CancelledError
            if self._pid and not self.is_alive():
                watchdog.kill(self._pid)  # Its children may keep its pipes open.
        return future.result()


def _cannot_use_workers(error: OSError) -> RunError:
    return RunError(
        f"worker processes cannot be used ({explain(error)}): use one job, or set TMPDIR to a "
        "folder with more room"
    )
