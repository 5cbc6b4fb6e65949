"""The command line. Its modules import nothing heavy until a command runs."""

import atexit
import gc
import os
import sys
import warnings

import typer

from covrank._cli import (
    covariance,
    data,
    estimators,
    orders,
    results,
    runs,
    studies,
    validate,
)
from covrank._cli.console import BAD_INPUT, set_encodings, show_warning, tell
from covrank._errors import ConfigError, RunError

app = typer.Typer(
    help="Backtest covariance estimators, and rank them with the model confidence set. "
    "Try `covrank demo`.",
    epilog="Exit status: 0 done; 1 stopped by the machine or the cluster; 2 bad config or data; "
    "3 done, but an estimator was left out; 4 a validation failed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(runs.demo, runs.run, data.init, data.inspect, results.report, results.compare),
    *(studies.robustness, validate.validate, runs.weights, orders.orders, covariance.covariance),
    *(estimators.estimators, estimators.check_estimator),
):
    app.command()(command)

study = typer.Typer(help="The paper's other two experiments.", no_args_is_help=True)
study.command()(studies.recovery)
study.command()(studies.forecast)
app.add_typer(study, name="study")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        typer.echo(f"covrank {metadata.version('covrank')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None:
    warnings.showwarning = show_warning


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn the errors that are the user's into one message."""
    if arguments is None:  # the process is ours: imports make many objects, and little garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Runs never use its other threads.
        os.environ.pop("MPLBACKEND", None)  # No command opens a window.
        if sys.argv[1:2] in (["init"], ["inspect"]):
            # These take a glob, which typer would expand on Windows if it read sys.argv itself.
            arguments = list(map(os.path.expanduser, sys.argv[1:]))
    set_encodings()
    try:
        with warnings.catch_warnings():
            app(arguments, prog_name="covrank")
    except RunError as error:
        tell(f"error: {error}. Mend that and give the same command again to go on.")
        sys.exit(1)
    except ValueError as error:
        from covrank.data import DataError

        if not isinstance(error, ConfigError | DataError):
            raise
        tell(f"error: {error}")
        sys.exit(BAD_INPUT)
