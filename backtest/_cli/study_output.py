"""How a command ends whose study has a table, an answer and a page."""

from pathlib import Path
from typing import Protocol

import typer

from covrank._cli.console import TableFormat, paragraph, tell


class Study(Protocol):
    def table(self, format: str) -> str: ...

    def save(self, folder: Path) -> None: ...


def present(
    study: Study, headline: list[str], cautions: list[str], out: Path, table_format: TableFormat
) -> None:
    """Save the study; print its table and answer, then the warnings and where the page is."""
    try:
        study.save(out)
    finally:  # the table is worth having even if the disk is full
        typer.echo(study.table(table_format.value).rstrip("\n"))
    if table_format is TableFormat.text:
        typer.echo("\n" + paragraph(" ".join(headline)))
    for caution in cautions:
        tell(f"warning: {caution}")
    tell(f"Report: {out / 'report.html'}")
