"""Terms, counts, lists, dates and numbers in running text."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

MISSING = "–"


class Terms(NamedTuple):
    """Headings for the mean and the SD, and nouns for running text."""

    avg: str = "AVG"
    sd: str = "SD"
    sd_noun: str = "SD"
    risk: str = "risk"
    volatility: str = "volatility"
    returns: str = "return"


AGAINST_BENCHMARK = Terms(
    "Excess", "TE", "tracking error", "tracking error", "tracking error", "excess return"
)


def count(number: int, noun: str, plural: str = "") -> str:
    """'1 refit', '1,200 refits'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listing(items: Iterable[object], most: int = 4) -> str:
    """'a, b and c', or 'a, b, c and 9 others' if there are more than `most`."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def subject(names: list[str], most: int = 4) -> str:
    """'a is', 'a and b are'."""
    return f"{listing(names, most)} {'is' if len(names) == 1 else 'are'}"


def confidence_set_name(level: float) -> str:
    """'90% model confidence set'."""
    return f"{100 * (1 - level):g}% model confidence set"


def when(date: object) -> str:
    """An ISO date, or 'row 12' for data without dates."""
    if isinstance(date, pd.Timestamp):
        return f"{date:%Y-%m-%d}" if date == date.normalize() else f"{date:%Y-%m-%d %H:%M}"
    return f"row {date}"


def span(first: object, last: object) -> str:
    """'2020-01-02 to 2020-03-31' or 'rows 5 to 9', or the one date."""
    if first == last:
        return when(first)
    dated = isinstance(first, pd.Timestamp)
    return f"{when(first)} to {when(last)}" if dated else f"rows {first} to {last}"


def number(value: float, spec: str) -> str:
    """`value` in the format `spec`; a dash if it is missing, an exponent if it is huge."""
    if math.isnan(value):
        return MISSING
    text = format(value, ".1e" if abs(value) >= 1e7 else spec)
    return text if text.strip("-0.%") else text.removeprefix("-")


def pvalue(value: float, least: float = 0.0) -> str:
    """'0.012'; or '<0.001' under that, or under the `least` that the test can resolve."""
    floor = max(math.ceil(1000 * least), 1) / 1000
    return f"<{floor:g}" if value < max(least, 0.001) else number(value, ".3f")


def excerpt(text: str, length: int = 160) -> str:
    """The start of a message on one line, without a full stop, to quote inside a sentence."""
    line = " ".join(text.split()).removesuffix(".")
    return line if len(line) <= length else line[: length - 1].rstrip() + "…"


def sentence(text: str) -> str:
    """`text` with a full stop."""
    return text if text.endswith((".", "…", "?", "!")) else text + "."
