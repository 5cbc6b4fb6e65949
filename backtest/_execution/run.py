"""Gets the records of tasks, from the cache or by running them, in a thread for each job.

One rule says where a task runs. A built-in estimator of a backtest runs in the thread itself,
since its kernels and BLAS calls release the GIL. Anything else runs in the thread's worker
process, which can crash or be stopped without harm. With one job, only a time limit needs that.
"""

import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

from covrank._errors import BacktestWarning, ConfigError
from covrank._execution.display import Display
from covrank._execution.runner import Runner
from covrank._execution.supervision import limit_threads
from covrank._execution.task import Payload, Record, Reply, Task, Work, Worker
from covrank._store.fit_cache import LIMIT_VARIABLE, FitCache
from covrank._store.identity import identify
from covrank._store.keys import digest
from covrank.estimators._internal import is_built_in

_Value = TypeVar("_Value")
Records = Callable[[Task], Iterator[Any]]

THREAD_NAME = "covrank-job"
_POLL_SECONDS = 0.5


def run_tasks(work: Work[Record], runner: Runner, cache: Path | None) -> Generator[Record]:
    """Yield the one record of each task, in their order. Close the generator to stop the rest."""
    with executing(work, runner, cache, in_threads=False) as execution:
        yield from execution.map([partial(_only_record, task) for task in work.tasks])


def _only_record(task: Task, records: Records) -> Any:
    (record,) = records(task)
    return record


@contextmanager
def executing(
    work: Work[Record], runner: Runner, cache: Path | None, in_threads: bool = True
) -> Iterator["Execution[Record]"]:
    """Get ready for `work`, and stop what is still under way when the block ends."""
    with runner.kept(), limit_threads():
        store = None if cache is None else runner.cache(cache)
        was_full = store is not None and store.is_full
        execution = Execution(work, runner, store, in_threads)
        try:
            with runner.display(execution.n_pending) as execution.display:
                yield execution
        finally:
            execution.stop()
            if store and store.is_full and store.limit and not was_full:
                warnings.warn(
                    f"The cache in {cache} is at its limit of {store.limit / 1e9:g} GB, so some "
                    f"fits were not stored. Set {LIMIT_VARIABLE} to raise the limit.",
                    BacktestWarning,
                    stacklevel=2,
                )


