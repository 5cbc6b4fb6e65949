"""Tables with a row per date, and the signs that their columns are no assets."""

import bisect
import itertools
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from covrank.data._cells.notation import are_missing, are_numbers
from covrank.data._cells.numbers import read_values
from covrank.data._cells.words import Role, may_be_an_asset, role
from covrank.data._errors import DataError, counted, listed
from covrank.data._layout.columns import Column, describe_columns, shared_field, split_names
from covrank.data._layout.currencies import currencies_of_columns
from covrank.data._layout.fields import best_field, no_field
from covrank.data._layout.rows import oldest_first, row_times
from covrank.data._layout.values import Values, join
from covrank.data._limits import check_shape
from covrank.data._request import Request
from covrank.data._table.table import RawTable


def read_wide(table: RawTable, stem: str, alone: bool, request: Request) -> Values | None:
    """None if `assets` and `exclude` leave nothing of the table."""
    columns = describe_columns(table, stem, alone, request)
    columns = [column for column in columns if request.wants(column.asset)]
    if not columns:
        return None
    has_fields = any(column.field for column in columns)
    fields = dict.fromkeys(column.field for column in columns)
    if has_fields:
        columns = _choose_fields(columns, request)
    twice = [asset for asset, n in Counter(column.asset for column in columns).items() if n > 1]
    if twice:
        raise DataError(
            f"duplicate assets: {listed(twice)}. Rename them or list them in `exclude`; or, if "
            "each has several fields, name one in `field`."
        )
    check_shape(len(table.body), len(columns))
    groups = _by_date_column(table, columns)
    own_dates = ", each with its own dates" if len(groups) > 1 else ""
    request.log.say("layout", f"wide, with columns for each asset{own_dates}")
    parts = {
        f"column {group[0].number + 1}": _read_group(table, date_column, group, request)
        for date_column, group in groups.items()
    }
    values = join(parts, request.log)
    values.unread = [field for field in fields if field not in values.fields]
    request.currencies.update(currencies_of_columns(table, [column.number for column in columns]))
    if not table.date_columns and request.kind != "values" and _is_covariance(values.frame):
        raise DataError(
            "this is a covariance matrix, not prices or returns. To rank it as a model, give it "
            'names, put its date in the name of its file, and set use = "files".'
        )
    chosen = request.source.layout is not None or request.source.assets is not None
    if not has_fields and not chosen and request.kind != "values":
        refuse_fields(values.frame, bool(table.header))
    return values


def _choose_fields(columns: list[Column], request: Request) -> list[Column]:
    by_asset: dict[str, dict[str, Column]] = defaultdict(dict)
    for column in columns:
        by_asset[column.asset][column.field] = column
    best = {asset: best_field(list(fields), request) for asset, fields in by_asset.items()}
    chosen = [by_asset[asset][field] for asset, field in best.items() if field is not None]
    if not chosen:
        raise no_field([column.field for column in columns], request)
    if lacking := [asset for asset, field in best.items() if field is None]:
        request.log.warn(f"{counted(len(lacking), 'asset')} lack the field: {listed(lacking)}.")
    return chosen


def _by_date_column(table: RawTable, columns: list[Column]) -> dict[int | None, list[Column]]:
    """Where dates and values alternate, each column goes with the dates to its left."""
    starts = sorted(table.date_columns)
    apart = all(after - before > 1 for before, after in itertools.pairwise([*starts, table.width]))
    if len(starts) < 2 or not apart or columns[0].number < starts[0]:
        return {next(iter(table.date_columns), None): columns}
    groups: dict[int | None, list[Column]] = defaultdict(list)
    for column in columns:
        groups[starts[bisect.bisect(starts, column.number) - 1]].append(column)
    return groups


