"""The commands about estimators themselves."""

import inspect
from typing import Annotated

import typer

from covrank._cli.console import ESTIMATOR_LEFT_OUT, paragraph
from covrank._errors import ConfigError


def estimators(
    name: Annotated[str | None, typer.Argument(help="Describe this one in full.")] = None,
) -> None:
    """List the installed estimators, with their parameters."""
    from covrank.estimators import BrokenPluginError, UnknownEstimatorError, estimator_class
    from covrank.estimators import installed_estimators as installed

    if name is not None:
        try:
            cls = estimator_class(name)
        except (UnknownEstimatorError, BrokenPluginError) as error:
            raise ConfigError(str(error)) from None
        typer.echo(paragraph(f"{name}: {cls.__name__}({_parameters(cls)})"))
        typer.echo(f"\n{inspect.getdoc(cls) or 'It has no description.'}")
        return
    for use in installed():
        try:
            cls = estimator_class(use)
            lines = [(inspect.getdoc(cls) or cls.__name__).partition("\n")[0], _parameters(cls)]
        except (UnknownEstimatorError, BrokenPluginError) as error:
            lines = [f"BROKEN: {error}"]
        text = "\n".join(paragraph(line, " " * 10) for line in lines if line)
        typer.echo(f"{use:<10}{text[10:]}" if len(use) < 10 else f"{use}\n{text}")


def check_estimator(
    name: Annotated[
        str,
        typer.Argument(metavar="NAME|PATH", help="A name, module:Class, file.py:Class or file.py."),
    ],
) -> None:
    """Try an estimator against the contract."""
    from covrank.estimators import BrokenPluginError, UnknownEstimatorError
    from covrank.estimators._internal import classes_named, run_checks

    try:
        classes = classes_named(name)
    except (UnknownEstimatorError, BrokenPluginError) as error:
        raise ConfigError(str(error)) from None
    passed = True
    for cls in classes:
        typer.echo(cls.__name__)
        for check, fault in run_checks(cls).items():
            passed &= fault is None
            typer.echo(f"  ok    {check}" if fault is None else f"  FAIL  {check}")
            if fault is not None:
                typer.echo(paragraph(fault, " " * 8))
    if not passed:
        raise typer.Exit(ESTIMATOR_LEFT_OUT)


def _parameters(cls: type) -> str:
    return ", ".join(
        name if parameter.default is parameter.empty else f"{name}={parameter.default!r}"
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    )
