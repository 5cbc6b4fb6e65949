"""Every estimator's forecast at every rebalance, handed to its use in the thread that made it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from covrank._execution import Records, Runner, Task, Work, executing
from covrank._forecast.cache import InputKeys, decode, encode, is_worth_storing
from covrank._forecast.files import SuppliedForecasts
from covrank._forecast.fitting import Fit, Fitter, Forecast, batch_sizes
from covrank._market.schedule import row_name
from covrank._market.universe import Segment
from covrank._store.identity import identify
from covrank._store.keys import digest
from covrank.estimators._internal import is_dynamic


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
    ) -> None:
        """Call `use` with each forecast, but for the labels and segments in `skip`.

        One label's calls come in time order and never overlap. Those of different labels come
        from several threads at once, unless they are `in_step`. A segment is fitted while the one
        before it is still in use, and no forecast is kept once it has been used.
        """
        tasks = {at: task for at, task in self._tasks(cache is not None).items() if at not in skip}
        cached = encode, decode, is_worth_storing
        work = Work(
            Fitter.fit,
            self.fitter,
            [*tasks.values()],
            self.estimators,
            Fit,
            self.time_limit,
            *cached,
        )
        lanes = [self.in_step, *([label] for label in self.sources if label not in self.in_step)]
        lanes = [lane for lane in lanes if lane]
        with executing(work, runner, cache) as execution:

            def serve(index: int, records: Records) -> None:
                number, place = divmod(index, len(lanes))
                labels = [label for label in lanes[place] if (label, number) not in skip]
                fitted = [label for label in labels if label in self.estimators]
                batches = {label: _started(records(tasks[label, number])) for label in fitted}
                execution.wait_for(index - len(lanes))
                self._hand_over(labels, number, batches, use)

            count = len(lanes) * len(self.fitter.segments)
            for _ in execution.map([partial(serve, index) for index in range(count)]):
                pass

    def _hand_over(
        self,
        labels: list[str],
        number: int,
        batches: Mapping[str, Iterator[Fit]],
        use: Callable[[Dated], object],
    ) -> None:
        segment = self.fitter.segments[number]
        usable: dict[str, Forecast] = {}
        streams = []
        for label in labels:
            fit, own = Fit(), batches.get(label, iter(()))
            streams.append((label, fit, self.sources[label].forecasts(segment, fit, own, usable)))
        for rebalance in range(len(segment.stops)):
            usable.clear()
            for label, fit, forecasts in streams:
                forecast = next(forecasts)
                use(Dated(label, number, rebalance, None if fit.rejected else forecast, fit))
                if forecast is not None and not fit.rejected:
                    usable[label] = forecast

    def _tasks(self, keyed: bool) -> dict[tuple[str, int], Task]:
        windows = self.fitter.windows
        tasks = {}
        for number, segment in enumerate(windows.segments if self.estimators else ()):
            keys = InputKeys(self.fitter, number) if keyed else None
            when = row_name(windows.dates, segment.refit.row)
            for label, estimator in self.estimators.items():
                inputs = keys.of(label, estimator) if keys else ""
                parts = len(batch_sizes(segment, label in self.fitter.dynamic))
                tasks[label, number] = Task((label, number), label, inputs, when, parts)
        return tasks


def _started(batches: Iterator[Fit]) -> Iterator[Fit]:
    """Make the first batch now, and each of the others when it is asked for."""
    return itertools.chain([next(batches)], batches)
