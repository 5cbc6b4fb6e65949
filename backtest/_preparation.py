"""Lays out every fit of a run, and refuses what cannot work before any of them starts."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from covrank._config.config import Plan
from covrank._config.forecasts import Forecasts
from covrank._config.recipes import Supplied
from covrank._config.select import Select
from covrank._errors import ConfigError
from covrank._evaluation.checks import check_loss_name, planned_losses
from covrank._evaluation.losses import ForecastLoss
from covrank._execution import cause_of
from covrank._forecast.feed import Feed
from covrank._forecast.files import SuppliedForecasts
from covrank._forecast.fitting import Fitter, build
from covrank._forecast.select import MeanLoss, Selector, candidates
from covrank._market.currency import in_base_currency
from covrank._market.events import EventLog
from covrank._market.funds import Fund
from covrank._market.market import Market
from covrank._market.schedule import Refit, annualised, rebalance_rule, row_name
from covrank._market.side.uses import SideTables
from covrank._market.universe import Segment, lay_out
from covrank._market.windows import Windows
from covrank._portfolio.strategy import Strategy, tracked_returns
from covrank.data import Panel
from covrank.estimators._internal import preflight

_Source = TypeVar("_Source", Forecasts, Select)


@dataclass(frozen=True)
class Prepared:
    """A run that is ready to fit.

    Each label is in one of four mappings. `prototypes` has an unfitted estimator, `broken` the
    reason why there is none, `supplied` the user's own forecasts, and `selects` the settings and
    the candidates of a `select`.
    """

    plan: Plan
    panel: Panel
    fitter: Fitter
    market: Market
    strategy: Strategy
    log: EventLog
    prototypes: dict[str, Any]
    broken: dict[str, str]
    supplied: dict[str, SuppliedForecasts]
    selects: dict[str, tuple[Select, list[str]]]
    funds: dict[str, Fund]

    @property
    def windows(self) -> Windows:
        return self.fitter.windows

    @property
    def rebalances(self) -> list[int]:
        """The first row that each set of weights is held over."""
        return self.market.rows.tolist()

    def feed(self, mean_loss: MeanLoss, first_row: int) -> Feed:
        """The run's forecasts. A `select` goes by `mean_loss`, which starts on `first_row`."""
        losses = planned_losses(self.plan, self.panel.periods_per_year)
        selectors = {
            label: Selector(
                label,
                select,
                among,
                isinstance(losses[select.loss], ForecastLoss),
                self.windows.segments,
                first_row,
                mean_loss,
                self.log,
            )
            for label, (select, among) in self.selects.items()
        }
        sources = self.prototypes, self.broken, self.supplied, selectors
        time_limit = self.plan.protocol.max_fit_seconds
        return Feed(list(self.plan.recipes), self.fitter, *sources, time_limit)


def prepare(plan: Plan, panel: Panel, refits: list[Refit]) -> Prepared:
    """Screen the universe at each of `refits`, and check the limits and estimators against it."""
    dates, assets = panel.returns.axes
    if len(assets) < 2:
        raise ConfigError(
            f"the data has one asset, {assets[0]}, and a portfolio needs at least two: name a "
            "file with more, or a folder of one-asset files"
        )
    log = EventLog()
    panel = in_base_currency(plan.currency, plan.side, annualised(panel, refits[0].row, log))
    selects = _selects(plan, panel)
    side = SideTables(plan, panel, log)
    supplied = {
        label: SuppliedForecasts(label, source, panel, plan.protocol.lag, tracked_returns(plan))
        for label, source in _sources(plan, Forecasts).items()
    }
    rows = [row for refit in refits for row in refit.rebalances]
    coverage = [forecasts.coverage(rows) for forecasts in supplied.values()]
    covered = np.all(coverage, axis=0) if coverage else None
    history, segments = lay_out(panel, plan.protocol, refits, log, side.sizes(refits), covered)
    market = Market.of(panel, plan.protocol, history, segments)
    strategy = Strategy.of(plan, panel, market, segments, side, log)
    if all(len(segment.columns) == 1 for segment in segments):
        raise ConfigError(
            "no refit has two assets to choose between; at the first, "
            f"{log.exclusions_at(refits[0].row)}. Use assets whose dates overlap by more than the "
            "window."
        )
    for forecasts in supplied.values():
        forecasts.check(segments)
        forecasts.note_cautions(log)
    prototypes, broken = _prototypes(plan, segments, panel)

    funds = side.funds(plan.funds, market) if refits[0].row < len(dates) else {}
    history = strategy.as_estimated(history)
    tables = side.for_estimators(prototypes, segments, history.ordinary)
    windows = Windows(history, segments, dates, assets, tables)
    recipes = {label: plan.recipes[label] for label in prototypes}
    fitter = Fitter(windows, recipes, rebalance_rule(plan.protocol))
    strategy.note_cautions(log, funds)
    sources = prototypes, broken, supplied, selects
    return Prepared(plan, panel, fitter, market, strategy, log, *sources, funds)


def _prototypes(
    plan: Plan, segments: list[Segment], panel: Panel
) -> tuple[dict[str, Any], dict[str, str]]:
    """Each estimator as it is first fitted, and the cause for those that cannot be built."""
    prototypes = {}
    broken = {}
    for label, recipe in plan.recipes.items():
        if isinstance(recipe, Supplied):
            continue
        try:
            estimator = build(recipe, segments[0], rebalance_rule(plan.protocol))
            check_shapes(label, estimator, segments, panel)
        except ConfigError:
            raise
        except Exception as error:
            broken[label] = cause_of(error)
        else:
            prototypes[label] = estimator
    return prototypes, broken


def _sources(plan: Plan, kind: type[_Source]) -> dict[str, _Source]:
    """The entries of this kind among those that need no fit."""
    return {
        label: recipe.source
        for label, recipe in plan.recipes.items()
        if isinstance(recipe, Supplied) and isinstance(recipe.source, kind)
    }


def _selects(plan: Plan, panel: Panel) -> dict[str, tuple[Select, list[str]]]:
    selects = _sources(plan, Select)
    for label, select in selects.items():
        try:
            check_loss_name(plan, select.loss, panel.periods_per_year)
        except ConfigError as error:
            raise ConfigError(f"estimator {label!r}: {error}") from None
    others = [label for label in plan.recipes if label not in selects]
    return {k: (select, candidates(k, select, others)) for k, select in selects.items()}


def check_shapes(label: str, estimator: Any, segments: list[Segment], panel: Panel) -> None:
    """Refuse an estimator that cannot fit the window of some segment."""
    shapes: dict[tuple[int, int], int] = {}
    for segment in segments:
        shapes.setdefault((segment.n_rows, len(segment.columns)), segment.refit.row)
    for number, (shape, row) in enumerate(shapes.items()):
        try:
            preflight(estimator, *shape)
        except ValueError as error:
            when = f", at {row_name(panel.returns.index, row)}" if number else ""
            raise ConfigError(f"estimator {label!r}{when}: {error}") from None
