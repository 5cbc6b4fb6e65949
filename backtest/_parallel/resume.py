"""Gets the result of every task: from the store if it is there, else from the workers."""

from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from covrank._parallel.runner import Runner
from covrank._parallel.shipment import WorkerDied
from covrank._store.fit_cache import FitCache
from covrank._store.keys import digest, estimator_key

_Record = TypeVar("_Record")


@dataclass(frozen=True)
class Task:
    """One fit of the estimator with this `label`.

    `inputs` is a hash of all that it reads besides the estimator. Tasks of one `group` share work,
    and prefer one worker. `when` names its window to the user.
    """

    argument: Any
    label: str
    inputs: str
    group: Hashable
    when: str


@dataclass(frozen=True)
class Work(Generic[_Record]):
    """Calls of ``function(shared, task.argument)``, each of which gives a `record`.

    A record is a dataclass of arrays and JSON's values, and ``record(failure=cause)`` stands for a
    task that was lost. `estimators` holds the unfitted one of each label.

    With `finish`, the tasks of a label are a chain. Their results arrive in order, and a new one
    goes through ``finish(index, result)`` in this process before it is stored.
    """

    function: Callable[[Any, Any], _Record]
    shared: Any
    tasks: Sequence[Task]
    estimators: Mapping[str, Any]
    record: type[_Record]
    time_limit: float | None = None
    finish: Callable[[int, _Record], _Record] | None = None


def resume(work: Work[Any], runner: Runner, cache: Path | None) -> Generator[tuple[int, Any]]:
    """Yield each task's index and record. A failure is not stored, as it may be the machine's."""
    store = None if cache is None else FitCache(cache)
    code = {k: estimator_key(e) for k, e in work.estimators.items()} if store else {}
    keys = [digest(code[t.label], t.inputs) if code.get(t.label) else None for t in work.tasks]
    todo, unlinked = [], set[str]()
    for index, (task, key) in enumerate(zip(work.tasks, keys, strict=True)):
        if store and key and task.label not in unlinked and (stored := store.get(key)):
            yield index, work.record(**stored)
            continue
        todo.append(index)
        if work.finish:  # what follows in a chain was built on the missing link
            unlinked.add(task.label)

    runner.say(f"Fits: {len(todo)} to compute, {len(keys) - len(todo)} reused.")
    arguments, groups = ([getattr(work.tasks[i], a) for i in todo] for a in ("argument", "group"))
    broken = set[str]()
    with closing(runner.stream(work.function, work.shared, arguments, "Fitting", groups)) as ended:
        for place, result in _in_order(ended) if work.finish else ended:
            index, label = todo[place], work.tasks[todo[place]].label
            if isinstance(result, WorkerDied):
                result = work.record(
                    failure="the fit killed its worker process, also when tried again"
                )
            if work.finish:
                result = work.finish(index, result)
                if result.failure:
                    broken.add(label)
            if store and (key := keys[index]) and not result.failure and label not in broken:
                store.put(key, vars(result))
            yield index, result


def _in_order(ended: Generator[tuple[int, Any]]) -> Generator[tuple[int, Any]]:
    early, due = {}, 0
    for place, result in ended:
        early[place] = result
        while due in early:
            yield due, early.pop(due)
            due += 1
