"""From a forecast, or from the lack of one, to the weights that a rebalance aims at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covrank._forecast.fitting import Forecast
from covrank._market.history import Columns, Mask
from covrank._portfolio.weights import Mandate, Position
from covrank.estimators._internal import (
    Array,
    ContractError,
    Covariance,
    LowRankCovariance,
    TargetWeights,
)

# A plugin's own solver meets its limits to about this accuracy.
_PLUGIN_TOLERANCE = 1e-6
# Beside a unit covariance, this price makes the least trading the first aim.
_DEAR_TRADING = 1e3


@dataclass(frozen=True)
class Target:
    """Weights on the tradable assets, and their covariance unless a plugin gave only weights.

    The loss `own` of a return r is log(variance) + r² / variance + `own_offset`.
    """

    weights: Array
    covariance: Covariance | None
    own_offset: float = 0.0

    @cached_property
    def variance(self) -> float:
        """The forecast variance of the portfolio, or NaN without a covariance."""
        return np.nan if self.covariance is None else float(self.covariance.variance(self.weights))


def target_of(
    forecast: Forecast,
    tradable: Mask,
    columns: Columns,
    mandate: Mandate,
    position: Position | None,
    signal: Array | None,
    trading_price: float,
) -> Target:
    """The optimum on the `tradable` ones of the forecast's assets, which are these `columns`.

    Raises a `ContractError` if the forecast cannot be used.
    """
    if isinstance(forecast, TargetWeights):
        return Target(
            _checked(forecast.weights, tradable, columns, mandate, position, signal), None
        )
    covariance = forecast if forecast.n_assets == len(columns) else forecast.subset(tradable)
    covariance.log_determinant()  # This raises unless the covariance is positive definite.
    weights = mandate.solve(covariance, columns, position, signal, trading_price)
    if not np.isfinite(weights).all():
        raise ContractError("covariance_ is too small or too large for finite weights")
    return Target(weights, covariance)


def stand_in(columns: Columns, mandate: Mandate, position: Position) -> Array | None:
    """The weights on `columns` after a failed fit, or None if keeping the holdings is allowed.

    They are those within the mandate that need the least trading, and the most even such ones.
    """
    kept = position.weights * position.frozen
    movable = columns[~position.frozen[columns]]
    held = position.weights[movable]
    shares = held if held.sum() > 0 else np.ones(len(movable))
    kept[movable] = (1 - kept.sum()) * shares / shares.sum()
    if not mandate.broken(kept, columns):
        return None
    identity = LowRankCovariance(np.empty((len(columns), 0)), np.ones(len(columns)))
    return mandate.solve(identity, columns, position, None, _DEAR_TRADING)


def _checked(
    weights: Array,
    tradable: Mask,
    columns: Columns,
    mandate: Mandate,
    position: Position | None,
    signal: Array | None,
) -> Array:
    """A plugin's weights, spread over the assets that can still be traded."""
    if abs(weights.sum() - 1) > _PLUGIN_TOLERANCE:
        raise ContractError(f"weights_ sum to {weights.sum():.6g}, and must sum to 1")
    if weights[tradable].sum() <= _PLUGIN_TOLERANCE:
        raise ContractError("weights_ hold nothing of the assets that can still be traded")
    weights = weights[tradable] / weights[tradable].sum()
    whole = np.zeros(mandate.n_assets)
    whole[columns] = weights
    broken = mandate.broken(whole, columns, signal, _PLUGIN_TOLERANCE)
    if position is not None and position.weights.any():
        turnover = np.abs(position.after(columns, weights) - position.weights).sum()
        broken += ["max_turnover"] * bool(turnover > mandate.turnover + _PLUGIN_TOLERANCE)
    if broken:
        raise ContractError(
            f"weights_ break {broken[0]}: give the estimator the same limit, or remove the limit"
        )
    return weights
