"""What a rebalance aims at, as the ledger and the judges need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covrank.estimators._internal import Array, Covariance


@dataclass(frozen=True)
class Target:
    """A rule's choice for the tradable assets, with their covariance unless a plugin gave weights.

    The ledger holds `scale` times the rule's `mix`, and `capped` says whether `max_gross` has
    lowered the scale. The `weights` are those whose risk is forecast and scored: the scaled ones,
    less an index's. The loss `own` of their return r is log(variance) + r²/variance + `own_offset`.
    """

    weights: Array
    covariance: Covariance | None
    mix: Array
    scale: float = 1.0
    capped: bool = False
    own_offset: float = 0.0

    @cached_property
    def variance(self) -> float:
        """The forecast variance of the portfolio, or NaN without a covariance."""
        return np.nan if self.covariance is None else float(self.covariance.variance(self.weights))
