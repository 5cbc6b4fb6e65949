"""Every estimator's forecast at every rebalance, handed to its use where it is made."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from covrank._execution import Records, Runner, State, Task, Work, executing
from covrank._forecast.cache import InputKeys, decode, encode, is_worth_storing
from covrank._forecast.files import SuppliedForecasts
from covrank._forecast.fitting import Fit, Fitter, Forecast, batch_sizes
from covrank._market.schedule import row_name
from covrank._market.universe import Segment
from covrank._store.identity import identify
from covrank._store.keys import digest
from covrank.estimators._internal import is_dynamic

# On fewer, numpy's calls are so short that threads lose more to the GIL than they gain.
_ASSETS_FOR_THREADS = 200


class Dated(NamedTuple):
    """An estimator's forecast at one of a segment's rebalances.

    The `forecast` covers the segment's columns, or just those that are still tradable. It is None
    from the point at which the segment's `fit` failed or was rejected.
    """

    label: str
    number: int
    rebalance: int
    forecast: Forecast | None
    fit: Fit


class User(NamedTuple):
    """What a use of forecasts works on. Only covrank's own code may be described so.

    For a label, it `changes` the attributes of some objects, which can be pickled. What those refer
    to among the objects that it `reads` is not copied with them. `meanwhile` is any other work.
    """

    changes: Callable[[str], Sequence[object]]
    reads: Sequence[object]
    meanwhile: Callable[[], object] = lambda: None


class Source(ABC):
    """Where the forecasts of one label come from.

    Attributes
    ----------
    estimator : object or None
        The unfitted estimator, if the source has one that must be fitted.
    among : sequence of str
        The labels whose forecasts it takes.
    """

    estimator: Any = None
    among: Sequence[str] = ()

    @abstractmethod
    def forecasts(
        self, segment: Segment, fit: Fit, batches: Iterator[Fit], others: Mapping[str, Forecast]
    ) -> Iterator[Forecast | None]:
        """The forecast at each of a segment's rebalances. What goes wrong is noted in `fit`.

        `batches` are what fitting the `estimator` gives. Whenever a forecast is asked for, `others`
        holds those of the labels `among` for the same rebalance.
        """

    @abstractmethod
    def provenance(self) -> Any:
        """What run.json records: an estimator, or a mapping with a class and its parameters."""


@dataclass
class Estimated(Source):
    """An estimator that is fitted on each window."""

    estimator: Any = field()

    def forecasts(self, segment: Segment, fit: Fit, batches: Iterator[Fit], others: object) -> Any:
        forecasts = itertools.chain.from_iterable(map(fit.absorb, batches))
        if not is_dynamic(self.estimator):
            return itertools.repeat(next(forecasts, None))
        return (None if fit.rejected else next(forecasts, None) for _ in segment.stops)

    def provenance(self) -> Any:
        return self.estimator


@dataclass
class Unavailable(Source):
    """An estimator that cannot be built, for this `cause`."""

    cause: str

    def forecasts(self, segment: Segment, fit: Fit, batches: object, others: object) -> Any:
        fit.failure = self.cause
        return itertools.repeat(None)

    def provenance(self) -> Any:
        return {"class": "", "parameters": {}}


@dataclass
class FromFiles(Source):
    """The user's own forecasts."""

    supplied: SuppliedForecasts

    def forecasts(self, segment: Segment, fit: Fit, batches: object, others: object) -> Any:
        for row, tradable in zip(segment.refit.rebalances, segment.tradable, strict=True):
            yield self.supplied.at(row, segment.columns[tradable], segment.ordinary_share)

    def provenance(self) -> Any:
        return self.supplied.provenance()


