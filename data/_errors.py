"""The one error that reading raises, and the wording that its messages share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from typing import SupportsInt


class DataError(ValueError):
    """The data cannot be read, or is not what it is said to be.

    The message names the file, the line, asset or date, and the key of `[data]` that mends it.

    Examples
    --------
    >>> from covrank.data import DataError, panel_from_returns
    >>> try:
    ...     panel_from_returns([[0.01, -0.02], [-1.5, 0.01]])
    ... except DataError as error:
    ...     print(str(error).split(". ")[0])
    returns: '0', row 1: -1.5 is a loss of over 100%
    """

    _explained = False  # whether the message already names the guess that may be to blame


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Whatever goes wrong inside is a DataError whose message starts with the place."""
    try:
        yield
    except DataError as error:
        error.args = (f"{place}: {error}",)
        raise
    except OSError as error:
        raise DataError(f"{place}: it cannot be opened ({error.strerror or error}).") from None
    except MemoryError:
        raise DataError(f"{place}: it does not fit in this machine's memory.") from None
    except Exception as error:
        raise DataError(f"{place}: it cannot be read ({quoted(error, 200)}).") from error


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Whatever a format's library raises means that the file is damaged."""
    try:
        yield
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        raise DataError(
            f"this {what} is damaged, cut short or locked ({quoted(error, 120)}). "
            "Download or save it again."
        ) from None


def quoted(text: object, most: int = 60) -> str:
    """Text from a user's file, short and with no control character."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[: most - 1] + "…")


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    names = list(names)
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: SupportsInt, noun: str) -> str:
    number = int(number)
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def not_among(name: object, known: Iterable[str]) -> str:
    """The end of a message on a name that is not in the file: the nearest, or what there is."""
    known = [other for other in dict.fromkeys(known) if other]
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {quoted(folded[close[0]])}?"
    return f"There are: {listed(known, 12)}." if known else "There is none."
