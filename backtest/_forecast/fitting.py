"""The task of a backtest: a window goes into an estimator, and forecasts come out."""

import itertools
import numbers
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from covrank._config.recipes import Recipe
from covrank._config.settings import Every
from covrank._execution import Supervisor
from covrank._market.schedule import step_rows
from covrank._market.universe import Segment
from covrank._market.windows import Windows
from covrank.estimators._internal import (
    Array,
    Covariance,
    Forecaster,
    Memo,
    TargetWeights,
    Window,
    attributes_of,
    compile_seconds,
    fill_unset,
    is_built_in,
    is_dynamic,
    sharing,
)

Forecast = Covariance | TargetWeights

_MOST_WARNINGS = 10
_BATCH_BYTES = 2**23  # of the forecasts that are made, sent and stored together, if they are dense
_SMALLEST_BATCH = 4


@dataclass
class Fit:
    """One estimator on one segment: why it failed, if it did, and what it says about itself.

    `warnings` has the cause of each warning, by its text. `forecasts` are those of one batch, and
    fewer after a failure. `cost` is the first batch's share of the seconds that it takes to make
    all of the segment's. A fit is `rejected` from the first forecast that could not be used.
    """

    failure: str = ""
    warnings: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0
    scalars: dict[str, float] = field(default_factory=dict)
    loadings: Array | None = None
    validation: Array | None = None
    forecasts: list[Forecast] = field(default_factory=list)
    cost: float = 0.0
    rejected: bool = False

    def note(self, failure: str, warnings: Mapping[str, str]) -> None:
        """Keep the first failure, and the first few distinct warnings."""
        self.failure = self.failure or failure
        self.warnings = dict(
            itertools.islice({**self.warnings, **warnings}.items(), _MOST_WARNINGS)
        )

    def reject(self, cause: str) -> None:
        """Give up the present forecast and the rest of the segment."""
        self.failure = cause
        self.rejected = True

    def absorb(self, batch: "Fit") -> Iterator[Forecast]:
        """Take over what a batch says of the fit, and give its forecasts, each only once."""
        self.note(batch.failure, batch.warnings)
        if batch.forecasts:
            self.seconds, self.scalars = batch.seconds, batch.scalars
            self.loadings, self.validation = batch.loadings, batch.validation
        while batch.forecasts:
            yield batch.forecasts.pop(0)