@dataclass(frozen=True)
class Feed:
    """The `sources` of a run's forecasts by label. A fit may take `time_limit` seconds."""

    sources: Mapping[str, Source]
    fitter: Fitter
    time_limit: float | None

    @cached_property
    def estimators(self) -> dict[str, Any]:
        """The unfitted estimator of each label that has one."""
        return {k: each.estimator for k, each in self.sources.items() if each.estimator is not None}

    @cached_property
    def in_step(self) -> list[str]:
        """The labels that take the rebalances together, as some choose among the others.

        Those that choose come last.
        """
        among = {label for source in self.sources.values() for label in source.among}
        choosing = [label for label, source in self.sources.items() if source.among]
        return [label for label in self.sources if label in among] + choosing

    @cached_property
    def keys(self) -> dict[tuple[str, int], str]:
        """By label and segment, a hash of all that decides the forecasts, where that is known."""
        known = {label: each.key for label, each in identify(self.estimators).items() if each.key}
        tasks = self._tasks(keyed=True)
        return {
            at: digest(known[at[0]], task.inputs) for at, task in tasks.items() if at[0] in known
        }

    def deliver(
        self,
        use: Callable[[Dated], object],
        runner: Runner,
        cache: Path | None,
        skip: Collection[tuple[str, int]] = (),
        user: User | None = None,
    ) -> dict[str, list[Fit]]:
        """Call `use` with each forecast, but for the labels and segments in `skip`.

        One label's calls come in time order and never overlap. Those of different labels come at
        once, unless they are `in_step`: from threads or, given the `user`, from forks. A segment is
        fitted while the one before it is still in use, and no forecast is kept once it is used.

        Returns each label's fits. Only the last good one keeps its loadings and validation curve.
        """
        tasks = self._tasks(cache is not None, skip)
        work = Work(
            Fitter.fit,
            self.fitter,
            [*tasks.values()],
            self.estimators,
            Fit,
            self.time_limit,
            encode,
            decode,
            is_worth_storing,
        )
        latest: dict[str, Fit] = {}

        def step(
            lanes: list[list[str]], lane: int, number: int, records: Records, wait: Any
        ) -> Any:
            labels = [label for label in lanes[lane] if (label, number) not in skip]
            fitted = [label for label in labels if label in self.estimators]
            batches = {label: _started(records(tasks[label, number])) for label in fitted}
            wait()
            return _trimmed(self._hand_over(labels, number, batches, use), latest)

        segments = self.fitter.segments
        is_small = len(segments[-1].columns) < _ASSETS_FOR_THREADS
        found: list[dict[str, Fit]] = []
        with executing(work, runner, cache) as execution:
            for lanes, state in self._groups(user if execution.may_fork else None):
                steps = partial(step, lanes)
                found += execution.run(steps, len(lanes), len(segments), state, is_small)
        latest.clear()  # Each process has kept a last good fit of its own.
        fits: dict[str, list[Fit]] = {label: [] for label in self.sources}
        for each in found:
            for label, fit in _trimmed(each, latest).items():
                fits[label].append(fit)
        return fits

    def _groups(self, user: User | None) -> Iterator[tuple[list[list[str]], State | None]]:
        """The lanes of labels that may run in forks, with their state, and then the others."""
        lanes = [[label] for label in self.sources if label not in self.in_step]
        lanes += [self.in_step] if self.in_step else []
        plugins = self.estimators.keys() - self.fitter.built_in
        if user and (ours := [lane for lane in lanes if plugins.isdisjoint(lane)]):
            choosers = {k: [source] if source.among else [] for k, source in self.sources.items()}
            carried = [[x for k in lane for x in (*user.changes(k), *choosers[k])] for lane in ours]
            yield ours, State(carried, user.reads, user.meanwhile)
            lanes = [lane for lane in lanes if lane not in ours]
        yield lanes, None

    def _hand_over(
        self,
        labels: list[str],
        number: int,
        batches: Mapping[str, Iterator[Fit]],
        use: Callable[[Dated], object],
    ) -> dict[str, Fit]:
        segment = self.fitter.segments[number]
        usable: dict[str, Forecast] = {}
        fits = {label: Fit() for label in labels}
        streams = [
            self.sources[label].forecasts(segment, fit, batches.get(label, iter(())), usable)
            for label, fit in fits.items()
        ]
        for rebalance in range(len(segment.stops)):
            usable.clear()
            for (label, fit), forecasts in zip(fits.items(), streams, strict=True):
                forecast = next(forecasts)
                use(Dated(label, number, rebalance, None if fit.rejected else forecast, fit))
                if forecast is not None and not fit.rejected:
                    usable[label] = forecast
        return fits

    def _tasks(
        self, keyed: bool, skip: Collection[tuple[str, int]] = ()
    ) -> dict[tuple[str, int], Task]:
        windows = self.fitter.windows
        tasks = {}
        for number, segment in enumerate(windows.segments if self.estimators else ()):
            wanted = {k: each for k, each in self.estimators.items() if (k, number) not in skip}
            keys = InputKeys(self.fitter, number) if keyed and wanted else None
            when = row_name(windows.dates, segment.refit.row)
            for label, estimator in wanted.items():
                inputs = keys.of(label, estimator) if keys else ""
                parts = len(batch_sizes(segment, label in self.fitter.dynamic))
                tasks[label, number] = Task((label, number), label, inputs, when, parts)
        return tasks


def _trimmed(fits: dict[str, Fit], latest: dict[str, Fit]) -> dict[str, Fit]:
    """Drop the arrays of a failed fit, and of a label's `latest` good one if this is newer."""
    for label, fit in fits.items():
        if superseded := fit if fit.failure else latest.get(label):
            superseded.loadings = superseded.validation = None
        if not fit.failure:
            latest[label] = fit
    return fits


def _started(batches: Iterator[Fit]) -> Iterator[Fit]:
    """Make the first batch now, and each of the others when it is asked for."""
    return itertools.chain([next(batches)], batches)
