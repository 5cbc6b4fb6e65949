"""What all the portfolios of a run have in common: how a forecast becomes a target."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.limits import import_rule
from covrank._config.losses import ImportedFunction
from covrank._config.settings import source_of
from covrank._errors import ConfigError
from covrank._execution import cause_of
from covrank._forecast.feed import Dated
from covrank._forecast.fitting import Fit, Forecast
from covrank._market.benchmark import follow_index
from covrank._market.cautions import settings_cautions
from covrank._market.events import Caution, EventLog
from covrank._market.funds import Fund
from covrank._market.history import History
from covrank._market.market import Market
from covrank._market.schedule import row_name, step_rows
from covrank._market.side.uses import SideTables
from covrank._market.universe import Segment
from covrank._portfolio.risk_parity import RiskParity
from covrank._portfolio.rules import (
    USER_TOLERANCE,
    MinimumVariance,
    OwnRule,
    Rebalance,
    Rule,
    given_weights,
    named_tables,
    stand_in,
)
from covrank._portfolio.targets import Target
from covrank._portfolio.weights import NEGLIGIBLE, ROUNDING, Mandate, Miss, Position
from covrank.data import Panel
from covrank.estimators._internal import Array, ContractError, Covariance, TargetWeights

_ONLY_WEIGHTS = (
    "payback does not apply to an estimator that gives only weights, so it trades in full",
    "rule does not apply to an estimator that gives only weights, so it holds its own",
    "target_sd does not apply to an estimator that gives only weights, so they are not scaled",
)
_CAPPED = "max_gross kept the forecast SD below target_sd"
_OVER_GROSS = "positions that were kept, or could not be traded, exceeded max_gross"
_INDEX_HELD = (
    "The limits let a portfolio hold the index itself, which every estimator then does. To tell "
    "them apart, set a limit such as max_assets."
)
_LIKELY_DECIMAL = 0.5  # a target_sd below this


class Strategy:
    """The rule and the mandate of a run, and all that they know at each rebalance.

    Whatever some rebalance could not do is refused when it is made. It never changes afterwards.

    Attributes
    ----------
    indices : mapping of a side table's name to rebalances by assets
        The weights of each index, as last seen.
    signal : rebalances by assets, or None
        Each asset's signal less the portfolio's target.
    costs : rebalances by assets
        The cost of a unit of turnover, as a share of the capital.
    cash : by out-of-sample row, or None if cash earns nothing
    scales : bool
        Whether a target is the same however much of the capital is frozen.
    path_dependent : bool
        Whether every target depends on what is held.
    """

    def __init__(
        self,
        plan: Plan,
        panel: Panel,
        market: Market,
        segments: list[Segment],
        side: SideTables,
        log: EventLog,
    ) -> None:
        self.settings = settings = plan.limits
        self.segments = segments
        self.market = market
        self._protocol = plan.protocol
        dates, self.assets = panel.returns.axes
        self.mandate = Mandate.of(settings, self.assets, side.labels())
        for row in market.rows[~market.investable.any(axis=1)]:
            raise ConfigError(
                f"no asset can be held at {row_name(dates, row)} ({log.exclusions_at(row)}). "
                "Change the dates, the window or min_coverage."
            )
        self.benchmark = None
        self.indices: dict[str, Array] = {}
        keys = {each.relative_to: "relative_to" for each in settings.limits if each.relative_to}
        if tracked_returns(plan):
            self.benchmark = side.tracked(min(segment.refit.start for segment in segments))
        elif settings.benchmark:
            keys[settings.benchmark] = "benchmark"
        for name, key in keys.items():
            table = side.table(name, key)
            self.indices[name], index = follow_index(name, table, panel, market, plan.protocol, log)
            self.benchmark = index if key == "benchmark" else self.benchmark
        self.rule = _rule(plan, market, self.assets, side)
        signal = side.signal(market)
        self.signal = None if signal is None else signal.scores - signal.targets[:, None]
        self.costs = side.costs(market)
        self.cash = None if settings.cash is None else side.cash(settings.cash, market.rows[0])
        charged = plan.protocol.accounting == "holdings" and self.costs.any()
        self._payback = settings.payback if charged else None
        self.scales = self.mandate.scales and self.signal is None and not self.indices
        limited = self.mandate.turnover < np.inf
        self.path_dependent = limited or bool(self._payback) or settings.has_own_rule
        if not settings.has_own_rule:  # That may meet the limits by holding cash.
            self._check_universes(dates)

    def as_estimated(self, history: History) -> History:
        """The returns that estimators get, which are in excess of a benchmark's returns."""
        if self.benchmark is None or not self.benchmark.in_returns:
            return history
        return self.benchmark.excess(history)

    def note_cautions(self, log: EventLog, funds: Mapping[str, Fund]) -> None:
        """Note what the user should know of the settings, and of how they bear on the `funds`."""
        for detail in self.mandate.cautions:
            log.note(detail, "mandate")
        for caution in (*settings_cautions(self._protocol, self.settings), *self._doubts()):
            log.note(*caution)
        if self.benchmark is not None and self.benchmark.in_returns:
            for name, fund in funds.items():
                self.benchmark.note_cash(name, fund, self.market, log)

    def mandate_at(self, step: int) -> Mandate:
        """The limits at the rebalance with this number in the run."""
        if self.signal is None and not self.indices:
            return self.mandate
        signal = None if self.signal is None else self.signal[step]
        return self.mandate.at(signal, {name: each[step] for name, each in self.indices.items()})

    def target(self, dated: Dated, step: int, position: Position | None) -> Target | None:
        """The target at a rebalance. If the forecast cannot be used, its fit is rejected."""
        if dated.forecast is None:
            return None
        try:
            with np.errstate(all="ignore"):  # An overflow ends in weights that are refused.
                return self._target(dated.forecast, dated, step, position)
        except (ArithmeticError, ValueError) as error:
            dated.fit.reject(cause_of(error))
            return None

    def target_for(self, covariance: Covariance, number: int, rebalance: int) -> Target | None:
        """The target from no holdings at a segment's rebalance, or None if there is none.

        The `covariance` is of the segment's assets, or of those that are still tradable.
        """
        row = self.segments[number].refit.rebalances[rebalance]
        step = int(np.searchsorted(self.market.rows, row))
        return self.target(Dated("", number, rebalance, covariance, Fit()), step, None)

    def stand_in(self, step: int, position: Position) -> Target | None:
        """What takes the place of a target after a failure, or None to keep the holdings."""
        held = self.unscaled(position)
        mandate = replace(self.mandate_at(step), signal=None)
        columns = np.flatnonzero(self.market.investable[step])
        if self.settings.has_own_rule:  # It may hold cash, and its limits may leave it no choice.
            holds_cash = held.weights.any() and abs(held.weights.sum() - 1) > USER_TOLERANCE
            if holds_cash or mandate.infeasibility(columns):
                return None
        mix = None if self.scales else stand_in(columns, mandate, held)
        return None if mix is None else Target(held.scale * mix, None, mix, held.scale)

    def missed(
        self, step: int, target: Target | None, after: Position, turnover: float, first: bool
    ) -> list[Miss]:
        """An event for each limit that gave way in a trade to the position `after`."""
        events = [Miss("limit", _CAPPED, "target_sd")] if target and target.capped else []
        if not self.scales:
            mandate = self.mandate_at(step)
            if target is None:
                mandate = replace(mandate, signal=None)
            by_user = self.settings.has_own_rule or (target and target.covariance is None)
            tolerance = USER_TOLERANCE if by_user else NEGLIGIBLE
            columns = np.flatnonzero(self.market.investable[step])
            weights = self.unscaled(after).weights
            events += mandate.missed(weights, columns, turnover, first, tolerance)
        most = self.settings.target_sd and self.settings.max_gross
        if most and np.abs(after.weights).sum() > most + NEGLIGIBLE:
            events.append(Miss("limit", _OVER_GROSS, "weights"))
        return events

    def _target(
        self, forecast: Forecast, dated: Dated, step: int, position: Position | None
    ) -> Target:
        segment = self.segments[dated.number]
        tradable = segment.tradable[dated.rebalance]
        columns = segment.columns[tradable]
        prices: Array | float = 0.0
        if self._payback and position is not None and position.weights.any():
            rows = step_rows(self._payback, self.market.periods_per_year[step])
            risk = self.settings.risk_aversion * rows * segment.ordinary_share
            prices = self.costs[step, columns] / risk
        index = self.indices.get(self.settings.benchmark or "")
        if index is not None:  # The members that can be held stand in for those that cannot.
            index = index[step, columns] * (index[step].sum() / index[step, columns].sum())
        position = None if position is None else self.unscaled(position)
        at = Rebalance(step, columns, self.mandate_at(step), position, prices, index)

        if isinstance(forecast, TargetWeights):
            unused = np.ndim(prices), self.settings.rule != "min_variance", self.settings.target_sd
            dated.fit.note("", dict.fromkeys(compress(_ONLY_WEIGHTS, unused), "no_effect"))
            mix = given_weights(forecast.weights, segment.columns, tradable, at)
            return Target(mix, None, mix)
        covariance = forecast if forecast.n_assets == len(columns) else forecast.subset(tradable)
        covariance.log_determinant()  # This raises unless the covariance is positive definite.
        mix = self.rule.weights(covariance, at)
        if not np.isfinite(mix).all():
            raise ContractError("covariance_ is too small or too large for finite weights")
        offset = self.rule.offset(mix, at)
        if index is not None:
            active = np.where(np.abs(mix - index) > ROUNDING, mix - index, 0.0)
            return Target(active, covariance, mix)
        if self.settings.target_sd is None or not mix.any():
            return Target(mix, covariance, mix, own_offset=offset)
        rows_a_year = segment.periods_per_year * segment.ordinary_share
        wanted = self.settings.target_sd / (100 * np.sqrt(rows_a_year * covariance.variance(mix)))
        scale = float(min(wanted, (self.settings.max_gross or np.inf) / np.abs(mix).sum()))
        if not 0 < scale < np.inf:
            raise ContractError("covariance_ is too small or too large to scale the weights by")
        offset -= 2 * np.log(scale)
        return Target(scale * mix, covariance, mix, scale, scale < wanted, offset)

    def unscaled(self, position: Position) -> Position:
        """The position as the rule and its limits see it, with the scale that was taken out."""
        if self.settings.target_sd is None:
            return position
        total = float(position.weights.sum())
        scale = total if total > 0 and not self.settings.has_own_rule else position.scale
        return Position(position.weights / scale, position.frozen, scale)

    def _check_universes(self, dates: pd.Index) -> None:
        """A limit may also be met by a position that is halted."""
        market = self.market
        varies = any(limit.relative_to for limit in self.mandate.limits)
        checked: set[bytes] = set()
        for step, investable in enumerate(market.investable):
            if investable.tobytes() in checked:
                continue
            when = row_name(dates, market.rows[step])
            if isinstance(self.rule, RiskParity) and not self.rule.budgets[investable].any():
                raise ConfigError(
                    f"budgets = {self.settings.budgets!r} is 0 for every asset that can be held at "
                    f"{when}: give one of them a share of the risk"
                )
            mandate = self.mandate_at(step)
            reason = mandate.infeasibility(np.flatnonzero(investable))
            if reason and mandate.infeasibility(np.flatnonzero(investable | market.barred[step])):
                raise ConfigError(f"the limits on weights cannot be met at {when}: {reason}")
            if not (reason or varies):
                checked.add(investable.tobytes())

    def _doubts(self) -> Iterator[Caution]:
        """Settings that have no effect, or seem to be in the wrong unit."""
        settings = self.settings
        if settings.payback and not self._payback:
            mend = 'set cost_bps, under accounting = "holdings"'
            yield Caution(f"payback has no effect without costs: {mend}.", "no_effect")
        if settings.cash and settings.target_sd is None and not settings.has_own_rule:
            text = "cash has no effect while the weights sum to 1: set target_sd, or remove it."
            yield Caution(text, "no_effect")
        if settings.benchmark in self.indices and not self.path_dependent:
            held = self.indices[settings.benchmark] * self.market.investable
            held /= held.sum(axis=1, keepdims=True)
            universes = enumerate(map(np.flatnonzero, self.market.investable))
            if not any(self.mandate_at(k).broken(held[k], columns) for k, columns in universes):
                yield Caution(_INDEX_HELD, "index_held")
        if (sd := settings.target_sd) and sd < _LIKELY_DECIMAL:
            text = f"target_sd = {sd:g} means {sd:g}% a year; for {sd:.0%} write {100 * sd:g}."
            yield Caution(text, "likely_decimal")


