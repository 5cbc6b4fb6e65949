"""Says where tasks may run, and keeps workers and caches from one piece of work to the next."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Self, TypeVar

from covrank._errors import ConfigError
from covrank._execution.cluster import Cluster
from covrank._execution.display import Display, tell
from covrank._execution.pool import ProcessPool
from covrank._execution.task import Worker
from covrank._store.fit_cache import FitCache

_Item = TypeVar("_Item")


class Runner:
    """Where tasks run. They give the same results everywhere.

    `jobs` is the most tasks that are under way at once; None or −1 is one for each core. With
    `scheduler`, the address of a Dask scheduler, its workers run the tasks instead.
    """

    def __init__(
        self, jobs: int | None = None, scheduler: str | None = None, progress: bool = False
    ) -> None:
        if jobs not in (None, -1) and (not isinstance(jobs, int) or jobs < 1):
            raise ConfigError(f"jobs = {jobs!r} is not valid: use 1 or more")
        self.jobs = jobs if jobs and jobs > 0 else _cores()
        self.scheduler = scheduler
        self.progress = progress
        self._display: Display | None = None
        self._reset()

    def _reset(self) -> None:
        """Set what lasts only while the runner is kept."""
        self._resources: ExitStack | None = None
        self._pool = ProcessPool()
        self._cluster: Cluster | None = None
        self._caches: dict[Path, FitCache] = {}

    def say(self, message: str) -> None:
        """Tell the user, if progress is shown, but not from inside a loop that is tracked."""
        if self.progress and self._display is None:
            tell(message)

    def check(self) -> None:
        """Raise a ConfigError now if the cluster cannot be used."""
        with self.kept():
            self.workers()

    @contextmanager
    def kept(self) -> Iterator[Self]:
        """Keep the workers, the cluster's client and the caches for all the work in the block."""
        with ExitStack() as stack:
            if self._resources is None:
                self._resources = stack
                stack.callback(self._reset)
                stack.callback(self._pool.close)
            yield self

    def track(self, items: Collection[_Item], description: str) -> Iterator[_Item]:
        """Go through `items` under one progress bar, in place of those of the work in the loop."""
        with Display(description, len(items), self.progress) as self._display:
            try:
                for item in items:
                    yield item
                    self._display.done += 1
            finally:
                self._display = None

    @property
    def is_tracking(self) -> bool:
        return self._display is not None

    def display(self, total: int) -> AbstractContextManager[Display]:
        """The display of the loop that is tracked, or else a new one for so many fits."""
        if self._display is None:
            return Display("Fitting", total, self.progress)
        return nullcontext(self._display)

    def cache(self, folder: Path) -> FitCache:
        """The cache in this folder. While the runner is kept, no entry that it used is evicted."""
        if folder not in self._caches:
            self._caches[folder] = FitCache(folder)
        return self._caches[folder]

    def workers(self) -> Sequence[Worker]:
        """One for each job, or for each thread of the cluster. Each starts with its first task."""
        assert self._resources is not None
        if self.scheduler is None:
            return [self._pool.worker(number) for number in range(self.jobs)]
        if self._cluster is None:
            self._cluster = self._resources.enter_context(closing(Cluster(self.scheduler)))
        return self._cluster.workers()


def _cores() -> int:
    from loky import cpu_count

    return int(cpu_count())
