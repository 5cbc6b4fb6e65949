"""The commands that read run folders."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covrank._cli.console import Format, TableFormat, paragraph, tell, wants_color
from covrank._errors import ConfigError

if TYPE_CHECKING:
    from covrank._result import Result

_COMPARISON_TABLES = {
    "csv": "comparison.csv",
    "markdown": "comparison.md",
    "latex": "comparison.tex",
}


class Loss(StrEnum):
    variance = "variance"
    horizon = "horizon"
    qlike = "qlike"
    frobenius = "frobenius"


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    table_format: Format = TableFormat.text,
) -> None:
    """Draw the report again from a run folder."""
    from covrank._result.result import redraw

    print_ranking(redraw(folder), folder, table_format)


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the page and the tables go.")
    ] = Path("runs/comparison"),
    table_format: Format = TableFormat.text,
    loss: Annotated[
        Loss | None,
        typer.Option(help="The judge. [default: the runs' own if they share one, else variance]"),
    ] = None,
) -> None:
    """Make one table and report across universes."""
    from covrank._result import load
    from covrank._store.folder import check_destination, write_texts
    from covrank.reports import comparison_page, comparison_table

    if (out / "run.json").exists():
        raise ConfigError(f"--out {out} is a run folder, whose report would be lost: name another")
    check_destination(out, ["report.html"], ["comparison.csv"])
    results = {folder: load(folder) for folder in folders}
    names = [result.meta["name"] for result in results.values()]
    runs = {
        name if names.count(name) == 1 else f"{name} ({folder})": result
        for name, (folder, result) in zip(names, results.items(), strict=True)
    }
    judge = loss.value if loss else None
    try:
        texts = {
            name: comparison_table(runs, kind, judge) for kind, name in _COMPARISON_TABLES.items()
        }
    except ValueError as error:  # a run lacks that loss
        raise ConfigError(str(error)) from None
    texts["report.html"] = comparison_page(runs, judge)
    write_texts(out, texts)
    typer.echo(comparison_table(runs, table_format.value, judge).rstrip("\n"))
    tell(f"Report: {out / 'report.html'}")


def print_ranking(result: "Result", folder: Path, table_format: TableFormat) -> None:
    """Print the table and its meaning, then the warnings and where the report is."""
    from covrank import reports

    if table_format is TableFormat.text:
        typer.echo(reports.terminal_table(result, wants_color()).rstrip("\n"))
        typer.echo("\n" + paragraph(" ".join(reports.headline(result))))
    else:
        typer.echo(reports.ranking_table(result, table_format.value).rstrip("\n"))
    for caution in reports.cautions(result):
        tell(f"warning: {caution}")
    tell(f"Report: {folder / 'report.html'}")
