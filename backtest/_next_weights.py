"""The weights to hold after the last row of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._execution import Runner, limit_threads
from covrank._live import data_cautions, next_forecasts, prepare_next
from covrank._market.events import some_of
from covrank._market.schedule import row_name
from covrank._portfolio.holdings import read_holdings
from covrank._portfolio.weights import Position
from covrank._preparation import Prepared
from covrank.data import Panel


@dataclass(frozen=True)
class NextWeights:
    """Assets by estimators, NaN for one whose fit failed, and what the user should be told."""

    weights: pd.DataFrame
    cautions: list[str]


def next_weights(plan: Plan, panel: Panel, runner: Runner, holdings: Any = None) -> NextWeights:
    """The weights to hold next, by a trade from the present `holdings` if they are given."""
    prepared = prepare_next(plan, panel)
    dates, assets = panel.returns.axes
    strategy = prepared.strategy
    columns = np.flatnonzero(prepared.market.investable[0])
    positions, cautions = ({}, []) if holdings is None else _positions(holdings, prepared)
    for key in ("max_turnover", "payback"):
        if holdings is None and getattr(plan.limits, key) is not None:
            cautions.append(f"{key} has no effect without the present holdings: give them.")
    runner.say(f"Weights to hold after {row_name(dates, len(dates) - 1)}.")
    table = pd.DataFrame(np.nan, assets.rename("asset"), list(plan.recipes))
    for label, dated in next_forecasts(prepared, runner).items():
        position = positions.get(label)
        with limit_threads():
            target = strategy.target(dated, 0, position)
        cautions += [f"{label}: {text}" for text in dated.fit.warnings]
        if target is None:
            cautions.append(f"{label} has no weights, as its fit failed: {dated.fit.failure}")
            continue
        before = position or Position(np.zeros(len(assets)), np.zeros(len(assets), dtype=bool))
        table[label] = weights = before.after(columns, target.weights)
        turnover = np.abs(weights - before.weights).sum() if position else 0.0
        first = not before.weights.any()
        missed = strategy.mandate.missed(weights, columns, turnover, first, strategy.signal(0))
        cautions += [f"{label}: {detail}" for _, detail in missed]
    return NextWeights(table, data_cautions(prepared) + cautions)


def _positions(holdings: Any, prepared: Prepared) -> tuple[dict[str, Position], list[str]]:
    """A position without a last price stays: only the user knows whether it will trade again."""
    returns = prepared.panel.returns
    history = prepared.windows.history
    found, cautions = read_holdings(holdings, returns.columns, list(prepared.plan.recipes))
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
