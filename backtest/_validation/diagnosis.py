"""Where a model is wrong, and whether another estimator would have done better."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from covrank._evaluation.calibration import VALUE_AT_RISK, bias, pooled_bias
from covrank._evaluation.inference import span_test
from covrank._evaluation.losses import MIN_FUND_ROWS
from covrank._validation.scores import Scorer
from covrank.estimators._internal import Array

_LEVEL = 0.05
_COLUMNS = ["estimator", "part", "name", "bias", "bias_low", "bias_high"]
_CAUSES = ("factor", "specific")  # Their errors show again in the other parts.


def diagnose(scorers: Mapping[str, Scorer], dates: pd.Index) -> pd.DataFrame:
    """The bias of each part of each estimator, on the scored rows, which have these `dates`."""
    rows = [
        (label, part, name, *pooled_bias(sums, counts)[:3])
        for label, scorer in scorers.items()
        for part, name, sums, counts in _parts(scorer, dates)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def faults(label: str, scorer: Scorer, dates: pd.Index, band: Sequence[float]) -> pd.DataFrame:
    """The rows of a diagnosis that are outside the band, and differ from 1 by more than luck.

    Bonferroni's bound holds the chance of naming any by luck to 5%. A model's factors and specific
    risks come first, and then the other parts, each from the worst down.
    """
    parts = list(_parts(scorer, dates))
    rows = []
    for part, name, sums, counts in parts:
        value, low, high, _ = pooled_bias(sums, counts, 1 - _LEVEL / len(parts))
        if (low > 1 or high < 1) and not band[0] <= value <= band[1]:
            rows.append((label, part, name, *pooled_bias(sums, counts)[:3]))
    rows.sort(key=lambda row: (row[1] not in _CAUSES, min(row[3], 1) / max(row[3], 1)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _parts(scorer: Scorer, dates: pd.Index) -> Iterator[tuple[str, str, Array, Array]]:
    """Each part and name, with every row's sum of squared standardised returns and their number."""
    for fund in scorer.funds if isinstance(dates, pd.DatetimeIndex) else ():
        squares = scorer.standardised(fund) ** 2
        years = dates.year.to_numpy()
        for year in np.unique(years[~np.isnan(squares)]):
            own = squares[(years == year) & ~np.isnan(squares)]
            yield "year", f"{fund} {year}", own, np.ones(len(own))
    for part in ("asset", *_CAUSES):
        for (measure, name), sums in list(scorer.series.items()):
            if measure == part:
                counts = scorer.series.get((f"{part} count", name), 1.0) * ~np.isnan(sums)
                if (scored := counts > 0).any():
                    yield part, name, sums[scored], counts[scored]


def compare(scorers: Mapping[str, Scorer], reference: str) -> pd.DataFrame:
    """Each estimator against the reference by each fund's loss, on the rows that both have."""
    rows = []
    for fund in scorers[reference].funds:
        standard = _losses(scorers[reference], fund)
        for label, scorer in scorers.items():
            losses = _losses(scorer, fund)
            both = ~np.isnan(losses + standard)
            if not both.any():
                continue
            z = scorer.standardised(fund)[both]
            difference = np.mean((losses - standard)[both])
            pvalue = np.nan
            if label != reference and both.sum() >= MIN_FUND_ROWS:
                pvalue = span_test(losses[both], standard[both], logs=False)[1]
            rows.append(
                (fund, label, bias(z).value, np.mean(z < VALUE_AT_RISK), difference, pvalue)
            )
    columns = ["portfolio", "estimator", "bias", "exceedances", "difference", "pvalue"]
    table = pd.DataFrame(rows, columns=columns).sort_values(["portfolio", "difference"])
    tests = table.groupby("portfolio")["pvalue"].transform("count")
    table["pvalue"] = (table["pvalue"] * tests).clip(upper=1)
    table["better"] = (table["difference"] < 0) & (table["pvalue"] < _LEVEL)
    return table.reset_index(drop=True)


def _losses(scorer: Scorer, fund: str) -> Array:
    return np.log(scorer.series["variance", fund]) + scorer.standardised(fund) ** 2
