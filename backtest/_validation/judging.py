"""From a model's scores to its checks, its diagnosis and its comparison with the others."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from covrank._evaluation.calibration import BASEL_ROWS, VALUE_AT_RISK, basel_zone, bias, pooled_bias
from covrank._evaluation.inference import span_test
from covrank._evaluation.losses import MIN_FUND_ROWS
from covrank._market.timing import Age
from covrank._validation.scores import Scorer
from covrank.estimators._internal import Array
from covrank.reports._internal import Check

_QUARTER = 63  # rows, on which nothing fails
_LATE, _TOO_LATE = 1.5, 3  # usual spacings
_LEVEL = 0.05
_CAUSES = ("factor", "specific")  # Their errors show again in the other parts.


def risk_checks(fund: str, standardised: Array, band: Sequence[float]) -> Iterator[Check]:
    """The checks on a fund's returns over their forecast SDs, on the rows that are not NaN."""
    z = standardised[~np.isnan(standardised)]
    least, most = band
    for span in (_QUARTER, BASEL_ROWS, 0):
        value, low, high, rows = bias(z[-span:])
        is_short = rows < (span or BASEL_ROWS)
        is_off = not least <= value <= most and not low <= 1 <= high
        status = _status(rows > _QUARTER and (high < least or low > most), is_off or is_short)
        yield Check("bias", fund, rows, value, low, high, status, span, is_short)

    rows = min(len(z), BASEL_ROWS)
    hits = int((z[-BASEL_ROWS:] < VALUE_AT_RISK).sum())
    zone = basel_zone(hits, rows)
    is_short = rows < BASEL_ROWS
    status = _status(rows > _QUARTER and zone == "red", zone != "green" or is_short)
    # This is Clopper and Pearson's exact interval, for the expected count.
    low = rows * special.betaincinv(hits, rows - hits + 1, _LEVEL / 2) if hits else 0
    high = rows * special.betaincinv(hits + 1, rows - hits, 1 - _LEVEL / 2) if hits < rows else rows
    yield Check("exceedances", fund, rows, hits, low, high, status, BASEL_ROWS, is_short)


def coverage_check(fund: str, weights: pd.Series, covered: pd.Index, least: float) -> Check:
    """The share of the gross `weights` that is in the `covered` assets."""
    sizes = weights[weights != 0].abs().sort_values(ascending=False, kind="stable")
    lacking = list(sizes.index.difference(covered, sort=False))
    share = math.nan if sizes.empty else 1 - sizes[lacking].sum() / sizes.sum()
    status = _status(round(share, 9) < least, sizes.empty or bool(lacking))
    return Check("covered", fund, None, share, status=status, is_short=sizes.empty, lacking=lacking)


def age_check(fund: str | None, age: Age, lag: int = 0, max_age: int | None = None) -> Check:
    """The age of a fund's holdings, or of the forecast. A `lag` in publishing is not lateness."""
    limit = lag + _TOO_LATE * age.spacing if max_age is None else max_age
    status = _status(age.rows > limit, age.rows > lag + _LATE * age.spacing)
    return Check("age", fund, None, age.rows, status=status, spacing=age.spacing, limit=limit)


def _status(fails: bool, warns: bool) -> str:
    return "fail" if fails else "warn" if warns else "pass"


def diagnose(
    scorers: Mapping[str, Scorer], reference: str, band: Sequence[float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The bias of each part of each estimator, and those of the reference that are faults.

    A fault is outside the band and differs from 1, where Bonferroni's bound holds the chance of
    finding any by luck to 5%. Factors and specific risks come first, and then the other parts,
    each from the worst down.
    """
    rows, faults = [], []
    for label, scorer in scorers.items():
        parts = list(_parts(scorer))
        for part, name, sums, counts in parts:
            value, low, high, _ = pooled_bias(sums, counts)
            rows.append((label, part, name, value, low, high))
            if label == reference and not band[0] <= value <= band[1]:
                adjusted = pooled_bias(sums, counts, 1 - _LEVEL / len(parts))
                if adjusted.low > 1 or adjusted.high < 1:
                    faults.append(rows[-1])
    faults.sort(key=lambda row: (row[1] not in _CAUSES, min(row[3], 1) / max(row[3], 1)))
    columns = ["estimator", "part", "name", "bias", "bias_low", "bias_high"]
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(faults, columns=columns)


def _parts(scorer: Scorer) -> Iterator[tuple[str, str, Array, np.ndarray]]:
    """Each part and name, with every row's sum of squared standardised returns and their number."""
    for fund in scorer.funds if isinstance(scorer.dates, pd.DatetimeIndex) else ():
        squares = pd.Series(scorer.standardised(fund) ** 2, scorer.dates).dropna()
        for year, own in squares.groupby(squares.index.year):
            yield "year", f"{fund} {year}", own.to_numpy(), np.ones(len(own))
    for part in ("asset", *_CAUSES):
        for (measure, name), sums in scorer.series.items():
            if measure == part and (scored := scorer.series[f"{part} count", name] > 0).any():
                yield part, name, sums[scored], scorer.series[f"{part} count", name][scored]


def compare(scorers: Mapping[str, Scorer], reference: str) -> pd.DataFrame:
    """Each estimator against the reference by each fund's loss, on the rows that both have."""
    rows = []
    for fund in scorers[reference].funds:
        z = {label: scorer.standardised(fund) for label, scorer in scorers.items()}
        losses = {
            k: np.log(each.series["variance", fund]) + z[k] ** 2 for k, each in scorers.items()
        }
        for label in scorers:
            both = ~np.isnan(losses[label] + losses[reference])
            own, standard = losses[label][both], losses[reference][both]
            if both.sum() >= MIN_FUND_ROWS:
                pvalue = np.nan if label == reference else span_test(own, standard, logs=False)[1]
                rows.append(
                    (fund, label, bias(z[label][both]).value, np.mean(own - standard), pvalue)
                )
    table = pd.DataFrame(rows, columns=["portfolio", "estimator", "bias", "difference", "pvalue"])
    table["pvalue"] = (table["pvalue"] * (len(scorers) - 1)).clip(upper=1)
    table["better"] = (table["difference"] < 0) & (table["pvalue"] < _LEVEL)
    return table.sort_values(["portfolio", "difference"], ignore_index=True)
