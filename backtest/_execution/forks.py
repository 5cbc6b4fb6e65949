"""Works through lanes of steps in this process and in forks of it.

A fork starts at once, shares the data, and has a GIL of its own, which threads on a few hundred
assets would fight over. Forking is safe only on Linux, and only for code that starts no threads.
"""

import ctypes
import gc
import io
import itertools
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from covrank._errors import RunError

# From the number of the process, the lane, the step, and a function that waits for the lane.
Step = Callable[[int, int, int, Callable[[], None]], Any]

_LANE_BYTES = 2**36  # of the sparse file, for each lane's state
_SHARED_BYTES = 4096  # A larger array of a lane's state is changed in place by all processes.
_POLL_SECONDS = 0.0005
_PR_SET_PDEATHSIG = 1


def can_fork() -> bool:
    """A daemon may have no children, and a limit on the size of files forbids a sparse one."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return False
    import resource

    is_unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)[0] == resource.RLIM_INFINITY
    return is_unlimited and hasattr(os, "memfd_create")


class Forks:
    """Each process takes the next step that is free. A lane's state goes from step to step.

    Parameters
    ----------
    carried : sequence of sequences
        For each lane, the objects whose attributes its steps change.
    shared : iterable
        Objects that those refer to and only read, which need not be copied with them.
    """

    def __init__(self, carried: Sequence[Sequence[object]], shared: Iterable[object]) -> None:
        self._carried = carried
        parts = [part for each in shared for part in (each, *vars(each).values())]
        self._known: dict[int, Any] = {id(each): each for each in itertools.chain(parts, *carried)}
        self._children: dict[Any, Connection] = {}
        self._values: dict[tuple[int, int], Any] = {}
        # The number of steps that have been taken; for each lane, those done and its state's size.
        counts = shared_copy(np.zeros(1 + 2 * len(carried), dtype=np.int64))
        self._taken, self._done, self._sizes = np.split(counts, [1, 1 + len(carried)])
        self._held = [0] * len(carried)

    def run(
        self, step: Step, n_steps: int, jobs: int, meanwhile: Callable[[], object]
    ) -> dict[tuple[int, int], Any]:
        """The value of each step, by its lane and its number.

        This process calls `meanwhile` while its forks begin. A step must call its last argument
        before it touches the lane's state.
        """
        lanes = range(len(self._carried))
        given = set(self._known)
        with ExitStack() as stack:
            self._file = stack.enter_context(io.FileIO(os.memfd_create("covrank"), "r+")).fileno()
            for lane in lanes:
                self._restore(lane, self._pickled(lane, share=True))
            if not gc.get_freeze_count():
                gc.freeze()  # The collector would write to every object, and so unshare its page.
                stack.callback(gc.unfreeze)
            for job in range(1, min(jobs, len(lanes) * n_steps)):
                child = self._fork(partial(self._work, step, n_steps, job))
                stack.callback(child.join)
                stack.callback(child.kill)
            meanwhile()
            self._work(step, n_steps, 0)
            while self._children:
                self._hear_from_forks(None)
            for key in self._known.keys() - given:  # The results get arrays of their own again.
                self._known[key] = self._known[key].copy()
            for lane in lanes:
                self._restore(lane, self._stored(lane))
        return self._values

    def _work(self, step: Step, n_steps: int, job: int) -> None:
        for number, lane in self._free_steps(n_steps):
            self._values[lane, number] = step(job, lane, number, partial(self._take, lane, number))
            state = self._pickled(lane)
            self._sizes[lane] = os.pwrite(self._file, state, lane * _LANE_BYTES)
            with self._locked():
                self._done[lane] = self._held[lane] = number + 1

    def _free_steps(self, n_steps: int) -> Iterator[tuple[int, int]]:
        while True:
            self._hear_from_forks(0)
            with self._locked():
                number, lane = divmod(int(self._taken[0]), len(self._carried))
                self._taken += 1
            if number >= n_steps:
                return
            yield number, lane

    def _take(self, lane: int, number: int) -> None:
        """Wait until a lane's earlier steps are done, and take over the state that they left."""
        while self._done[lane] < number:
            self._hear_from_forks(0)
            time.sleep(_POLL_SECONDS)
        if self._held[lane] != number:
            self._restore(lane, self._stored(lane))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The system releases this lock if its process dies."""
        os.lockf(self._file, os.F_LOCK, 0)
        try:
            yield
        finally:
            os.lockf(self._file, os.F_ULOCK, 0)

    def _fork(self, work: Callable[[], None]) -> Any:
        context = multiprocessing.get_context("fork")
        reading, writing = context.Pipe(duplex=False)
        child = context.Process(target=self._as_fork, args=(work, writing, os.getpid()))
        with writing, warnings.catch_warnings(action="ignore"):
            try:
                child.start()  # Python warns of our other threads, whose locks no step takes.
            except OSError as error:
                raise RunError(f"a process cannot be started ({error}): use fewer jobs") from None
        self._children[child] = reading
        return child

    def _as_fork(self, work: Callable[[], None], pipe: Connection, parent: int) -> None:
        """It dies with its parent, and leaves Ctrl-C to that."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        self._children = {}
        try:
            if os.getppid() == parent:
                work()
            pipe.send(self._values)
        except Exception as error:
            error.add_note(f"In a fork:\n{traceback.format_exc()}")
            pipe.send(error)

    def _hear_from_forks(self, seconds: float | None) -> None:
        """Take the values of those that have finished, or raise the error of one that has not."""
        ready = wait(self._children.values(), seconds) if self._children else []
        for child in [child for child, pipe in self._children.items() if pipe in ready]:
            with self._children.pop(child) as pipe:
                try:
                    answer = pipe.recv()
                except EOFError:
                    raise RunError(
                        "a worker process died: is memory short? Try fewer jobs"
                    ) from None
            if isinstance(answer, Exception):
                raise answer
            self._values |= answer

    def _pickled(self, lane: int, share: bool = False) -> bytes:
        """A lane's state. With `share`, its large arrays first move to shared memory."""
        pickler = _Pickler(stream := io.BytesIO(), protocol=5)
        pickler.known, pickler.moved = self._known, {} if share else None
        pickler.dump([vars(each) for each in self._carried[lane]])
        return stream.getvalue()

    def _stored(self, lane: int) -> bytes:
        return os.pread(self._file, int(self._sizes[lane]), lane * _LANE_BYTES)

    def _restore(self, lane: int, state: bytes) -> None:
        unpickler = _Unpickler(io.BytesIO(state))
        unpickler.known = self._known
        for each, attributes in zip(self._carried[lane], unpickler.load(), strict=True):
            vars(each).update(attributes)


class _Pickler(pickle.Pickler):
    """Writes an object that all processes have as its id. `moved` gathers newly shared arrays."""

    known: dict[int, Any]
    moved: dict[int, np.ndarray] | None

    def persistent_id(self, value: Any) -> int | None:
        if id(value) in self.known:
            return id(value)
        is_numeric = type(value) is np.ndarray and value.dtype != object
        if self.moved is None or not is_numeric or value.nbytes < _SHARED_BYTES:
            return None
        if id(value) not in self.moved:
            self.moved[id(value)] = copy = shared_copy(value)
            self.known[id(copy)] = copy
        return id(self.moved[id(value)])


class _Unpickler(pickle.Unpickler):
    known: dict[int, Any]

    def persistent_load(self, number: int) -> Any:
        return self.known[number]


def shared_copy(array: np.ndarray) -> np.ndarray:
    """A copy in memory that this process shares with its later forks."""
    copy = np.ndarray(array.shape, array.dtype, mmap.mmap(-1, array.nbytes))
    copy[...] = array
    return copy
