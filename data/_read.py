"""From a path to a panel: files, tables, values, returns."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd
import pydantic

from covrank.data._cells.words import SPLIT_FACTORS, Role, key, role
from covrank.data._errors import DataError, naming, not_among
from covrank.data._layout.columns import shared_field
from covrank.data._layout.fields import PRICE_ROLES, RETURN_ROLES, is_split_adjusted
from covrank.data._layout.gather import gather_values
from covrank.data._layout.values import Values
from covrank.data._log import Log
from covrank.data._panel.adjustments import last_delisting_returns, with_delisting_returns
from covrank.data._panel.calendar import calendar_of, infer_calendar
from covrank.data._panel.kinds import guess_kind, guess_unit
from covrank.data._panel.panel import CheckedReturns, Panel, assemble, on_calendar
from covrank.data._panel.returns import as_returns
from covrank.data._panel.trim import SIGNED_PRICES, trimmed
from covrank.data._request import Request
from covrank.data._source import DataSource, Kind, Unit


def read_panel(source: DataSource | str | os.PathLike[str], **keys: Any) -> Panel:
    """Read prices or returns from a file, a folder or a glob.

    Parameters
    ----------
    source : DataSource or path
        What to read.
    **keys
        Fields of `DataSource`. With a path, `kind` is required.

    Returns
    -------
    Panel
        Decimal simple returns, with what was understood in `reading` and doubts in `findings`.

    Raises
    ------
    DataError
        If the data cannot be read, is ambiguous, or is not of the stated kind.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from covrank.data import read_panel
    >>> text = "Datum;A;B\\n13.05.2024;10,0;40,0\\n14.05.2024;11,0;39,0\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "closes.csv")
    ...     _ = path.write_text(text)
    ...     panel = read_panel(path, kind="prices")
    >>> panel.returns.round(3).to_numpy().tolist()
    [[0.1, -0.025]]
    >>> panel.reading["decimal mark"]
    'comma'
    """
    given = source.model_dump() if isinstance(source, DataSource) else {"path": source}
    source = _validated(given | keys)
    request = Request(source, source.kind)
    with naming(source.path), request.log.explaining():
        checked = _returns(gather_values(request, source.membership), source, request.log)
    return assemble(checked, source.membership, request.log, source.mask, source.date_format)


def guess_source(path: str | os.PathLike[str], **overrides: Any) -> DataSource:
    """The source for a path, with `kind` and `unit` guessed from its header and its values.

    Parameters
    ----------
    path : path
        A file, a folder or a glob.
    **overrides
        Fields of `DataSource`, which are kept as given.

    Returns
    -------
    DataSource
        What `read_panel` takes.

    Raises
    ------
    DataError
        If the data cannot be read, or its kind or unit cannot be told.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from covrank.data import guess_source, simulate_market
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "returns.csv")
    ...     (100 * simulate_market(100, 3)).to_csv(path)
    ...     source = guess_source(path)
    >>> source.kind, source.unit
    ('returns', 'percent')
    """
    return _guess(path, overrides)[0]


def read_guessed(path: str | os.PathLike[str], **overrides: Any) -> tuple[DataSource, Panel]:
    """`guess_source` and `read_panel`, from one pass over the files."""
    source, values, log = _guess(path, overrides)
    if "kind" not in overrides and _depend_on_kind(values, source.kind):
        del values
        return source, read_panel(source)
    with naming(source.path), log.explaining():
        checked = _returns(values, source, log)
    del values
    return source, assemble(checked, source.membership, log, source.mask, source.date_format)


def _returns(values: Values, source: DataSource, log: Log) -> CheckedReturns:
    percent = source.unit == "percent" or values.percent_signs
    frame = trimmed(values, source, percent, log)
    adjusted = _is_split_adjusted(values)
    delistings = last_delisting_returns(values, percent)
    last_prices = _last_prices(frame, values.frame) if source.kind == "prices" else None
    del values
    periods = source.periods_per_year or calendar_of(frame.index).periods_per_year
    returns = as_returns(frame, percent, periods, source, log)
    checked = on_calendar(returns, frame.index, source.periods_per_year, source.drop_padding, log)
    returns = with_delisting_returns(checked.returns, delistings, log)
    first_priced = frame.notna().idxmax() if source.kind == "prices" else None
    return CheckedReturns(returns, checked.calendar, adjusted, first_priced, last_prices)


def _last_prices(kept: pd.DataFrame, raw: pd.DataFrame) -> pd.DataFrame:
    """The last price that is kept of each asset, before any adjustment."""
    prices = kept.to_numpy()
    rows = np.full(prices.shape[1], len(prices) - 1)
    ended = np.isnan(prices[-1])
    rows[ended] -= np.isnan(prices[::-1, ended]).argmin(axis=0)
    columns = np.arange(len(rows))
    last = np.abs(raw.to_numpy()[raw.index.get_indexer(kept.index[rows]), columns])
    last[np.isnan(prices[rows, columns])] = np.nan
    return pd.DataFrame({"price": last, "date": kept.index[rows]}, kept.columns)


def _is_split_adjusted(values: Values) -> bool:
    if any(key(name) in SPLIT_FACTORS for name in values.companions):
        return True
    fields = values.fields if any(values.fields) else [shared_field(values.frame.columns.tolist())]
    return all(map(is_split_adjusted, fields))


def _guess(
    path: str | os.PathLike[str], overrides: dict[str, Any]
) -> tuple[DataSource, Values, Log]:
    source = _validated({"kind": "returns", **overrides, "path": path})
    kind: Kind | None = source.kind if "kind" in overrides or source.unit == "percent" else None
    request = Request(source, kind)
    with naming(source.path), request.log.explaining():
        values = gather_values(request, source.membership)
        trial = Log(dict(request.log.statements))
        frame = trimmed(values, source, True, trial)
        periods = infer_calendar(frame.index, source.periods_per_year, trial).periods_per_year
        numbers = frame.to_numpy()
        if "kind" not in overrides:
            kind = _stated_kind(values) or kind or guess_kind(numbers)
            hints = " ".join([source.path.name, values.title, *values.fields])
            if kind == "returns" and re.search(r"(?i)(?<![a-z])log[\W_]*ret", hints):
                kind = "log_returns"
        unit: Unit = "percent" if values.percent_signs else "decimal"
        if kind != "prices" and not values.percent_signs and "unit" not in overrides:
            unit = guess_unit(numbers, periods)
    keys = {"unit": unit, **overrides, "path": path, "kind": kind}
    named = [field for field in values.fields if role(field) is Role.TOTAL_RETURN]
    if kind == "prices" and named and values.unread and source.field is None:
        keys["field"] = named[0]  # a total-return index, which a plain price must not displace
    return _validated(keys), values, request.log


def _depend_on_kind(values: Values, kind: Kind) -> bool:
    """Whether reading with this kind known would choose another field, or refuse a letter."""
    roles = {role(field) for field in values.fields}
    if kind == "prices":
        return bool(roles & set(RETURN_ROLES)) or any(code in values.codes for code in "ABCDER")
    return bool(roles & set(PRICE_ROLES)) or (kind == "log_returns" and any(values.fields))


def _validated(keys: dict[str, Any]) -> DataSource:
    try:
        return DataSource.model_validate(keys)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
    name = problem["loc"][0] if problem["loc"] else "unit"
    if problem["type"] == "extra_forbidden":
        raise DataError(f"there is no key `{name}`. {not_among(name, DataSource.model_fields)}")
    if problem["type"] == "missing":
        raise DataError('say what the numbers are: kind = "prices", "returns" or "log_returns".')
    raise DataError(f"`{name}`: {problem['msg'].removeprefix('Value error, ')}.")


def _stated_kind(values: Values) -> Kind | None:
    roles = {role(field) for field in values.fields}
    positive = not (values.frame.to_numpy() < 0).any()
    levels = positive and values.frame.min().median() > 0.5  # an index may be called a return
    if values.percent_signs or (roles <= set(RETURN_ROLES) and not levels):
        return "returns"
    signed = all(key(field) in SIGNED_PRICES for field in values.fields)
    return "prices" if roles <= set(PRICE_ROLES) and (signed or positive) else None
