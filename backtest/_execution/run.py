"""Gets the records of tasks, from the cache or by running them, in several jobs at once.

A plugin runs in a worker process, which can crash or be stopped without harm. So does anything
under a time limit, and a study. A backtest's built-in estimators run where their forecasts are
used: in forks of this process where that is possible, and else in its threads.
"""

import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice, product, zip_longest
from pathlib import Path
from typing import Any, Generic, NamedTuple

from covrank._errors import BacktestWarning, ConfigError
from covrank._execution.display import Display
from covrank._execution.forks import Forks, can_fork
from covrank._execution.runner import Runner
from covrank._execution.supervision import limit_threads
from covrank._execution.task import Payload, Record, Reply, Task, Work, Worker
from covrank._store.fit_cache import LIMIT_VARIABLE, FitCache
from covrank._store.identity import identify
from covrank._store.keys import digest
from covrank.estimators._internal import is_built_in, start_numba

Records = Callable[[Task], Iterator[Any]]
# From a lane, the number of its step, a source of records, and a function that waits for the lane.
Step = Callable[[int, int, Records, Callable[[], None]], Any]

_POLL_SECONDS = 0.5


class State(NamedTuple):
    """What the steps of some lanes work on, which lets them run in forks.

    `carried` has, for each lane, the objects whose attributes its steps change. They only read the
    objects in `shared`. `meanwhile` is other work for this process while its forks begin.
    """

    carried: Sequence[Sequence[object]]
    shared: Sequence[object]
    meanwhile: Callable[[], object]


def run_tasks(work: Work[Record], runner: Runner, cache: Path | None) -> Generator[Record]:
    """Yield the one record of each task, in their order. Close the generator to stop the rest."""

    def step(lane: int, number: int, records: Records, wait: object) -> Any:
        return next(records(work.tasks[lane]))

    with executing(work, runner, cache, in_workers=True) as execution:
        yield from execution.run(step, len(work.tasks), 1)


@contextmanager
def executing(
    work: Work[Record], runner: Runner, cache: Path | None, in_workers: bool = False
) -> Iterator["Execution[Record]"]:
    """Get ready for `work`, and stop what is still under way when the block ends."""
    with runner.kept(), limit_threads():
        store = None if cache is None else runner.cache(cache)
        was_full = store is not None and store.is_full
        execution = Execution(work, runner, store, in_workers)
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
        self, work: Work[Record], runner: Runner, cache: FitCache | None, in_workers: bool
    ) -> None:
        self._work = work
        self._runner = runner
        self._cache = cache
        self._cancelled = threading.Event()
        self._threads: list[threading.Thread] = []
        self._said: set[str] = set()

        self._must_send = bool(work.time_limit or runner.scheduler)
        plugins = {label for label, each in work.estimators.items() if not is_built_in(each)}
        self._sent = {
            task.label
            for task in work.tasks
            if self._must_send or (runner.jobs > 1 and (task.label in plugins or in_workers))
        }
        identities = identify(work.estimators) if cache or self._sent & plugins else {}
        codes = {label: identities[label].code for label in plugins & identities.keys()}
        self._payload = Payload(work.function, work.shared, work.time_limit, codes)
        self._keys = {label: each.key for label, each in identities.items() if cache and each.key}
        if cache:
            self._tell_doubts({label: each.code.doubt for label, each in identities.items()})
        with ThreadPoolExecutor(runner.jobs) as threads:  # Reading and checking need no GIL.
            cached = list(threads.map(self._is_cached, work.tasks)) if cache else []
        pending = [task for task, found in zip_longest(work.tasks, cached) if not found]
        self.n_pending = len(pending)
        if work.tasks or not work.estimators:
            runner.say(f"Fits: {len(pending)} to compute, {len(work.tasks) - len(pending)} reused.")
        self._sent &= {task.label for task in pending} if not self._must_send else self._sent
        if self._sent:
            self._check_that_it_can_be_sent()

    @property
    def may_fork(self) -> bool:
        """Whether steps that need no worker process can run in forks."""
        return self._runner.jobs > 1 and not self._must_send and can_fork()

    def run(
        self,
        step: Step,
        n_lanes: int,
        n_steps: int,
        state: State | None = None,
        is_small: bool = False,
    ) -> Iterator[Any]:
        """Yield the value of each lane's first step, then of each one's second, and so on.

        The steps start in that order. Each may overlap with its lane's earlier ones until it calls
        its last argument. If the work `is_small`, threads serve only to wait for workers.
        """
        places = [(lane, number) for number, lane in product(range(n_steps), range(n_lanes))]
        jobs = 1 if is_small and not (state or self._sent) else self._runner.jobs
        if self._runner.scheduler is None and min(jobs, len(places)) <= 1:
            records = partial(self._records, 0, self._runner.workers()[0])
            yield from (step(*place, records, lambda: None) for place in places)
        elif state is None:
            yield from self._in_threads(step, places)
        else:
            if self.n_pending:
                start_numba()
            forks = Forks(state.carried, state.shared)
            values = forks.run(partial(self._forked, step), n_steps, jobs, state.meanwhile)
            if self._cache:
                self._cache.is_full |= any(is_full for _, is_full in values.values())
            yield from (values[place][0] for place in places)

    def stop(self) -> None:
        """A fit in a thread cannot be stopped, so it is left to end by itself."""
        self._cancelled.set()
        deadline = time.monotonic() + 2 * _POLL_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _forked(self, step: Step, job: int, lane: int, number: int, wait: Any) -> tuple[Any, bool]:
        value = step(lane, number, partial(self._records, job, self._runner.workers()[0]), wait)
        return value, bool(self._cache and self._cache.is_full)

    def _in_threads(self, step: Step, places: list[tuple[int, int]]) -> Iterator[Any]:
        results: dict[tuple[int, int], Future[Any]] = {place: Future() for place in places}
        waiting = iter(places)  # The threads may share a list's iterator.

        def wait_for(lane: int, number: int) -> None:
            if number and (results[lane, number - 1].exception() or self._cancelled.is_set()):
                raise CancelledError

        def serve(records: Records) -> None:
            limit_threads()  # A BLAS that is built on OpenMP has a limit for each thread.
            for place in waiting:
                try:
                    if self._cancelled.is_set():
                        raise CancelledError
                    results[place].set_result(step(*place, records, partial(wait_for, *place)))
                except BaseException as error:
                    results[place].set_exception(error)
                    return

        for result in results.values():
            while not result.done():
                workers = self._runner.workers()[: len(places)]  # A cluster may have grown.
                for job in range(len(self._threads), len(workers)):
                    records = partial(self._records, job, workers[job])
                    self._threads.append(
                        threading.Thread(target=serve, args=[records], daemon=True)
                    )
                    self._threads[-1].start()
                wait([result], _POLL_SECONDS)
            yield result.result()

    def _records(self, job: int, worker: Worker, task: Task) -> Iterator[Record]:
        work, cache = self._work, self._cache
        keys = self._part_keys(task)
        part = 0
        while cache and part < len(keys) and (stored := cache.get(keys[part])) is not None:
            yield work.decode(stored) if work.decode else work.record(**stored)
            part += 1
        replies = self._replies(worker, task, part)
        for number in range(part, task.parts):
            if self._cancelled.is_set():
                raise CancelledError
            with self.display.waiting_for(
                task, job, number == part and not self._runner.is_tracking
            ):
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
