"""SCAD and MCP, as two cases of one shape.

The slope of either is γ up to a knot, then falls in a straight line to zero. SCAD has its knot at
γ and is flat from aγ on; MCP has it at 0 and is flat from bγ on.
"""

from typing import Literal, NamedTuple

from covrank.estimators._compile import kernel
from covrank.estimators._moments import Array

PenaltyName = Literal["scad", "mcp"]
SCAD_A = 3.7
MCP_B = 3.5


class Penalty(NamedTuple):
    """A folded concave penalty, γ|x| less `half_concavity`·(|x| − knot)² from `knot` to `flat`."""

    gamma: float
    knot: float
    flat: float
    half_concavity: float


def make_penalty(name: PenaltyName, gamma: float) -> Penalty:
    """SCAD (Fan and Li 2001) or MCP (Zhang 2010) at this strength."""
    gamma = float(gamma)
    if name == "scad":
        return Penalty(gamma, gamma, SCAD_A * gamma, 0.5 / (SCAD_A - 1))
    return Penalty(gamma, 0.0, MCP_B * gamma, 0.5 / MCP_B)


@kernel
def penalty_value(x: float, penalty: Penalty) -> float:
    """pen(|x|), in the precision of its arguments."""
    size = abs(x) if abs(x) < penalty.flat else penalty.flat
    bent = size - (size if size < penalty.knot else penalty.knot)
    return penalty.gamma * size - penalty.half_concavity * bent * bent


@kernel
def penalty_slope(x: float, penalty: Penalty) -> float:
    """pen′(|x|), from the right at zero."""
    slope = (penalty.flat - abs(x)) * 2 * penalty.half_concavity
    slope = slope if slope < penalty.gamma else penalty.gamma
    return slope if slope > 0.0 else 0.0


@kernel
def total_penalty(rows: Array, m: int, penalty: Penalty) -> float:
    """The penalty of the first m rows."""
    total = 0.0
    for k in range(m):
        for i in range(rows.shape[1]):
            total += penalty_value(rows[k, i], penalty)
    return total
