"""The side tables of a run, from files or from Python."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._errors import ConfigError
from covrank.data import DataError, SideSource, SideTable, read_side_table, side_table

_TAKEN = ("assets", "dates", "missing", "X", "y", "self")


def read_tables(sources: Mapping[str, SideSource], assets: pd.Index) -> dict[str, SideTable]:
    """The [side.NAME] tables of a config."""
    return {name: _table(name, source, assets) for name, source in sources.items()}


def given_tables(side: Mapping[str, Any] | None, assets: pd.Index) -> dict[str, SideTable]:
    """The `side` keyword. A frame has no `kind`: one named "factors" may be returns."""
    if side is not None and not isinstance(side, Mapping):
        raise ConfigError('side must map names to tables, as in side={"factors": frame}')
    tables = {name: _table(name, value, assets) for name, value in (side or {}).items()}
    if side and "factors" in side and not isinstance(side["factors"], SideTable | SideSource):
        tables["factors"] = as_returns(tables["factors"])
    return tables


def as_returns(table: SideTable) -> SideTable:
    """The table as one of returns, if its values can be nothing else than decimal returns."""
    if table.by != "date" or any(t.kind not in "fi" for t in pd.DataFrame(table.values).dtypes):
        return table
    values = table.values.to_numpy(float)
    values = values[~np.isnan(values)]
    if len(values) and -1 < values.min() <= 0 and values.max() < 1:
        return replace(table, kind="returns")
    return table


def _table(name: str, value: Any, assets: pd.Index) -> SideTable:
    if not isinstance(name, str) or name in _TAKEN:
        raise ConfigError(f"a side table cannot be named {name!r}: give it another name")
    if isinstance(value, SideTable):
        return value
    try:
        if isinstance(value, SideSource):
            return read_side_table(value, assets=assets)
        return side_table(value, assets=assets)
    except DataError as error:
        raise DataError(f"side table {name!r}: {error}") from None
