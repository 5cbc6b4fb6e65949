"""Ctrl-C in a command that keeps its finished fits."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer

from covrank._cli.console import tell


@contextmanager
def resumable() -> Iterator[None]:
    """End an interrupted block with a word on how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        tell("Stopped. Finished fits are kept: the same command goes on from here.")
        raise typer.Exit(130) from None
