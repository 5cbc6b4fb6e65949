"""The forecast study from a config to its results."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from covrank._config.inputs import refuse_overwriting
from covrank._config.settings import Ranking
from covrank._config.toml_file import parse_model, read_text
from covrank._errors import ConfigError
from covrank._execution import Runner, limit_threads
from covrank._store.folder import check_destination, write_texts
from covrank._studies.forecast.config import ForecastConfig
from covrank._studies.forecast.extractors import make_extractors
from covrank._studies.forecast.fitting import Fitter, all_fits
from covrank._studies.forecast.regression import tabulate
from covrank._studies.forecast.sample import read_sample
from covrank._studies.forecast.scores import summarise
from covrank.reports import csv_text
from covrank.reports._internal import ForecastTables, forecast_page, forecast_table


@dataclass(frozen=True, eq=False, repr=False)
class ForecastStudy(ForecastTables):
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

    def table(self, format: str = "text") -> str:
        """The summary as "text", "csv", "markdown", "latex" or "html"."""
        return forecast_table(self, format)

    def save(self, folder: str | Path) -> None:
        """Write the four tables as CSV files, and report.html, all together or not at all."""
        check_folder(Path(folder))
        texts = {
            "summary.csv": self.table("csv"),
            "forecasts.csv": csv_text(self.forecasts.set_index("origin")),
            "fits.csv": csv_text(self.fits.set_index("origin")),
            "exclusions.csv": csv_text(self.exclusions.set_index("series")),
            "report.html": forecast_page(self),
        }
        write_texts(Path(folder), texts)

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table("html")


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
        check_folder(Path(out), Path(config))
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
        sample = read_sample(file, ranking.block_length, path.parent)
        extractors = make_extractors(file.estimator, path.parent, sample)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    runner.check()
    labels = list(extractors[file.forecast.factors[0]])
    bare = "No factors"
    while bare in labels:
        bare += " (built in)"
    with limit_threads(), closing(all_fits(Fitter(sample, extractors), runner, cache)) as ended:
        fits, forecasts = tabulate(sample, ended, labels, bare)
    return ForecastStudy(
        summary=summarise(forecasts, file.forecast, ranking),
        forecasts=forecasts,
        fits=fits,
        exclusions=sample.exclusions(),
        name=file.name or path.stem,
        target=file.forecast.target,
        dates=sample.target.index,
        window=sample.window,
        standardise=file.forecast.standardise,
        level=ranking.level,
        config=text,
    )


def check_folder(folder: Path, config: Path | None = None) -> None:
    """Refuse a folder that cannot be written, or whose files of our names are not this study's."""
    names = ["summary.csv", "forecasts.csv", "fits.csv", "exclusions.csv", "report.html"]
    ours = (folder / "forecasts.csv").exists() and (folder / "exclusions.csv").exists()
    refuse_overwriting([folder / name for name in names], config)
    check_destination(folder, () if ours else names)
