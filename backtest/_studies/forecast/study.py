"""The forecast study from a config to its results."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from covrank._config.settings import Ranking
from covrank._config.toml_file import parse_model, read_text
from covrank._errors import ConfigError
from covrank._execution import Runner, limit_threads
from covrank._studies import Study, check_folder
from covrank._studies.forecast.config import ForecastConfig
from covrank._studies.forecast.fitting import Fitter, all_fits, make_extractors
from covrank._studies.forecast.scores import summarise, tabulate
from covrank._studies.forecast.windows import read_windows
from covrank.reports._internal import ForecastTables, forecast_page, forecast_table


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
    if out is not None:
        check_folder(ForecastStudy, Path(out), Path(config))
    cache = None if out is None else Path(out, "cache")
    study = run_study(Path(config), Runner(jobs, scheduler, progress), cache)
    if out is not None:
        study.save(out)
    return study


def run_study(path: Path, runner: Runner, cache: Path | None) -> ForecastStudy:
    """The study of the config at `path`. Finished fits are kept in `cache`, and looked for."""
    text = read_text(path)
    file = parse_model(text, ForecastConfig, str(path))
    ranking = Ranking(**dict(file.ranking))
    try:
        windows = read_windows(file, ranking.block_length, path.parent)
        extractors = make_extractors(file.estimator, path.parent, windows)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    runner.check()
    labels = list(extractors[file.forecast.factors[0]])
    bare = "No factors"
    while bare in labels:
        bare += " (built in)"
    with limit_threads(), closing(all_fits(Fitter(windows, extractors), runner, cache)) as ended:
        fits, forecasts = tabulate(windows, ended, labels, bare)
    return ForecastStudy(
        summary=summarise(forecasts, file.forecast, ranking),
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
