"""Which rows hold data in a table whose rows are known by a name, and not by a date."""

import re

import numpy as np

from covrank.data._cells.notation import (
    are_missing,
    are_numbers,
    asset_names,
    is_missing,
    is_number,
    matching,
)
from covrank.data._cells.words import ASSETS, ROW_NUMBERS, key, may_be_an_asset, names_dates
from covrank.data._files.grid import TextGrid
from covrank.data._request import Request

_MARGIN = 60  # rows at either end, in which titles and footers are sought
_COMMENT = r"(?:!|#[\s#]|#\w+:).*"
_CORNERS = {*ASSETS, *ROW_NUMBERS, "factor", "factors", "barrid"}


def keyed_rows(grid: TextGrid, request: Request) -> tuple[TextGrid, np.ndarray]:
    """The grid without its remarks, and which of its rows are data.

    The others are the header and its repeats, each with the titles above it.
    """
    examined = request.labels | (grid.widths == 1) | grid.start_with("#!")
    examined[:_MARGIN] = examined[-_MARGIN:] = True
    places = np.flatnonzero(examined)
    rows = _Rows(grid.select(places), request)
    is_text = np.zeros(len(grid), dtype=bool)
    is_text[places] = rows.comments | rows.remarks
    header, first = rows.header_and_first_record()
    is_text[:first] = True
    if header is None:
        return grid.keeping(~is_text), np.ones(np.count_nonzero(~is_text), dtype=bool)
    names = grid.row(header)
    alike = places[(rows.sizes == rows.sizes[header]) & (rows.leads == rows.leads[header])]
    kept = ~is_text
    for row in (row for row in alike if grid.row(row) == names):
        is_text[row] = True
        titles = np.argmin(np.append(is_text[row::-1], False))
        kept[row + 1 - titles : row + 1] = True
    return grid.keeping(kept), ~is_text[kept]


def without_mark(cell: str) -> str:
    """The first name of a header that is written as a comment, such as "#Columns: ID"."""
    return re.sub(r"^(?:[!#]+\s*(?:\w+:\s*)?)", "", cell)


