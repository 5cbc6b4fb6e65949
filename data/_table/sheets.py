"""Which sheets of a file to read."""

import contextlib
from collections.abc import Callable, Iterator

from covrank.data._cells.notation import are_numbers
from covrank.data._errors import DataError, listed, naming, quoted
from covrank.data._files.formats import open_grids
from covrank.data._files.grid import Grid
from covrank.data._request import Request
from covrank.data._table.find import has_dates

_LEAST_NUMBERS = 10  # a sheet with fewer is a cover or a page of notes


def chosen_sheets(content: bytes, request: Request) -> Iterator[tuple[str, Grid]]:
    """The name and cells of the sheet to read, or of all. A file without sheets has one, ""."""
    sheets = open_grids(content, request)
    if request.source.sheet != "*":
        yield _choose(sheets, request)
        return
    names = []
    for name, read in sheets.items():
        if has_dates(grid := read(), request.source):
            names.append(name)
            yield name, grid
    if not names:
        raise DataError("no sheet has dates by which to join it to the others. Name a `sheet`.")
    request.log.say("sheet", f"{listed(names)}, joined by date")
    if skipped := [name for name in sheets if name not in names]:
        request.log.warn(f"These sheets have no dates, and are not read: {listed(skipped)}.")


def naming_sheet(name: str) -> contextlib.AbstractContextManager[None]:
    return naming(f"`sheet` {quoted(name)}") if name else contextlib.nullcontext()


def _choose(sheets: dict[str, Callable[[], Grid]], request: Request) -> tuple[str, Grid]:
    """The first with dates and numbers, else the one with the most numbers."""
    if not sheets:
        raise DataError("no sheet is visible. Name one in `sheet`.")
    counts: dict[str, int] = {}
    for name, read in sheets.items():
        grid = read()
        if len(sheets) == 1 or (request.labels and len(grid) > 2 and grid.width > 1):
            break
        counts[name] = _count_numbers(grid)
        if counts[name] >= _LEAST_NUMBERS and has_dates(grid, request.source):
            break
    else:
        name = max(counts, key=counts.__getitem__)
        grid = sheets[name]()
    others = [other for other in sheets if other != name]
    if name:
        request.log.say("sheet", quoted(name) + (f" (not {listed(others)})" if others else ""))
    if any(_count_numbers(sheets[other]()) >= _LEAST_NUMBERS for other in others):
        request.log.warn(f"Only the sheet {quoted(name)} is read. `sheet` chooses another.")
    return name, grid


def _count_numbers(grid: Grid) -> int:
    return int(are_numbers(grid.sample().text(range(grid.width))).sum())
