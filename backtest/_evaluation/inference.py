"""Tests between two estimators, and intervals for an SD.

Volatility is persistent, and an error that is estimated from short lags then comes out far too
small. So a claim about variances must also hold across eight equal spans of the rows, whose
figures are nearly independent (Ibragimov and Müller 2010).
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from covrank.estimators._internal import Array
from covrank.reports import RunTables

_FIGURES = ["sd", "ir"]
_SPANS = 8


class _Estimate(NamedTuple):
    """A figure with its standard error, and the degrees of freedom of their ratio."""

    value: float
    error: float
    degrees: float = math.inf

    def pvalue(self) -> float:
        """The two-sided test that the figure is 0."""
        if self.error == 0:
            return float(self.value == 0)
        return float(2 * special.stdtr(self.degrees, -abs(self.value) / self.error))

    def interval(self, level: float) -> Array:
        margin = special.stdtrit(self.degrees, (1 + level) / 2) * self.error
        return np.array([self.value - margin, self.value + margin])


def against_reference(run: RunTables, reference: str) -> pd.DataFrame:
    """The table `RunTables.tests`, for any estimator as the reference."""
    rivals = [label for label in run.summary.index if label != reference]
    if not rivals:
        return RunTables.blank("tests")
    ranked = run.details["ranked"]
    pvalues = np.full((len(rivals), len(_FIGURES)), np.nan)
    for row, rival in enumerate(rivals):
        if ranked[rival] and ranked[reference]:
            pair = returns_to_compare(run, rival, reference)
            pvalues[row] = variance_test(*pair)[0], equal_ratio_pvalue(*pair)
    figures = run.summary[_FIGURES]
    columns = {
        "estimator": [rival for rival in rivals for _ in _FIGURES],
        "reference": reference,
        "figure": len(rivals) * _FIGURES,
        "difference": (figures.loc[rivals] - figures.loc[reference]).to_numpy().ravel(),
        "pvalue": pvalues.ravel(),
        "adjusted_pvalue": np.apply_along_axis(_adjusted, 0, pvalues).ravel(),
    }
    return pd.DataFrame(columns)


def returns_to_compare(run: RunTables, a: str, b: str) -> tuple[Array, Array]:
    """Two estimators' returns. If they hold one portfolio, rounding must not tell them apart."""
    same_as = run.details["same_as"]
    if (same_as[a] or a) == (same_as[b] or b):
        a = b
    return run.returns[a].to_numpy(), run.returns[b].to_numpy()


def variance_test(x: Array, y: Array) -> tuple[float, float, float]:
    """The p-value of equal variances, and the 95% interval of the ratio of the two SDs.

    The p-value is the larger of two: that of the HAC test of Ledoit and Wolf (2011), Robust
    performance hypothesis testing with the variance, and that of the span test. It is 1 if they
    favour different series. The interval spans those of both.
    """
    if x.var() == 0 or y.var() == 0:
        return float(x.var() == y.var()), math.nan, math.nan
    squares = np.column_stack([x - x.mean(), y - y.mean()]) ** 2
    relative = squares / squares.mean(axis=0)
    whole = _Estimate(math.log(x.var() / y.var()), _hac_error(relative[:, 0] - relative[:, 1]))
    means = _span_means(squares)
    if means.all():
        spans = _mean_of(np.log(means[:, 0] / means[:, 1]))
    else:  # a span without any risk has no logarithm
        spans = _mean_of(whole.value + _span_means(relative[:, 0] - relative[:, 1]))
    pvalue = max(whole.pvalue(), spans.pvalue()) if whole.value * spans.value > 0 else 1.0
    with np.errstate(over="ignore"):
        ends = np.exp(np.append(whole.interval(0.95), spans.interval(0.95)) / 2)
    return pvalue, ends.min(), ends.max()


