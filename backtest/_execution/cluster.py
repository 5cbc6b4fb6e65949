"""A Dask cluster: the client's side, and the two functions that its workers run.

A Dask worker hands each task to a process of its own, which is new for every run. So the code that
fits is what the worker's disk holds today, and a fit that crashes or is stopped harms no other.
"""

import threading
import time
import uuid
import warnings
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from covrank._errors import ConfigError, RunError
from covrank._execution.pool import ProcessPool
from covrank._execution.supervision import users_code
from covrank._execution.task import CRASHED, Pickled, Reply, Task
from covrank._store.code import environment

_CONNECT_SECONDS = 4
_NO_WORKER_SECONDS = 60
# In a Dask worker: the processes of each run, and the event that stops their tasks.
_runs: dict[str, tuple[ProcessPool, threading.Event]] = {}


class Cluster:
    """A client of the scheduler at `address`, whose workers have this very code."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ConfigError(
                'a scheduler needs the dask extra: pip install "dask[distributed]"'
            ) from None
        try:
            with warnings.catch_warnings():  # the versions that matter are checked below
                warnings.filterwarnings("ignore", "Mismatched versions")
                self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise ConfigError(
                f"no Dask scheduler answers at {address} ({error}). Check the address, such as "
                "tcp://127.0.0.1:8786, and that `dask scheduler` is running there."
            ) from None
        self._address = address
        self._environment = environment()
        self._run = uuid.uuid4().hex
        self._payloads: dict[str, Any] = {}
        self._workers: dict[tuple[str, int], DaskWorker] = {}
        self._counted_at = float("-inf")
        self._idle_since: float | None = None
        if fault := self._unfit_worker():
            self._client.close()
            raise ConfigError(f"{fault}.")

    def workers(self) -> list["DaskWorker"]:
        """One for each thread that the cluster has had. Dask moves the tasks of those gone."""
        if self._client.status != "running":
            raise self._gone()
        now = time.monotonic()
        if now - self._counted_at > 1:
            self._counted_at = now
            try:
                threads = self._client.nthreads()
            except OSError:
                raise self._gone() from None
            self._idle_since = None if threads else self._idle_since or now
            # Without workers, one task waits at the scheduler, so that an adaptive cluster grows.
            for address, count in (threads or {"": 1}).items():
                for thread in range(count):
                    self._workers.setdefault((address, thread), DaskWorker(self, address, thread))
        if self._idle_since and now - self._idle_since > _NO_WORKER_SECONDS:
            raise RunError(
                f"the Dask scheduler at {self._address} has had no worker for {_NO_WORKER_SECONDS} "
                f"s: start some with `dask worker {self._address} --nthreads 1`"
            )
        return list(self._workers.values())

    def run(
        self, worker: "DaskWorker", pickled: Pickled, task: Task, part: int, stop: threading.Event
    ) -> Reply:
        """Run a part of a task, on this worker if it is still there."""
        from distributed import KilledWorker

        payload = self._sent(pickled)
        name = worker.address, worker.thread
        placement = {"workers": [worker.address], "allow_other_workers": True} if name[0] else {}
        function = partial(_run_part, self._run, self._environment, name, task, part)
        future = self._client.submit(function, payload, pure=False, **placement)
        try:
            while not stop.is_set():
                with suppress(TimeoutError):
                    return future.result(timeout=0.5)
        except KilledWorker:
            if payload.status == "error":
                raise RunError(
                    "Dask workers die when they get the data: is memory short?"
                ) from None
            return CRASHED
        except Exception:
            if future.cancelled() or self._client.status != "running":
                raise self._gone() from None
            if fault := self._unfit_worker():  # one that joined late may fail in any way
                raise RunError(fault) from None
            raise
        finally:
            future.release()
        raise CancelledError

    def close(self) -> None:
        if self._payloads and self._client.status == "running":
            with suppress(OSError):
                self._client.run(_end_run, self._run, on_error="ignore")
        with suppress(OSError):  # a scheduler that is slow to part costs no result
            self._client.close()

    def _sent(self, pickled: Pickled) -> Any:
        """Send a payload once. As a task's result, unlike scattered data, it outlives a worker."""
        with users_code, warnings.catch_warnings():
            if pickled.name not in self._payloads:
                warnings.filterwarnings("ignore", "Sending large graph")
                build = partial(
                    Pickled, pickled.name, [*map(bytes, pickled.parts)], pickled.time_limit
                )
                key = f"covrank-payload-{pickled.name}"
                self._payloads = {pickled.name: self._client.submit(build, key=key)}
            return self._payloads[pickled.name]

    def _gone(self) -> RunError:
        return RunError(f"the Dask scheduler at {self._address} went away")

    def _unfit_worker(self) -> str:
        answers = self._client.run(environment, on_error="return").items()
        faults = [
            _mismatch(worker, theirs, self._environment)
            for worker, theirs in answers
            if not isinstance(theirs, OSError)
        ]
        return next(filter(None, faults), "")


@dataclass(frozen=True)
class DaskWorker:
    """One thread of the Dask worker at `address`."""

    cluster: Cluster
    address: str
    thread: int

    def run(self, pickled: Pickled, task: Task, part: int, cancelled: threading.Event) -> Reply:
        return self.cluster.run(self, pickled, task, part, cancelled)


def _mismatch(worker: str, theirs: object, ours: dict[str, str]) -> str:
    """Why a worker with this `environment` cannot be used, or ""."""
    if theirs == ours:
        return ""
    fault = "lacks covrank or has another version of it"
    if isinstance(theirs, dict) and theirs.get("covrank") == ours["covrank"]:
        others = [f"{n} {theirs.get(n)}, not {v}" for n, v in ours.items() if theirs.get(n) != v]
        fault = f"has {'; '.join(others)}"
    return (
        f"the Dask worker at {worker} {fault}. Install the same version on every worker and "
        "restart them"
    )


def _run_part(
    run: str, expected: dict[str, str], name: object, task: Task, part: int, pickled: Pickled
) -> Reply:
    """In a Dask worker, run a part of a task in the process that this run has under `name`."""
    from distributed import get_worker

    # This worker may have joined after the run looked at all of them.
    if run not in _runs and (fault := _mismatch(get_worker().address, environment(), expected)):
        raise RunError(fault)
    pool, ended = _runs.setdefault(run, (ProcessPool(), threading.Event()))
    return pool.worker(name).run(pickled, task, part, ended)


def _end_run(run: str) -> None:
    if run in _runs:
        pool, ended = _runs.pop(run)
        ended.set()
        threading.Thread(target=pool.close).start()
