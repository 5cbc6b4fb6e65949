"""Tables with a row per date and asset."""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from covrank.data._cells.notation import are_numbers, asset_names, is_number, matching
from covrank.data._cells.numbers import read_values
from covrank.data._cells.words import ASSETS, FIELD_NAMES, ROW_NUMBERS, key, role
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import Grid
from covrank.data._layout.currencies import currencies_of_rows
from covrank.data._layout.fields import best_field, is_field, no_field
from covrank.data._layout.holdings import dated_weights, lists_holdings, read_lines
from covrank.data._layout.rows import date_places
from covrank.data._layout.values import Values
from covrank.data._limits import check_shape
from covrank.data._log import Log
from covrank.data._panel.calendar import label
from covrank.data._request import Request
from covrank.data._table.date_columns import column_named
from covrank.data._table.table import RawTable

_WHOLE = r"[0-9]+(?:\.0)?"
_SEARCHED_COLUMNS = 60


def find_asset_column(table: RawTable, request: Request) -> int | None:
    """The column that says whose each row is; None if the table is wide."""
    source = request.source
    column: int | None
    if source.asset_column is not None:
        column = column_named(source.asset_column, table.header, table.width, "asset_column")
    elif source.layout in ("wide", "transposed"):
        return None
    elif known := request.asset_headings.intersection(table.names):
        column = table.names.index(min(known))  # else one asset may get two names in a folder
    elif request.holdings and (column := _column_of_holdings(table, request)) is not None:
        return column
    else:
        column = _guess_asset_column(table) if table.date_columns else None
    if (column is not None or source.layout == "long") and not table.date_columns:
        raise DataError("a long table needs dates, and none are found. Set `date_column`.")
    if column is None and source.layout == "long":
        raise DataError("no column is found that names the assets. Set `asset_column`.")
    return column


def likeliest_assets(table: RawTable, rows: Grid, known: Collection[str]) -> int:
    """The column with most of the data's assets in these rows; else one so headed."""

    def preference(j: int) -> tuple[int, ...]:
        cells = set(asset_names(rows.text([j]).to_pylist()))
        word = key(table.names[j])
        rank = ASSETS.index(word) if word in ASSETS else len(ASSETS)
        return len(cells.intersection(known)), 2 * len(cells) > len(rows), -rank, -j

    return max(range(min(table.width, _SEARCHED_COLUMNS)), key=preference)


def _column_of_holdings(table: RawTable, request: Request) -> int | None:
    """Lots repeat an asset and cash has no ticker, so the data's assets must tell the column."""
    sample = table.body.sample()
    column = likeliest_assets(table, sample, request.known)
    named = key(table.names[column]) in ASSETS or table.counts[1][column] > table.counts[0][column]
    held = not request.known.isdisjoint(asset_names(sample.text([column]).to_pylist()))
    if named and held and not table.date_columns:
        raise DataError("these holdings have no date. Give it in a column, or in the file's name.")
    return column if named and held else None


def lists_assets(table: RawTable, request: Request) -> bool:
    """Whether the rows of a table without dates are of different assets."""
    sample = table.body.sample()
    n_numbers, n_words = table.counts
    return request.source.asset_column is not None or any(
        2 * len(sample.text([j]).unique()) > len(sample)
        for j, name in enumerate(table.names[:_SEARCHED_COLUMNS])
        if key(name) in ASSETS or n_words[j] > n_numbers[j]
    )


def _guess_asset_column(table: RawTable) -> int | None:
    body = table.body
    words = [key(name) for name in table.names[:_SEARCHED_COLUMNS]]
    dates, n_dates = _codes(body, table.date_columns[0])
    stacked = n_dates < 0.75 * len(body)
    named = sorted((ASSETS.index(word), j) for j, word in enumerate(words) if word in ASSETS)
    candidates = [j for _, j in named]
    if stacked:
        others = [j for j, word in enumerate(words) if word not in ASSETS and role(word) is None]
        candidates += sorted(others, key=lambda j: table.counts[0][j] > 0)
    sample = body.sample()
    fallback = None
    for column in candidates:
        cells = sample.text([column])
        if column in table.date_columns or not any(cells.to_pylist()):
            continue
        numeric = are_numbers(cells)
        trusted = stacked and words[column] in ASSETS  # so headed, in a table that repeats dates
        if (numeric & ~matching(cells, _WHOLE)).any() and not trusted:
            continue
        assets, n_assets = _codes(body, column)
        if numeric.all() and 2 * n_assets > len(body) and not (trusted and n_dates == 1):
            continue
        if not _count_repeats(dates, assets, (n_dates, n_assets)):
            return column
        if fallback is None and words[column] in ASSETS:
            fallback = column
    return fallback


