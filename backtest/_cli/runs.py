"""The commands that fit estimators."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covrank._cli.console import (
    ESTIMATOR_LEFT_OUT,
    Format,
    Jobs,
    Scheduler,
    TableFormat,
    command_line,
    resumable,
    tell,
    write_file,
)
from covrank._cli.data import HoldingsKeys, holdings_source
from covrank._cli.results import print_ranking
from covrank._errors import ConfigError

if TYPE_CHECKING:
    from covrank._execution import Runner

Config = Annotated[Path, typer.Argument(help="A TOML config. Naming a plugin runs its code.")]


def run(
    config: Config,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder. [default: runs/<config's name>]"),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.text,
    cache: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A folder of fits that configs share. [default: OUT/cache]"
        ),
    ] = None,
) -> None:
    """Backtest a config, print the ranking, write the report.

    Finished fits are kept in the cache: the same command goes on where it was stopped, and
    computes only what is new.
    """
    from covrank._execution import Runner

    runner = Runner(jobs, scheduler, progress=True)
    _run(config, out or Path("runs", config.stem), runner, table_format, cache)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")] = Path("runs/demo"),
    jobs: Jobs = None,
) -> None:
    """Rank a few estimators, with no files of your own.

    It runs on 20 real stocks if the demo extra is installed, else on a simulated market.
    """
    from covrank._execution import Runner
    from covrank._starters.demo import write_demo

    runner = Runner(jobs, progress=True)
    config, about = write_demo(out)
    tell(f"{about} Its config is {config}.")
    _run(config, out, runner, TableFormat.text)


def weights(
    config: Config,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV file. [default: standard output]")
    ] = None,
    jobs: Jobs = None,
    holdings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What is held now, to trade from: weights, or shares."),
    ] = None,
    keys: HoldingsKeys = None,
) -> None:
    """Give the weights to hold after the last row, as CSV."""
    from covrank._config.config import load_config
    from covrank._config.inputs import refuse_overwriting
    from covrank._execution import Runner
    from covrank._next_weights import next_weights
    from covrank.reports import csv_text

    runner = Runner(jobs, progress=True)
    if out is not None:
        if out.is_dir():
            raise ConfigError(f"--out {out} is a folder: name a file")
        refuse_overwriting([out], config, holdings)
    plan, panel = load_config(config)
    found = next_weights(plan, panel, runner, holdings_source(holdings, keys))
    for caution in found.cautions:
        tell(f"warning: {caution}")
    if out is None:
        typer.echo(csv_text(found.weights), nl=False)
    else:
        write_file(out, csv_text(found.weights))
        tell(f"Wrote {out}")
    if found.weights.isna().any(axis=None):
        raise typer.Exit(ESTIMATOR_LEFT_OUT)


def _run(
    config: Path, out: Path, runner: "Runner", table_format: TableFormat, cache: Path | None = None
) -> None:
    from covrank._config.config import load_config
    from covrank._config.inputs import refuse_overwriting
    from covrank._pipeline import run_to_folder
    from covrank._result.files import run_files

    refuse_overwriting(run_files(out), config)
    with resumable():
        result = run_to_folder(*load_config(config), runner, out, command_line(), cache)
    print_ranking(result, out, table_format)
    if not result.details["ranked"].all():
        raise typer.Exit(ESTIMATOR_LEFT_OUT)