def equal_ratio_pvalue(x: Array, y: Array) -> float:
    """The two-sided HAC test that two return series have the same ratio of mean to SD.

    Ledoit and Wolf (2008), Robust performance hypothesis testing with the Sharpe ratio.
    """
    if np.array_equal(x, y):
        return 1.0
    if x.var() == 0 or y.var() == 0:
        return math.nan
    pair = np.column_stack([x, y])
    ratios = pair.mean(axis=0) / pair.std(axis=0)
    z = pair / pair.std(axis=0) - ratios
    influences = z - ratios / 2 * (z**2 - 1)
    error = _hac_error(influences[:, 0] - influences[:, 1])
    return _Estimate(ratios[0] - ratios[1], error).pvalue()


def span_test(winner: ArrayLike, rival: ArrayLike, logs: bool) -> tuple[float, float]:
    """The winner's mean lead over eight equal spans of two series of losses, and its p-value.

    A span's lead is the log of the ratio of the mean losses, or without `logs` their difference.
    The test is a two-sided t test of those eight figures.
    """
    means = _span_means(np.column_stack([winner, rival]))
    if logs and (means > 0).all():
        means = np.log(means)
    lead = _mean_of(means[:, 1] - means[:, 0])
    return lead.value, lead.pvalue()


def root_mean_square(
    squares: Array, counts: ArrayLike = 1, level: float = 0.95
) -> tuple[float, float, float]:
    """The root mean square and its interval, from each row's sum of `counts` squares.

    The interval spans two. One is the chi-square interval, with Satterthwaite's degrees of freedom
    for the variance of the rows, but no more than Gaussian values would have, since a short sample
    often lacks its tails. The other is the t interval over spans, on a logarithmic scale.
    """
    counts = np.broadcast_to(counts, squares.shape)
    mean = (squares / counts.sum()).sum()
    if not 0 < mean < math.inf or len(squares) < _SPANS:
        return math.sqrt(mean), math.nan, math.nan
    influence = (squares / mean - counts) / counts.mean()
    degrees = 2 / max(influence.var() / len(influence), 2 / counts.sum())
    chi_square = degrees / special.chdtri(degrees, [(1 - level) / 2, (1 + level) / 2])
    spans = _mean_of(_span_means(influence))._replace(value=0.0)
    ends = math.sqrt(mean) * np.sqrt(np.append(chi_square, np.exp(spans.interval(level))))
    return math.sqrt(mean), ends.min(), ends.max()


def _span_means(rows: Array) -> Array:
    sizes = len(rows) // _SPANS + (np.arange(_SPANS) < len(rows) % _SPANS)
    return np.transpose(np.add.reduceat(rows, np.cumsum(sizes) - sizes).T / sizes)


def _mean_of(figures: Array) -> _Estimate:
    size = np.abs(figures).max() or 1.0  # their squares might overflow
    error = size * (figures / size).std(ddof=1) / math.sqrt(len(figures))
    return _Estimate(float(figures.mean()), float(error), len(figures) - 1)


def _hac_error(influence: Array) -> float:
    """A figure's standard error by the delta method, given its influence function on each row.

    The long-run variance has Parzen's kernel, Andrews' (1991) AR(1) bandwidth, and Ledoit and
    Wolf's small-sample factor n / (n − 4).
    """
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    n = len(influence)
    earlier = influence[:-1]
    if not earlier.any():
        return 0.0
    rho = float(np.clip(influence[1:] @ earlier / (earlier @ earlier), -0.97, 0.97))
    bandwidth = max(2.6614 * (4 * rho**2 / (1 - rho) ** 4 * n) ** 0.2, 1.0)
    z = np.arange(min(int(bandwidth), n - 1) + 1) / bandwidth
    parzen = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    long_run = S_hac_simple(influence, len(parzen) - 1, lambda _: parzen).item() / (n - 4)
    return math.sqrt(long_run / n)


def _adjusted(pvalues: Array) -> Array:
    """Holm's step-down with Šidák's bound, which holds for two-sided tests at any correlation."""
    adjusted = pvalues.copy()
    known = ~np.isnan(pvalues)
    if known.sum() > 1:
        from statsmodels.stats.multitest import multipletests

        with np.errstate(divide="ignore"):  # at a p-value of 1
            adjusted[known] = multipletests(pvalues[known], method="holm-sidak")[1]
    return np.maximum(adjusted, pvalues)
