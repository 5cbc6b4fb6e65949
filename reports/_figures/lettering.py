"""How much room names take, without asking a font."""

import functools
import math
from collections.abc import Iterable

from rich.cells import cell_len

from covrank.reports._figures.chart import SMALL, WIDTH
from covrank.reports._text.labels import shorten

KEY_ROW, KEY_SAMPLE, KEY_GAP = 0.19, 0.22, 0.14
# Widths in ems, about those of DejaVu Sans. The fonts of browsers are narrower.
_EMS = {" .,:;'|/\\iIjJl": 0.32, '!"()[]-frt': 0.41, "csz*_": 0.53, "#&+<=>^~−w": 0.84}
_EMS |= {"%@…mMW→←": 1.0}


def cut(labels: Iterable[object], room: float = 1.9) -> list[str]:
    """Users' names, printable and shortened to `room` inches."""
    names = list(labels)
    for length in range(max(int(room / text_width(["s"])), 6), 5, -1):
        short = shorten(names, length)
        if text_width(short) <= room:
            break
    return short


def text_width(labels: Iterable[str]) -> float:
    """About how many inches the widest of `labels` takes in small type."""
    ems = max((sum(map(_advance, label)) for label in labels), default=0)
    return 1.05 * ems * SMALL / 72  # hinting rounds letters up to whole pixels


@functools.cache
def _advance(char: str) -> float:
    usual = 0.73 if char.isupper() else (0.0, 0.63, 1.05)[cell_len(char)]
    return next((ems for chars, ems in _EMS.items() if char in chars), usual)


def key_columns(labels: Iterable[str]) -> list[float]:
    """The widths of a key's columns: as many as give the fewest rows that fit."""
    names = list(labels)
    for rows in range(1, len(names) + 1):
        columns = math.ceil(len(names) / rows)
        widths = [KEY_SAMPLE + text_width(names[k::columns]) + KEY_GAP for k in range(columns)]
        if sum(widths) <= WIDTH + 0.1 or columns == 1:
            return widths
    return []
