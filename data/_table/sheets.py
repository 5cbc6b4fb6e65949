"""Opens a file by its first bytes, whatever it is called, and chooses the sheets to read."""

import contextlib
import functools
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from covrank.data._cells.notation import are_numbers
from covrank.data._errors import DataError, listed, naming, not_among, parsing, quoted
from covrank.data._files.columnar import read_feather, read_parquet, read_stata
from covrank.data._files.decode import to_utf8
from covrank.data._files.delimited import split_text
from covrank.data._files.grid import Grid, TextGrid
from covrank.data._files.locate import unpack
from covrank.data._files.matlab import is_matlab, read_matlab
from covrank.data._limits import check_workbook
from covrank.data._request import Request
from covrank.data._table.find import has_dates

_LEAST_NUMBERS = 10  # a sheet with fewer is a cover or a page of notes
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ROW = re.compile(rb'row r="(\d+)"')
_COLUMN = re.compile(rb'c r="([A-Z]{1,3})\d[^>]*[^/]>')  # of a cell that is not empty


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


def open_grids(content: bytes, request: Request) -> dict[str, Callable[[], Grid]]:
    """A way to read each sheet that may be meant. A file without sheets has one, named ""."""
    source = request.source
    log = request.log
    content, layers = unpack(content)
    if layers:
        log.say("compression", ", ".join(layers))
    if source.variable is not None and not is_matlab(content):
        raise DataError("`variable` is set, but this is no MATLAB file. Remove the key.")
    if content.startswith(_WORKBOOKS):
        log.say("format", "workbook")
        return dict(open_sheets(content, source.sheet, source.decimal or "."))
    if source.sheet is not None:
        raise DataError("`sheet` is set, but this is no workbook. Remove the key.")
    columnar = {
        "Parquet": (rb"PAR1", lambda: read_parquet(content, source)),
        "Feather": (rb"ARROW1\0", lambda: read_feather(content, source)),
        "Stata": (rb"<stata_dta>|[\x66-\x73][\1\2]\x01", lambda: read_stata(content, log)),
    }
    for name, (start, read) in columnar.items():
        if re.match(start, content):
            log.say("format", name)
            return {"": read}
    if is_matlab(content):
        log.say("format", "MATLAB")
        return {"": functools.partial(read_matlab, content, source.variable, log)}
    text = to_utf8(content, source.encoding, log)
    return {"": functools.partial(split_text, text, source.separator, request.labels, log)}


def open_sheets(
    content: bytes, sheet: int | str | None, decimal: str
) -> dict[str, Callable[[], TextGrid]]:
    """A way to read the chosen sheet, or each visible one."""
    import python_calamine as calamine

    with parsing("workbook"):
        if content.startswith(b"PK"):
            _check_size(zipfile.ZipFile(io.BytesIO(content)))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if sheet is None or sheet == "*":
        visible = calamine.SheetVisibleEnum.Visible
        names = [each.name for each in book.sheets_metadata if each.visible == visible]
    else:
        names = [_named(sheet, names)]
    return {name: functools.partial(_read_sheet, book, name, decimal) for name in names}


def _named(sheet: int | str, names: list[str]) -> str:
    for name in names:
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise DataError(f"there is no `sheet` {quoted(sheet)}. {not_among(sheet, names)}")


def _check_size(archive: zipfile.ZipFile) -> None:
    """A sheet is read into a full rectangle, so one far cell is enough to fill the memory."""
    size = sum(member.file_size for member in archive.infolist())
    check_workbook(size, 0)
    for name in archive.namelist():
        if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            continue
        height = width = 0
        with archive.open(name) as stream:
            while block := stream.read(2**24):
                height = max([height, *map(int, _ROW.findall(block))])
                for letters in set(_COLUMN.findall(block)):
                    width = max(width, functools.reduce(lambda n, c: 26 * n + c - 64, letters, 0))
                check_workbook(size, height * width)


def _read_sheet(book: Any, name: str, decimal: str) -> TextGrid:
    with parsing("workbook"):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal)
        return str(cell)

    numbered = ((line, [text(cell) for cell in row]) for line, row in enumerate(rows, 1))
    return TextGrid.from_rows(numbered, ",", "row")
