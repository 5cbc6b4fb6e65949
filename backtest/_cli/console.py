"""Results go to standard output; all else to standard error."""

import os
import shlex
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from covrank._errors import ConfigError

BAD_INPUT = 2
ESTIMATOR_LEFT_OUT = 3


class TableFormat(StrEnum):
    text = "text"
    csv = "csv"
    markdown = "markdown"
    latex = "latex"


Format = Annotated[TableFormat, typer.Option("--format", help="How the table is printed.")]
Jobs = Annotated[int | None, typer.Option(help="Fits at once. [default: one for each core]")]
Cache = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A folder of fits that configs share. [default: OUT/cache]"),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers do the fits.")
]


def set_encodings() -> None:
    """Files and pipes get UTF-8, as all our files do; a terminal spells out what it cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def tell(message: str) -> None:
    """Print a message on standard error, with users' text made harmless."""
    from covrank.reports import printable

    try:
        typer.echo("\n".join(map(printable, message.split("\n"))), err=True)
    except OSError:  # nobody reads it, which is no reason to lose a result or its exit status
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def paragraph(text: str, indent: str = "") -> str:
    """`text` made harmless, and wrapped to 80 columns."""
    from covrank.reports import printable

    return textwrap.fill(
        printable(text), 80, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Stands in for `warnings.showwarning`, without the place in our code."""
    tell(f"warning: {message}")


def wants_color() -> bool:
    return sys.stdout is not None and sys.stdout.isatty() and not os.environ.get("NO_COLOR")


def command_line() -> str:
    return shlex.join(["covrank", *sys.argv[1:]])


def write_file(path: Path, text: str) -> None:
    """Write a single file whole, or leave what was there."""
    from covrank._store.folder import explain, replace_file

    try:
        replace_file(path, text.encode())
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {explain(error)}") from None


@contextmanager
def resumable() -> Iterator[None]:
    """End an interrupted block with a word on how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        tell("Stopped. Finished fits are kept: the same command goes on from here.")
        raise typer.Exit(130) from None
