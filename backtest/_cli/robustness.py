"""The command that runs a config again over windows and sub-universes."""

from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import ESTIMATOR_LEFT_OUT, Cache, Format, Jobs, Scheduler, TableFormat
from covrank._cli.runs import Config
from covrank._cli.stopping import resumable
from covrank._cli.study_output import present


def robustness(
    config: Config,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where the page and the tables go. [default: runs/<config's name>-robustness]",
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.text,
    cache: Cache = None,
) -> None:
    """See if the verdict holds on other windows and assets.

    It runs the config again over windows and random sub-universes, all on the same out-of-sample
    rows; a [robustness] table may set windows, draws, assets and seed. Finished fits are kept in
    the cache: the same command goes on where it was stopped, and computes only what is new.
    """
    from covrank._execution import Runner
    from covrank._studies.robustness.study import check_folder, run_study
    from covrank.reports._internal import robustness_cautions, robustness_headline

    out = out or Path("runs", f"{config.stem}-robustness")
    check_folder(out, config)
    with resumable():
        study = run_study(config, Runner(jobs, scheduler, progress=True), cache or out / "cache")
    present(study, robustness_headline(study), robustness_cautions(study), out, table_format)
    if (study.runs["unranked_cause"] != "").any():
        raise typer.Exit(ESTIMATOR_LEFT_OUT)
