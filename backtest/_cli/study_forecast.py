"""The command of the forecast study."""

from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import ESTIMATOR_LEFT_OUT, Format, Jobs, Scheduler, TableFormat
from covrank._cli.runs import Config
from covrank._cli.stopping import resumable
from covrank._cli.study_output import present


def forecast(
    config: Config,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where the page and the tables go. [default: runs/<config's name>]"
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.text,
) -> None:
    """Rank factor estimators by forecasts of a macroeconomic series.

    Finished fits are kept in the folder: the same command goes on where it was stopped, and
    computes only what is new.
    """
    from covrank._execution import Runner
    from covrank._studies.forecast.study import check_folder, run_study
    from covrank.reports._internal import forecast_cautions, forecast_headline

    out = out or Path("runs", config.stem)
    check_folder(out, config)
    with resumable():
        study = run_study(config, Runner(jobs, scheduler, progress=True), out / "cache")
    present(study, forecast_headline(study), forecast_cautions(study), out, table_format)
    if study.summary["failures"].any():
        raise typer.Exit(ESTIMATOR_LEFT_OUT)
