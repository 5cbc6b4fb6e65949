"""The unit of work, what all tasks have in common, and its way to other processes."""

import functools
import mmap
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import cloudpickle

from covrank._store.code import Code

Record = TypeVar("Record")

# Larger arrays are not copied for each worker: all map one file.
_MAPPED_BYTES = 1_000_000
# The hashes of code that imported, in some task, a module of the user's that is no part of it.
_incomplete: set[str] = set()


@dataclass(frozen=True)
class Task:
    """One fit of the estimator with this `label`, which gives its result in so many `parts`.

    `inputs` is a hash of all that it reads besides the estimator. `when` names its window to the
    user.
    """

    argument: Any
    label: str
    inputs: str
    when: str
    parts: int = 1


@dataclass(frozen=True)
class Work(Generic[Record]):
    """Calls of ``function(shared, task.argument)``, each of which gives or yields records.

    `shared` is sent to each worker once. `estimators` holds the unfitted estimator of each label.
    ``record(failure=cause)`` stands for a task that crashed or took longer than `time_limit`
    seconds. A record with a `failure` ends its task, and is never cached.

    `encode` turns a record into nested dicts and lists of arrays and JSON values for the cache,
    and `decode` turns those back, by default as ``record(**stored)``. `is_worth_storing` decides
    on a task by its first record and what that encodes to.
    """

    function: Callable[[Any, Any], Record | Iterator[Record]]
    shared: Any
    tasks: Sequence[Task]
    estimators: Mapping[str, Any]
    record: Callable[..., Record]
    time_limit: float | None = None
    encode: Callable[[Record], Any] = vars
    decode: Callable[[Any], Record] | None = None
    is_worth_storing: Callable[[Record, Any], bool] = lambda *_: True


class Reply(NamedTuple):
    """One part of a task: its `record`, or the `failure` that took its place.

    It is not `cacheable` if code ran that the cache key does not cover. With a `mismatch`, the
    worker has other code than the run, and has done nothing.
    """

    record: Any = None
    failure: str = ""
    cacheable: bool = True
    mismatch: str = ""


CRASHED = Reply(failure="the fit killed its worker process, also when tried again")


def timed_out(limit: float | None) -> Reply:
    return Reply(failure=f"the fit took longer than its time limit, max_fit_seconds = {limit:g}")


class Pickled(NamedTuple):
    """A payload as a pickle and its out-of-band buffers. Only a worker process unpickles it."""

    name: str
    parts: Sequence[bytes | memoryview]
    time_limit: float | None

    def save(self, folder: Path) -> None:
        folder.mkdir()
        for number, part in enumerate(self.parts):
            (folder / f"{number:06}").write_bytes(part)


class Worker(Protocol):
    """A process on this machine or on a cluster, which keeps a task open from part to part."""

    def run(self, pickled: Pickled, task: Task, part: int, cancelled: threading.Event) -> Reply:
        """Wait for a part of a task. Raises CancelledError soon after `cancelled` is set."""


@dataclass
class Payload:
    """A function, the argument that all its tasks share, and the code of each plugin by label."""

    function: Callable[[Any, Any], Any]
    shared: Any
    time_limit: float | None = None
    codes: Mapping[str, Code] = field(default_factory=dict)

    @functools.cached_property
    def pickled(self) -> Pickled:
        buffers: list[memoryview] = []

        def is_in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= _MAPPED_BYTES:
                buffers.append(buffer.raw())
            return buffer.raw().nbytes < _MAPPED_BYTES

        for code in {id(code): code for code in self.codes.values()}.values():
            code.pack_values()
        fields = self.function, self.shared, self.time_limit, self.codes
        head = cloudpickle.dumps(fields, protocol=5, buffer_callback=is_in_band)
        return Pickled(uuid.uuid4().hex[:12], [head, *buffers], self.time_limit)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """In a worker, the payload that was saved in this folder."""
        head, *others = sorted(folder.iterdir())
        return cls(*pickle.loads(head.read_bytes(), buffers=map(_map_file, others)))

    def replies(self, task: Task) -> Iterator[Reply]:
        """Do a task in this process, a part at a time."""
        code = self.codes.get(task.label)
        before = set(sys.modules) if code else set()
        given = self.function(self.shared, task.argument)
        for record in given if isinstance(given, Iterator) else [given]:
            if code and code.lacks(set(sys.modules) - before):
                _incomplete.add(code.digest)
            yield Reply(record, cacheable=not code or code.digest not in _incomplete)


def _map_file(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
