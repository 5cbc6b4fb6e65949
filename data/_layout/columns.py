"""Which columns of a wide table hold values, whose they are, and of which field."""

import functools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from covrank.data._cells.notation import are_missing, are_numbers, is_number, matching, unescaped
from covrank.data._cells.words import (
    ASSETS,
    CALENDAR,
    CURRENCY_NAMES,
    ROW_NUMBERS,
    STYLES,
    Role,
    is_unit,
    key,
    may_be_an_asset,
    names_dates,
    role,
)
from covrank.data._errors import DataError, listed, quoted
from covrank.data._layout.fields import is_field
from covrank.data._request import Request
from covrank.data._table.table import RawTable, are_fields

_MARKS = re.compile(r"[\s._:|/,()'-]+")
# Datastream writes NAME - TYPE or CODE(TYPE), the latter with any currency after a tilde.
_DATA_TYPES = re.compile(r"(.+) - (.+)"), re.compile(r"(.+?)\(([A-Z][A-Z\d]*)#?[A-Z]?\)(?:~.+)?")

Pair = tuple[str, str]


class Column(NamedTuple):
    number: int
    asset: str
    field: str


def describe_columns(table: RawTable, stem: str, alone: bool, request: Request) -> list[Column]:
    """The columns of values. `stem` names an asset that the header does not.

    Unless the table is read `alone`, a single column is one asset's, whatever its header says.
    """
    numbers = value_columns(table, request)
    if not numbers:
        raise DataError("there is no column of numbers. Check `separator` and `decimal`.")
    names = table.names if table.header else _invented_names(table, numbers, request)
    wanted = request.source.field
    as_named = request.source.layout == "wide" and wanted is None
    if not as_named and (pairs := split_names([names[j] for j in numbers], wanted)):
        if wanted is None and (whole := [asset for asset, field in pairs if not field]):
            request.log.warn(f"{listed(whole)}: read as assets, though they name no field.")
        return [Column(j, *pair) for j, pair in zip(numbers, pairs, strict=True)]
    fields = _field_row(table, numbers, names, alone, request)
    if fields is not None:
        return _by_field(table, numbers, fields, stem, request)
    if len(numbers) == 1 and not (alone and table.header):
        return [Column(numbers[0], stem, "")]
    columns = [Column(j, unescaped(names[j]) or _name_over_dates(table, j), "") for j in numbers]
    for column in columns:
        if not column.asset:
            raise DataError(f"column {column.number + 1} holds numbers but has no name. Name it.")
    return columns


def _invented_names(table: RawTable, numbers: list[int], request: Request) -> list[str]:
    names = [""] * table.width
    for count, j in enumerate(numbers, 1):
        names[j] = f"A{count:0{max(2, len(str(len(numbers))))}}"
    if len(numbers) > 1:
        request.log.say(
            "names", f"none in the file, so {names[numbers[0]]} to {names[numbers[-1]]}"
        )
    return names


def _name_over_dates(table: RawTable, column: int) -> str:
    """Where each asset has its own dates, its name may stand over them."""
    if len(table.date_columns) > 1 and column - 1 in table.date_columns:
        names = [row[column - 1] for row in table.above if not names_dates(row[column - 1])]
        return next(filter(None, reversed(names)), "")
    return ""


def _field_row(
    table: RawTable, numbers: list[int], names: list[str], alone: bool, request: Request
) -> list[str] | None:
    wanted = request.source.field
    as_named = request.source.layout == "wide" or (alone and request.kind == "values")
    rows = table.header or [names]
    if wanted is not None:
        found = [row for row in rows if any(is_field(row[j], wanted) for j in numbers)]
        if found:
            return found[-1]
    elif as_named and len(set(table.labels(names))) >= len(numbers):
        return None
    distinct = len({names[j] for j in numbers} - {""}) == len(numbers)
    for row in reversed(rows):
        labels = [row[j] for j in numbers if row[j]]
        one_each = len(set(labels)) == len(labels) > 1 and len(set(map(key, labels))) == 1
        remark = len(labels) < len(numbers) or all(role(label) is Role.OTHER for label in labels)
        if one_each if row is names else remark and distinct:
            continue  # as "Close (AAPL)", "Close (MSFT)"; or a setting over a row of assets
        if are_fields(labels):
            return row
    return names if wanted is not None else None


