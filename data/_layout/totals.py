"""Rows and columns that hold the sum of the others."""

import re

import numpy as np
import pandas as pd

from covrank.data._errors import listed
from covrank.data._log import Log

_TOTAL = re.compile(
    r"^\W*$|\b(?:(?:grand|sub)?tota(?:l|ls|le|al)|sum|summe|summa|somme|suma|gesamt\w*|insgesamt"
    r"|zwischensumme|razem|итого|всего)\b|合计|总计|合計|총계|합계"
)
_ROUNDING = 0.01


def names_a_total(name: object) -> bool:
    """Whether a label is empty, or has a word for a sum. An oil company has one too."""
    return _TOTAL.search(str(name).casefold().replace("_", " ")) is not None


def without_totals(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Without the columns that are named as totals, and sum all others or a run next to them."""
    named = np.array([names_a_total(name) for name in frame.columns.tolist()])
    if not named.any():
        return frame
    totals = find_totals(frame.to_numpy(float), named)
    if totals.any():
        log.warn(f"Left out as the sum of other assets: {listed(frame.columns[totals])}.", "totals")
    return frame.loc[:, ~totals] if totals.any() else frame


def find_totals(values: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Which of the `named` columns are such sums."""
    places = np.flatnonzero(named)
    edges = [-1, *places, len(named)]
    totals = np.zeros(len(named), dtype=bool)
    for before, place, after in zip(edges, places, edges[2:], strict=False):
        runs = values[:, ~named], values[:, before + 1 : place], values[:, place + 1 : after]
        totals[place] = any(_is_sum(values[:, place], run) for run in runs if run.shape[1] > 1)
    return totals


def _is_sum(total: np.ndarray, parts: np.ndarray) -> bool:
    known = ~np.isnan(total)
    errors = np.abs(np.nansum(parts[known], axis=1) - total[known])
    sizes = np.nansum(np.abs(parts[known]), axis=1)
    return bool(known.any() and (errors <= _ROUNDING * sizes).all())