def _codes(body: Grid, column: int) -> tuple[np.ndarray, int]:
    codes, distinct = body.encoded(column)
    return codes, len(distinct)


def _count_repeats(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> int:
    """How many of these places were named before."""
    if shape[0] * shape[1] > 64 * len(rows):
        return len(rows) - len(pd.unique(rows.astype(np.int64) * shape[1] + columns))
    named = np.zeros(shape, dtype=bool)
    named[rows, columns] = True
    return len(rows) - int(np.count_nonzero(named))


def read_long(table: RawTable, asset_column: int, request: Request) -> Values | None:
    """None if `assets` and `exclude` leave nothing of the table."""
    names = [name or f"column {j + 1}" for j, name in enumerate(table.names)]
    request.log.say("layout", f"long, with the assets in {quoted(names[asset_column])}")
    request.asset_headings.add(names[asset_column])
    if lists_holdings(table, request):
        return _read_holdings(table, asset_column, request)
    body, column, field, unread = _choose_field(table, names, asset_column, request)
    body, places, assets = _read_assets(body, asset_column, request)
    if not assets:
        return None
    read = read_values(body, [column], [field], request)
    rows, dates = date_places(table, body, places, request)
    check_shape(len(dates), len(assets))
    numbers = read.values[:, 0]
    values = np.full((len(dates), len(assets)), np.nan)
    values[rows, places] = numbers
    frame = pd.DataFrame(values, dates, assets, copy=False)
    _check_repeats(frame, rows, places, numbers, replace(table, body=body), request.log)
    request.currencies.update(currencies_of_rows(names, body))
    fields = Counter({field: len(assets)})
    signs = read.percent_signs > 0
    return Values(frame, fields, signs, read.codes, long=True, labels=read.labels, unread=unread)


def _read_holdings(table: RawTable, asset_column: int, request: Request) -> Values:
    """Decimal weights. A date on which nothing but cash is held has weights of 0."""
    rows, dates = date_places(table, table.body, table.body.encoded(asset_column)[0], request)
    lines = read_lines(table, asset_column, rows, request)
    weights = dated_weights(lines, request.log)
    places, assets = pd.factorize(lines["asset"][weights.index])
    check_shape(len(dates), len(assets))
    stated = weights.notna().to_numpy()
    cells = rows[weights.index][stated], places[stated]
    values = np.full((len(dates), len(assets)), np.nan)
    values[cells] = 0
    np.add.at(values, cells, weights.to_numpy()[stated])
    values[np.setdiff1d(lines["group"][lines["kind"] != "asset"], cells[0])] = 0
    return Values(
        pd.DataFrame(values, dates, list(assets)),
        Counter({"": len(assets)}),
        long=True,
        decimals=True,
    )


def _choose_field(
    table: RawTable, names: list[str], asset_column: int, request: Request
) -> tuple[Grid, int, str, list[str]]:
    """The rows and the column that hold the best field, its name, and the other fields."""
    body = table.body
    n_numbers, n_words = table.counts
    columns = {
        name: j
        for j, name in enumerate(names)
        if j not in (asset_column, *table.date_columns)
        and (role(name) is not None or n_numbers[j] > n_words[j] or _may_be_labels(name, request))
        and (table.names[j] or n_numbers[j] or n_words[j])
        and not (j == 0 and key(table.names[0]) in ("", *ROW_NUMBERS))
    }
    naming = [j for j, name in enumerate(names) if key(name) in FIELD_NAMES and j != asset_column]
    if naming and len(columns) == 1:  # a row per date, asset and field
        cells = body.text(naming[:1])
        fields = cells.unique().to_pylist()
    else:
        cells = None
        fields = list(columns)
    if (field := best_field(fields, request)) is None:
        raise no_field(fields, request)
    others = [other for other in fields if other != field]
    if cells is None:
        return body, columns[field], field, others
    body = body.select(np.array(pc.equal(cells, field)))
    return body, next(iter(columns.values())), field, others


def _may_be_labels(name: str, request: Request) -> bool:
    wanted = request.source.field
    if wanted is not None:
        return is_field(name, wanted)
    return request.kind == "values" and key(name) not in ASSETS + FIELD_NAMES


def _read_assets(body: Grid, column: int, request: Request) -> tuple[Grid, np.ndarray, list[str]]:
    """The rows of the wanted assets, the place of each row's asset, and the assets."""
    codes, distinct = body.encoded(column)
    names = distinct.to_pylist()
    if "" in names:
        row = np.argmax(codes == names.index(""))
        raise DataError(f"{body.place(row)} names no asset. Mend it, or set `asset_column`.")
    names = asset_names(names)
    assets = [name for name in dict.fromkeys(names) if request.wants(name)]
    places = pd.Index(assets).get_indexer(names).astype(np.int32)[codes]
    wanted = places >= 0
    return body.keeping(wanted), places if wanted.all() else places[wanted], assets


def warn_of_respellings(frame: pd.DataFrame, log: Log) -> None:
    """Names that differ in case or Unicode form; or in a stray mark, and never share a date."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for asset in frame.columns.tolist():
        folded = unicodedata.normalize("NFKC", asset).casefold()
        groups[re.sub(r"[\W_]", "", folded)][asset] = folded
    alike = [
        asset
        for group in groups.values()
        if len(set(group.values())) < len(group)
        or (len(group) > 1 and frame[list(group)].count(axis=1).max() < 2)
        for asset in group
    ]
    alike = list(dict.fromkeys([*alike, *_with_additions(frame)]))
    if alike:
        log.warn(
            "These differ only in case, in Unicode form or in stray characters, and are read as "
            f"different assets: {listed(alike)}. If they are one, spell them alike."
        )


def _with_additions(frame: pd.DataFrame) -> Iterator[str]:
    """Names of one row, as <b>AAA</b>, each with the name inside it whose gap that row fills."""
    known = frame.notna().to_numpy()
    names = frame.columns.tolist()
    for column in np.flatnonzero(known.sum(axis=0) == 1)[: 100 if len(frame) > 5 else 0]:
        row = int(known[:, column].argmax())
        around = [near for near in (row - 1, row + 1) if 0 <= near < len(frame)]
        for other in np.flatnonzero(~known[row] & known[around].all(axis=0)):
            if names[other] in names[column]:
                yield from (names[column], names[other])


def _check_repeats(
    frame: pd.DataFrame,
    rows: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    table: RawTable,
    log: Log,
) -> None:
    """Vendors repeat a row for each event of the day. Rows that disagree are an error."""
    if not (repeats := _count_repeats(rows, places, frame.shape)):
        return
    body = table.body
    kept = frame.to_numpy()[rows, places]
    lost = (kept != numbers) & ~(np.isnan(kept) & np.isnan(numbers))
    if lost.any():
        first = np.argmax(lost)
        last = np.flatnonzero((rows == rows[first]) & (places == places[first]))[-1]
        raise DataError(
            f"duplicate dates: {quoted(frame.columns[places[first]])} has different values for "
            f"{label(frame.index[rows[first]])} in {body.place(first)} and in {body.place(last)}. "
            + _how_to_tell_apart(table, int(first), last)
        )
    log.warn(f"Read once: {counted(repeats, 'row')} with the date, asset and value of another.")


def _how_to_tell_apart(table: RawTable, first: int, second: int) -> str:
    """The column of the fewest codes in which two rows differ, such as the series."""
    body = table.body
    telling = []
    for column, name in enumerate(table.names[:_SEARCHED_COLUMNS]):
        one = body.cell(first, column)
        other = body.cell(second, column)
        if one != other and name and role(name) is None and not re.search(r"\d[.,]\d", one):
            n_codes = _codes(body, column)[1]
            if not is_number(one) or 10 * n_codes < len(body):
                telling.append((n_codes, name, one))
    if not telling:
        return "Remove one, or set `asset_column` to a column that tells the assets apart."
    _, name, one = min(telling)
    setting = " = ".join(json.dumps(word, ensure_ascii=False) for word in (name, one))
    return (
        f"They differ in {quoted(name)}: keep one kind of row with `where`, as "
        f"where = {{{setting}}}, or set `asset_column` to a column that tells them apart."
    )
