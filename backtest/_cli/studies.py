"""The commands that run a study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covrank._cli import console
from covrank._cli.console import Cache, Format, Jobs, Scheduler, TableFormat, resumable, tell
from covrank._cli.runs import Config

if TYPE_CHECKING:
    from covrank._studies import Study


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
    from covrank._studies.robustness.study import run_study
    from covrank.reports._internal import robustness_cautions, robustness_headline

    out = out or Path("runs", f"{config.stem}-robustness")
    with resumable():
        study = run_study(config, Runner(jobs, scheduler, progress=True), out, cache)
    _present(study, robustness_headline(study), robustness_cautions(study), out, table_format)
    if (study.runs["unranked_cause"] != "").any():
        raise typer.Exit(console.ESTIMATOR_LEFT_OUT)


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
    from covrank._studies.forecast.study import run_study
    from covrank.reports._internal import forecast_cautions, forecast_headline

    out = out or Path("runs", config.stem)
    with resumable():
        study = run_study(config, Runner(jobs, scheduler, progress=True), out)
    _present(study, forecast_headline(study), forecast_cautions(study), out, table_format)
    if study.summary["failures"].any():
        raise typer.Exit(console.ESTIMATOR_LEFT_OUT)


def recovery(
    pattern: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="simple, overlap, sparse_overlap, arbitrary, correlated_noise or autoregressive. "
            "May be repeated. [default: all six]",
        ),
    ] = None,
    p: Annotated[int, typer.Option(help="Variables.")] = 60,
    m: Annotated[int, typer.Option(help="Factors.")] = 3,
    n: Annotated[int, typer.Option(help="Rows in each sample.")] = 250,
    draws: Annotated[int, typer.Option(help="Samples of each pattern.")] = 200,
    seed: Annotated[int, typer.Option(help="The same seed gives the same samples.")] = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the page and the tables go.")
    ] = Path("runs/recovery"),
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.text,
) -> None:
    """Score how SGF, SLSF and SOFAR recover simulated sparse loadings."""
    from covrank._studies import claim_folder
    from covrank._studies.recovery import RecoveryStudy, recovery_study
    from covrank.data import SPARSE_PATTERNS

    claim_folder(RecoveryStudy, out)
    study = recovery_study(
        pattern or SPARSE_PATTERNS,
        p=p,
        m=m,
        n=n,
        draws=draws,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
    )
    unconverged = study.summary["unconverged"].sum()
    caution = f"{unconverged} of the fits did not converge; draws.csv says which"
    _present(study, [], [caution] if unconverged else [], out, table_format)


def _present(
    study: "Study", headline: list[str], cautions: list[str], out: Path, table_format: TableFormat
) -> None:
    """Save the study; print its table and answer, then the warnings and where the page is."""
    try:
        study.save(out)
    finally:  # the table is worth having even if the disk is full
        typer.echo(study.table(table_format.value).rstrip("\n"))
    if headline and table_format is TableFormat.text:
        typer.echo("\n" + console.paragraph(" ".join(headline)))
    for caution in cautions:
        tell(f"warning: {caution}")
    tell(f"Report: {out / 'report.html'}")
