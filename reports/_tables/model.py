"""A table apart from the medium it is shown in."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from covrank.reports._text.labels import printable
from covrank.reports._text.wording import number, pvalue


@dataclass(frozen=True)
class Cell:
    """Printable `text`, and the `value` that it sorts by.

    A `strong` cell is bold. A `starred` one is followed by an asterisk, which survives in plain
    text, and a test's `significance` is up to three marks. `shade`, from 0 to 1, tints it in HTML.
    """

    text: str
    value: float = math.nan
    strong: bool = False
    starred: bool = False
    shade: float = 0.0
    significance: str = ""

    @property
    def stars(self) -> str:
        return self.significance or "*" * self.starred


@dataclass(frozen=True)
class Column:
    """Cells under a heading. Neighbours with the same `group` share a heading above their own."""

    heading: str
    cells: Sequence[Cell]
    numeric: bool = True
    group: str = ""

    @property
    def most_stars(self) -> int:
        return max((len(cell.stars) for cell in self.cells), default=0)


@dataclass(frozen=True)
class DisplayTable:
    """Columns of equal length, of which the first names the rows.

    `colors` maps the names of rows to the colours that they have in the figures beside the table.
    """

    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    colors: Mapping[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The upper headings and how many columns each spans; nothing if there are none."""
        names = [printable(column.group) for column in self.columns]
        spans = [(name, len(list(run))) for name, run in itertools.groupby(names)]
        return spans if any(names) else []

    def split(self, width: Callable[["DisplayTable"], int], most: int) -> list["DisplayTable"]:
        """Tables of a `width` up to `most`; with the first column, and whole groups if it can."""
        names, *rest = self.columns
        parts: list[list[Column]] = [[]]
        for group, run in itertools.groupby(rest, lambda column: column.group):
            columns = list(run)
            whole = group and width(replace(self, columns=[names, *columns])) <= most
            for block in [columns] if whole else [[column] for column in columns]:
                if parts[-1] and width(replace(self, columns=[names, *parts[-1], *block])) > most:
                    parts.append([])
                parts[-1] += block
        return [replace(self, columns=[names, *part]) for part in parts]


def shades(ratios: pd.Series) -> pd.Series:
    """How deeply to tint SDs, given their ratios to the least: fully at 50% above it."""
    return (2 * (ratios - 1)).clip(0, 1).fillna(0)


def texts(heading: str, values: Iterable[object], *, group: str = "") -> Column:
    """A column of names or other text."""
    cells = [Cell(printable(str(value))) for value in values]
    return Column(printable(heading), cells, numeric=False, group=group)


def numbers(
    heading: str,
    values: Iterable[float],
    spec: str,
    *,
    group: str = "",
    strong: Iterable[bool] = (),
    starred: Iterable[bool] = (),
    shaded: Iterable[float] = (),
) -> Column:
    """A column of numbers in the format `spec`, such as ".3f". Missing ones show a dash."""
    floats = [math.nan if pd.isna(value) else float(value) for value in values]
    cells = [
        Cell(number(value, spec), value, bool(bold), bool(star), shade or 0.0)
        for value, bold, star, shade in itertools.zip_longest(floats, strong, starred, shaded)
    ]
    return Column(printable(heading), cells, group=group)


def with_significance(column: Column, pvalues: Iterable[float], mark: str = "*") -> Column:
    """The column with one, two or three marks where the p-value is under 10%, 5% or 1%."""
    cells = [
        replace(cell, significance=mark * sum(value < level for level in (0.1, 0.05, 0.01)))
        for cell, value in zip(column.cells, pvalues, strict=True)
    ]
    return replace(column, cells=cells)


def pvalues(
    heading: str,
    values: Iterable[float],
    *,
    least: float = 0.0,
    group: str = "",
    starred: Iterable[bool] = (),
) -> Column:
    """A column of p-values, of which none reads 0. The test cannot resolve those under `least`."""
    column = numbers(heading, values, ".3f", group=group, starred=starred)
    cells = [replace(cell, text=pvalue(cell.value, least)) for cell in column.cells]
    return replace(column, cells=cells)