def _by_field(
    table: RawTable, numbers: list[int], fields: list[str], stem: str, request: Request
) -> list[Column]:
    others = [row for row in table.above if row is not fields]
    labels = [fields[j] for j in numbers]
    if others:  # merged cells name only their first column, and pandas numbers repeated names
        fields = _spread([re.sub(r"(?<=[a-z])\.\d+$", "", field) for field in fields])
    if len({fields[j] for j in numbers}) == len(numbers) or (not others and not all(labels)):
        asset = _single_name(table, numbers, others) or stem
        unknown = [label for label in labels if role(label) is None]
        if 2 * len(unknown) >= len(labels) and request.source.field is None:
            request.log.warn(
                f"The columns are read as fields of one asset, and {listed(unknown)} left out. "
                'If they are assets, set layout = "wide".'
            )
        return [Column(j, asset, fields[j]) for j in numbers]
    spread = [_spread(row) for row in others]
    telling = [
        row
        for row in spread
        if all(row[j] for j in numbers)
        and len({(row[j], fields[j]) for j in numbers}) == len(numbers)
    ]
    if not telling:
        assets = max(spread, key=lambda row: len(set(row)), default=[""] * table.width)
        pairs = [f"{assets[j]} {fields[j]}".strip() for j in numbers]
        twice = [pair for n, pair in enumerate(pairs) if pair in pairs[:n]]
        raise DataError(f"duplicate columns: {listed(twice or pairs)}. Name or remove them.")
    assets = max(
        reversed(telling),
        key=lambda row: not all(is_unit(row[j]) or is_number(row[j]) for j in numbers),
    )
    return [Column(j, assets[j], fields[j]) for j in numbers]


def _spread(row: list[str]) -> list[str]:
    last = ""
    return [last := cell or last for cell in row]


def _single_name(table: RawTable, numbers: list[int], rows: list[list[str]]) -> str | None:
    """The ticker that a row of the header gives to all the fields."""
    for row in reversed(rows):
        names = {row[j] for j in numbers}
        corner = row[table.date_columns[0]] if table.date_columns else ""
        if key(corner) in ASSETS:
            names.discard("")
        elif key(corner) not in ("", "date"):
            continue
        if len(names) == 1 and not is_unit(name := names.pop()):
            return name
    return None


def value_columns(table: RawTable, request: Request) -> list[int]:
    """All but the dates, empty margins, row numbers and text, unless all is labels."""
    n_numbers, n_words = table.counts
    labelled = {j for row in table.header for j, cell in enumerate(row) if cell}
    candidates = [j for j in range(table.width) if j not in table.date_columns]
    first = next((j for j in candidates if n_numbers[j] or n_words[j]), None)
    labels = request.kind == "values" and table.date_columns and not n_numbers[candidates].any()
    kept = []
    skipped = []
    for j in candidates:
        name = table.names[j]
        helper = key(name) in ("", *CALENDAR, *ROW_NUMBERS) and bool(table.header)
        if n_numbers[j] and not helper and j != first:
            kept.append(j)
            continue
        cells = table.body.text([j])
        if are_missing(cells).all():
            unnamed = j not in labelled or re.fullmatch(r"Unnamed: \d+|#.*", name)
            inner = not table.header and n_numbers[:j].any() and n_numbers[j:].any()
            kept += [j] if inner or not unnamed else []
        elif _is_bookkeeping(table, j, helper, j == first):
            skipped.append(name or f"column {j + 1}")
        elif _is_text(table, j) and not labels:
            skipped.append(name or f"column {j + 1}")
            known = helper or role(name) is not None or key(name) in CURRENCY_NAMES
            if not known and name not in request.source.exclude:
                request.log.warn(
                    f"The column {quoted(skipped[-1])} holds no number: it is left out."
                )
            request.assets_seen[name] = None
        else:
            if not table.date_columns and j == first and name not in request.source.exclude:
                _refuse_unread_dates(table, j, request)
            kept.append(j)
    if skipped:
        request.log.say("skipped columns", f"{listed(skipped)}: text or row numbers")
    return kept


def _is_text(table: RawTable, column: int) -> bool:
    """Whether a column has no digit, or is an unnamed margin of remarks."""
    if table.date_columns and not table.names[column] and not table.counts[0][column]:
        return not are_numbers(table.body.text([column])).any()
    return not matching(table.body.text([column]), "(?s).*[0-9].*").any()


