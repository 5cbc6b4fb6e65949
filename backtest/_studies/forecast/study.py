"""The forecast study: from a config to forecasts, their errors and their confidence sets."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from covrank._config.settings import Ranking
from covrank._config.toml_file import parse_model, read_text
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import confidence_sets
from covrank._execution import Runner, limit_threads
from covrank._studies import Study, claim_folder
from covrank._studies.forecast.config import Design, ForecastConfig
from covrank._studies.forecast.fitting import Extraction, all_fits, make_extractors
from covrank._studies.forecast.windows import MacroWindows, read_windows
from covrank.estimators._internal import Array
from covrank.reports._internal import ForecastTables, forecast_page, forecast_table

_CELL = ["horizon", "lags", "factors"]
_FITS = ["origin", "factors", "estimator", "series", "empty_factors", "gamma", "failure", "warning"]
_FORECASTS = ["origin", "factors", "estimator", "horizon", "lags", "forecast", "actual"]


@dataclass(frozen=True, eq=False, repr=False)
class ForecastStudy(ForecastTables, Study):
    """The outcome of `forecast_study`.

    Attributes
    ----------
    summary : DataFrame
        `horizon, lags, factors, estimator, mse, relative_mse, mcs_pvalue, in_mcs, forecasts,
        failures, block_length`. Errors are in the units of the transformed target; with
        ``standardise = "sample"``, in its standard deviations. The last row of each case,
        "No factors", is the regression on the target's own lags alone.
    forecasts : DataFrame
        `origin` (the window's last date), `horizon, lags, factors, estimator, forecast, actual`.
    fits : DataFrame
        `origin, factors, estimator, series` (how many were used), `empty_factors` (how many had
        constant scores), `gamma, failure, warning`.
    exclusions : DataFrame
        The predictors that windows left out: `series, reason, first_origin, last_origin, windows`.
    name, config : str
        The study's title, and its settings as text.
    dates : DatetimeIndex
        The rows that the study covers.
    target, window, standardise, level
        The config's keys of these names, as they were used.
    """

    _FILES: ClassVar = {f"{k}.csv": k for k in ("summary", "fits", "forecasts", "exclusions")}

    def table(self, format: str = "text") -> str:
        """The summary as "text", "csv", "markdown", "latex" or "html"."""
        return forecast_table(self, format)

    def _page(self) -> str:
        return forecast_page(self)


def forecast_study(
    config: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> ForecastStudy:
    """Forecast a macroeconomic series from factors on a rolling window, and rank the estimators.

    Parameters
    ----------
    config : path
        A TOML file with the tables [data] and [forecast]. Naming a plugin in it runs its code.
    out : path, optional
        A folder to save the study to. It also keeps the finished fits, and those that it holds
        are reused. Without it, nothing is written.
    jobs : int, optional
        Worker processes; by default one for each core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the fits.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    ForecastStudy

    Raises
    ------
    ConfigError, DataError
        Before any fit, if the config or its data cannot work.

    References
    ----------
    Poignard and Terada, "Sparse factor models of high dimension", arXiv:2307.05952, section 5.2.
    """
    study = run_study(Path(config), Runner(jobs, scheduler, progress), out)
    if out is not None:
        study.save(out)
    return study


def run_study(path: Path, runner: Runner, out: str | Path | None) -> ForecastStudy:
    """The study of the config at `path`, not yet saved to `out`."""
    cache = claim_folder(ForecastStudy, out, path)
    text = read_text(path)
    file = parse_model(text, ForecastConfig, str(path))
    ranking = Ranking(**dict(file.ranking))
    try:
        windows = read_windows(file, ranking.block_length, path.parent)
        extractors = make_extractors(file.estimator, path.parent, windows)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    runner.check()
    labels = list(dict.fromkeys(label for _, label in extractors))
    with limit_threads(), closing(all_fits(windows, extractors, runner, cache)) as ended:
        fits, forecasts = _tabulate(windows, ended, labels)
    return ForecastStudy(
        summary=_summarise(forecasts, file.forecast, ranking),
        forecasts=forecasts,
        fits=fits,
        exclusions=windows.exclusions(),
        name=file.name or path.stem,
        target=file.forecast.target,
        dates=windows.target.index,
        window=windows.window,
        standardise=file.forecast.standardise,
        level=ranking.level,
        config=text,
    )


def _tabulate(
    windows: MacroWindows, fits: Iterable[tuple[int, int, str, Extraction]], labels: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `fits` and the `forecasts`. The model without factors follows the last estimator."""
    bare = "No factors"
    while bare in labels:
        bare += " (built in)"
    fit_rows = []
    forecast_rows = []
    for origin, count, label, found in fits:
        date = windows.target.index[origin]
        empty = 0 if found.scores is None else int((np.ptp(found.scores, axis=0) == 0).sum())
        gamma = np.nan if found.gamma is None else found.gamma
        noted = windows.widths[origin], empty, gamma, found.failure, found.warning
        fit_rows.append((date, count, label, *noted))
        models = {label: found.scores}
        if label == labels[-1]:
            models[bare] = np.empty((windows.window, 0))
        for name, scores in models.items():
            rows = _forecasts(windows, origin, scores)
            forecast_rows += [(date, count, name, *row) for row in rows]
    forecasts = pd.DataFrame(forecast_rows, columns=_FORECASTS)
    return (
        pd.DataFrame(fit_rows, columns=_FITS),
        forecasts[["origin", *_CELL, "estimator", "forecast", "actual"]],
    )


def _predict(scores: Array, target: Array, horizon: int, lags: int) -> float:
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


def _forecasts(windows: MacroWindows, origin: int, scores: Array | None) -> Iterator[Any]:
    """Horizon, lags, forecast and outcome. A failed fit's forecasts are NaN."""
    target = windows.target_at(origin)
    for horizon, lags in itertools.product(windows.design.horizons, windows.design.lags):
        if origin in windows.origins(horizon):
            forecast = np.nan if scores is None else _predict(scores, target, horizon, lags)
            yield horizon, lags, forecast, windows.outcome(origin, horizon)


def _summarise(forecasts: pd.DataFrame, design: Design, ranking: Ranking) -> pd.DataFrame:
    """A row for each cell and estimator.

    The first estimator is the benchmark, and the last is the model without factors.
    """
    labels = forecasts["estimator"].unique()
    squared = forecasts.assign(loss=(forecasts["forecast"] - forecasts["actual"]) ** 2)
    cells = squared.groupby(_CELL)
    scores = {}
    for cell in itertools.product(design.horizons, design.lags, design.factors):
        losses = cells.get_group(cell).pivot(index="origin", columns="estimator", values="loss")
        scores[cell] = _score(losses[labels], cell[0], ranking)
    return pd.concat(scores, names=[*_CELL, "estimator"]).reset_index()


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
