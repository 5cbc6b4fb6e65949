"""Minimum-variance weights under a mandate.

    Limits → rules → Mandate → a Region for each rebalance → search → weights

`mandate` is the way in. `refusals` says why limits cannot be met, and `giving_way` what happens
when only the holdings are to blame. `search` moves from one `face` of the region to the next.
"""

import numpy as np
import pandas as pd

from covrank._config.limits import Limits
from covrank._engine.weights.mandate import Mandate, Solution
from covrank.estimators._internal import Array, Covariance

__all__ = ["Mandate", "Solution"]


def infeasibility(limits: Limits, n_assets: int) -> str | None:
    """Why no weights on this many assets meet the limits, if none do."""
    return Mandate.of(limits, pd.RangeIndex(n_assets), {}).infeasibility(np.arange(n_assets))


def minimum_variance(forecast: Covariance, limits: Limits) -> Array:
    """The weights with the least variance among those that sum to 1 and meet the limits."""
    p = forecast.n_assets
    return Mandate.of(limits, pd.RangeIndex(p), {}).solve(forecast, np.arange(p)).target
