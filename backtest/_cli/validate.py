"""The command that says whether a risk model is fit for use."""

from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import Cache, Jobs, paragraph, resumable, tell, wants_color
from covrank._cli.runs import Config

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
    from covrank._execution import Runner
    from covrank._validation.validation import validate_config
    from covrank.reports._internal import validation_headline, validation_table

    out = out or Path("runs", f"{config.stem}-validation")
    with resumable():
        found = validate_config(config, out, Runner(jobs, progress=True), cache)
    for caution in found.cautions:
        tell(f"warning: {caution}")
    verdict = "\n".join(map(paragraph, validation_headline(found)))
    if as_json:
        typer.echo(found.to_json(), nl=False)
        tell(verdict)
    else:
        typer.echo(f"{validation_table(found, wants_color())}\n\n{verdict}")
    found.save(out)
    tell(f"Report: {out / 'validation.html'}")
    if found.status == "fail":
        raise typer.Exit(CHECK_FAILED)
