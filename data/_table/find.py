"""From a grid to the table in it."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covrank.data._cells.dates import look_like_dates
from covrank.data._cells.notation import are_missing, are_numbers, is_missing, is_number
from covrank.data._cells.stamps import read_stamp
from covrank.data._cells.words import names_dates
from covrank.data._errors import DataError, counted, quoted
from covrank.data._files.grid import Grid, TextGrid, TypedGrid
from covrank.data._limits import check_grid
from covrank.data._log import Log
from covrank.data._request import Request
from covrank.data._source import Source
from covrank.data._table.date_columns import find_date_columns
from covrank.data._table.keyed import keyed_rows, without_mark
from covrank.data._table.sections import check_other_rows, choose_section, split_sections
from covrank.data._table.table import RawTable

_TOP_ROWS = 40
_PROBED_COLUMNS = 8
_EVENT = re.compile(r"(?i)(?:date )?(?:accru|acquir|expir|incep|issue|matur|purchase|settle)")
_AS_OF = re.compile(r"(?i)(?:.*\bas[ -]?(?:of|at)\b(?: date)?|date|stand|.*\bper)\W+(.+?)\W*")


def find_table(grid: Grid, request: Request) -> RawTable:
    """The rows of data and their header. A row is data by its date, its numbers or its name."""
    if not len(grid):
        raise DataError("it is empty.")
    check_grid(len(grid), grid.width)
    source = request.source
    if isinstance(grid, TypedGrid):
        if request.keyed:
            return RawTable(grid, grid.header[-1:], [], grid.width, keyed=True)
        date_columns = find_date_columns(grid, grid.header, source)
        if date_columns or not _runs_across(grid.header, source):
            return RawTable(grid, grid.header, date_columns, grid.width)
        grid = _as_text(grid)
    if source.header_line:
        grid = grid.select(grid.lines >= source.header_line)
        if len(grid) < 2:
            raise DataError(f"`header_line` is {source.header_line}, and no rows follow it.")
    if request.keyed:
        return _keyed(grid, request)
    date_columns = find_date_columns(grid, top := _top(grid), source)
    if source.layout == "transposed" or (not date_columns and _runs_across(top, source)):
        request.log.say("layout", "transposed: the dates run across")
        first = next((n for n, row in enumerate(top) if _runs_across([row], source)), 0)
        grid = grid.select(slice(first, None)).transposed()
        date_columns = find_date_columns(grid, _top(grid), source)
    if request.holdings and source.date_column is None:
        events = {j for row in top for j, cell in enumerate(row) if _EVENT.match(cell)}
        date_columns = [j for j in date_columns if j not in events]
    if request.holdings and not date_columns and has_words(grid):
        return _keyed(grid, replace(request, labels=True))
    return _in_text(grid, date_columns, request)


def has_dates(grid: Grid, source: Source) -> bool:
    if not len(grid):
        return False
    top = _top(grid)
    return bool(find_date_columns(grid, top, source)) or _runs_across(top, source)


def has_words(grid: Grid) -> bool:
    """Whether some column is mostly text."""
    cells = grid.sample().text(range(grid.width))
    words = (~are_numbers(cells) & ~are_missing(cells)).reshape(-1, max(1, grid.width))
    return bool((2 * words.sum(axis=0) > len(words)).any())


def _top(grid: Grid) -> list[list[str]]:
    """The first rows that may be a header: all but those that are nearly all numbers."""
    if isinstance(grid, TypedGrid):
        return grid.header
    head = grid.select(slice(_TOP_ROWS))
    numbers = are_numbers(head.text(range(min(head.width, 20)))).reshape(len(head), -1)
    numeric = numbers.sum(axis=1) >= np.minimum(head.widths, 20) - 1
    return [
        grid.row(row) for row in range(len(head)) if row < 3 or not numeric[row] or head.width < 3
    ]


def _runs_across(rows: list[list[str]], source: Source) -> bool:
    """Whether one of these rows is mostly dates."""
    for row in rows if source.layout in (None, "transposed") else []:
        stamps = [read_stamp(cell, source.date_format) for cell in row[:50] if cell]
        written = [stamp for stamp in stamps if stamp and not stamp.bare]
        spelt = [day for s in stamps if s and s.style.startswith("YYYY") and (day := s.day("ymd"))]
        steps = np.diff([day.toordinal() for day in spelt])
        is_calendar = (
            len(steps) > 1 and (abs(steps) <= 366).all() and abs(np.sign(steps).mean()) == 1
        )
        n_dates = len(written) + len(spelt) * is_calendar
        if n_dates >= 3 and 2 * n_dates > len(stamps):
            return True
    return False


def _as_text(grid: TypedGrid) -> TextGrid:
    cells = np.array(grid.text(range(grid.width)).to_pylist(), dtype=object)
    rows = [*grid.header, *cells.reshape(len(grid), -1).tolist()]
    return TextGrid.from_rows(enumerate(rows), ",", "row")


def _keyed(grid: TextGrid, request: Request) -> RawTable:
    grid, is_data = keyed_rows(grid, request)
    sections = split_sections(grid, is_data, [])
    if not sections:
        raise DataError("it has no rows of a name and a value. Check `separator`.")
    section = choose_section(sections, request.source.section, request.log)
    body = grid.select(section.rows())
    above = [[without_mark(row[0]), *row[1:]] for row in section.above[-1:]]
    if above and not request.labels and _lacks_corner(above[0], body.width, body):
        above[0].insert(0, "")
    width = len(above[0]) if above else body.width
    long = body.select(body.widths > width)
    for row in np.flatnonzero(~are_missing(long.text(range(width, long.width))))[:1]:
        raise _too_long(long, row // (long.width - width), width)
    titles = (_AS_OF.fullmatch(" ".join(row)) for row in section.above[:-1] if request.holdings)
    as_of = next((found[1] for found in titles if found and read_stamp(found[1])), "")
    return RawTable(body, above, [], width, section.title, keyed=True, as_of=as_of)


def _in_text(grid: TextGrid, date_columns: list[int], request: Request) -> RawTable:
    source = request.source
    log = request.log
    if date_columns:
        is_data = np.zeros(len(grid), dtype=bool)
        for codes, distinct in map(grid.encoded, date_columns):
            is_data |= look_like_dates(distinct, source.date_format, bare=True)[codes]
    else:
        is_data = _numeric_rows(grid, source)
    if source.header_line:
        is_data[0] = False
    sections = split_sections(grid, is_data, date_columns)
    if not sections:
        if len(grid) < 10 and not date_columns:
            text = quoted(" ".join(cell for n in range(len(grid)) for cell in grid.row(n)))
            raise DataError(
                f"it has no rows of numbers, only the text {text}. If a download gave it, the "
                "download failed."
            )
        what = "dates. Set `date_format`" if date_columns else "numbers. Check `separator`"
        start = quoted(grid.separator.join(grid.row(0)))
        raise DataError(f"it starts with {start}, and has no rows of {what}, if it has data.")
    section = choose_section(sections, source.section, log)
    check_other_rows(grid, section, date_columns, log)
    body = grid.select(section.rows())
    above = [] if source.header_line == 0 else _fitted(section.above, body)
    width = max([body.width, *map(len, above[-1:])])
    above = [(row + [""] * width)[:width] for row in above]
    table = RawTable(body, above, [j for j in date_columns if j < width], width, section.title)
    _check_row_lengths(table, log)
    first = body.lines[0]
    last = body.lines[-1]
    inside = last - first + 1 - len(body)
    skipped = f", without {counted(inside, 'blank or text ' + body.noun)}" if inside else ""
    log.say("table", f"{body.noun}s {first:,} to {last:,}{skipped}")
    return table


def _numeric_rows(grid: TextGrid, source: Source) -> np.ndarray:
    """The rows of an undated table: numbers, and no word where other rows have numbers."""
    counts = are_numbers(grid.sample().text(range(grid.width))).reshape(-1, grid.width).sum(axis=0)
    probes = np.argsort(-counts, kind="stable")[:_PROBED_COLUMNS]
    cells = grid.text(probes[2 * counts[probes] >= counts.max()])
    numbers = are_numbers(cells)
    given = np.array(pc.is_in(cells, pa.array(map(str, source.missing), cells.type)))
    readable = (numbers | given | are_missing(cells)).reshape(len(grid), -1).all(axis=1)
    is_data = readable & numbers.reshape(len(grid), -1).any(axis=1)
    for row in np.flatnonzero(readable & ~is_data):
        cells = grid.row(row)
        is_data[row] = (
            any(cell.strip("-") for cell in cells)
            and not re.match(r"#(?!N/A)", cells[0])
            and all(is_number(cell) or is_missing(cell) or cell in source.missing for cell in cells)
        )
    rows = np.flatnonzero(is_data)
    if source.header_line is None and len(rows) > 2:
        first = grid.row(rows[0])
        second = grid.row(rows[1])
        named = rows[0] > 0 and sum(map(bool, grid.row(rows[0] - 1))) >= sum(map(bool, first))
        is_data[rows[0]] = named or not _are_ids(first, second)
    return is_data


def _are_ids(first: list[str], second: list[str]) -> bool:
    """Whether a first row of whole numbers names the columns, as 0, 1, 2 or security ids do."""
    ids = [cell for cell in first if cell]
    if not all(cell.isdecimal() for cell in ids) or len(set(ids)) < max(2, len(ids)):
        return False
    numbers = [int(cell) for cell in ids]
    if numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(ids))):
        return True
    pairs = [
        (float(name), float(value))
        for name, value in zip(first, second, strict=False)
        if name and re.fullmatch(r"-?\d+(\.\d+)?([eE][-+]?\d+)?", value)
    ]
    return sum(not name / 2 < value < 2 * name for name, value in pairs) > len(ids) / 2


def _fitted(above: list[list[str]], body: Grid) -> list[list[str]]:
    """The rows over a body, with prose in one cell and names over their own columns."""
    rows = [[re.sub(r"^#\s+", "", row[0]), *row[1:]] for row in above]
    for n, row in enumerate(rows):
        last = n == len(rows) - 1 or (n == len(rows) - 2 and len(rows[-1]) == 1)
        one_less = len(row) > 1 and all(row) and not names_dates(row[0])
        if last and one_less and _lacks_corner(row, body.usual_width, body):
            rows[n] = ["", *row]
        elif not last and (any(row[body.width :]) or body.separator == " "):
            rows[n] = [" ".join(row)]
    return rows


def _lacks_corner(row: list[str], width: int, body: Grid) -> bool:
    """R and others leave the first column unnamed by writing one name less."""
    return bool(row[0]) and len(row) == width - 1 and any(body.text([len(row)]).to_pylist())


def _check_row_lengths(table: RawTable, log: Log) -> None:
    """A cell too few or too many would put values under the wrong names."""
    body = table.body
    named = [j for row in (table.names, *table.header[-1:]) for j, cell in enumerate(row) if cell]
    expected = max(named) + 1 if named else body.usual_width
    alone = max(table.date_columns, default=-1) + 1  # a date alone is a row with no values
    short = np.flatnonzero((body.widths < expected) & (body.widths > alone))
    if 0 < len(short) < 3 or len(short) == len(body):
        raise DataError(
            f"{body.place(short[0])} has {counted(body.widths[short[0]], 'cell')} where "
            f"{expected} are expected. Is the file cut short, or a cell lost?"
        )
    if len(short):
        log.warn(
            f"{counted(len(short), body.noun)}, from {body.place(short[0])} on, end early. "
            "Their last cells are taken as missing."
        )
    long = body.select(body.widths > expected)
    if len(long):
        extra = are_numbers(long.text(range(expected, long.width))).reshape(len(long), -1)
        uneven = long.widths.min() != long.width or len(long) < len(body)
        if extra.any() and (uneven or long.width > expected + 1):
            raise _too_long(long, int(np.argmax(extra.any(axis=1))), expected)


def _too_long(body: Grid, row: int, expected: int) -> DataError:
    return DataError(
        f"{body.place(row)} has {body.widths[row]} cells where {expected} are expected. "
        f"Does a number or a name hold a {quoted(body.separator)} without quotes, "
        "or does the header lack a name?"
    )
