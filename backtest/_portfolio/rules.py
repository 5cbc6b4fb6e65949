"""Rules: from a forecast and the position held to target weights. What they leave is cash."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._execution import users_code
from covrank._market.events import some_of
from covrank._market.history import Columns, Mask
from covrank._portfolio.weights import Mandate, Position
from covrank.estimators._internal import (
    Array,
    ContractError,
    Covariance,
    LowRankCovariance,
    describe_error,
)

# A solver of the user's own meets its limits to about this accuracy.
USER_TOLERANCE = 1e-6
# Beside a unit covariance, this price makes the least trading the first aim.
_DEAR_TRADING = 1e3


@dataclass(slots=True)
class Rebalance:
    """What a rule knows besides the forecast, at the rebalance with the number `step` in the run.

    The forecast and the weights are of the tradable `columns`, as are `trading_prices`, which are
    those of a payback, and the weights of an `index` that is tracked. Without a `position`, nothing
    is held, or the rule has no use for the holdings.
    """

    step: int
    columns: Columns
    mandate: Mandate
    position: Position | None
    trading_prices: Array | float
    index: Array | None


class Rule:
    """Chooses weights for the tradable assets, as shares of the capital that is not frozen."""

    def weights(self, forecast: Covariance, at: Rebalance) -> Array:
        """The target, before any scaling. It raises an `ArithmeticError` or a `ValueError`."""
        raise NotImplementedError

    def offset(self, weights: Array, at: Rebalance) -> float:
        """What the rule's objective adds to the logarithm of the variance of its `weights`."""
        return 0.0


class MinimumVariance(Rule):
    """The least variance, or the least tracking error to an index, under the mandate.

    A payback does not apply to `equal`: its forecast is no view of risk that a trade could be
    weighed against, and it stands for equal weights.
    """

    def weights(self, forecast: Covariance, at: Rebalance) -> Array:
        prices = at.trading_prices
        if np.ndim(prices) and _is_uninformed(forecast):
            prices = 0.0
        return at.mandate.solve(forecast, at.columns, at.position, prices, at.index)


def _is_uninformed(forecast: Covariance) -> bool:
    parts = forecast.low_rank()
    return parts is not None and not parts[1].size and bool(np.ptp(parts[0]) == 0)


@dataclass(frozen=True)
class OwnRule(Rule):
    """The user's `function`, and the last known values of the side `tables` that it names.

    Under a benchmark of returns it must be `fully_invested`, as forecasts are of excess returns.
    """

    name: str
    function: Callable[..., Any]
    assets: pd.Index
    tables: Mapping[str, Callable[[int, Columns], Any]]
    fully_invested: bool

    def weights(self, forecast: Covariance, at: Rebalance) -> Array:
        assets = self.assets[at.columns]
        held = np.zeros(len(assets))
        if at.position is not None and (free := 1 - at.position.fixed(at.columns).sum()):
            held = at.position.weights[at.columns] / free
        arguments = pd.DataFrame(np.array(forecast), assets, assets), pd.Series(held, assets)
        with users_code:
            tables = {name: known(at.step, at.columns) for name, known in self.tables.items()}
            try:
                answer = self.function(*arguments, **tables)
            except (Exception, SystemExit) as error:
                raise ContractError(
                    f"the rule {self.name} raised {describe_error(error)}"
                ) from None
        subject = f"the weights of the rule {self.name}"
        weights = _as_weights(answer, assets, subject)
        if self.fully_invested and abs(weights.sum() - 1) > USER_TOLERANCE:
            raise ContractError(
                f"{subject} sum to {weights.sum():.6g}, and must sum to 1 under a benchmark of "
                "returns"
            )
        _check(weights, at.columns, at.mandate, at.position, subject, "rule")
        return _beside_frozen(weights, at)


def named_tables(function: Callable[..., Any]) -> dict[str, bool]:
    """The keyword-only arguments of a user's rule, and whether each must be given.

    Raises a `TypeError` if the function cannot be called as a rule.
    """
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled code may have no signature.
        return {}
    parameters = signature.parameters.values()
    names = {p.name: p.default is p.empty for p in parameters if p.kind is p.KEYWORD_ONLY}
    signature.bind("covariance", "held", **names)
    return names