def _is_bookkeeping(table: RawTable, column: int, helper: bool, first: bool) -> bool:
    """Whether a column numbers the rows, or holds a part of the date."""
    cells = table.body.text([column])
    name = table.names[column]
    if helper and key(name) in CALENDAR and table.date_columns:
        return bool(matching(cells, r"(?i)[0-9]{1,6}|[0-9]+:[0-9:.]+ ?[a-z]*|[a-z]+[0-9]?|").all())
    if not matching(cells, "[0-9]{1,9}").all() or len(cells) < 2:
        return False
    numbers = np.array(cells.to_pylist(), dtype=np.int64)
    steps = np.diff(numbers)
    if helper or names_dates(name):
        before_dates = bool(table.date_columns) and column < table.date_columns[0] and not key(name)
        return before_dates or bool((steps == 1).all() or (steps == -1).all())
    return first and len(cells) >= 10 and numbers[0] <= 1 and bool((steps == 1).all())


def _refuse_unread_dates(table: RawTable, column: int, request: Request) -> None:
    n_numbers, n_words = table.counts
    named = names_dates(table.names[column]) and request.source.date_column != 0
    cells = table.body.text([column])
    years = matching(cells, r"(?:19|20)[0-9]{2}(?:\.[0-9]+)?").all() and len(cells) >= 12
    rising = years and (np.diff(cells.cast("float64")) > 0).all()
    if n_words[column] > n_numbers[column] or named or rising:
        raise DataError(
            f"{table.body.place(0)}: {quoted(table.body.cell(0, column))} is not understood as a "
            'date. Say how dates are written in `date_format`, such as "%d%m%Y"; or name the '
            "column in `exclude`."
        )


def split_names(names: list[str], wanted: str | None) -> list[Pair] | None:
    """Each name's asset and field, if the names hold several fields or the `wanted` one.

    A name that holds no field has "" for it.
    """
    for pairs in _readings(names, wanted):
        fields = {field for _, field in pairs if field}
        if wanted is not None:
            if any(is_field(field, wanted) for field in fields):
                return pairs
        elif len(fields) > 1 and any(_holds_returns(field) for field in fields):
            return pairs
    return None


def shared_field(names: list[str]) -> str:
    """The one field that all the names hold, or ""."""
    for pairs in _readings(names, None):
        if len(fields := {field for _, field in pairs}) == 1:
            return fields.pop()
    return ""


def _holds_returns(field: str) -> bool:
    return role(field) not in (None, Role.OTHER, Role.VALUE)


def _readings(names: list[str], wanted: str | None) -> list[list[Pair]]:
    """The ways to split the names that give most of them a field."""
    if not any(map(_MARKS.search, names)):
        return []
    readings = [_by_data_type(names, pattern) for pattern in _DATA_TYPES]
    for field_last in (True, False):
        pairs = [_by_mark(name, field_last, wanted) for name in names]
        fields = {field for _, field in pairs if not may_be_an_asset(field)}
        readings.append(_with_prices(pairs) if any(map(_holds_returns, fields)) else pairs)
    return [each for each in readings if 2 * sum(bool(field) for _, field in each) > len(names)]


def _by_data_type(names: list[str], pattern: re.Pattern[str]) -> list[Pair]:
    """If one type is known, so is any other that several assets have among theirs."""
    found = {
        name: (match[1], match[2])
        for name in names
        if (match := pattern.fullmatch(name))
        and (role(match[1]) is None or may_be_an_asset(match[1]))
    }
    n_types = Counter(asset for asset, _ in found.values())
    n_assets = Counter(field for _, field in found.values())
    known = {field for field in n_assets if role(field) is not None and key(field) not in STYLES}
    typed = {
        name: (asset, field)
        for name, (asset, field) in found.items()
        if name not in n_types and (field in known or min(n_assets[field], n_types[asset]) > 1)
    }
    return _with_prices([typed.get(name, (name, "")) for name in names]) if known else []


def _with_prices(pairs: list[Pair]) -> list[Pair]:
    """Where an asset's bare name stands beside its fields, a bare name heads a price."""
    owners = {asset.casefold(): asset for asset, field in pairs if field}
    if not any(asset.casefold() in owners for asset, field in pairs if not field):
        return pairs
    return [(owners.get(asset.casefold(), asset), field or "price") for asset, field in pairs]


@functools.lru_cache(maxsize=2**17)
def _by_mark(name: str, field_last: bool, wanted: str | None) -> Pair:
    """The split that gives the longest field."""
    cuts = [] if role(name) is not None else list(_MARKS.finditer(name))
    for cut in cuts if field_last else reversed(cuts):
        before = name[: cut.start()].strip("(' ")
        after = name[cut.end() :].strip(")' ")
        asset, field = (before, after) if field_last else (after, before)
        if asset and (role(field) is not None or (wanted and is_field(field, wanted))):
            return asset, field
    return name, ""