def tracked_returns(plan: Plan) -> str | None:
    """The name of the benchmark, if forecasts are of the returns in excess of it."""
    table = plan.side.get(plan.limits.benchmark or "")
    return None if table and table.by == "date and asset" else plan.limits.benchmark


def _rule(plan: Plan, market: Market, assets: pd.Index, side: SideTables) -> Rule:
    settings = import_rule(plan.limits)
    if settings.rule == "risk_parity":
        if (name := settings.budgets) is None:
            return RiskParity(np.ones(len(assets)))
        return RiskParity.of(name, side.table(name, "budgets"), assets, market.investable)
    if isinstance(settings.rule, str):
        return MinimumVariance()
    label = source_of(settings.rule)
    function = settings.rule
    function = function.function if isinstance(function, ImportedFunction) else function
    try:
        names = named_tables(function)
    except TypeError as error:
        raise ConfigError(
            f"the rule {label} cannot be called as f(covariance, held): {error}. Name any side "
            "tables after a *, as in f(covariance, held, *, caps)."
        ) from None
    for name in (name for name, required in names.items() if required and name not in plan.side):
        raise ConfigError(
            f"the rule {label} needs the side table {name!r}: add [side.{name}] to the config, or "
            f"side={{{name!r}: ...}} in Python"
        )
    tables = {name: side.known(name, name, market) for name in names if name in plan.side}
    return OwnRule(label, function, assets, tables, tracked_returns(plan) is not None)