def _as_weights(answer: Any, assets: pd.Index, subject: str) -> Array:
    """Labelled weights are matched by name, and others by position."""
    if isinstance(answer, Mapping):
        answer = pd.Series(answer)
    if isinstance(answer, pd.Series) and not answer.index.equals(pd.RangeIndex(len(assets))):
        for names, fault in (
            (assets.difference(answer.index), "lack"),
            (answer.index.difference(assets), "are for assets that the covariance lacks:"),
            (answer.index[answer.index.duplicated()], "repeat"),
        ):
            if len(names):
                raise ContractError(f"{subject} {fault} {some_of(names)}")
        answer = answer[assets]
    weights = np.asarray(answer)
    if weights.dtype.kind not in "fiu" or weights.shape != (len(assets),):
        raise ContractError(
            f"{subject} must be a number for each of {len(assets)} assets, and are a "
            f"{type(answer).__name__} of shape {weights.shape} that holds {weights.dtype}"
        )
    if not np.isfinite(weights).all():
        raise ContractError(
            f"{subject} are not finite for {some_of(assets[~np.isfinite(weights)])}"
        )
    return weights.astype(float)


def given_weights(weights: Array, fitted: Columns, tradable: Mask, at: Rebalance) -> Array:
    """The rule of a plugin that gives `weights` for the `fitted` assets, and no covariance.

    What it meant for an asset that is no longer `tradable` goes to the others.
    """
    if abs(weights.sum() - 1) > USER_TOLERANCE:
        raise ContractError(f"weights_ sum to {weights.sum():.6g}, and must sum to 1")
    if tradable.all():
        _check(weights / weights.sum(), fitted, at.mandate, at.position, "weights_", "estimator")
    else:  # The signal's target has moved with the universe.
        mandate = replace(at.mandate, signal=None)
        _check(weights / weights.sum(), fitted, mandate, None, "weights_", "estimator")
    weights = weights[tradable]
    if weights.sum() <= USER_TOLERANCE:
        weights = np.ones(len(weights))
    return _beside_frozen(weights / weights.sum(), at)


def _check(
    weights: Array,
    columns: Columns,
    mandate: Mandate,
    position: Position | None,
    subject: str,
    author: str,
) -> None:
    """Refuse a user's weights that break a limit by themselves, and not for a halt or a sale."""
    whole = np.zeros(mandate.n_assets)
    whole[columns] = weights
    broken = mandate.broken(whole, columns, USER_TOLERANCE, chosen=True)
    if position is not None and position.weights.any():
        forced = position.frozen.any() or np.delete(position.weights, columns).any()
        if (
            not forced
            and np.abs(whole - position.weights).sum() > mandate.turnover + USER_TOLERANCE
        ):
            broken.append("max_turnover")
    if broken:
        raise ContractError(
            f"{subject} break {broken[0]}: give the {author} the same limit, or remove the limit"
        )


def _beside_frozen(weights: Array, at: Rebalance) -> Array:
    """A user's weights, or the nearest within the mandate where halts or sales push them out.

    Weights that hold cash stay as they are.
    """
    mandate = at.mandate
    if mandate.scales or abs(weights.sum() - 1) > USER_TOLERANCE:
        return weights
    position = at.position or Position.empty(mandate.n_assets)
    after = position.after(at.columns, weights)
    turnover = np.abs(after - position.weights).sum() if position.weights.any() else 0.0
    if not mandate.missed(after, at.columns, turnover, False, USER_TOLERANCE):
        return weights
    return mandate.solve(_identity(len(weights)), at.columns, at.position, aim=weights)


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
    return mandate.solve(_identity(len(columns)), columns, position, _DEAR_TRADING)


def _identity(n_assets: int) -> Covariance:
    return LowRankCovariance(np.empty((n_assets, 0)), np.ones(n_assets))