class Execution(Generic[Record]):
    """Some work under way. Each record is cached as soon as it is computed."""

    display: Display

    def __init__(
        self, work: Work[Record], runner: Runner, cache: FitCache | None, in_threads: bool
    ) -> None:
        self._work = work
        self._runner = runner
        self._cache = cache
        self._cancelled = threading.Event()
        self._threads: dict[Worker, threading.Thread] = {}
        self._results: list[Future[Any]] = []
        self._said: set[str] = set()

        self._must_send = bool(work.time_limit or runner.scheduler)
        plugins = {label for label, each in work.estimators.items() if not is_built_in(each)}
        self._sent = {
            task.label
            for task in work.tasks
            if self._must_send or (runner.jobs > 1 and (task.label in plugins or not in_threads))
        }
        identities = identify(work.estimators) if cache or self._sent & plugins else {}
        codes = {label: identities[label].code for label in plugins & identities.keys()}
        self._payload = Payload(work.function, work.shared, work.time_limit, codes)
        self._keys = {label: each.key for label, each in identities.items() if cache and each.key}
        if cache:
            self._tell_doubts({label: each.code.doubt for label, each in identities.items()})
        pending = [task for task in work.tasks if not self._is_cached(task)]
        self.n_pending = len(pending)
        runner.say(f"Fits: {len(pending)} to compute, {len(work.tasks) - len(pending)} reused.")
        self._sent &= {task.label for task in pending} if not self._must_send else self._sent
        if self._sent:
            self._check_that_it_can_be_sent()

    def map(self, calls: Sequence[Callable[[Records], _Value]]) -> Iterator[_Value]:
        """Start the calls in their order, and yield their values in it.

        Each call is given a function from a task to its records.
        """
        self._results = [Future() for _ in calls]
        waiting = iter(list(zip(calls, self._results, strict=True)))  # A list's is thread-safe.
        if self._runner.scheduler is None and min(self._runner.jobs, len(calls)) == 1:
            records = partial(self._records, self._runner.workers()[0])
            for call, result in waiting:
                result.set_result(None)
                yield call(records)
            return
        for result in self._results:
            while not result.done():
                for worker in self._runner.workers()[: len(calls)]:  # A cluster may have grown.
                    if worker not in self._threads:
                        serve = partial(self._serve, worker, waiting)
                        self._threads[worker] = threading.Thread(
                            None, serve, THREAD_NAME, daemon=True
                        )
                        self._threads[worker].start()
                wait([result], _POLL_SECONDS)
            yield result.result()

    def wait_for(self, index: int) -> None:
        """From within a call of `map`, wait until the earlier one at this index has ended well."""
        if index >= 0 and (self._results[index].exception() or self._cancelled.is_set()):
            raise CancelledError

    def stop(self) -> None:
        """A fit in a thread cannot be stopped, so it is left to end by itself."""
        self._cancelled.set()
        deadline = time.monotonic() + 2 * _POLL_SECONDS
        for thread in self._threads.values():
            thread.join(max(deadline - time.monotonic(), 0))

    def _serve(self, worker: Worker, waiting: Iterator[tuple[Callable, Future[Any]]]) -> None:
        limit_threads()  # A BLAS that is built on OpenMP has a limit for each thread.
        for call, result in waiting:
            try:
                if self._cancelled.is_set():
                    raise CancelledError
                result.set_result(call(partial(self._records, worker)))
            except BaseException as error:
                result.set_exception(error)
                return

    def _records(self, worker: Worker, task: Task) -> Iterator[Record]:
        work, cache = self._work, self._cache
        keys = self._part_keys(task)
        part = 0
        while cache and part < len(keys) and (stored := cache.get(keys[part])) is not None:
            yield work.decode(stored) if work.decode else work.record(**stored)
            part += 1
        if part < task.parts and not self._runner.is_tracking:
            self.display.done += 1
        replies = self._replies(worker, task, part)
        for number in range(part, task.parts):
            if self._cancelled.is_set():
                raise CancelledError
            with self.display.waiting_for(task):
                reply = next(replies)
            record: Any = work.record(failure=reply.failure) if reply.failure else reply.record
            if cache and keys and not (record.failure or self._is_in_doubt(task.label, reply)):
                encoded = work.encode(record)
                if number or work.is_worth_storing(record, encoded):
                    cache.put(keys[number], encoded)
                else:
                    keys = []
            yield record
            if record.failure:
                return

    def _replies(self, worker: Worker, task: Task, first: int) -> Iterator[Reply]:
        """The parts from `first` on. What a worker cannot do with the same code is done here."""
        while task.label in self._sent:
            reply = worker.run(self._payload.pickled, task, first, self._cancelled)
            if not reply.mismatch:
                yield reply
                first += 1
            elif self._must_send:
                yield Reply(failure=f"in the worker, {reply.mismatch}: reload or install it anew")
            else:
                self._say_once(f"Fitting in this process, as in a worker {reply.mismatch}.")
                self._sent.discard(task.label)
        yield from islice(self._payload.replies(task), first, None)

    def _part_keys(self, task: Task) -> list[str]:
        key = self._keys.get(task.label)
        return [digest(key, task.inputs, part) for part in range(task.parts)] if key else []

    def _is_cached(self, task: Task) -> bool:
        keys = self._part_keys(task)
        return bool(self._cache and keys and len(self._cache.reserve(keys)) == task.parts)

    def _is_in_doubt(self, label: str, reply: Reply) -> bool:
        """Whether a plugin may have run other code than its key stands for."""
        code = self._payload.codes.get(label)
        if not reply.cacheable:
            self._say_once(f"Not stored: {label}, as it imports code that its source hides.")
        elif code and (file := code.edited()):
            self._say_once(f"Not stored: {label}, as {file} was edited during the run.")
        else:
            return False
        return True

    def _check_that_it_can_be_sent(self) -> None:
        try:
            self._payload.pickled  # noqa: B018  It is made now, before tasks leave traces in it.
        except ConfigError as error:
            if self._must_send:
                limit = ", and set no max_fit_seconds" if self._work.time_limit else ""
                raise ConfigError(f"{error}: use jobs=1{limit}") from None
            self._say_once(f"Fitting in this process, as {error}.")
            self._sent = set()

    def _tell_doubts(self, doubts: Mapping[str, str]) -> None:
        for doubt in filter(None, dict.fromkeys(doubts.values())):
            first, *others = [label for label in doubts if doubts[label] == doubt]
            more = f" and {len(others)} more" if others else ""
            self._runner.say(f"Not stored: {first}{more}, as {doubt}.")

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._runner.say(message)
