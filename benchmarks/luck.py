"""How often a verdict claims more than luck where there is none, and where there is a true lead.

Each of two portfolios returns √0.9 times a common GARCH(0.08, 0.90) plus √0.1 times a
GARCH(0.05, 0.93) of its own, with t(8) shocks, over 1,500 rows.
"""

import numpy as np
from numpy.typing import NDArray

import covrank
from benchmarks.measure import Row
from covrank._evaluation.calibration import bias
from covrank._evaluation.inference import span_test, variance_test

DRAWS = 1000
ROWS = 1500
BURN_IN = 500
LEVEL = 0.1


def run() -> list[Row]:
    cases = (
        ("Two equal portfolios", True, 1.0, "at most 15%"),
        ("The same, without a GARCH of their own", False, 1.0, "at most 15%"),
        ("One has an SD 4% higher", True, 1.04, ""),
    )
    rows = []
    for seed, (what, persistent, scale, target) in enumerate(cases):
        rng = np.random.default_rng(seed)
        common = _garch(rng, 1, 0.08, 0.90)
        own = _garch(rng, 2, 0.05 * persistent, 0.93 * persistent)
        markets = 0.01 * (0.9**0.5 * common + 0.1**0.5 * own) * [1, scale]
        alone, agreed = np.mean([_claims(returns) for returns in markets], axis=0)
        measured = f"the set holds one alone in {alone:.1%}; the span test agrees in {agreed:.1%}"
        rows.append((f"{what}, {DRAWS} draws at the 10% level", measured, target))
        rejected = np.mean([variance_test(*returns.T)[0] < 0.05 for returns in markets])
        measured = f"the test of SDs rejects in {rejected:.1%}"
        rows.append(("The same, at the 5% level", measured, "at most 10%" if scale == 1 else ""))
    return rows + [_coverage(n) for n in (21, 63, 250, ROWS)]


def _coverage(n: int) -> Row:
    """How often the interval of a bias holds 1, when the forecasts are right."""
    rng = np.random.default_rng(n)
    shocks = rng.standard_normal((4 * DRAWS, n)), rng.standard_t(8, (4 * DRAWS, n)) * (6 / 8) ** 0.5
    gaussian, fat = (np.mean([b.low < 1 < b.high for b in map(bias, z)]) for z in shocks)
    measured = f"covers {gaussian:.1%} with Gaussian shocks, and {fat:.1%} with t(8)"
    return f"The 95% interval of a bias on {n} rows", measured, "at least 92%"


def _garch(rng: np.random.Generator, width: int, alpha: float, beta: float) -> NDArray[np.float64]:
    """Draws by rows by `width` of independent series with a variance of 1."""
    series = rng.standard_t(8, (BURN_IN + ROWS, DRAWS, width)) * (6 / 8) ** 0.5
    variance = np.ones((DRAWS, width))
    for row in series:
        row *= np.sqrt(variance)
        variance = 1 - alpha - beta + alpha * row**2 + beta * variance
    return series[BURN_IN:].swapaxes(0, 1)


def _claims(returns: NDArray[np.float64]) -> tuple[bool, bool]:
    """Whether the confidence set holds the winner alone, and whether the span test agrees."""
    losses = (returns - returns.mean(axis=0)) ** 2
    winner, rival = losses.T[losses.mean(axis=0).argsort()]
    alone = bool(covrank.model_confidence_set(losses, level=LEVEL, replications=500).excluded)
    lead, pvalue = span_test(winner, rival, logs=True)
    return alone, alone and lead > 0 and pvalue < LEVEL
