"""Minimum-variance weights under a mandate.

    Limits → bounds → Mandate → a Region for each rebalance → quadratic programme → weights

`mandate` is the way in, and `bounds` says why limits cannot be met. `optimum` tries the
`active_set` method first and gives the hard cases to an interior-point solver. `relaxation` decides
which limits give way when the holdings leave no way to meet them all. `selection` chooses the
assets under a limit on the number or size of positions.
"""

from covrank._portfolio.weights.mandate import Mandate, Miss, Position, free_capital
from covrank._portfolio.weights.region import NEGLIGIBLE, ROUNDING

__all__ = ["NEGLIGIBLE", "ROUNDING", "Mandate", "Miss", "Position", "free_capital"]
