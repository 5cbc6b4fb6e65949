"""One window and one number of factors: a fit of each estimator, and all its forecasts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from covrank._config.recipes import Recipe
from covrank._parallel.supervision import supervised
from covrank._studies.forecast.extractors import Extractors
from covrank._studies.forecast.sample import Sample
from covrank.estimators._internal import Array, sharing


class Outcome(NamedTuple):
    """Rows of the study's `fits` and `forecasts`."""

    fits: list[dict[str, Any]]
    forecasts: list[dict[str, Any]]


@dataclass(frozen=True)
class Forecaster:
    """All that fits need, sent to each worker once."""

    sample: Sample
    extractors: Extractors

    def run(self, task: tuple[int, int]) -> Outcome:
        """Forecast from this origin with this many factors. A failed fit's forecasts are NaN."""
        origin, count = task
        sample, outcome = self.sample, Outcome([], [])
        X, target = sample.known(origin)
        with sharing({}):
            fitted = {
                label: _extract(recipe, X) for label, recipe in self.extractors[count].items()
            }
        for label, (scores, diagnostics) in fitted.items():
            place = {"origin": sample.target.index[origin], "factors": count, "estimator": label}
            outcome.fits.append(place | {"series": X.shape[1]} | diagnostics)
            outcome.forecasts.extend(
                place
                | {"horizon": horizon, "lags": lags, "actual": sample.outcome(origin, horizon)}
                | {"forecast": np.nan if scores is None else predict(scores, target, horizon, lags)}
                for horizon in sample.design.horizons
                if origin in sample.origins(horizon)
                for lags in sample.design.lags
            )
        return outcome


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


def _extract(recipe: Recipe, X: Array) -> tuple[Array | None, dict[str, Any]]:
    """The factor scores of the window, or None, and what there is to say about the fit."""
    scores, gamma = None, None
    with supervised() as conduct:
        estimator = recipe.build()
        estimator.fit(X.view())
        gamma = getattr(estimator, "gamma_", None)
        scores = _checked(np.asarray(estimator.transform(X.view()), dtype=float), len(X))
    return scores, {
        "empty_factors": 0 if scores is None else int((np.ptp(scores, axis=0) == 0).sum()),
        "gamma": gamma if isinstance(gamma, float) else np.nan,
        "failure": conduct.failure,
        "warning": "; ".join(conduct.warnings),
    }


def _checked(scores: Array, n_rows: int) -> Array:
    if scores.ndim != 2 or len(scores) != n_rows:
        raise ValueError(f"transform gave shape {scores.shape}, not ({n_rows}, number of factors)")
    if not np.isfinite(scores).all():
        raise ValueError("transform gave values that are not finite")
    return scores
