"""The commands that read run folders."""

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


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    table_format: Format = TableFormat.text,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a new run folder here instead.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="Rank only the rows from this date on.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Rank only the rows up to this date.")
    ] = None,
    last: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Rank only the last N rows.")
    ] = None,
) -> None:
    """Draw the report again from a run folder, or rank some of its rows with no new fit."""
    from covrank._config.inputs import refuse_overwriting
    from covrank._result.files import run_files
    from covrank._result.result import load, redraw

    whole = start is None and end is None and last is None
    if out is None or out.resolve() == folder.resolve():
        if not whole:
            raise ConfigError(
                f"a part of the run would replace the whole in {folder}: name another folder with "
                "--out"
            )
        print_ranking(redraw(folder), folder, table_format)
        return
    if start is not None and last is not None:
        raise ConfigError("--start and --last both say where to begin: give one of them")
    result = load(folder)
    refuse_overwriting(run_files(out), result.meta["config"])
    if start is not None or end is not None:
        result = result.between(start, end)
    if last is not None:
        dates = result.returns.index
        if last > len(dates):
            raise ConfigError(f"--last {last} is more than the {len(dates)} out-of-sample rows")
        result = result.between(dates[-last])
    print_ranking(result, result.save(out), table_format)


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the page and the tables go.")
    ] = Path("runs/comparison"),
    table_format: Format = TableFormat.text,
    loss: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The judge. [default: the runs' own if they share one, else variance]",
        ),
    ] = None,
) -> None:
    """Make one table and report across universes."""
    from covrank._config.inputs import refuse_overwriting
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
    try:
        texts = {
            name: comparison_table(runs, kind, loss) for kind, name in _COMPARISON_TABLES.items()
        }
    except ValueError as error:  # a run lacks that loss
        raise ConfigError(str(error)) from None
    texts["report.html"] = comparison_page(runs, loss)
    for result in runs.values():
        refuse_overwriting([out / name for name in texts], result.meta["config"])
    write_texts(out, texts)
    typer.echo(comparison_table(runs, table_format.value, loss).rstrip("\n"))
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
