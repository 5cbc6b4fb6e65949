"""The side tables of a run, from files or from Python."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.funds import FundEntry, fund_tables
from covrank._config.settings import Currency
from covrank._config.toml_file import check_model
from covrank._errors import ConfigError
from covrank.data import DataError, SideSource, SideTable, read_side_table, side_table
from covrank.data._internal import Log, read_fund, without_repeated_returns
from covrank.estimators._internal import suggestion

_RESERVED = ("assets", "dates", "missing", "X", "y", "self")


def fund_sources(
    sources: Mapping[str, SideSource], funds: Iterable[FundEntry]
) -> dict[str, SideSource]:
    """The [side.NAME] tables, with those of `funds` by date and asset, however few they hold."""
    held = fund_tables(funds)
    return {name: _of_a_fund(s) if name in held else s for name, s in sources.items()}


def given_tables(
    side: Mapping[str, Any] | None, assets: pd.Index, funds: Iterable[FundEntry] = ()
) -> dict[str, SideTable]:
    """Read a config's [side.NAME] tables, or check the `side` keyword.

    A frame has no `kind`, but one named "factors" may be returns.
    """
    if side is not None and not isinstance(side, Mapping):
        raise ConfigError('side must map names to tables, as in side={"factors": frame}')
    held = fund_tables(funds)
    tables = {}
    for name, value in (side or {}).items():
        if not isinstance(name, str) or name in _RESERVED:
            raise ConfigError(f"a side table cannot be named {name!r}: give it another name")
        try:
            tables[name] = _table(name, value, assets, name in held)
        except DataError as error:
            use = ", which must hold weights by date and asset" if name in held else ""
            raise DataError(f"side table {name!r}{use}: {error}") from None
    return tables


def given_currency(currency: Mapping[str, str] | None) -> Currency | None:
    """Check the `currency` keyword."""
    if currency is not None and not isinstance(currency, Mapping):
        raise ConfigError('currency is a mapping with the keys "base", "of", "rates" and "per"')
    return None if currency is None else check_model(dict(currency), Currency, "currency: ")


def named_table(side: Mapping[str, SideTable], name: str, key: str) -> SideTable:
    """The table that the setting `key` names."""
    if name not in side:
        mend = suggestion(name, side) if side else f"Add [side.{name}]."
        raise ConfigError(f"{key} = {name!r} names no side table. {mend}")
    return side[name]


def as_returns(table: SideTable, of_cash: bool = False) -> SideTable:
    """The table as one of returns, if its values can be nothing else than decimal returns.

    Those of anything but cash include a loss.
    """
    if table.by != "date" or any(t.kind not in "fi" for t in pd.DataFrame(table.values).dtypes):
        return table
    values = table.values.to_numpy(float)
    values = values[~np.isnan(values)]
    small = len(values) and np.abs(values).max() < 1
    if table.kind == "returns" or not small or (values.min() > 0 and not of_cash):
        return table
    log = Log(warnings=list(table.notes))
    frame = without_repeated_returns(pd.DataFrame(table.values), log)
    returns = frame if table.values.ndim == 2 else frame.iloc[:, 0].rename(table.values.name)
    return replace(table, values=returns, kind="returns", notes=log.warnings)


def _table(name: str, value: Any, assets: pd.Index, of_a_fund: bool) -> SideTable:
    if of_a_fund:
        return read_fund(value, assets)
    if isinstance(value, SideSource):
        table = read_side_table(value, assets=assets)
    elif isinstance(value, SideTable):
        table = value
    else:
        table = side_table(value, assets=assets)
        table = as_returns(table) if name == "factors" else table
    return table._matched_to(assets)


def _of_a_fund(source: SideSource) -> SideSource:
    return source.model_copy(update={"by": source.by or "date and asset"})
