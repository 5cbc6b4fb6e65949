"""Sorting a file's lines into tables, their headers, and the text around them."""

import re
from dataclasses import dataclass, field

import numpy as np

from covrank.data._cells.notation import is_missing, is_number
from covrank.data._cells.words import names_dates
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import TextGrid
from covrank.data._log import Log

_HEADER_ROWS = 40
_LONGEST_DATED_PREAMBLE = 5


@dataclass
class Section:
    """A table of a file that may hold several. The numbers are rows of the grid."""

    above: list[list[str]]
    title: str
    runs: list[range] = field(default_factory=list)
    strays: list[int] = field(default_factory=list)  # numbers without a date, inside the table
    margins: list[int] = field(default_factory=list)  # the rows just before and after it

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def rows(self) -> slice | np.ndarray:
        if len(self.runs) == 1:
            return slice(self.runs[0].start, self.runs[0].stop)
        return np.concatenate([np.arange(run.start, run.stop) for run in self.runs])


def split_sections(grid: TextGrid, is_data: np.ndarray, date_columns: list[int]) -> list[Section]:
    """A new header starts a new section, unless it repeats the last one with no new title."""
    edges = np.flatnonzero(np.diff(is_data, prepend=False, append=False)).tolist()
    runs = [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
    while date_columns and len(runs) > 1 and _is_preamble(grid, runs[0], date_columns):
        del runs[0]
    sections: list[Section] = []
    for run, done in zip(runs, [0, *(run.stop for run in runs)], strict=False):
        first = done if sections else max(0, run.start - _HEADER_ROWS)
        between = {row: grid.row(row) for row in range(first, run.start)}
        new = _headed_by(between, int(grid.widths[run.start]), grid.separator)
        if not sections:
            sections.append(new)
        elif not any(_is_header(cells, sections[-1], date_columns) for cells in between.values()):
            sections[-1].strays += [row for row, cells in between.items() if _has_values(cells)]
        else:
            last = sections[-1]
            last.margins += [row for row, cells in between.items() if cells not in last.above][:10]
            # A list of holdings that states its date anew is another list, not another page.
            redated = not date_columns and "as of" in new.title.casefold()
            if redated or not _continues(last, new):
                sections.append(new)
        sections[-1].runs.append(run)
    if sections:
        sections[-1].margins += range(runs[-1].stop, min(len(grid), runs[-1].stop + 1000))
    return sections


def choose_section(sections: list[Section], wanted: int | str | None, log: Log) -> Section:
    titles = [section.title or f"table {n}" for n, section in enumerate(sections, 1)]
    if wanted is None:
        chosen = next((n for n, section in enumerate(sections) if len(section) > 2), 0)
    else:
        chosen = _section_named(wanted, titles)
    if len(sections) > 1:
        others = listed(titles[:chosen] + titles[chosen + 1 :], 12)
        log.say("section", f"{quoted(titles[chosen])} (the others: {others})")
        if wanted is None:
            log.warn(
                f"The file holds {len(sections)} tables, and only {quoted(titles[chosen])} is "
                "read. `section` chooses another."
            )
    return sections[chosen]


def check_other_rows(grid: TextGrid, section: Section, date_columns: list[int], log: Log) -> None:
    """Numbers in or next to the table, in a row that is no row of it: an error, but for totals."""
    for row in section.strays + section.margins:
        cells = grid.row(row)
        if not _has_values(cells):
            continue
        fractions = sum(is_number(cell) and not cell.isdigit() for cell in cells)  # not names
        after = row > section.runs[0].start
        if date_columns:
            label = cells[date_columns[0]] if date_columns[0] < len(cells) else ""
            mistyped = sum(map(str.isdigit, label)) >= max(1, sum(map(str.isalpha, label)))
            problem = f"{quoted(label)} is no date" if label else "the date is missing"
            problem += f". Mend or remove the {grid.noun}, or set `date_format`."
        else:
            label = next((c for c in cells if not is_number(c) and not is_missing(c)), "")
            mistyped = is_number(cells[0]) if after else 2 * fractions >= len(cells)
            problem = (
                f"{quoted(label)} is no number. If it means a missing one, add it to `missing`."
            )
        if mistyped or row in section.strays:
            raise DataError(f"{grid.place(row)}: {problem}")
        if after or fractions or label.startswith("#"):
            log.warn(f"The numbers in {grid.place(row)} ({quoted(label)}) are not read as data.")


def _section_named(wanted: int | str, titles: list[str]) -> int:
    if isinstance(wanted, int):
        found = [wanted - 1] if 1 <= wanted <= len(titles) else []
    else:
        asked = _words(wanted)
        words = [_words(title) for title in titles]
        found = [n for n, title in enumerate(words) if title == asked]
        found = found or [n for n, title in enumerate(words) if set(asked) <= set(title)]
    if len(found) != 1:
        choices = "; ".join(
            f"{n + 1}: {quoted(titles[n])}" for n in (found or range(len(titles)))[:20]
        )
        raise DataError(
            f"`section` {quoted(wanted)} fits {counted(len(found), 'table')}. "
            f"Give the title or the number of one: {choices}."
        )
    return found[0]


def _words(title: str) -> list[str]:
    return re.findall(r"\w+", title.casefold())


def _has_values(cells: list[str]) -> bool:
    comment = re.match(r"(#|//)(\s|\d)", cells[0])
    return not comment and any(map(is_number, cells))


def _is_preamble(grid: TextGrid, run: range, date_columns: list[int]) -> bool:
    """A line such as "2024-05-01, downloaded by" has a date, but no number, and text follows."""
    if len(run) > _LONGEST_DATED_PREAMBLE:
        return False
    rows = map(grid.row, run)
    values = [cell for row in rows for j, cell in enumerate(row) if j not in date_columns]
    return not any(map(is_number, values)) and not _has_values(grid.row(run.stop)[:1])


def _is_header(cells: list[str], section: Section, date_columns: list[int]) -> bool:
    labels = [cell for j, cell in enumerate(cells) if cell and j not in date_columns]
    if labels and cells in section.above:
        return True
    words = sum(not is_number(label) and not is_missing(label) for label in labels)
    if not date_columns:
        return words == len(labels) > 1
    at = slice(date_columns[0], date_columns[0] + 1)
    known = any(row[at] == cells[at] for row in section.above[-3:] if any(row[1:]))
    return words == len(labels) > 0 and (known or any(map(names_dates, cells[at])))


def _headed_by(between: dict[int, list[str]], width: int, separator: str) -> Section:
    """The title is the nearest line over the header, unless that is a sentence."""
    above = [cells for cells in between.values() if any(cells)][-_HEADER_ROWS:]
    title = ""
    for cells in reversed(above[:-1]):
        filled = [cell for cell in cells if cell]
        if separator == " " or 2 * len(filled) <= width:
            title = (" " if separator == " " else ", ").join(filled)
            break
    return Section(above, "" if title.endswith(".") else title, margins=list(between)[-1:])


def _continues(last: Section, new: Section) -> bool:
    """Whether the header is only repeated, as on a new page."""
    retitled = new.title and re.sub(r"(?i)page \d+", "", new.title) not in last.title
    return not retitled and new.above[-1:] == last.above[-1:]
