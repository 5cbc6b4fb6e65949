"""From factor scores to forecasts, their mean squared errors and their confidence sets."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from covrank._config.settings import Ranking
from covrank._evaluation.confidence_set import confidence_sets
from covrank._studies.forecast.config import Design
from covrank._studies.forecast.fitting import Extraction, Place
from covrank._studies.forecast.windows import MacroWindows
from covrank.estimators._internal import Array

CELL = ["horizon", "lags", "factors"]
_FITS = ["origin", "factors", "estimator", "series", "empty_factors", "gamma", "failure", "warning"]
_FORECASTS = ["origin", "factors", "estimator", "horizon", "lags", "forecast", "actual"]


def tabulate(
    windows: MacroWindows,
    fits: Iterable[tuple[Place, Extraction]],
    labels: Sequence[str],
    bare: str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `fits` and the `forecasts`. The model without factors comes last, labelled `bare`."""
    noted = {}
    predicted = {}
    widths = {origin: int((windows.reasons(origin) == "").sum()) for origin in windows.all_origins}
    for place, found in fits:
        empty = 0 if found.scores is None else int((np.ptp(found.scores, axis=0) == 0).sum())
        gamma = np.nan if found.gamma is None else found.gamma
        noted[place] = widths[place.origin], empty, gamma, found.failure, found.warning
        predicted[place] = _forecasts(windows, place.origin, found.scores)
    fit_rows = []
    forecast_rows = []
    for origin in windows.all_origins:
        date = windows.target.index[origin]
        alone = _forecasts(windows, origin, np.empty((windows.window, 0)))
        for count in windows.design.factors:
            for label in labels:
                place = Place(origin, count, label)
                fit_rows.append((date, count, label, *noted[place]))
                forecast_rows += [(date, count, label, *row) for row in predicted[place]]
            forecast_rows += [(date, count, bare, *row) for row in alone]
    forecasts = pd.DataFrame(forecast_rows, columns=_FORECASTS)
    return (
        pd.DataFrame(fit_rows, columns=_FITS),
        forecasts[["origin", *CELL, "estimator", "forecast", "actual"]],
    )


def predict(scores: Array, target: Array, horizon: int, lags: int) -> float:
    """Regress the mean of the next `horizon` values on 1, F_t and Y_t … Y_{t−lags}, within the
    window, and evaluate the regression at the last row."""
    regressors = np.column_stack([scores[lags:], sliding_window_view(target, lags + 1)])
    means = sliding_window_view(target[lags + 1 :], horizon).mean(axis=1)
    # Centring stands for the constant; scaling keeps the units from deciding the numerical rank.
    regressors = regressors - regressors[:-horizon].mean(axis=0)
    spreads = np.ptp(regressors, axis=0)
    regressors /= np.where(spreads > 0, spreads, np.inf)
    slopes = np.linalg.lstsq(regressors[:-horizon], means - means.mean(), rcond=1e-10)[0]
    return float(means.mean() + regressors[-1] @ slopes)


def _forecasts(windows: MacroWindows, origin: int, scores: Array | None) -> list[tuple[Any, ...]]:
    """Horizon, lags, forecast and outcome. A failed fit's forecasts are NaN."""
    target = windows.target_at(origin)
    return [
        (
            horizon,
            lags,
            np.nan if scores is None else predict(scores, target, horizon, lags),
            windows.outcome(origin, horizon),
        )
        for horizon, lags in itertools.product(windows.design.horizons, windows.design.lags)
        if origin in windows.origins(horizon)
    ]


def summarise(forecasts: pd.DataFrame, design: Design, ranking: Ranking) -> pd.DataFrame:
    """A row for each cell and estimator.

    The first estimator is the benchmark, and the last is the model without factors.
    """
    labels = forecasts["estimator"].unique()
    squared = forecasts.assign(loss=(forecasts["forecast"] - forecasts["actual"]) ** 2)
    cells = squared.groupby(CELL)
    scores = {}
    for cell in itertools.product(design.horizons, design.lags, design.factors):
        losses = cells.get_group(cell).pivot(index="origin", columns="estimator", values="loss")
        scores[cell] = _score(losses[labels], cell[0], ranking)
    return pd.concat(scores, names=[*CELL, "estimator"]).reset_index()


def _score(losses: pd.DataFrame, horizon: int, ranking: Ranking) -> pd.DataFrame:
    """An estimator with a failed fit gets no score: its other errors would not be comparable.

    The set is among the estimators. The model without factors has the p-value that it gets on
    joining them, and changes none of theirs.
    """
    mse = losses.mean(skipna=False)
    complete = losses.dropna(axis=1)
    rivals = complete.iloc[:, :-1]
    # Outcomes overlap, so a block that is chosen from the losses is raised to the horizon.
    least = 1 if ranking.block_length else horizon
    tables = [(complete, least), (complete if rivals.empty else rivals, least)]
    joined, found = confidence_sets(tables, ranking)
    pvalues = found.pvalues.combine_first(joined.pvalues).reindex(mse.index)
    return pd.DataFrame(
        {
            "mse": mse,
            "relative_mse": mse / mse.iloc[0],
            "mcs_pvalue": pvalues,
            "in_mcs": pvalues >= ranking.level,
            "forecasts": len(losses),
            "failures": losses.isna().sum(),
            "block_length": found.block_length,
        }
    )
