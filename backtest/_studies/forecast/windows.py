"""The rows of a study, and its windows. Time is sliced here and nowhere else.

A window is named by its *origin*: the position of its last row, from which forecasts are made.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from covrank._config.toml_file import relative_to
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import check_length
from covrank._studies.forecast.config import Design, ForecastConfig, MacroSource
from covrank.data import read_macro
from covrank.estimators._internal import Array, suggestion

_WINDOW_SHARE = 0.8
_MOST_DIFFERENCES = 2


@dataclass(frozen=True, eq=False)
class MacroWindows:
    """The candidate predictors (NaN where missing) and the target (complete), both transformed."""

    predictors: pd.DataFrame
    target: pd.Series
    window: int
    design: Design

    def origins(self, horizon: int) -> range:
        """The origins whose outcome is known."""
        return range(self.window - 1, len(self.target) - horizon)

    def reasons(self, origin: int) -> np.ndarray:
        """For each predictor, why this window leaves it out, or an empty string."""
        spread = np.ptp(self._rows(self.predictors, origin), axis=0)
        return np.select([np.isnan(spread), spread == 0], ["missing values", "constant"], "")

    @cached_property
    def widths(self) -> dict[int, int]:
        """How many predictors each window has, by its origin."""
        origins = self.origins(min(self.design.horizons))
        return {origin: int((self.reasons(origin) == "").sum()) for origin in origins}

    def predictors_at(self, origin: int) -> Array:
        """All that a fit may see: the window's standardised predictors."""
        X = np.ascontiguousarray(self._rows(self.predictors, origin)[:, self.reasons(origin) == ""])
        if self.design.standardise == "window":
            X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
        return X

    def target_at(self, origin: int) -> Array:
        """The window's values of the target."""
        return self._rows(self.target, origin)

    def outcome(self, origin: int, horizon: int) -> float:
        """The mean of the target over the `horizon` rows after `origin`."""
        return float(self.target.to_numpy()[origin + 1 : origin + 1 + horizon].mean())

    def exclusions(self) -> pd.DataFrame:
        """A row for each series and reason: the first and last origin, and the count of windows."""
        rows = [
            (series, str(reason), self.target.index[origin])
            for origin in self.widths
            for series, reason in zip(self.predictors.columns, self.reasons(origin), strict=True)
            if reason
        ]
        left_out = pd.DataFrame(rows, columns=["series", "reason", "origin"])
        origins = left_out.groupby(["series", "reason"], sort=False)["origin"]
        return origins.agg(first_origin="min", last_origin="max", windows="size").reset_index()

    def _rows(self, data: pd.DataFrame | pd.Series, origin: int) -> Array:
        return data.to_numpy()[origin + 1 - self.window : origin + 1]


def read_windows(config: ForecastConfig, block_length: int | None, folder: Path) -> MacroWindows:
    """The config's data, or a ConfigError if it cannot carry the study."""
    source = config.data
    design = config.forecast
    panel = read_macro(relative_to(folder, source.path))
    series = panel.transformed()
    for key, names in (("forecast.target", [design.target]), ("data.exclude", source.exclude)):
        for name in names:
            if name not in series.columns:
                near = suggestion(name, series.columns)
                raise ConfigError(f"{key}: {source.path} has no series {name!r}. {near}")
    differenced_away = (series.isna() & panel.levels.notna())[:_MOST_DIFFERENCES].any(axis=1).sum()
    series = _span(series[differenced_away:], source, design.target)
    if design.standardise == "sample":
        series = (series - series.mean()) / series.std().replace(0, 1)
    window = design.window or int(_WINDOW_SHARE * len(series))
    windows = MacroWindows(
        series.drop(columns=source.exclude), series[design.target], window, design
    )
    _check_size(windows, block_length)
    return windows


def _span(series: pd.DataFrame, source: MacroSource, target: str) -> pd.DataFrame:
    """The rows from `start` to `end`, less those before the target begins and after it ends."""
    observed = series.loc[source.start : source.end, target].dropna()
    if observed.nunique() < 2:
        raise ConfigError(
            f"{target!r} has no values that vary between data.start and data.end: the file runs "
            f"from {_span_text(series.index)}"
        )
    series = series.loc[observed.index[0] : observed.index[-1]]
    gaps = series.index[series[target].isna()]
    if len(gaps):
        raise ConfigError(
            f"{target!r} lacks {len(gaps)} value(s), from {_span_text(gaps)}, and a target is "
            "never filled in: set data.start after them, or data.end before them"
        )
    return series


def _check_size(windows: MacroWindows, block_length: int | None) -> None:
    design = windows.design
    dates = windows.target.index
    horizon = max(design.horizons)
    lag = max(design.lags)
    factors = max(design.factors)
    coefficients = 1 + factors + lag + 1
    if windows.window - horizon - lag <= coefficients:
        raise ConfigError(
            f"a window of {windows.window} rows is too short for a regression with horizon "
            f"{horizon}, lag {lag} and {factors} factor(s): forecast.window must be at least "
            f"{coefficients + horizon + lag + 1}"
        )
    try:
        check_length(len(windows.origins(horizon)), block_length, "forecasts")
    except ConfigError as error:
        raise ConfigError(
            f"{error}. There are {len(dates)} rows ({_span_text(dates)}), for a forecast.window "
            f"of {windows.window} and a horizon of {horizon}."
        ) from None


def _span_text(dates: pd.Index) -> str:
    return f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
