"""The checks of a model on a fund, each with its status."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd
from scipy import special

from covrank._evaluation.calibration import BASEL_ROWS, VALUE_AT_RISK, basel_zone, bias
from covrank._market.timing import Age
from covrank.estimators._internal import Array
from covrank.reports._internal import Check

_QUARTER = 63  # rows, on which nothing fails
_LATE = 1.5  # usual spacings
_TOO_LATE = 3
_ROUNDING = 1e-9


def risk_checks(fund: str, standardised: Array, band: Sequence[float]) -> Iterator[Check]:
    """The checks on a fund's returns over their forecast SDs, which has only the scored rows."""
    least, most = band
    for span in (_QUARTER, BASEL_ROWS, 0):
        value, low, high, rows = bias(standardised[-span:])
        needed = span or BASEL_ROWS
        fails = rows > _QUARTER and (high < least or low > most)
        warns = not least <= value <= most and not low <= 1 <= high
        status = _status(fails, warns or rows < needed)
        yield Check("bias", fund, rows, value, low, high, status, span, rows < needed, limit=needed)

    recent = standardised[-BASEL_ROWS:]
    rows = len(recent)
    hits = int((recent < VALUE_AT_RISK).sum())
    zone = basel_zone(hits, rows)
    is_short = rows < BASEL_ROWS
    status = _status(rows > _QUARTER and zone == "red", zone != "green" or is_short)
    # This is Clopper and Pearson's exact interval, for the expected count.
    low = rows * special.betaincinv(hits, rows - hits + 1, 0.025) if hits else 0
    high = rows * special.betaincinv(hits + 1, rows - hits, 0.975) if hits < rows else rows
    yield Check(
        "exceedances", fund, rows, hits, low, high, status, BASEL_ROWS, is_short, limit=BASEL_ROWS
    )


def coverage_check(fund: str, weights: pd.Series, covered: pd.Index, least: float) -> Check:
    """The share of the gross `weights` that is in the `covered` assets."""
    sizes = weights[weights != 0].abs().sort_values(ascending=False, kind="stable")
    lacking = sizes[~sizes.index.isin(covered)]
    share = 1 - lacking.sum() / sizes.sum() if len(sizes) else math.nan
    status = _status(share < least - _ROUNDING, sizes.empty or not lacking.empty)
    check = Check("covered", fund, None, share, math.nan, math.nan, status, is_short=sizes.empty)
    return check._replace(limit=least, lacking=list(lacking.index))


def age_check(fund: str | None, age: Age, lag: int = 0, max_age: int | None = None) -> Check:
    """The age of a fund's holdings, or of the forecast. A `lag` in publishing is not lateness."""
    limit = lag + _TOO_LATE * age.spacing if max_age is None else max_age
    status = _status(age.rows > limit, age.rows > lag + _LATE * age.spacing)
    check = Check("age", fund, None, age.rows, math.nan, math.nan, status)
    return check._replace(spacing=age.spacing, limit=limit)


def _status(fails: bool, warns: bool) -> str:
    return "fail" if fails else "warn" if warns else "pass"
