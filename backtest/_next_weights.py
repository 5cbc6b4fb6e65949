"""The weights to hold after the last row of the data."""

import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._execution import Runner, limit_threads
from covrank._forecast.feed import Dated
from covrank._live import data_cautions, next_forecasts, prepare_next
from covrank._market.events import some_of
from covrank._market.schedule import row_name
from covrank._portfolio.holdings import Quotes, read_holdings
from covrank._portfolio.targets import Target
from covrank._portfolio.weights import NEGLIGIBLE, Position
from covrank._preparation import Prepared
from covrank.data import Panel
from covrank.estimators._internal import Array


@dataclass(frozen=True)
class NextWeights:
    """Assets by estimators, NaN for one whose fit failed, and what the user should be told.

    `forecasts` and `targets` are by label, and of the assets that the `prepared` run can hold.
    """

    weights: pd.DataFrame
    cautions: list[str]
    prepared: Prepared
    forecasts: dict[str, Dated]
    targets: dict[str, Target]

    @property
    def costs(self) -> Array:
        """Each asset's cost of a unit of turnover in the next trade, as a share of the capital."""
        return self.prepared.strategy.costs[0]

    def broken(self, label: str, weights: Array, held: Array) -> list[str]:
        """The limits that a trade from `held` to these `weights` of all assets breaks."""
        strategy = self.prepared.strategy
        after = Position(weights, np.zeros(len(weights), dtype=bool), self.targets[label].scale)
        columns = np.flatnonzero(strategy.market.investable[0])
        broken = strategy.mandate_at(0).broken(strategy.unscaled(after).weights, columns)
        if np.abs(weights).sum() > (strategy.settings.max_gross or np.inf) + NEGLIGIBLE:
            broken.append("max_gross")
        if np.abs(weights - held).sum() > strategy.mandate.turnover + NEGLIGIBLE:
            broken.append("max_turnover")
        return list(dict.fromkeys(broken))


def next_weights(plan: Plan, panel: Panel, runner: Runner, holdings: Any = None) -> NextWeights:
    """The weights to hold next, by a trade from the present `holdings` if they are given."""
    prepared = prepare_next(plan, panel)
    positions, cautions = ({}, []) if holdings is None else _positions(holdings, prepared)
    for key in ("max_turnover", "payback"):
        if holdings is None and getattr(plan.limits, key) is not None:
            cautions.append(f"{key} has no effect without the present holdings: give them.")
    return weights_after(prepared, runner, positions, cautions)


def weights_after(
    prepared: Prepared, runner: Runner, positions: dict[str, Position], told: Iterable[str] = ()
) -> NextWeights:
    """The same, from each estimator's position. The cautions include those already `told`."""
    dates, assets = prepared.panel.returns.axes
    strategy = prepared.strategy
    columns = np.flatnonzero(prepared.market.investable[0])
    cautions = list(told)
    runner.say(f"Weights to hold after {row_name(dates, len(dates) - 1)}.")
    table = pd.DataFrame(np.nan, assets.rename("asset"), list(prepared.plan.recipes))
    forecasts = next_forecasts(prepared, runner)
    targets = {}
    for label, dated in forecasts.items():
        position = positions.get(label)
        with limit_threads(), redirect_stdout(sys.stderr):  # A rule of the user's own may print.
            target = strategy.target(dated, 0, position)
        cautions += [f"{label}: {text}" for text in dated.fit.warnings]
        if target is None:
            cautions.append(f"{label} has no weights, as its fit failed: {dated.fit.failure}")
            continue
        targets[label] = target
        before = position or Position.empty(len(assets))
        table[label] = weights = before.after(columns, target.mix, target.scale)
        turnover = np.abs(weights - before.weights).sum() if position else 0.0
        after = Position(weights, before.frozen, target.scale)
        missed = strategy.missed(0, target, after, turnover, not before.weights.any())
        cautions += [f"{label}: {miss.detail}" for miss in missed]
    return NextWeights(table, data_cautions(prepared) + cautions, prepared, forecasts, targets)


def _positions(holdings: Any, prepared: Prepared) -> tuple[dict[str, Position], list[str]]:
    """A position without a last price stays: only the user knows whether it will trade again."""
    returns = prepared.panel.returns
    history = prepared.windows.history
    settings = prepared.plan.limits
    invested = settings.target_sd is None and not settings.has_own_rule
    quotes = Quotes.of(prepared.plan, prepared.panel)
    found, cautions = read_holdings(
        holdings, returns.columns, list(prepared.plan.recipes), invested, quotes
    )
    unpriced = returns.iloc[history.last_row(len(returns))].isna().to_numpy()
    unpriced = unpriced | history.calendars.halted(len(returns) - 1)
    unpriced &= ~prepared.market.investable[0]
    positions = {label: Position(held, unpriced & (held != 0)) for label, held in found.items()}
    if stuck := list(returns.columns[np.any([p.frozen for p in positions.values()], axis=0)]):
        cautions.append(
            f"Held without a last price, and kept as they are: {some_of(stuck)}. If one is "
            "delisted, remove it from the holdings."
        )
    return positions, cautions
