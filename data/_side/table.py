"""A side table, and how to tell what its rows and columns are."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import pandas as pd

from covrank.data._errors import DataError, counted, listed
from covrank.data._source import By


@dataclass(frozen=True, eq=False)
class SideTable:
    """Checked values that go with a panel. They are not yet aligned with it.

    Attributes
    ----------
    values : DataFrame or Series
        By date, or by date and asset: a row for each date, oldest first, indexed as a panel's
        returns are. By asset: a row for each asset. Assets are named as text; NaN is missing.
    by : {"date", "asset", "date and asset"}
        What a value belongs to.
    kind : {"values", "returns"}
        Values as they stand, or decimal simple returns.
    lag : int
        The rows until a value is known.
    reading : dict of str to str
        What was understood, by topic.
    notes : list of str
        Warnings.
    guessed : bool
        Whether `by` was inferred. A backtest then infers it again from its own assets.
    utc_offsets : Series or None
        As for a `Panel`.
    """

    values: pd.DataFrame | pd.Series
    by: By
    kind: Literal["values", "returns"] = "values"
    lag: int = 0
    reading: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    guessed: bool = False
    utc_offsets: pd.Series | None = None

    def _matched_to(self, assets: Collection[str]) -> Self:
        """The table as it would have been made with these assets, and any caution on its names."""
        if self.by != "date" or isinstance(self.values, pd.Series):
            return self
        columns = self.values.columns
        if self.guessed and by_columns(columns, assets) != "date":
            return replace(self, by="date and asset")
        if 2 * columns.isin(assets).sum() > max(len(assets), 2):
            finding = "its columns name most of the assets"
        elif self.guessed and self.kind == "values" and len(columns) == len(assets):
            finding = f"it has a column for each asset, but other names, such as {columns[0]!r}"
        else:
            return self
        caution = (
            f"{finding}. It is taken as a table by date, whose columns are not matched to the "
            'assets. To match them, name them alike and set by = "date and asset".'
        )
        return replace(self, notes=[*self.notes, caution])

    def __repr__(self) -> str:
        return f"SideTable({' × '.join(map(str, self.values.shape))} {self.kind}, by {self.by})"


def by_columns(columns: pd.Index, assets: Collection[str]) -> By:
    """Whether dated columns are the panel's assets. A factor may share a name with one, as RF."""
    shared = columns[columns.isin(assets)]
    if len(columns) == 1 or 2 * len(shared) <= min(len(columns), len(assets)):
        return "date"
    if 2 * len(shared) > len(assets):
        return "date and asset"
    raise DataError(
        f"its columns name only {len(shared)} of the {counted(len(assets), 'asset')} "
        f'({listed(shared, 4)}). Set by = "date" if they are series of their own, or '
        'by = "date and asset".'
    )
