"""Columns of cells as numbers: one decimal mark for all of them, or a message."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from covrank.data._cells.notation import (
    GROUPING,
    MINUS,
    are_labels,
    are_missing,
    matching,
    number_pattern,
    read_labels,
)
from covrank.data._errors import DataError, quoted
from covrank.data._files.grid import Grid
from covrank.data._request import Request

_BLOCK_CELLS = 2**18
_COMMON_CODES = ("", "NA", "NaN", "nan", "null", "N/A", "#N/A", "#N/A N/A")
_REASON_CODES = r"\.?[A-ER]"  # CRSP's reasons for a missing return; SAS puts a point before them
_NOTHING = pa.scalar(None, pa.large_string())


@dataclass
class Numbers:
    values: np.ndarray
    percent_signs: int = 0
    codes: Counter[str] = field(default_factory=Counter)
    labels: list[str] = field(default_factory=list)  # if any, the values are places in it


class _BadCellError(Exception):
    """Its argument is the place of the cell in its block."""


def read_values(
    body: Grid, columns: Sequence[int], names: Sequence[str], request: Request
) -> Numbers:
    """Numbers; or, for the labels of a side table, their places in a list."""
    missing = request.source.missing
    # A sample is quick to rule labels out, but may be all blank.
    if request.kind != "values" or not all(
        are_labels(rows.text(columns), missing) for rows in (body.sample(), body)
    ):
        return read_numbers(body, columns, names, request)
    places, labels = pd.factorize(read_labels(body.text(columns), missing, request.log))
    values = np.where(places < 0, np.nan, places).reshape(-1, len(columns))
    return Numbers(values, labels=list(labels))


def read_finite(
    body: Grid, columns: Sequence[int], names: Sequence[str], request: Request
) -> Numbers:
    """`read_numbers`, with NaN for the numbers in `missing`. An infinite one is refused."""
    read = read_numbers(body, columns, names, request)
    codes = [code for code in request.source.missing if not isinstance(code, str)]
    read.values[np.isin(read.values, codes)] = np.nan
    for row, place in np.argwhere(np.isinf(read.values)):
        raise DataError(f"{body.place(row)}, {quoted(names[place])}: it is infinite.")
    return read


def read_numbers(
    body: Grid, columns: Sequence[int], names: Sequence[str], request: Request
) -> Numbers:
    """These columns, NaN where missing. A number with a percent sign keeps its face value."""
    if (stored := body.floats(columns)) is not None:
        return Numbers(stored)
    mark = request.source.decimal or _decimal_mark(body, columns)
    request.log.say("decimal mark", "point" if mark == "." else "comma")
    numbers = Numbers(np.empty((len(body), len(columns))))
    for rows, cells in _blocks(body, columns):
        try:
            numbers.values[rows] = _parse(cells, mark, numbers, request).reshape(-1, len(columns))
        except _BadCellError as error:
            row, column = divmod(error.args[0], len(columns))
            problem = _describe(cells[error.args[0]].as_py(), mark)
            place = body.place(rows.start + row)
            raise DataError(f"{place}, {quoted(names[column])}: {problem}") from None
    if numbers.percent_signs and request.kind == "values" and len(columns) > 1:
        return _column_by_column(body, columns, names, request)
    if numbers.percent_signs:
        _refuse_mixed_percent(body, columns, names, numbers.values)
    return numbers


def _column_by_column(
    body: Grid, columns: Sequence[int], names: Sequence[str], request: Request
) -> Numbers:
    """The values of a side table need not share a unit: only a column with signs is in percent."""
    each = [
        read_numbers(body, [j], [name], request) for j, name in zip(columns, names, strict=True)
    ]
    scaled = request.source.unit == "percent"  # then all are divided later
    request.log.say("percent", "the columns with % signs are divided by 100")
    values = [read.values / (100 if read.percent_signs and not scaled else 1) for read in each]
    return Numbers(np.hstack(values), codes=sum((read.codes for read in each), Counter()))


def _blocks(body: Grid, columns: Sequence[int]) -> Iterator[tuple[slice, pa.Array]]:
    height = max(1, _BLOCK_CELLS // len(columns))
    for start in range(0, len(body), height):
        rows = slice(start, start + height)
        yield rows, body.select(rows).text(columns)


def _decimal_mark(body: Grid, columns: Sequence[int]) -> str:
    """The mark that some cell proves: in a sample, else anywhere, else in another column."""
    sample = body.sample()
    if mark := _proven_mark(sample.text(columns[:: max(1, len(columns) // 100)])):
        return mark
    marked: dict[str, tuple[int, str]] = {}
    whole_numbers = False
    for rows, cells in _blocks(body, columns):
        if mark := _proven_mark(cells):
            return mark
        whole_numbers |= bool(matching(cells, "[^0-9]*[0-9]+[^0-9]*").any())
        for mark in ".,":
            if len(at := np.flatnonzero(matching(cells, f".*[0-9][{mark}][0-9]{{3}}.*"))):
                marked.setdefault(mark, (rows.start + at[0] // len(columns), cells[at[0]].as_py()))
    if mark := _proven_mark(sample.text(range(min(body.width, 100)))):
        return mark
    if not marked or body.separator == ",":
        return "."
    if len(marked) == 1 and not whole_numbers:  # either reading gives the same ratios
        return next(iter(marked))
    row, cell = next(iter(marked.values()))
    raise DataError(
        f"{body.place(row)}: {quoted(cell)} may have three decimals or be in the thousands, and "
        'no other number tells. Set decimal = "." or ",".'
    )


def _proven_mark(cells: pa.Array) -> str | None:
    if matching(cells, r"-?[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,})").sum() > len(cells) / 2:
        return "."
    point, comma = (matching(cells, number_pattern(mark)) for mark in ".,")
    votes = {".": np.sum(point & ~comma), ",": np.sum(comma & ~point)}
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _parse(cells: pa.Array, mark: str, numbers: Numbers, request: Request) -> np.ndarray:
    codes = [*_COMMON_CODES, *(code for code in request.source.missing if isinstance(code, str))]
    cells = _without(cells, pc.is_in(cells, pa.array(codes, cells.type)), numbers.codes)
    if (values := _parse_plain(cells, mark)) is not None:
        return values
    missing = are_missing(cells)
    if request.kind not in ("prices", "values"):
        missing |= matching(cells, _REASON_CODES)
    cells = _without(cells, pa.array(missing), numbers.codes)
    if (values := _parse_plain(cells, mark)) is not None:
        return values
    wrong = ~matching(cells, number_pattern(mark)) & np.array(cells.is_valid())
    if wrong.any():
        raise _BadCellError(int(np.argmax(wrong)))
    numbers.percent_signs += pc.sum(pc.match_substring(cells, "%")).as_py()
    signs = np.where(matching(cells, f"[^0-9]*[({MINUS}].*|.*[0-9][{MINUS}][^0-9]*"), -1.0, 1.0)
    group = "," if mark == "." else "."
    digits = pc.replace_substring_regex(cells, f"^[^0-9.,]+|[^0-9]+$|[{group}{GROUPING}]", "")
    return signs * _to_floats(digits, mark)


def _without(cells: pa.Array, missing: pa.Array, codes: Counter[str]) -> pa.Array:
    if not missing.true_count:
        return cells
    for each in cells.filter(missing).value_counts().to_pylist():
        codes[each["values"]] += each["counts"]
    return pc.if_else(missing, _NOTHING, cells)


def _parse_plain(cells: pa.Array, mark: str) -> np.ndarray | None:
    """The numbers, if they have nothing but a sign, the mark and an exponent."""
    if mark == "," and pc.match_substring(cells, ".").true_count:
        return None
    try:
        _to_floats(cells[:200], mark)  # failing is slow, so fail on a few
        return _to_floats(cells, mark)
    except pa.ArrowInvalid:
        return None


def _to_floats(cells: pa.Array, mark: str) -> np.ndarray:
    pointed = cells if mark == "." else pc.replace_substring(cells, ",", ".")
    return pointed.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _describe(cell: str, mark: str) -> str:
    if matching(pa.array([cell]), number_pattern("," if mark == "." else "."))[0]:
        return (
            f'{quoted(cell)} is no number if the decimal mark is "{mark}". '
            "Write all numbers one way, or set `decimal`."
        )
    return (
        f"{quoted(cell)} is no number. If it stands for a missing value, add it to `missing`; "
        "if the column is no asset, to `exclude`."
    )


def _refuse_mixed_percent(
    body: Grid, columns: Sequence[int], names: Sequence[str], values: np.ndarray
) -> None:
    for rows, cells in _blocks(body, columns):
        block = values[rows].ravel()
        unsigned = ~np.array(pc.match_substring(cells, "%")) & (np.abs(block) > 0) & (block > -99)
        if unsigned.any():
            at = int(np.argmax(unsigned))
            row, column = divmod(at, len(columns))
            raise DataError(
                f"{body.place(rows.start + row)}, {quoted(names[column])}: "
                f"{quoted(cells[at].as_py())} has no percent sign, as other numbers have. "
                "Write all numbers one way, or leave columns out with `exclude`."
            )
