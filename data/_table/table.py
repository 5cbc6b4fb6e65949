"""A table as a file has it: rows of data, and what stands above them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from covrank.data._cells.notation import are_missing, are_numbers, asset_names, is_number
from covrank.data._cells.words import ASSETS, Role, is_unit, key, may_be_an_asset, names_dates, role
from covrank.data._errors import DataError, listed, not_among, quoted
from covrank.data._files.grid import Grid, TypedGrid
from covrank.data._request import Request
from covrank.data._table.date_columns import column_named


@dataclass(frozen=True)
class RawTable:
    body: Grid
    above: list[list[str]]  # the last rows before the body, padded to `width`
    date_columns: list[int]  # the main one first; none if the table is undated
    width: int
    title: str = ""
    keyed: bool = False  # its rows are known by a name, and `above` is its one header, if any
    as_of: str = ""  # the date that the title of a list of holdings gives

    def labels(self, row: list[str]) -> list[str]:
        """What a row of the header says of the columns that hold no dates."""
        return [cell for j, cell in enumerate(row) if cell and j not in self.date_columns]

    @cached_property
    def header(self) -> list[list[str]]:
        """The rows above that say something of the values."""
        rows = [row for row in self.above if self.labels(row)]
        if self.date_columns or self.keyed:
            return rows
        return [
            row for row in rows if 2 * len(self.labels(row)) > self.counts[0].astype(bool).sum()
        ]

    @cached_property
    def names(self) -> list[str]:
        """The row of the header that tells the columns apart best; blank if there is none."""
        return max(reversed(self.header), key=self._merit, default=[""] * self.width)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many numbers, and how many words, each column has in a sample of its rows."""
        cells = self.body.sample().text(range(self.width))
        numbers = are_numbers(cells)
        words = ~numbers & ~are_missing(cells)
        return numbers.reshape(-1, self.width).sum(0), words.reshape(-1, self.width).sum(0)

    def _merit(self, row: list[str]) -> tuple[int, ...]:
        """How likely a row of the header is to name the columns. Earlier criteria outrank later.

        It should hold neither values nor units, and name many columns, mostly differently. The
        cell over the dates should be blank, or a word such as Date or, better, Ticker. After that,
        words are preferred to numbers, and the names of assets to those of fields such as Close.
        """
        labels = self.labels(row)
        corner = row[self.date_columns[0]] if self.date_columns else ""
        return (
            not all(is_number(label) and not label.isdigit() for label in labels),
            not all(map(is_unit, labels)) or len(set(labels)) > 2,
            round(4 * len(labels) / self.width) if self.width > 8 else len(labels),
            2 * len(set(labels)) > len(labels),
            not corner or names_dates(corner) or key(corner) in ASSETS,
            key(corner) in ("ticker", "symbol"),
            not all(map(is_number, labels)),
            any(role(label) is None for label in labels),
            len(set(labels)),
            names_dates(corner),
        )


def are_fields(labels: list[str]) -> bool:
    """Whether labels name fields, such as Open and Close, and not assets."""
    known = {label for label in labels if role(label) is not None}
    share = sum(label in known for label in labels) / max(1, len(labels))
    certain = [label for label in known if not may_be_an_asset(label)]
    if any(role(label) is not Role.OTHER for label in certain):
        return share >= 0.2 or len(known) >= 4
    if share == 1:
        repeated = len(known) < len(labels)
        return (
            bool(certain) or repeated or len(known) > 2 or any(role(k) != Role.OTHER for k in known)
        )
    return len(known) >= 3 and share > 0.5


def rows_where(
    body: Grid,
    header: list[list[str]],
    alone: bool,
    request: Request,
    partitions: dict[str, str] | None = None,
) -> Grid:
    """The rows that `where` keeps. One file among several may have none."""
    for name, wanted in (request.source.where or {}).items():
        if partitions and name in partitions:
            codes = np.zeros(len(body), dtype=int)
            held = [partitions[name]]
        else:
            codes, distinct = body.encoded(column_named(name, header, body.width, "where"))
            held = asset_names(distinct.to_pylist())
        if alone and (absent := [cell for cell in wanted if cell not in held]):
            raise DataError(
                f"`where`: no row has {listed(absent)} in {quoted(name)}. "
                f"{not_among(absent[0], held)}"
            )
        kept = np.array([cell in wanted for cell in held], dtype=bool)
        body = body.keeping(kept[codes])
        request.log.say("rows kept", f"those with {listed(wanted)} in {quoted(name)}, by `where`")
    return body


def dated(table: RawTable, date: str) -> RawTable:
    """The table with one more column, which holds this date."""
    body = table.body
    width = table.width
    columns = [*(body.text([j]) for j in range(width)), pa.repeat(date, len(body))]
    above = [[*row, "date"] for row in table.header]
    grid = TypedGrid.of(above, columns)
    return replace(table, body=grid, above=above, date_columns=[width], width=width + 1)