def _read_group(
    table: RawTable, date_column: int | None, columns: list[Column], request: Request
) -> Values:
    body = table.body
    numbers = [column.number for column in columns]
    assets = [column.asset for column in columns]
    if date_column is not None:
        undated = np.flatnonzero(are_missing(body.text([date_column])))
        has_values = are_numbers(body.select(undated).text(numbers)).reshape(-1, len(numbers))
        body = body.select(np.delete(np.arange(len(body)), undated[~has_values.any(axis=1)]))
    read = read_values(body, numbers, assets, request)
    frame = pd.DataFrame(read.values, columns=assets, copy=False)
    if date_column is not None:
        frame.index = row_times(table, body, date_column, request)
        frame = oldest_first(request.clock.dated(frame), body, request.log)
    fields = Counter(column.field for column in columns)
    return Values(
        frame, fields, read.percent_signs > 0, read.codes, table.title, labels=read.labels
    )


def refuse_fields(frame: pd.DataFrame, headed: bool) -> None:
    named = [name for name in frame if role(name) is Role.OTHER and not may_be_an_asset(name)]
    if fields := [name for name in named if frame[name].min() >= 0]:
        raise DataError(
            f"{listed(fields)} seems to be no asset. Leave it out with `exclude`, or name the "
            'column to read in `field`; if all are assets, set layout = "wide".'
        )
    if 4 <= frame.shape[1] <= 12 and (bars := _find_bars(frame.to_numpy(), headed)):
        raise DataError(
            f"the columns {listed(frame.columns[bars])} look like one asset's open, high, low and "
            'close. Name the close in `field`; or, if they are assets, set layout = "wide".'
        )


def refuse_named_fields(names: list[str]) -> None:
    """Names such as APPLE - MARKET VALUE, as when each sheet or file holds another field."""
    if pairs := split_names(names, None):
        fields = dict.fromkeys(field for _, field in pairs if field)
    elif role(field := shared_field(names)) is Role.OTHER and not may_be_an_asset(field):
        fields = {field: None}
    else:
        return
    raise DataError(
        f"the columns hold {listed(fields)}, so not all are assets' prices or returns. Choose "
        'those with `field`, `sheet` or `path`; or, if all are assets, set layout = "wide".'
    )


def _is_covariance(frame: pd.DataFrame) -> bool:
    values = frame.to_numpy()
    if not 2 < len(values) == values.shape[1] or not (values.diagonal() > 0).all():
        return False
    return not (np.abs(values - values.T) > 1e-4 * np.abs(values)).any()


def _find_bars(values: np.ndarray, headed: bool) -> list[int]:
    """The columns of one asset's open, high, low and close, under names that we do not know.

    Old history often has one price for all four, so the rows that have a range decide.
    """
    values = values[(values > 0).sum(axis=1) >= 4]
    fours = np.lib.stride_tricks.sliding_window_view(values, 4, axis=1)
    flat = (fours == fours[..., :1]).all(axis=2) & (fours[..., 0] > 0)
    ranged = values[~flat.any(axis=1)]
    if len(ranged) >= 10:
        return _with_range(ranged[:500]) or _with_range(ranged[-500:])
    if headed or len(values) < 10 or flat.mean(axis=0).max() < 0.5:
        return []
    first = int(flat.sum(axis=0).argmax())
    return list(range(first, first + 4))


def _with_range(values: np.ndarray) -> list[int]:
    at_least = (values[:, :, None] >= values[:, None, :]).mean(axis=0) > 0.98
    above = (values[:, :, None] > values[:, None, :]).mean(axis=0)
    crossing = above > 0.15
    level = np.abs(above - above.T) < 0.7
    np.fill_diagonal(level, False)
    for high, low in itertools.permutations(range(values.shape[1]), 2):
        inside = np.flatnonzero(
            at_least[high] & at_least[:, low] & crossing[high] & crossing[:, low]
        )
        if level[np.ix_(inside, inside)].any() and _is_daily_range(
            values[:, [high, low, inside[0]]]
        ):
            return sorted([high, low, *inside])
    return []


def _is_daily_range(prices: np.ndarray) -> bool:
    """Whether high and low are about one row's move apart."""
    high, low, inner = prices[(prices > 0).all(axis=1)].T
    return len(inner) > 5 and bool(np.median(high - low) < 4 * np.median(np.abs(np.diff(inner))))
