"""What the names of a folder's files say: the day of each, or the asset whose period it holds."""

import itertools
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd

from covrank.data._cells.stamps import read_stamp
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.locate import Document
from covrank.data._layout.values import Values
from covrank.data._log import Log

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PERIOD = re.compile(
    r"(?i)(?!^\d{4}(?!-\d)\D+(?:19|20)\d\d[-_.\d]*$)"  # not the stock's code in 1928.HK_2021
    rf"(?:(?<![a-z\d])(?:{_MONTH}|[qh]\d|\d\d)[-_. ]?)?(?<!\d)((?:19|20)\d\d)"
    rf"(?:[-_. ]?(?:[qh]\d|m?\d\d?|{_MONTH})){{0,2}}(?!\d)(?:[-_ ]to(?=[-_ ]))?"
)
_PART = re.compile(r"(?i)(?:[-_ ]+(?:part)?\d{1,2}|\s*\(\d+\))$")
_DATE = re.compile(
    r"(?i)(?<!\d)(\d{4}(?:[-_.]\d\d){1,2}|(?:\d\d[-_.]){2}\d{4}|\d{6}(?:\d\d)?"
    r"|\d\d-?[a-z]{3}-?\d{4})(?!\d)"
)


class Stem(NamedTuple):
    """A file's name, and what is left of it without a period or the number of a part."""

    whole: str
    asset: str
    years: list[int]


def date_in_name(stem: str, pattern: str | None) -> str | None:
    """The part of a name that is a date, as it is written."""
    if len(found := _DATE.findall(stem)) != 1:
        return None
    stamp = read_stamp(found[0], pattern)
    if not stamp or (stamp.bare and not stamp.style.startswith("YYYY")):
        raise DataError(
            f"it has no column of dates, and {quoted(found[0])} in its name is not understood as "
            'one. Say how it is written in `date_format`, such as "%d%m%Y" or "%d%m%y".'
        )
    return found[0]


def split_stem(document: Document, path: Path) -> Stem:
    """ALDR of ALDR-2021.csv, and of ALDR/2021.csv."""
    stem = document.stem
    years = [int(year) for year in _PERIOD.findall(stem)]
    pieces = (
        piece.strip("-_. ") for piece in (_PERIOD if years else _PART).sub("/", stem).split("/")
    )
    folder = PurePath(document.name).parent.name or (path if path.exists() else path.parent).stem
    return Stem(stem, "-".join(filter(None, pieces)) or folder or stem, years)


def with_periods_joined(
    parts: dict[str, Values], stems: dict[str, Stem], log: Log
) -> dict[str, Values]:
    """Files that follow one another in time, and are named for their periods, are one asset's.

    Contracts and bonds are named for years too, but they trade side by side at different prices.
    """
    groups = defaultdict(list)
    for name, stem in stems.items():
        frame = parts[name].frame
        if list(frame) == [stem.whole] and isinstance(frame.index, pd.DatetimeIndex) and len(frame):
            groups[stem.asset].append(name)
    joined, alone = dict[str, str](), dict[str, str]()
    for asset, names in groups.items():
        series = sorted((parts[n].frame.iloc[:, 0] for n in names), key=lambda each: each.index[0])
        pairs = [a.align(b, join="inner") for a, b in itertools.pairwise(series)]
        if any(2 * len(a) > len(each) for (a, _), each in zip(pairs, series[1:], strict=True)):
            continue
        fitting = all(_is_of_its_period(parts[name], stems[name]) for name in names)
        if fitting and not any(((a - b).abs() > 0).any() for a, b in pairs):
            (joined if pairs else alone).update(dict.fromkeys(names, asset))
        elif len({stems[name].whole for name in names}) > 1:
            log.warn(
                f"{listed((each.name for each in series), 4)} follow one another in time, and are "
                "read as different assets. If they are parts of one, give them one name, in "
                "different folders, and end `path` in /*/*.csv."
            )
    if not any(stems[name].whole != asset for name, asset in joined.items()):
        return parts
    joined |= alone
    assets = dict.fromkeys(joined.values())
    log.warn(
        f"{counted(len(joined), 'file')} named for their periods are read as parts of "
        f"{counted(len(assets), 'asset')}: {listed(assets)}. If they are not, rename them."
    )
    return parts | {
        name: replace(parts[name], frame=parts[name].frame.set_axis([asset], axis=1))
        for name, asset in joined.items()
    }


def _is_of_its_period(part: Values, stem: Stem) -> bool:
    first, last = part.frame.index[[0, -1]].year
    return any(first - 1 <= year <= last + 1 for year in stem.years)
