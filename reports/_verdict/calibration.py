"""Whose forecasts of risk were wrong: in their units, or for a fund or a style."""

import math
from importlib import metadata
from itertools import compress
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._verdict import facts, series

# A bias within this factor of 1 is too small to act on, however sure it is.
TOLERANCE = 1.15
VALUE_AT_RISK = NormalDist().inv_cdf(0.01)  # in forecast SDs
BASEL_ROWS = 250
# A fund is not judged on fewer rows.
LEAST_ROWS = 21
# Factors on the SD: one that is far off; one that counts if another estimator was right on the
# same rows; and one that no change in the market explains.
_WRONG_SCALE = 3
_SUSPECT_SCALE = 2
_BEYOND_ANY_CRASH = 10
_GAUSSIAN_90 = 1.645  # nine in ten standard normal values are smaller in size
_STANDARD = {"own": "Its own portfolio", "equal": "Equal weights", "random": "Random long-short"}


class Misjudgement(NamedTuple):
    """An estimator's bias on a portfolio, and the `rival` that got it right, or None."""

    portfolio: str
    bias: float
    rival: str | None
    rival_bias: float


def portfolios(run: RunTables) -> dict[str, str]:
    """A heading for each calibrated portfolio."""
    return {
        name: f"Fund {name}"
        if name in run.funds
        else _STANDARD.get(name, name.removesuffix("_style").replace("_", " ").capitalize())
        for name in run.calibration["portfolio"].unique()
    }


def styles(run: RunTables) -> list[str]:
    return [name for name in portfolios(run) if name not in _STANDARD and name not in run.funds]


def figures(run: RunTables, portfolio: str) -> pd.DataFrame:
    """The calibration of the ranked estimators on one portfolio; empty for too young a fund."""
    own = run.calibration[run.calibration["portfolio"] == portfolio]
    if portfolio in run.funds and run.funds[portfolio]["return"].count() < LEAST_ROWS:
        own = own.iloc[:0]
    return own.set_index("estimator").reindex(facts.ranked(run))


def share_outside(run: RunTables, fund: str) -> float:
    """The mean share of a fund's weight that was outside the universe, while it had holdings."""
    rows = run.funds[fund]
    held = rows["return"].notna() | (rows["outside"] > 0)
    return float(rows["outside"].sum() / max(held.sum(), 1))


def omission(run: RunTables, portfolio: str) -> str:
    """A sentence to follow any figure of a fund that leaves out holdings; else ""."""
    if portfolio not in run.funds or not (share := share_outside(run, portfolio)):
        return ""
    size = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    return f" This leaves out the {size} of “{portfolio}” that was outside the universe on average."


def is_misjudged(table: pd.DataFrame) -> pd.Series:
    """Whether each bias is both large and, by its interval, no accident."""
    understated = (table["bias"] > TOLERANCE) & (table["bias_low"] > 1)
    return understated | (table["bias"] < 1 / TOLERANCE) & (table["bias_high"] < 1)


def misjudgements(run: RunTables, label: str, names: list[str]) -> list[Misjudgement]:
    """Those of the portfolios in `names` whose risk `label` misjudged, the worst first.

    There are none for an estimator in the wrong units, which has a caution for that.
    """
    if not names or label in wrong_units(run):
        return []
    found = []
    for name in names:
        table = figures(run, name)
        if not is_misjudged(table)[label]:
            continue
        errors = np.abs(np.log(table["bias"]))
        others = errors[errors.index.isin(series.forecasters(run))]
        right = others[others <= min(math.log(TOLERANCE), errors[label] / 2)]
        rival = right.idxmin() if len(right) else None
        bias = table["bias"]
        found.append(Misjudgement(name, bias[label], rival, bias.get(rival, math.nan)))
    return sorted(found, key=lambda one: -max(one.bias, 1 / one.bias))


def scale_errors(run: RunTables) -> pd.Series:
    """For each estimator whose scale is far off, its forecast SD over the realised one.

    The portfolios are those that no estimator chose. A quantile stands in for the SD, so that one
    bad price is not taken for a wrong scale.
    """
    labels = series.forecasters(run)
    if "random" not in run.standardised or not labels:
        return pd.Series(dtype=float)
    sizes = np.array([[_usual_size(z) for z in each.T] for each in _sizes(run, labels)])
    logs = np.log(_GAUSSIAN_90 / np.where(sizes > 0, sizes, np.nan))
    low, high = np.fmin(*logs), np.fmax(*logs)
    # A wrong scale shows in both portfolios, where a poor model of correlations shows in one.
    shared = np.maximum(low, 0) + np.minimum(high, 0)
    least = np.fmin.reduce(np.fmax(-low, high))
    far = np.abs(shared) > min(math.log(_WRONG_SCALE), math.log(_SUSPECT_SCALE) + least)
    return pd.Series(np.exp((low + high) / 2)[far], list(compress(labels, far)))


def _sizes(run: RunTables, labels: list[str]) -> np.ndarray:
    """The absolute standardised returns: two portfolios by rows by estimators."""
    frames = (run.standardised[name] for name in ("random", "equal"))
    return np.abs([z.to_numpy(float)[:, list(map(list(z).index, labels))] for z in frames])


def _usual_size(sizes: np.ndarray) -> float:
    known = sizes[~np.isnan(sizes)]
    return float(np.quantile(known, 0.9)) if len(known) else math.nan


def wrong_units(run: RunTables) -> list[str]:
    """Those of `scale_errors` that a change in the market does not explain.

    The units of covrank's own estimators are right. So are those of one that started out near an
    estimator in the right units, since both had then seen the same rows.
    """
    errors = scale_errors(run)
    if errors.empty:
        return []
    points = metadata.entry_points(group="covrank.estimators")
    ours = {point.name for point in points if point.value.startswith("covrank.estimators")}
    families = facts.families(run)
    labels = series.forecasters(run)
    is_sound = np.array([one not in errors or families[one] in ours for one in labels])
    sizes = _sizes(run, labels)
    suspects = []
    for place in np.flatnonzero(~is_sound):
        rows = (sizes[..., place] > 0).all(axis=0)
        first = sizes[:, rows.argmax()]
        own = first[:, [place]]
        near = (first < _SUSPECT_SCALE * own) & (own < _SUSPECT_SCALE * first)
        if not (near.all(axis=0) & is_sound).any():
            suspects.append(labels[place])
    return suspects


def likely_units(run: RunTables, errors: pd.Series, label: str) -> str | None:
    """The units that would explain this one of the `scale_errors`, if the run can tell."""
    size = abs(math.log(errors[label]))
    if len(series.forecasters(run)) == len(errors) and size < math.log(_BEYOND_ANY_CRASH):
        return None
    per_year = facts.periods_per_year(run)
    units = {"decimals": 1.0, "percent squared": 1e4, "basis points squared": 1e8}
    periods = {"year": per_year, "month": per_year / 12, "week": per_year / 52}
    periods = {facts.row_noun(run): 1.0} | {name: n for name, n in periods.items() if n > 2}
    distances = {
        f"{unit} per {period}": abs(2 * size - math.log(square * rows))
        for unit, square in units.items()
        for period, rows in periods.items()
    }
    nearest = min(distances, key=distances.__getitem__)
    return nearest if distances[nearest] <= math.log(2.5) else None
