"""How numbers, missing values, the names of assets and labels such as sectors are written."""

import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covrank.data._cells.words import CURRENCIES
from covrank.data._errors import counted
from covrank.data._log import Log

_FEW_CELLS = 1000
MINUS = "\\-−–‒"
GROUPING = " '’\u00a0\u2009\u202f"
_SPACE = "[ \u00a0\u2009\u202f]*"
_MONEY = f"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪円元]|{'|'.join(CURRENCIES)}|kr|zł|Kč)"
_MISSING = (
    r"(?i:|n/?a|n\.[adv]\.?|n/?[dm]|k\.a\.|[-+]?nan|nat|null|none|nil|missing|<na>|\\n|\?|\.+"
    r"|[-–—−]+|#.*|\$\$er.*)"
)
_CODE = re.compile(r"""(?:'|=")?([0-9]+)(?:\.0)?""")


@functools.cache
def number_pattern(mark: str) -> str:
    """A number with this decimal mark: signed, grouped, in brackets, with a currency or %."""
    group = f"[{',' if mark == '.' else '.'}{GROUPING}]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    digits = f"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    before = f"(?:{_MONEY}{_SPACE})?"
    after = f"(?:{_SPACE}(?:%|{_MONEY}))?"
    sign = f"[+{MINUS}]{_SPACE}"
    forms = (
        f"(?:{sign}{before}|{before}(?:{sign})?){digits}{after}",
        f"{before}\\({_SPACE}{before}{digits}{after}{_SPACE}\\){after}",
        f"{before}{digits}[{MINUS}]{after}",
    )
    return f"(?:'|=\")?(?:{'|'.join(forms)})"


_ANY_NUMBER = f"(?:{number_pattern('.')}|{number_pattern(',')})"
_PLAIN = r"-?[0-9]+(?:\.[0-9]+)?"


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells are wholly of this pattern."""
    return np.array(pc.match_substring_regex(cells, f"^(?:{pattern})$").fill_null(False))


def are_numbers(cells: pa.Array) -> np.ndarray:
    found = matching(cells, _PLAIN)
    unsure = ~found & matching(cells, ".*[0-9].*")
    rest = cells.filter(pa.array(unsure))
    # Arrow compiles a pattern on each call, which for this long one takes as long as many cells.
    few = len(rest) < _FEW_CELLS
    found[unsure] = list(map(is_number, rest.to_pylist())) if few else matching(rest, _ANY_NUMBER)
    return found


def are_missing(cells: pa.Array) -> np.ndarray:
    return matching(cells, _MISSING)


def is_number(cell: str) -> bool:
    return re.fullmatch(_ANY_NUMBER, cell) is not None


def is_missing(cell: str) -> bool:
    return re.fullmatch(_MISSING, cell) is not None


def asset_names(cells: Iterable[str]) -> list[str]:
    """As a header would spell them. Spreadsheets write codes as 10107.0, '000991 or ="000991"."""
    names = (code[1] if (code := _CODE.fullmatch(cell)) else unescaped(cell) for cell in cells)
    return [" ".join(name.replace('""', '"').split()) for name in names]


def unescaped(name: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking @ES or =A for a formula."""
    return name[1:] if name[:1] == "'" and re.match(r"'+\s*[-+=@－＋＝＠]", name) else name


def are_labels(cells: pa.Array, missing: Sequence[float | str]) -> bool:
    """Whether most cells are words, or some are codes with a leading zero."""
    cells = cells.filter(pa.array(~_are_blank(cells, missing)))
    return bool(
        2 * are_numbers(cells).sum() < max(1, len(cells)) or matching(cells, "0[0-9]+").any()
    )


def read_labels(cells: pa.Array, missing: Sequence[float | str], log: Log) -> np.ndarray:
    """The cells as objects, NaN where missing."""
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary
    codes = encoded.indices.to_numpy()
    labels = np.array(asset_names(distinct.to_pylist()), dtype=object)
    blank = _are_blank(distinct, missing) & ~matching(distinct, "NA|N[DM]")  # regions and states
    labels[blank | _are_given(distinct, missing)] = np.nan
    if n_blank := np.count_nonzero((labels != labels)[codes]):
        log.say("missing values", counted(n_blank, "label"))
    return labels[codes]


def _are_blank(cells: pa.Array, missing: Sequence[float | str]) -> np.ndarray:
    return are_missing(cells) | _are_given(cells, missing)


def _are_given(cells: pa.Array, missing: Sequence[float | str]) -> np.ndarray:
    words = [code if isinstance(code, str) else f"{code:g}" for code in missing]
    return np.array(pc.is_in(cells, pa.array(words, cells.type)))
