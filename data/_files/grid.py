"""Rows of cells, whatever file they came from."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Columns = Sequence[int] | np.ndarray

_BLOCK_ROWS = 2**16
_PADDING = (
    ' \t\r\n"\u00a0\u00ad\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u202f\u2060\u3000\ufeff'
)


class _Rows(ABC):
    """Rows of cells. `lines` numbers the rows as the user's editor does; none is blank."""

    lines: np.ndarray
    noun: str  # what the user calls a row
    separator: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    @property
    @abstractmethod
    def widths(self) -> np.ndarray:
        """The number of cells in each row."""

    @abstractmethod
    def select(self, rows: slice | np.ndarray) -> Self:
        """Some of the rows."""

    @abstractmethod
    def _stored(self, columns: Columns) -> pa.Array:
        """The cells of these columns, row after row, before they are trimmed."""

    def _trimmed(self, cells: pa.Array) -> pa.Array:
        return pc.utf8_trim(cells, _PADDING)

    def text(self, columns: Columns) -> pa.Array:
        """The trimmed cells of these columns, row after row; "" where a row has none."""
        return self._trimmed(self._stored(columns))

    def floats(self, columns: Columns) -> np.ndarray | None:
        """These columns, if the file stores them as numbers."""
        return None

    def encoded(self, column: int) -> tuple[np.ndarray, pa.Array]:
        """The place of each cell among the distinct cells, and those, as they first come."""
        if column not in self._encodings:
            codes = np.empty(len(self), dtype=np.int32)
            blocks = [slice(n, n + _BLOCK_ROWS) for n in range(0, max(1, len(self)), _BLOCK_ROWS)]
            found = []
            n_found = 0
            for rows in blocks:  # only a block's distinct cells are kept, and trimmed
                cells = self.select(rows)._stored([column]).dictionary_encode()
                codes[rows] = cells.indices.to_numpy() + n_found
                found.append(self._trimmed(cells.dictionary))
                n_found += len(cells.dictionary)
            merged = pa.concat_arrays(found).dictionary_encode()
            for rows in blocks:
                codes[rows] = merged.indices.to_numpy().take(codes[rows])
            self._encodings[column] = codes, merged.dictionary
        return self._encodings[column]

    def keeping(self, rows: np.ndarray) -> Self:
        """The rows that are marked True, without a copy if that is all of them."""
        return self if rows.all() else self.select(rows)

    @cached_property
    def _encodings(self) -> dict[int, tuple[np.ndarray, pa.Array]]:
        return {}

    @cached_property
    def width(self) -> int:
        return int(self.widths.max(initial=0))

    @cached_property
    def usual_width(self) -> int:
        return int(np.median(self.widths[:: 1 + len(self) // _BLOCK_ROWS]))

    def place(self, row: int | np.integer) -> str:
        return f"{self.noun} {self.lines[row]}"

    def sample(self) -> Self:
        """The first rows, and some from all over."""
        spread = np.linspace(0, len(self) - 1, min(len(self), 60)).astype(int)
        return self.select(np.union1d(np.arange(min(len(self), 40)), spread))

    def cell(self, row: int | np.integer, column: int) -> str:
        return self.select(slice(row, row + 1)).text([column])[0].as_py()


@dataclass(frozen=True)
class TextGrid(_Rows):
    """Cells that lie in one buffer, each with the separator that ends it; the last is empty."""

    cells: pa.BinaryArray | pa.LargeBinaryArray
    firsts: np.ndarray  # where each row starts in `cells`
    counts: np.ndarray
    lines: np.ndarray
    separator: str = ","
    noun: str = "line"

    @classmethod
    def from_rows(
        cls, rows: Iterable[tuple[int, Sequence[str]]], separator: str, noun: str
    ) -> Self:
        """From numbered rows."""
        kept = [(line, row) for line, row in rows if any(row)]
        counts = np.array([len(row) for _, row in kept], dtype=np.int64)
        cells = [pa.array([f"{cell}\n" for cell in row], pa.large_binary()) for _, row in kept]
        joined = pa.concat_arrays([*cells, pa.array([""], pa.large_binary())])
        lines = np.array([line for line, _ in kept], dtype=np.int64)
        return cls(joined, np.cumsum(counts) - counts, counts, lines, separator, noun)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """From a frame's values, without its index. Its header is row 0."""
        rows = [
            ["" if pd.isna(cell) else str(cell) for cell in row] for row in frame.to_numpy(object)
        ]
        return cls.from_rows(enumerate([list(map(str, frame.columns)), *rows]), ",", "row")

    @property
    def widths(self) -> np.ndarray:
        return self.counts

    def start_with(self, marks: str) -> np.ndarray:
        """Which rows start with one of these ASCII characters."""
        _, offsets, text = self.cells.buffers()
        starts = np.frombuffer(offsets, np.int32 if self.cells.type == pa.binary() else np.int64)
        return np.isin(np.frombuffer(text, np.uint8)[starts[self.firsts]], list(marks.encode()))

    def select(self, rows: slice | np.ndarray) -> Self:
        firsts = self.firsts[rows]
        counts = self.counts[rows]
        lines = self.lines[rows]
        return replace(self, firsts=firsts, counts=counts, lines=lines)

    def _stored(self, columns: Columns) -> pa.Array:
        columns = np.asarray(columns, dtype=np.int64)
        at = self.firsts[:, None] + columns
        if len(self) and self.counts.min() <= columns.max(initial=0):
            at[columns >= self.counts[:, None]] = len(self.cells) - 1
        return self.cells.take(at.ravel())

    def _trimmed(self, cells: pa.Array) -> pa.Array:
        cells = pc.binary_slice(cells.cast(pa.large_binary()), 0, -1)
        return super()._trimmed(cells.view(pa.large_string()))

    def row(self, row: int | np.integer) -> list[str]:
        """One row, with its quotes undone."""
        cells = self.cells.slice(self.firsts[row], self.counts[row]).to_pylist()
        return [_unquoted(cell[:-1].decode()) for cell in cells]

    def transposed(self) -> Self:
        """Columns for rows. Only the pointers to the cells are reordered."""
        columns = np.arange(self.width)[:, None]
        at = np.where(columns < self.counts, self.firsts + columns, len(self.cells) - 1)
        cells = self.cells.take(np.append(at.ravel(), len(self.cells) - 1))
        firsts = columns.ravel() * len(self)
        counts = np.full(self.width, len(self))
        return type(self)(cells, firsts, counts, columns.ravel() + 1, self.separator, "column")


@dataclass(frozen=True)
class TypedGrid(_Rows):
    """Columns that know their names and types, as in Parquet."""

    header: list[list[str]]
    columns: list[pa.Array]
    lines: np.ndarray
    noun: str = "row"

    @classmethod
    def of(cls, header: list[list[str]], columns: list[pa.Array]) -> Self:
        return cls(header, columns, np.arange(1, len(columns[0]) + 1))

    @property
    def widths(self) -> np.ndarray:
        return np.full(len(self), len(self.columns))

    def select(self, rows: slice | np.ndarray) -> Self:
        return replace(self, lines=self.lines[rows])

    def _stored(self, columns: Columns) -> pa.Array:
        cells = [self._column(j).cast(pa.large_string()).fill_null("") for j in columns]
        by_row = np.arange(len(cells) * len(self)).reshape(len(cells), len(self)).T.ravel()
        return pa.concat_arrays([*cells, pa.array([], pa.large_string())]).take(by_row)

    def floats(self, columns: Columns) -> np.ndarray | None:
        types = [self.columns[j].type for j in columns]
        if not all(pa.types.is_floating(each) or pa.types.is_integer(each) for each in types):
            return None
        values = np.empty((len(self), len(columns)), order="F")
        for place, column in enumerate(columns):
            values[:, place] = self._column(column).to_numpy(zero_copy_only=False)
        return values

    def _column(self, column: int) -> pa.Array:
        whole = self.columns[column]
        return whole if len(whole) == len(self) else whole.take(self.lines - 1)


Grid = TextGrid | TypedGrid


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith('="'):  # how exports keep spreadsheets from eating leading zeros
        cell = cell[1:]
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        cell = cell[1:-1].replace('""', '"')
    return " ".join(cell.strip(_PADDING.replace('"', "")).split())
