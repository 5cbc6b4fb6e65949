"""All that one fit may know, and side tables as they reach a direct call of `fit`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._moments import Array

_PANDAS = (pd.Index, pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Window:
    """Rows of returns with their labels, and the side tables cut to the same rows and assets.

    Attributes
    ----------
    returns : ndarray of shape (n_rows, n_assets)
        Oldest first, with no missing value.
    dates : ndarray of shape (n_rows,)
        An Index is made of them when it is asked for: that outlasts a daily update.
    assets : Index
    missing : ndarray of bool, shaped as `returns`
        The cells that were filled.
    side : mapping of name to Series or DataFrame
    """

    ALWAYS_OFFERED: ClassVar = ("assets", "dates", "missing")

    returns: Array
    dates: np.ndarray
    assets: pd.Index
    missing: NDArray[np.bool_]
    side: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, returns: Array, **named: Any) -> Self:
        """A window from what a `fit` was passed; rows and assets without labels are numbered."""
        dates, assets, missing = (named.pop(name, None) for name in ("dates", "assets", "missing"))
        return cls(
            returns,
            np.arange(len(returns)) if dates is None else np.asarray(dates),
            pd.RangeIndex(returns.shape[1]) if assets is None else pd.Index(assets),
            np.zeros(returns.shape, dtype=bool) if missing is None else np.asarray(missing),
            named,
        )

    def offers(self, name: str) -> bool:
        """Whether `take` knows this name."""
        return name in self.ALWAYS_OFFERED or self.side.get(name) is not None

    def take(self, name: str) -> Any:
        """The taker's own copy of what it asks for by name."""
        if name == "missing":
            return pd.DataFrame(self.missing, self.take("dates"), self.take("assets"), copy=True)
        if name == "dates":
            return pd.Index(self.dates, name="date", copy=True)
        value = self.assets if name == "assets" else self.side[name]
        return value.copy(deep=True) if isinstance(value, _PANDAS) else value


def aligned(table: Any, labels: Any, name: str) -> Any:
    """A pandas object in the order of `labels`, if both have labels that are not mere numbers."""
    if not isinstance(table, pd.Series | pd.DataFrame) or not isinstance(labels, pd.Index):
        return table
    numbered = isinstance(labels, pd.RangeIndex) or isinstance(table.index, pd.RangeIndex)
    if table.index.equals(labels) or (numbered and len(table) == len(labels)):
        return table
    lacking = labels[~labels.isin(table.index)]
    if len(lacking) or not table.index.is_unique:
        fault = f"has no row for {lacking[0]}" if len(lacking) else "repeats a label"
        raise ValueError(f"{name} {fault}: give it one row for each label of X")
    return table.loc[labels]


def is_dated(table: Any) -> bool:
    """Whether a table has a row for each date, and not for each asset."""
    dated = isinstance(table, pd.DataFrame)
    return dated and (table.index.name == "date" or table.index.dtype.kind == "M")


def latest(groups: Any) -> Any:
    """Each asset's label: of labels by date and asset, the last."""
    return groups.iloc[-1] if is_dated(groups) else groups


def group_codes(groups: Any, n_assets: int) -> NDArray[np.intp]:
    """A number for each asset's group, and −1 for none."""
    table = pd.DataFrame(groups)
    if table.shape != (n_assets, 1):
        raise ValueError(
            f"groups has shape {table.shape}: give one label for each of the {n_assets} assets"
        )
    return pd.factorize(table.iloc[:, 0])[0]