class _Rows:
    """What some rows of a grid hold, the first rows among them."""

    def __init__(self, grid: TextGrid, request: Request) -> None:
        self._grid = grid
        self._request = request
        cells = grid.text(range(grid.width))
        blank, missing, numbers = (
            test.reshape(len(grid), -1)
            for test in (matching(cells, ""), are_missing(cells), are_numbers(cells))
        )
        leads = cells.take(np.arange(len(grid)) * grid.width + blank.argmin(axis=1))
        self.leads = np.array(asset_names(leads.to_pylist()), dtype=object)
        self.sizes = np.count_nonzero(~blank[:, 1:], axis=1)
        self._words = ~missing & ~numbers
        self._numbered = np.count_nonzero(numbers, axis=1) > 0
        self.comments = matching(leads, _COMMENT)
        if not request.labels:
            self.comments |= matching(leads, "#.*") & ~self._numbered
        self.comments &= ~blank[:, 0]
        full = self.sizes[~self.comments]
        # Weighted by their sizes, so that many short titles do not outnumber a few rows.
        self._usual = np.median(np.repeat(full, full)) if full.any() else 1
        body = ~self.comments & (2 * self.sizes >= self._usual)
        self._numeric = 2 * numbers[body].sum(axis=0) >= np.maximum(self._words[body].sum(0), 1)
        filled = np.count_nonzero(~blank, axis=1)
        sparse = (2 * filled <= self._usual + 1) | matching(leads, r"(?:\S+\s+){6}.*")
        prose = matching(leads, r"(?s).*[\s:\]].*|[[:punct:]]+") | (
            request.labels & (grid.widths == 1)
        )
        remarks = prose & ((filled == 1) | (sparse & self._numeric.any())) & ~self._numbered
        known = np.array([lead in request.known for lead in self.leads])
        self.remarks = (remarks & ~known) | (filled == 0)

    def header_and_first_record(self) -> tuple[int | None, int]:
        """The place of the header, if there is one, and of the first row that may be data."""
        if (line := self._request.source.header_line) is not None:
            return (0, 1) if line else (None, 0)
        candidates: dict[int, list[str]] = {}
        start = self._past_titles()
        widest = self._grid.widths[~self.comments].max(initial=0)
        for n in range(min(len(self._grid), _MARGIN)):
            if self.comments[n]:
                if not self._request.labels and self._usual - 1 <= self.sizes[n] < widest:
                    candidates[n] = self._grid.row(n)
            elif n >= start and self.sizes[n]:
                row = self._grid.row(n)
                if self._is_record(n, row, any(len(other) > 2 for other in candidates.values())):
                    break
                if self._numeric.any() or _is_corner(row[0]) or not candidates:
                    candidates[n] = row

        def merit(n: int) -> tuple[float, ...]:
            """Titles come before a header; a row that lacks its number, or a type, after it."""
            row = candidates[n]
            announced = re.match(r"(?i)\W+(column|field|header)s?:", row[0]) is not None
            corner = _is_corner(without_mark(row[0])) and not may_be_an_asset(row[0])
            order = n if corner or self.comments[n] else -n
            size = min(self.sizes[n], self._usual)
            return size, announced, corner, not self.comments[n], len(set(row)), order

        header = max((n for n in candidates if self.sizes[n]), key=merit, default=None)
        return header, start if header is None else max(start, header + 1)

    def _past_titles(self) -> int:
        """The first row that is about as full as most, or a fuller one that heads the assets."""
        sizes = np.where(self.comments, 0, self.sizes)[:_MARGIN]
        fuller = sizes > np.maximum.accumulate(np.append(self._usual - 1, sizes[:-1]))
        for n in np.flatnonzero(fuller & ~self._numbered[:_MARGIN]):
            if self._heads_assets(self._grid.row(n)):
                return int(n)
        return int(np.argmax(sizes >= max(self._usual - 1, 1)))

    def _heads_assets(self, row: list[str]) -> bool:
        known = self._request.known
        return row[0] not in known and any(key(c) in ASSETS for c in row if c not in known)

    def _is_record(self, n: int, row: list[str], headed: bool) -> bool:
        """Whether a row shows itself to be data. `headed` says that a header may precede it."""
        request = self._request
        numbers = list(filter(is_number, row)) if self._numbered[n] else []
        if request.labels and self._heads_assets(row):
            return False
        if not all(map(str.isdecimal, numbers)) or not request.known.isdisjoint(row):
            return True
        if (self._words[n] & self._numeric).any():
            return False
        if _is_corner(row[0]) and not (headed and may_be_an_asset(row[0])):
            return False
        if numbers:
            return headed or not self._are_codes(n, row, numbers)
        if not request.labels:
            return bool(row[-1]) and is_missing(row[-1])
        codes = (self._grid.encoded(j)[0] for j, cell in enumerate(row) if cell)
        return any(np.sum(each == each[n]) > 1 for each in codes)

    def _are_codes(self, n: int, row: list[str], numbers: list[str]) -> bool:
        """Whether whole numbers name the columns, as the codes of assets or factors, or years."""
        if self._request.labels:
            return all(re.fullmatch(r"(19|20)\d\d(\d\d){0,2}", number) for number in numbers)
        below = self.leads[n + 1 :]
        distinct = set(row[1:]).intersection(numbers)
        if len(distinct) == len(row) - 1 and (len(distinct) > 3 or len(below) == len(row)):
            return True
        names = set(below[: len(row)])
        return len(names) > 1 and names in (set(row), set(row[1:]))


def _is_corner(cell: str) -> bool:
    """Whether a cell can head the names of the rows."""
    return not cell or key(cell) in _CORNERS or names_dates(cell)
