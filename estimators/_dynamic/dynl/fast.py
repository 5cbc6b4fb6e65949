"""The fast layer: the variances of factors and residuals, and the betas, from the latest rows."""

import functools
from typing import NamedTuple

import numpy as np

from covrank.estimators._covariance.base import Covariance
from covrank.estimators._covariance.low_rank import reshaped
from covrank.estimators._dynamic.dynl.slow import Shocks, Slow, Split
from covrank.estimators._dynamic.ewnl import QUIET, recency_weights
from covrank.estimators._moments import Array, Mask

RECENT_ROWS = 250


class _Memory(NamedTuple):
    """A row of age k weighs (k + offset) ** -power; `share` of a forecast is from these rows.

    The age counts up to the middle of the horizon, so a longer one has a longer memory. The
    offsets are in rows on any calendar, as they answer the noise in one row's square.
    """

    offset: float
    power: float
    share: float

    def weights(self, n_rows: int, horizon: int) -> Array:
        return _weights(n_rows, self.offset + (horizon - 1) / 2, self.power)

    def forecast(self, ratios: Array, horizon: int, coverage: Array | float = 1.0) -> Array:
        """The coming value of ratios whose long-run value is 1; a row counts by its `coverage`."""
        weights = self.weights(len(ratios), horizon) * coverage
        return 1 - self.share + self.share * (weights @ ratios) / weights.sum()


_weights = functools.lru_cache(maxsize=16)(recency_weights)

_LEVEL = _Memory(offset=1, power=1.5, share=0.9)
_MARKET = _Memory(offset=5, power=1.5, share=0.9)
_OWN = _Memory(offset=1, power=0.75, share=0.65)
_BETA = _Memory(offset=25, power=1, share=0.4)
# The level is a mean over the residuals. Over few it is noisy: its offset gains this over their
# number.
_FEW_RESIDUALS = 8
# A fall of the market counts 1 + this towards its variance, and a rise 1 − this.
_ASYMMETRY = 0.3
# The exponent of the residuals' level in the market's variance, of which it is a steadier sign.
_SPILLOVER = 0.3
# An asset's own jump says little about its next row: it counts as 3.5 deviations at most.
_LARGEST_SQUARE = 12
# Risk can rise far more than it can fall before the horizon ends: the variance gains this share
# for each factor e in the horizon.
_DRIFT = 0.03


def forecast(slow: Slow, X: Array, known: Mask, horizon: int) -> Covariance:
    """The slow matrix, moved to the risks of the latest rows X."""
    split = Split.of(slow.matrix, slow.fitted.portfolios)
    shocks = split.shocks(split.completed(X, known), known)
    p, k = split.loadings.shape
    memory = _LEVEL._replace(offset=_LEVEL.offset + _FEW_RESIDUALS / max(p - k, 1))
    coverage = known.mean(axis=1)  # a row on which most markets are closed says little
    level = float(memory.forecast(shocks.level, horizon, coverage))
    drift = 1 + _DRIFT * np.log(horizon)
    residuals, others = _own_variances(shocks, slow.sensitivities, horizon)
    scale = np.sqrt(drift * slow.overfit * level**slow.sensitivities * residuals)
    error = slow.optimism * level
    market = _market_loadings(split, shocks, level, horizon, coverage)
    # What a constant adds for all assets alike is market risk: take it from there, or equal
    # weights would be given it twice.
    market *= np.sqrt(1 - min(error * (market.sum() / (market @ market)) ** 2, 0.5))
    loadings = [market, split.loadings[:, 1:] * np.sqrt(level * others), np.full(p, error**0.5)]
    return reshaped(
        slow.matrix,
        scale,
        plus=np.column_stack(loadings) * drift**0.5,
        minus=split.loadings * scale[:, None],
    )


def _own_variances(shocks: Shocks, sensitivities: Array, horizon: int) -> tuple[Array, Array]:
    """Of each residual, and of each factor but the market, relative to the common level."""
    level = (shocks.level[:, None] + QUIET) / (1 + QUIET)
    squares = shocks.squares * (1 / level)
    apart = sensitivities < 1
    squares[:, apart] *= level ** (1 - sensitivities[apart])
    np.minimum(squares, _LARGEST_SQUARE, out=squares)
    typical = squares.sum() / max(np.count_nonzero(shocks.known), 1)
    squares *= 1 / (typical or 1)
    squares[~shocks.known] = 1
    factors = np.minimum(shocks.factors[:, 1:] ** 2 / level, _LARGEST_SQUARE)
    return _OWN.forecast(squares, horizon), _OWN.forecast(factors, horizon)


def _market_loadings(
    split: Split, shocks: Shocks, level: float, horizon: int, coverage: Array
) -> Array:
    betas = split.loadings[:, 0]
    market = shocks.factors[:, 0]
    # 1 if all assets rise with the factor, and 0 if it has no up or down, as among currencies.
    in_deviations = betas / np.sqrt(split.variances)
    direction = in_deviations.sum() / np.abs(in_deviations).sum()
    squares = market**2 * (1 - _ASYMMETRY * direction * np.sign(market))
    variance = _MARKET.forecast(squares, horizon, coverage) ** (1 - _SPILLOVER) * level**_SPILLOVER
    weights = _BETA.weights(len(market), horizon) * market / shocks.turbulence
    change = weights @ shocks.residuals / (weights @ market or 1)
    return (betas + _BETA.share * change) * np.sqrt(variance)
