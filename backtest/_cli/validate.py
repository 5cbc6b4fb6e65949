"""The command that says whether a risk model is fit for use."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import Cache, Jobs, resumable, tell
from covrank._cli.runs import Config
from covrank._errors import BacktestWarning

CHECK_FAILED = 4


def validate(
    config: Config,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where the page and the tables go. [default: runs/<config's name>-validation]",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print validation.json in place of the table.")
    ] = False,
    jobs: Jobs = None,
    cache: Cache = None,
) -> None:
    """Check if the reference model is fit for your funds today.

    It scores each row with the newest forecast that the row may see, and says where the model is
    wrong. The exit status is 4 if a check fails. With the same cache, a later call computes only
    the new rows.
    """
    from covrank._validation import validation

    out = out or Path("runs", f"{config.stem}-validation")
    with resumable(), warnings.catch_warnings(action="ignore", category=BacktestWarning):
        found = validation.validate(config, out, jobs=jobs, progress=True, cache=cache)
    for caution in found.cautions:
        tell(f"warning: {caution}")
    if as_json:
        tell(repr(found))
    typer.echo(found.to_json().rstrip() if as_json else repr(found))
    tell(f"Report: {out / 'validation.html'}")
    if found.status == "fail":
        raise typer.Exit(CHECK_FAILED)
