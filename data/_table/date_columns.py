"""Which columns hold the dates."""

import itertools

import numpy as np
import pyarrow as pa

from covrank.data._cells.dates import look_like_dates
from covrank.data._cells.notation import matching
from covrank.data._cells.stamps import read_stamp
from covrank.data._cells.words import DATES, key, names_dates
from covrank.data._errors import DataError, not_among, quoted
from covrank.data._files.grid import Grid
from covrank.data._source import Source

_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?"
_MOST_TITLE_DATES = 5


def find_date_columns(grid: Grid, top: list[list[str]], source: Source) -> list[int]:
    """The columns of dates, the main one first. `top` has the rows that may name them."""
    if source.date_column == 0:
        return []
    if source.date_column is not None:
        return [column_named(source.date_column, top, grid.width, "date_column")]
    sample = grid.sample()
    width = grid.width
    cells = sample.text(range(width))
    numbers = matching(cells, _NUMBER)
    dates: np.ndarray = np.zeros(len(cells), dtype=bool)
    dates[~numbers] = look_like_dates(cells.filter(pa.array(~numbers)), source.date_format, False)
    dates = dates.reshape(-1, width)
    numbers = numbers.reshape(-1, width)
    if dates.sum() <= _MOST_TITLE_DATES:  # those above a header, with none below it, are a title's
        header = int(np.argmax((~matching(cells, "")).reshape(-1, width).sum(axis=1)))
        is_header = not numbers[header].any() and numbers[header + 1 :].any()
        dates &= dates[header:].any(axis=0) | (not is_header)
    hits = dates.sum(axis=0)
    found = np.flatnonzero((hits > numbers.sum(axis=0)) & (hits >= min(3, hits.max()))).tolist()
    if not found or 5 * hits.max() < numbers.any(axis=1).sum():
        return _bare_date_columns(grid, top, source.date_format)

    def merit(column: int) -> tuple[int, ...]:
        words = [key(label) for label in _labels(top, column)]
        rank = min((DATES.index(word) for word in words if word in DATES), default=len(DATES))
        return hits[column] > 0.8 * hits.max(), -rank, -column

    return sorted(found, key=merit, reverse=True)


def column_named(name: int | str, rows: list[list[str]], width: int, setting: str) -> int:
    """The column that a key of the config means, by name or by its number from 1."""
    if isinstance(name, int):
        if not 1 <= name <= width:
            raise DataError(f"`{setting}` is {name}, but the columns are 1 to {width}.")
        return name - 1
    for row in rows:
        for column, label in enumerate(row):
            if label.casefold() == name.strip().casefold():
                return column
    labels = max(rows, key=lambda row: sum(map(bool, row)), default=[])
    raise DataError(f"there is no `{setting}` {quoted(name)}. {not_among(name, labels)}")


def _labels(top: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in top if column < len(row) and row[column]]


def _bare_date_columns(grid: Grid, top: list[list[str]], pattern: str | None) -> list[int]:
    """Dates written as numbers need a header that says so, or the look of a calendar."""
    sample = grid.sample()
    named = {
        column: key(label)
        for column in range(grid.width)
        for label in _labels(top, column)
        if names_dates(label) and _share_of_dates(sample.text([column]), pattern) > 0.6
    }
    if named:
        best = min(named.values(), key=lambda word: (word not in DATES[:-4], word != "year"))
        return [column for column, word in named.items() if word == best]
    stretches = [grid.select(slice(n, n + 60)) for n in (0, len(grid) // 5, len(grid) // 2)]
    filled = (column for column in range(grid.width) if _numbers(sample.text([column])))
    for column in [*itertools.islice(filled, 3), grid.usual_width - 1]:
        if _share_of_dates(sample.text([column]), pattern) > 0.9 and any(
            _is_calendar(stretch.text([column]), pattern) for stretch in stretches
        ):
            return [column]
    return []


def _numbers(cells: pa.Array) -> list[str]:
    return cells.filter(pa.array(matching(cells, _NUMBER))).to_pylist()


def _share_of_dates(cells: pa.Array, pattern: str | None) -> float:
    stamps = [read_stamp(cell, pattern) for cell in _numbers(cells)]
    return sum(bool(stamp and stamp.day("ymd")) for stamp in stamps) / max(1, len(stamps))


def _is_calendar(cells: pa.Array, pattern: str | None) -> bool:
    """Whether neighbouring rows step one way by a day, a week, a month, a quarter or a year."""
    numbers = _numbers(cells)
    stamps = [stamp for cell in numbers if (stamp := read_stamp(cell, pattern))]
    spelt = {stamp for stamp in stamps if stamp.style.startswith("YYYYMM") or not stamp.bare}
    if len(spelt) > max(1, len(set(stamps)) / 3):  # too rare among prices to be chance
        return True
    if not all(float(cell.replace(",", ".")).is_integer() for cell in numbers):
        return False
    days = np.array([day.toordinal() for stamp in stamps if (day := stamp.day("ymd"))])
    steps = np.diff(days)[np.diff(days) != 0]
    if len(steps) < 2:
        return False
    steps *= int(np.sign(np.median(steps)))
    usual = [(1, 4), (6, 8), (27, 34), (88, 95), (362, 368)]
    return any(np.mean((least <= steps) & (steps <= most)) > 0.8 for least, most in usual)
