"""Whether the risk that was forecast is the risk that came."""

import itertools
import math
from collections.abc import Collection, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._evaluation.inference import root_mean_square
from covrank._evaluation.losses import MIN_FUND_ROWS
from covrank._evaluation.scoring import STANDARD_PORTFOLIOS
from covrank._market.history import Mask
from covrank.estimators._internal import Array
from covrank.reports import RunTables

_TAIL = 0.01
VALUE_AT_RISK = NormalDist().inv_cdf(_TAIL)
_EXPECTED_SHORTFALL = -NormalDist().pdf(VALUE_AT_RISK) / _TAIL
BASEL_ROWS = 250


class Bias(NamedTuple):
    """The root mean square of returns over their forecast SDs, its interval, and its rows."""

    value: float
    low: float
    high: float
    rows: int


def bias(standardised: ArrayLike, level: float = 0.95) -> Bias:
    """The bias of one series, or of rows by series that are pooled, without the NaN."""
    z = np.column_stack([np.asarray(standardised, dtype=np.float64)])
    known = np.isfinite(z)
    with np.errstate(over="ignore"):
        return pooled_bias((np.where(known, z, 0.0) ** 2).sum(axis=1), known.sum(axis=1), level)


def pooled_bias(sums: Array, counts: np.ndarray, level: float = 0.95) -> Bias:
    """The bias from each row's sum of `counts` squares, whose series may be correlated.

    Rows without any are left out. On under 21 rows no interval holds its level, so it is NaN.
    """
    kept = (counts > 0) & ~np.isnan(sums)
    rows = int(kept.sum())
    if rows == 0:
        return Bias(math.nan, math.nan, math.nan, 0)
    found = Bias(*root_mean_square(sums[kept], counts[kept], level), rows)
    return found if rows >= MIN_FUND_ROWS else found._replace(low=math.nan, high=math.nan)


def calibrate(
    standardised: Mapping[str, pd.DataFrame], funds: Collection[str], horizon: int
) -> pd.DataFrame:
    """The table `RunTables.calibration`, from each portfolio's returns over their forecast SDs.

    `standardised` has rows by estimators for each portfolio, NaN where nothing was forecast. The
    standard portfolios come first.
    """
    standard = [name for name in standardised if name in STANDARD_PORTFOLIOS]
    others = [name for name in standardised if name not in STANDARD_PORTFOLIOS]
    columns = {name: dict(zip(z, z.to_numpy().T, strict=True)) for name, z in standardised.items()}
    rows = []
    for names in filter(None, (standard, others)):
        for label, name in itertools.product(standardised[names[0]], names):
            z = columns[name][label]
            z = z[np.isfinite(z)]
            judged = len(z) >= (MIN_FUND_ROWS if name in funds else 1)
            figures = _figures(z, max(horizon, 1)) if judged else {}
            rows.append({"estimator": label, "portfolio": name} | figures)
    blank = RunTables.blank("calibration")
    return pd.DataFrame(rows, columns=blank.columns).astype(blank.dtypes)


def _figures(z: Array, horizon: int) -> dict[str, Any]:
    hits = z < VALUE_AT_RISK
    year = min(BASEL_ROWS, len(z))
    counts = np.append(0, np.cumsum(hits))
    by_year = counts[year:] - counts[:-year]
    found = bias(z)
    of_sums = math.nan
    if len(z) >= MIN_ROWS * horizon:
        with np.errstate(over="ignore"):
            sums = np.convolve(z, np.ones(horizon), "valid")
            of_sums = math.sqrt(sums @ sums / len(sums) / horizon)
    return {
        "bias": found.value,
        "bias_low": found.low,
        "bias_high": found.high,
        "exceedances": hits.mean(),
        "coverage_pvalue": _coverage_pvalue(hits),
        "independence_pvalue": _independence_pvalue(hits),
        "worst_year": float(by_year.max()),
        "zone": basel_zone(by_year[-1], year),
        "shortfall": z[hits].mean() / _EXPECTED_SHORTFALL if hits.any() else math.nan,
        "horizon_bias": of_sums,
    }


def _coverage_pvalue(hits: Mask) -> float:
    """Kupiec's (1995) test that 1% of the rows are exceedances."""
    expected = len(hits) * np.array([1 - _TAIL, _TAIL])
    return _likelihood_ratio_pvalue(np.bincount(hits, minlength=2), expected)


def _independence_pvalue(hits: Mask) -> float:
    """Christoffersen's (1998) test that an exceedance is as likely after one as after none."""
    transitions = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    expected = np.outer(transitions.sum(axis=1), transitions.sum(axis=0)) / max(len(hits) - 1, 1)
    return _likelihood_ratio_pvalue(transitions, expected)


def _likelihood_ratio_pvalue(observed: np.ndarray, expected: Array) -> float:
    """The test of a table of counts, with one degree of freedom."""
    return float(special.chdtrc(1, max(2 * special.rel_entr(observed, expected).sum(), 0)))


def basel_zone(hits: int, rows: int) -> str:
    """Basel's traffic light. In 250 rows it is amber from 5 exceedances, and red from 10."""
    chance_of_no_more = special.bdtr(hits, rows, _TAIL)
    if hits == 0 or chance_of_no_more < 0.95:
        return "green"
    return "amber" if chance_of_no_more < 0.9999 else "red"
