"""Side tables as they reach a direct call of `fit`, with or without labels."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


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