def batch_sizes(segment: Segment, dynamic: bool) -> list[int]:
    """The number of forecasts in each batch of a segment. Without updates there is just one."""
    count = len(segment.stops) if dynamic else 1
    size = max(_BATCH_BYTES // (8 * len(segment.columns) ** 2), _SMALLEST_BATCH)
    return [min(size, count - start) for start in range(0, count, size)]


@dataclass
class Fitter:
    """All that fits need, which is sent to each worker once.

    `dynamic` and `built_in` name the estimators that have updates, and those that are covrank's.
    """

    windows: Windows
    recipes: dict[str, Recipe]
    rebalance_every: Every
    dynamic: frozenset[str]
    built_in: frozenset[str]
    _latest: tuple[int, Window, Memo] | None = None

    @classmethod
    def of(
        cls,
        windows: Windows,
        recipes: Mapping[str, Recipe],
        estimators: Mapping[str, Any],
        rebalance_every: Every,
    ) -> Self:
        """For the labels that have unfitted `estimators`."""
        dynamic = frozenset(label for label in estimators if is_dynamic(estimators[label]))
        built_in = frozenset(label for label in estimators if is_built_in(estimators[label]))
        return cls(windows, {k: recipes[k] for k in estimators}, rebalance_every, dynamic, built_in)

    @property
    def segments(self) -> list[Segment]:
        return self.windows.segments

    def fit(self, place: tuple[str, int]) -> Iterator[Fit]:
        """The batches for a label and a segment's number. An error is the last one's failure."""
        label, number = place
        segment = self.segments[number]
        fit = Fit()
        clock = _Clock(label in self.built_in)
        supervisor = Supervisor(label in self.built_in)
        forecasts = self._forecasts(label, number, fit, clock)
        sizes = batch_sizes(segment, label in self.dynamic)
        for size in sizes:
            batch: list[Forecast] = []
            with supervisor.step() as conduct:
                for forecast in itertools.islice(forecasts, size):
                    batch.append(forecast)  # Those before an error are kept.
            fit.note(conduct.failure, conduct.warnings)
            cost = sum(clock.laps[1:size]) + sum(clock.laps[:1]) * size / sum(sizes)
            yield replace(fit, seconds=clock.seconds, forecasts=batch, cost=cost)
            if fit.failure:
                return

    def _forecasts(self, label: str, number: int, fit: Fit, clock: "_Clock") -> Iterator[Forecast]:
        """The forecast at each rebalance. The estimator's diagnostics go to `fit`."""
        estimator = build(self.recipes[label], self.segments[number], self.rebalance_every)
        forecaster = Forecaster(estimator)
        forecast = self._first_forecast(forecaster, number, clock)
        n_assets = len(self.segments[number].columns)
        fit.scalars, fit.loadings, fit.validation = _diagnostics(estimator, n_assets)
        for new in self.windows.updates(number, label in self.dynamic, forecaster.update_names):
            if new is not None:
                forecast = clock.timed(forecaster.update, new)
            yield forecast

    def _first_forecast(self, forecaster: Forecaster, number: int, clock: "_Clock") -> Forecast:
        """The latest segment's window is kept, with the work that its estimators share."""
        latest = self._latest
        if latest is None or latest[0] != number:
            latest = self._latest = number, self.windows.first(number), {}
        with sharing(latest[2]):
            return clock.timed(forecaster.fit, latest[1])


def build(recipe: Recipe, segment: Segment, rebalance_every: Every) -> Any:
    """A new estimator, exactly as it is fitted on this segment."""
    horizon = step_rows(rebalance_every, segment.periods_per_year)
    return fill_unset(recipe.build(), segment.periods_per_year, horizon)


class _Clock:
    """Times an estimator's calls, less any compiling. `laps` has the time that each one took.

    For an estimator that shares its process with others, `seconds` leaves out their turns.
    """

    def __init__(self, shares_process: bool) -> None:
        self._shares_process = shares_process
        self.laps: list[float] = []
        self.seconds = 0.0

    def timed(self, call: Callable[[Window], Forecast], window: Window) -> Forecast:
        started, busy = time.perf_counter() - compile_seconds(), time.thread_time()
        forecast = call(window)
        lap = max(time.perf_counter() - compile_seconds() - started, 0.0)
        self.laps.append(lap)
        self.seconds += min(lap, time.thread_time() - busy) if self._shares_process else lap
        return forecast


def _diagnostics(estimator: Any, n_assets: int) -> tuple[dict[str, float], Any, Any]:
    """A fitted estimator's scalars, its loadings, and its validation loss beside the grid of γ.

    They come from its attributes that end in an underscore.
    """
    fitted = {
        name.removesuffix("_"): value
        for name, value in attributes_of(estimator).items()
        if name.endswith("_") and not name.startswith("_") and name != "n_features_in_"
    }
    scalars = {k: float(v) for k, v in fitted.items() if isinstance(v, numbers.Real | np.bool_)}
    found, loadings, validation = _floats(fitted.get("loadings")), None, None
    if found.ndim == 2 and len(found) == n_assets and found.size:
        loadings = found
        scalars["sparsity"] = float((loadings == 0).mean())
    grid, loss = _floats(fitted.get("gamma_grid")), _floats(fitted.get("validation_loss"))
    if grid.ndim == 1 and grid.shape == loss.shape and len(grid) > 1:
        validation = np.column_stack([grid, loss])
        gamma = scalars.get("gamma", np.nan)
        scalars["gamma_edge"] = float(gamma >= grid.max()) - float(gamma <= grid.min())
    return scalars, loadings, validation


def _floats(value: Any) -> Array:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
