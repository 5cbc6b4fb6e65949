"""What all the portfolios of a run have in common, built from the config and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._errors import ConfigError
from covrank._execution import cause_of
from covrank._forecast.feed import Dated
from covrank._forecast.fitting import Fit
from covrank._market.benchmark import Benchmark
from covrank._market.cautions import settings_cautions
from covrank._market.events import Caution, EventLog
from covrank._market.funds import Fund
from covrank._market.history import History
from covrank._market.market import Market
from covrank._market.schedule import row_name, step_rows
from covrank._market.side.uses import SideTables
from covrank._market.styles import Signal
from covrank._market.universe import Segment
from covrank._portfolio.targets import Target, target_of
from covrank._portfolio.weights import Mandate, Position
from covrank.data import Panel
from covrank.estimators._internal import Array, Covariance, TargetWeights

_NO_PAYBACK = "payback does not apply to an estimator that gives only weights, so it trades in full"


@dataclass(frozen=True)
class Strategy:
    """What all the portfolios of a run have in common: how a forecast becomes a target.

    `trading_prices` has, for each rebalance, the cost of a unit of turnover over γh, for a payback
    of h rows. Without a payback they are 0.
    """

    segments: list[Segment]
    assets: pd.Index
    mandate: Mandate
    view: Signal | None
    trading_prices: Array
    benchmark: Benchmark | None
    cautions: list[Caution]

    @classmethod
    def of(
        cls,
        plan: Plan,
        panel: Panel,
        market: Market,
        segments: list[Segment],
        side: SideTables,
        log: EventLog,
    ) -> Self:
        """The strategy of a run. Limits that some universe cannot meet are refused."""
        assets = panel.returns.columns
        mandate = Mandate.of(plan.limits, assets, side.labels())
        _check_universes(market, mandate, panel, log)
        cautions = [Caution(detail, "mandate") for detail in mandate.cautions]
        cautions += settings_cautions(plan.protocol, plan.limits)
        signal = side.signal(market)
        prices = _trading_prices(plan, market)
        if plan.limits.payback and not prices.any():
            text = (
                'payback has no effect without costs: set cost_bps, under accounting = "holdings".'
            )
            cautions.append(Caution(text, "no_effect"))
        benchmark = side.tracked(min(segment.refit.start for segment in segments))
        return cls(segments, assets, mandate, signal, prices, benchmark, cautions)

    def as_estimated(self, history: History) -> History:
        """The returns that estimators get, which are in excess of a benchmark's returns."""
        return history if self.benchmark is None else self.benchmark.excess(history)

    def note_cautions(self, log: EventLog, funds: Mapping[str, Fund]) -> None:
        """Note what the user should know of the settings, and of how they bear on the `funds`."""
        for caution in self.cautions:
            log.note(*caution)

    def target_for(self, covariance: Covariance, number: int, rebalance: int) -> Target | None:
        """The target from no holdings at a segment's rebalance, or None if there is none.

        The `covariance` is of the segment's assets, or of those that are still tradable.
        """
        step = sum(len(segment.stops) for segment in self.segments[:number]) + rebalance
        return self.target(Dated("", number, rebalance, covariance, Fit()), step, None)

    @property
    def path_dependent(self) -> bool:
        """Whether every target depends on what is held."""
        return self.mandate.turnover < np.inf or self.trading_prices[0] > 0

    def signal(self, step: int) -> Array | None:
        """Each asset's signal less the target, at the rebalance with this number in the run."""
        return None if self.view is None else self.view.scores[step] - self.view.targets[step]

    def target(self, dated: Dated, step: int, position: Position | None) -> Target | None:
        """The target at a rebalance. If the forecast cannot be used, its fit is rejected."""
        if dated.forecast is None:
            return None
        segment = self.segments[dated.number]
        tradable = segment.tradable[dated.rebalance]
        price = 0.0
        if position is not None and position.weights.any():
            price = self.trading_prices[step] / segment.ordinary_share
        if price and isinstance(dated.forecast, TargetWeights):
            dated.fit.note("", {_NO_PAYBACK: "no_effect"})
        columns = segment.columns[tradable]
        signal = self.signal(step)
        try:
            with np.errstate(all="ignore"):  # An overflow ends in weights that are refused.
                return target_of(
                    dated.forecast, tradable, columns, self.mandate, position, signal, price
                )
        except (ArithmeticError, ValueError) as error:
            dated.fit.reject(cause_of(error))
            return None


def tracked_returns(plan: Plan) -> str | None:
    """The name of the benchmark, if forecasts are of the returns in excess of it."""
    table = plan.side.get(plan.limits.benchmark or "")
    return None if table and table.by == "date and asset" else plan.limits.benchmark


def _trading_prices(plan: Plan, market: Market) -> Array:
    """At each rebalance, the cost of a unit of turnover over γh, for a payback of h rows."""
    if plan.limits.payback is None or plan.protocol.accounting == "constant":
        return np.zeros(len(market.rows))
    rows = np.array([step_rows(plan.limits.payback, year) for year in market.periods_per_year])
    return plan.protocol.cost_bps / 10_000 / (plan.limits.risk_aversion * rows)


def _check_universes(market: Market, mandate: Mandate, panel: Panel, log: EventLog) -> None:
    """A limit may also be met by a position that is halted."""
    checked: set[bytes] = set()
    may_hold = market.investable | market.barred
    for row, investable, held in zip(market.rows, market.investable, may_hold, strict=True):
        if investable.tobytes() in checked:
            continue
        when = row_name(panel.returns.index, row)
        if not investable.any():
            raise ConfigError(
                f"no asset can be held at {when} ({log.exclusions_at(row)}). Change the dates, "
                "the window or min_coverage."
            )
        if not (reason := mandate.infeasibility(np.flatnonzero(investable))):
            checked.add(investable.tobytes())
        elif mandate.infeasibility(np.flatnonzero(held)):
            raise ConfigError(f"the limits on weights cannot be met at {when}: {reason}")
