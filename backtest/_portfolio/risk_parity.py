"""Risk parity: long-only weights under which each asset has its budgeted share of the risk."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank._market.events import some_of
from covrank._market.history import Columns, Mask
from covrank._portfolio.rules import Rebalance, Rule
from covrank.data import SideTable
from covrank.estimators._internal import (
    Array,
    ContractError,
    Covariance,
    DenseCovariance,
    LowRankCovariance,
)

_CONVERGED = 1e-11  # the largest error of a share of risk, over its budget
_ACCEPTED = 1e-8  # the largest error of a share, where rounding stops the steps short of that
_MOST_STEPS = 100
_TO_THE_BOUNDARY = 0.9  # the largest share of a weight that one step may take away


@dataclass(frozen=True)
class RiskParity(Rule):
    """`budgets` has a number for each asset, which its group shares if there are `groups`.

    At each rebalance the budgets of the tradable assets are scaled to sum to 1.
    """

    budgets: Array
    groups: Columns | None = None

    @classmethod
    def of(cls, name: str, table: SideTable, assets: pd.Index, investable: Mask) -> Self:
        """From a side table by asset, of numbers or of labels. `investable` is by rebalance."""
        place = f"budgets = {name!r}"
        if table.by != "asset" or pd.DataFrame(table.values).shape[1] != 1:
            raise ConfigError(
                f"{place} must name a side table with one number or label for each asset: set its "
                'by = "asset", and choose its `column`'
            )
        values = pd.DataFrame(table.values).iloc[:, 0].reindex(assets)
        if len(lacking := assets[values.isna() & investable.any(axis=0)]):
            raise ConfigError(f"{place} has no budget for {some_of(lacking)}: give each asset one")
        if values.dtype.kind not in "fiu":
            return cls(np.ones(len(assets)), pd.factorize(values)[0])
        budgets = values.fillna(0.0).to_numpy(float)
        if len(wrong := assets[(budgets < 0) | np.isinf(budgets)]):
            raise ConfigError(
                f"{place} is negative or infinite for {some_of(wrong)}: give 0 or more"
            )
        return cls(budgets)

    def weights(self, forecast: Covariance, at: Rebalance) -> Array:
        shares = self._shares(at.columns)
        held = shares > 0
        weights = np.zeros(len(shares))
        weights[held] = risk_parity(forecast if held.all() else forecast.subset(held), shares[held])
        return weights

    def offset(self, weights: Array, at: Rebalance) -> float:
        shares = self._shares(at.columns)
        return float(-2 * shares[shares > 0] @ np.log(weights[shares > 0]))

    def _shares(self, columns: Columns) -> Array:
        budgets = self.budgets[columns]
        if self.groups is not None:
            groups = self.groups[columns]
            budgets = budgets / np.bincount(groups)[groups]
        return budgets / budgets.sum()


def risk_parity(forecast: Covariance, budgets: Array) -> Array:
    """The weights w that sum to 1 with wᵢ(Σw)ᵢ / wᵀΣw = bᵢ, for positive budgets that sum to 1.

    They are proportional to the y that minimises yᵀΣy/2 − Σ bᵢ log yᵢ (Spinu 2013). Newton's method
    is applied to y and z = Σy together, whose product must be b. That takes a weight that is far
    too small to its size in a step or two, where Newton's method on y alone only doubles it.
    """
    parts = forecast.low_rank()
    if parts is not None and 2 * len(parts[2]) > len(budgets):
        parts = None
    if parts is None:
        forecast = DenseCovariance(forecast.dense())
    y = np.sqrt(budgets / forecast.diagonal())
    y /= np.sqrt(forecast.variance(y))
    z = budgets / y
    error = np.inf
    for _ in range(_MOST_STEPS):
        marginal = forecast.times(y)
        before, error = error, np.abs(y * marginal - budgets).max()
        if (np.abs(y * marginal / budgets - 1).max() <= _CONVERGED) or before <= error <= _ACCEPTED:
            return y / y.sum()
        hessian: Covariance
        if parts is None:
            hessian = DenseCovariance(forecast.dense() + np.diag(z / y))
        else:
            hessian = LowRankCovariance(parts[1], parts[0] + z / y, parts[2].diagonal())
        dy = hessian.solve(budgets / y - marginal)
        dz = (budgets - z * dy) / y - z
        step = _TO_THE_BOUNDARY / max(_TO_THE_BOUNDARY, (-dy / y).max(), (-dz / z).max())
        y = y + step * dy
        z = z + step * dz
    raise ContractError("no weights of risk parity were found: covariance_ may be nearly singular")
