"""One estimator on one segment: the unit of work, wherever it runs.

Window → estimator → Covariance → weights, and scores on the held rows
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.recipes import Recipe
from covrank._engine.diagnostics import read_diagnostics
from covrank._engine.history import History
from covrank._engine.scores import LOSSES, Scorer
from covrank._engine.universe import Segment
from covrank._engine.weights import minimum_variance
from covrank._engine.windows import Step, Windows
from covrank._parallel.supervision import supervised
from covrank.data import Panel
from covrank.estimators._internal import (
    Array,
    ContractError,
    Covariance,
    Forecaster,
    Memo,
    Window,
    fill_unset,
    is_dynamic,
    sharing,
    uninformed,
)

_MOST_WARNINGS = 10


@dataclass
class Fit:
    """What is kept of a fit: weights, scores and diagnostics, never the covariance.

    `weights` and `variances` have an entry for each of the segment's forecasts, or fewer after a
    `failure`. `scores` is a `Scorer`'s table.
    """

    weights: Array = field(default_factory=lambda: np.empty((0, 0)))
    variances: Array = field(default_factory=lambda: np.empty(0))
    scores: Array | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    scalars: dict[str, float] = field(default_factory=dict)
    loadings: Array | None = None
    validation: Array | None = None


@dataclass
class Fitter:
    """All that fits need, sent to each worker once. It keeps the latest window's shared work."""

    windows: Windows
    recipes: dict[str, Recipe]
    limits: Limits
    periods_per_year: float
    horizon: int
    _latest: tuple[int, Window, Memo] | None = None

    @classmethod
    def of(cls, plan: Plan, panel: Panel, history: History, segments: list[Segment]) -> Self:
        windows = Windows(history, segments, *panel.returns.axes)
        horizon = holding_rows(plan, panel.periods_per_year)
        return cls(windows, plan.recipes, plan.limits, panel.periods_per_year, horizon)

    @property
    def history(self) -> History:
        return self.windows.history

    @property
    def segments(self) -> list[Segment]:
        return self.windows.segments

    def build(self, label: str) -> Any:
        """A new estimator, exactly as it will be fitted."""
        return fill_unset(self.recipes[label].build(), self.periods_per_year, self.horizon)

    def fit(self, task: tuple[int, str]) -> Fit:
        """Fit the estimator with this label on the segment with this number. Never raises."""
        number, label = task
        fit, scorer, weights, variances = Fit(), Scorer(self.windows.held(number)), [], []
        with supervised() as conduct:
            for step, forecast in self._forecasts(fit, number, self.build(label)):
                held = minimum_variance(forecast, self.limits)
                if not np.isfinite(held).all():
                    raise ContractError(
                        "covariance_ is too small or too large to give finite weights"
                    )
                scorer.add(forecast, held, step.tradable, step.rows)
                weights.append(np.zeros(len(step.tradable)))
                weights[-1][step.tradable] = held
                variances.append(forecast.variance(held))
        fit.weights, fit.variances, fit.scores = (
            np.array(weights),
            np.array(variances),
            scorer.table,
        )
        fit.failure, fit.warnings = conduct.failure, conduct.warnings[:_MOST_WARNINGS]
        return fit

    def scores(self, number: int, fit: Fit) -> Array:
        """A fit's scores. Where it failed it has the losses of `equal`, and no portfolios."""
        if fit.scores is not None and not fit.failure:
            return fit.scores
        window, scorer = self.windows.first(number), Scorer(self.windows.held(number))
        forecast = uninformed(window.returns)
        for _, tradable, rows in self.windows.steps(number, window, dynamic=False):
            scorer.add(forecast.subset(tradable), np.ones(tradable.sum()), tradable, rows)
        scorer.table[:, len(LOSSES) :] = np.nan
        if fit.scores is None:
            return scorer.table
        return np.where(np.isnan(fit.scores[:, :1]), scorer.table, fit.scores)

    def _forecasts(
        self, fit: Fit, number: int, estimator: Any
    ) -> Iterator[tuple[Step, Covariance]]:
        """Each step with its forecast of the tradable assets. Time and diagnostics go to `fit`."""
        if self._latest is None or self._latest[0] != number:
            self._latest = number, self.windows.first(number), {}
        _, window, memo = self._latest
        forecaster = Forecaster(estimator)
        with sharing(memo):
            forecast = _timed(fit, forecaster.fit, window)
        diagnostics = read_diagnostics(estimator, len(window.assets))
        fit.scalars, fit.loadings, fit.validation = diagnostics
        for step in self.windows.steps(number, window, is_dynamic(estimator)):
            if step.new is not None:
                forecast = _timed(fit, forecaster.update, step.new)
            yield step, forecast if step.tradable.all() else forecast.subset(step.tradable)


def holding_rows(plan: Plan, periods_per_year: float) -> int:
    """The rows between rebalances, from the rule alone, so that later dates cannot change it."""
    rule = plan.protocol.rebalance_every or plan.protocol.refit_every
    if plan.protocol.rebalance_every is None and rule == "never":
        rule = "monthly"
    per_year = {"weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1, "never": 1}
    return rule if isinstance(rule, int) else max(round(periods_per_year / per_year[rule]), 1)


def _timed(fit: Fit, call: Callable[[Window], Covariance], window: Window) -> Covariance:
    started = time.perf_counter()
    forecast = call(window)
    fit.seconds += time.perf_counter() - started
    return forecast
