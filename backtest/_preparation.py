"""Lays out every fit of a run, and refuses what cannot work before any of them starts."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from covrank._config.config import Plan
from covrank._config.forecasts import Forecasts
from covrank._config.recipes import Supplied
from covrank._config.select import Select
from covrank._errors import ConfigError
from covrank._evaluation.losses import ForecastLoss, check_loss_name, planned_losses
from covrank._execution import cause_of
from covrank._forecast.feed import Estimated, Feed, FromFiles, Source, Unavailable
from covrank._forecast.files import SuppliedForecasts
from covrank._forecast.fitting import Fitter, build
from covrank._forecast.select import Selector, candidates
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
    """A run that is ready to fit."""

    plan: Plan
    panel: Panel
    feed: Feed
    market: Market
    strategy: Strategy
    log: EventLog
    funds: dict[str, Fund]

    @property
    def windows(self) -> Windows:
        return self.feed.fitter.windows

    @property
    def rebalances(self) -> list[int]:
        """The first row that each set of weights is held over."""
        return self.market.rows.tolist()

    @property
    def supplied(self) -> dict[str, SuppliedForecasts]:
        """The user's own forecasts, by label."""
        return {k: s.supplied for k, s in self.feed.sources.items() if isinstance(s, FromFiles)}

    @property
    def selectors(self) -> list[Selector]:
        return [source for source in self.feed.sources.values() if isinstance(source, Selector)]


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
    sources: dict[str, Source] = dict(_selectors(plan, panel.periods_per_year))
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
    strategy = Strategy(plan, panel, market, segments, side, log)
    if all(len(segment.columns) == 1 for segment in segments):
        raise ConfigError(
            "no refit has two assets to choose between; at the first, "
            f"{log.exclusions_at(refits[0].row)}. Use assets whose dates overlap by more than the "
            "window."
        )
    for label, forecasts in supplied.items():
        sources[label] = FromFiles(forecasts)
        forecasts.check(segments)
        forecasts.note_cautions(log)
    for label in plan.recipes:
        if label not in sources:
            sources[label] = _estimated(label, plan, segments, panel)
    sources = {label: sources[label] for label in plan.recipes}
    prototypes = {k: each.estimator for k, each in sources.items() if isinstance(each, Estimated)}

    funds = side.funds(plan.funds, market) if refits[0].row < len(dates) else {}
    history = strategy.as_estimated(history)
    tables = side.for_estimators(prototypes, segments, history.ordinary)
    windows = Windows(history, segments, dates, assets, tables)
    fitter = Fitter.of(windows, plan.recipes, prototypes, rebalance_rule(plan.protocol))
    strategy.note_cautions(log, funds)
    feed = Feed(sources, fitter, plan.protocol.max_fit_seconds)
    return Prepared(plan, panel, feed, market, strategy, log, funds)


def _estimated(label: str, plan: Plan, segments: list[Segment], panel: Panel) -> Source:
    """An estimator as it is first fitted, or the cause if it cannot be built."""
    try:
        estimator = build(plan.recipes[label], segments[0], rebalance_rule(plan.protocol))
        check_shapes(label, estimator, segments, panel)
    except ConfigError:
        raise
    except Exception as error:
        return Unavailable(cause_of(error))
    return Estimated(estimator)


def _sources(plan: Plan, kind: type[_Source]) -> dict[str, _Source]:
    """The entries of this kind among those that need no fit."""
    return {
        label: recipe.source
        for label, recipe in plan.recipes.items()
        if isinstance(recipe, Supplied) and isinstance(recipe.source, kind)
    }


def _selectors(plan: Plan, periods_per_year: float) -> dict[str, Selector]:
    selects = _sources(plan, Select)
    others = [label for label in plan.recipes if label not in selects]
    selectors = {}
    for label, select in selects.items():
        try:
            check_loss_name(plan, select.loss, periods_per_year)
        except ConfigError as error:
            raise ConfigError(f"estimator {label!r}: {error}") from None
        loss = planned_losses(plan, periods_per_year)[select.loss]
        among = candidates(label, select, others)
        needs_covariance = isinstance(loss, ForecastLoss)
        selectors[label] = Selector(label, select, among, loss.span, needs_covariance)
    return selectors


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
