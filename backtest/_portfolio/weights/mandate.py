"""The limits of a run, applied to its assets: from a forecast and holdings to a target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from covrank._config.limits import Limits
from covrank._market.history import Columns, Mask
from covrank._portfolio.weights.bounds import Bounds, read_bounds, refusal
from covrank._portfolio.weights.optimum import optimum, unlimited
from covrank._portfolio.weights.region import NEGLIGIBLE, ROUNDING, Region
from covrank._portfolio.weights.relaxation import only_weights
from covrank._portfolio.weights.selection import Holdings, select
from covrank.estimators._internal import Array, Covariance

_FIRST_PURCHASE = "the first purchase needs more than max_turnover, which gave way"
_TURNOVER = "forced trades, or moves within a lag, needed more than max_turnover"
_SIGNAL = "the limits, or an asset that could not be traded, kept the signal from its target"
_SIGNAL_TARGET = "the signal's target"
_UNTRADABLE = "an asset that could not be traded kept the weights from meeting"
_NO_HOLDINGS = "among the assets that could be traded, no set of holdings was found that meets"


class Miss(NamedTuple):
    """The event of a limit that gave way."""

    kind: str
    detail: str
    cause: str


@dataclass(frozen=True)
class Position:
    """The `weights` of all assets before a trade, and those that are `frozen` and cannot trade.

    `scale` is the multiple of the capital that the last target shared out.
    """

    weights: Array
    frozen: Mask
    scale: float = 1.0

    @classmethod
    def empty(cls, n_assets: int) -> Self:
        """All in cash."""
        return cls(np.zeros(n_assets), np.zeros(n_assets, dtype=bool))

    def fixed(self, columns: Columns) -> Array:
        """The frozen weights outside `columns`, over all assets."""
        fixed = self.weights * self.frozen
        fixed[columns] = 0.0
        return fixed

    def after(self, columns: Columns, target: Array, scale: float = 1.0) -> Array:
        """The weights of all assets once the capital that is not `fixed` is put into `target`."""
        weights = self.fixed(columns)
        weights[columns] = free_capital(scale, weights.sum()) * target
        return weights


def free_capital(scale: float, frozen: float) -> float:
    """What a target shares out: `scale` times the capital, less the sum of the `frozen` weights.

    A scale that has fallen below that sum does not turn the other positions round.
    """
    return 1 - frozen if scale == 1 else max(scale - frozen, 0.0)


@dataclass(frozen=True)
class Mandate:
    """What weights must satisfy. A bound that is not set is infinite.

    `low` and `high` bound each weight in the universe. `cautions` are for the user. `signal`
    belongs to one rebalance: it is each asset's signal less the portfolio's target, so that its
    product with the weights must be 0.
    """

    n_assets: int
    low: float
    high: float
    gross: float
    turnover: float
    holdings: Holdings
    limits: list[Bounds]
    cautions: list[str]
    signal: Array | None = None

    @classmethod
    def of(cls, limits: Limits, assets: pd.Index, labels: Mapping[str, pd.Series]) -> Self:
        """`labels` are the side tables by asset, in the order of `assets`, NaN for no label."""
        low = -np.inf if limits.min_weight is None else limits.min_weight
        invested = not limits.has_own_rule
        if limits.long_only or (invested and limits.max_gross == 1):
            low = max(low, 0.0)
        return cls(
            len(assets),
            low,
            limits.max_weight or np.inf,
            np.inf if limits.max_gross is None or (invested and low >= 0) else limits.max_gross,
            np.inf if limits.max_turnover is None else limits.max_turnover,
            Holdings(limits.max_assets or np.inf, limits.min_position or 0.0),
            *read_bounds(limits.limits, assets, labels),
        )

    def at(self, signal: Array | None, indices: Mapping[str, Array]) -> Self:
        """The mandate of a rebalance, given the weights of each index then."""
        limits = [
            each if each.relative_to is None else replace(each, index=indices[each.relative_to])
            for each in self.limits
        ]
        return replace(self, limits=limits, signal=signal)

    @cached_property
    def scales(self) -> bool:
        """Whether the limits are the same whatever is held, and however much capital is free."""
        unbounded = min(self.high, self.gross, self.turnover) == np.inf
        plain = self.signal is None and not (self.limits or self.holdings.limited)
        return unbounded and plain and self.low in (0, -np.inf)

    def infeasibility(self, columns: Columns) -> str | None:
        """Why no weights on these assets meet the limits, if none do. Turnover takes no part."""
        return refusal(self.low, self.high, self.gross, self.limits, self.holdings, columns)

    def solve(
        self,
        forecast: Covariance,
        columns: Columns,
        position: Position | None = None,
        trading_prices: Array | float = 0.0,
        aim: Array | None = None,
    ) -> Array:
        """The target over `columns`, of which `forecast` is the covariance.

        It minimises (w − aim)ᵀΣ(w − aim)/2 + Σ trading_prices × |w − held|. Without a `position`,
        turnover is neither limited nor priced. A frozen weight stays and counts towards the limits,
        and any other outside `columns` is sold. The target and the `aim`, which is 0 by default,
        are shares of the capital that is not fixed.
        """
        if position is None and aim is None and self.scales and self.low < 0:
            return unlimited(forecast)
        fixed = np.zeros(self.n_assets) if position is None else position.fixed(columns)
        region, priorities = self._region(columns, fixed)
        capital = region.capital
        if abs(capital) <= NEGLIGIBLE:  # Any target then comes to nothing.
            return np.full(len(columns), 1 / len(columns))
        start = None
        if position is not None:
            held = position.weights[columns]
            if (stays := position.frozen[columns]).any():
                low, high = (np.where(stays, held, bound) for bound in (region.low, region.high))
                region = replace(region, low=low, high=high)
            if self.turnover < np.inf:
                priorities.append(np.array([len(region.lower)]))
            if self.turnover < np.inf or np.any(trading_prices):
                sold = np.abs(np.delete(position.weights - fixed, columns)).sum()
                region = region.within(self.turnover - sold, held, trading_prices)
                start = held if held.any() else None
        if (only := only_weights(region)) is not None:
            return only / capital
        origin = np.zeros(len(columns))
        if aim is not None:
            origin = capital * aim
            region = region.seen_from(origin)
            start = None if start is None else start - origin
        x = optimum(forecast, region, priorities, start)
        if self.holdings.limited:
            room = self.holdings._replace(most=self.holdings.most - np.count_nonzero(fixed))
            x = select(forecast, region, priorities, room, -origin, x, start)
            x = np.where(np.abs(x + origin) > ROUNDING, x, -origin)  # Rounding is no position.
        return (x + origin) / capital

    def missed(
        self,
        weights: Array,
        columns: Columns,
        turnover: float,
        first: bool,
        tolerance: float = NEGLIGIBLE,
    ) -> list[Miss]:
        """An event for each limit that a trade to `weights` has missed."""
        events = []
        for limit in self.broken(weights, columns, tolerance):
            if limit == _SIGNAL_TARGET:
                events.append(Miss("limit", _SIGNAL, "signal"))
            else:
                reason = _NO_HOLDINGS if self.holdings.limited else _UNTRADABLE
                events.append(Miss("limit", f"{reason} {limit}", "weights"))
        if turnover > self.turnover + tolerance:
            detail, cause = (_FIRST_PURCHASE, "first_purchase") if first else (_TURNOVER, "forced")
            events.append(Miss("turnover", detail, cause))
        return events

    def broken(
        self, weights: Array, columns: Columns, tolerance: float = NEGLIGIBLE, chosen: bool = False
    ) -> list[str]:
        """The limits that these weights of all assets break, in a universe of `columns`.

        If only `chosen` weights count, a bound on an asset outside the universe does not.
        """
        present = np.concatenate([weights[columns], weights[weights != 0]])
        sizes = np.abs(weights[np.abs(weights) > tolerance])
        broken = {
            "min_weight" if self.low else "long_only": present.min() < self.low - tolerance,
            "max_weight": present.max() > self.high + tolerance,
            "max_gross": np.abs(weights).sum() > self.gross + tolerance,
            "max_assets": len(sizes) > self.holdings.most,
            "min_position": sizes.min(initial=1.0) < self.holdings.least - tolerance,
        }
        for limit in self.limits:
            totals = limit.totals(weights)
            if chosen and not limit.on_groups:
                totals = totals[np.isin(np.arange(len(totals)), limit.places[columns])]
            broken[limit.title] = (
                (totals < limit.low - tolerance) | (totals > limit.high + tolerance)
            ).any()
        if self.signal is not None:
            broken[_SIGNAL_TARGET] = abs(self.signal[columns] @ weights[columns]) > tolerance
        return [limit for limit, is_broken in broken.items() if is_broken]

    def _region(self, columns: Columns, fixed: Array) -> tuple[Region, list[Columns]]:
        """The weights of `columns` beside the `fixed` ones, and the rows in order of priority.

        Bounds on weights are the last to give way. Then come gross exposure, groups, the signal
        and turnover.
        """
        n = len(columns)
        region = Region.of(np.full(n, self.low), np.full(n, self.high), 1 - fixed.sum())
        for limit in self.limits:
            region = limit.narrow(region, columns, fixed)
        priorities = [np.arange(1, len(region.sums))] if len(region.sums) > 1 else []
        if self.signal is not None:
            priorities.append(np.array([len(region.sums)]))
            region = region.with_sums(self.signal[columns], np.zeros(1), np.zeros(1))
        if self.gross < np.inf:
            priorities.insert(0, np.array([len(region.lower)]))
            region = region.within(self.gross - np.abs(fixed).sum(), np.zeros(n))
        return region, priorities
