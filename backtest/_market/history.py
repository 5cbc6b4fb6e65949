"""The one place that cuts windows out of the panel."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from covrank._market.calendars import MISSING, Calendars
from covrank._market.calendars import Columns as Columns
from covrank._market.calendars import Mask as Mask
from covrank.data import Panel
from covrank.estimators._internal import Array


class Cut(NamedTuple):
    """A block of returns without holes, the panel's `rows` that it has, and what was filled."""

    values: Array
    rows: Columns
    missing: Mask


def compound_skipped(returns: Array, ordinary: Mask) -> Array:
    """A copy of simple returns, with each row that is not `ordinary` compounded into the next."""
    values = np.array(returns, order="C")
    for row in np.flatnonzero(~ordinary[:-1]):
        this, following = values[row : row + 2]
        both = np.where(np.isnan(following), this, this + following + this * following)
        values[row + 1] = np.where(np.isnan(this), following, np.where(this <= -1, this, both))
    return values


def as_estimated(returns: Array, ordinary: Mask, estimate_on: str) -> Array:
    """Simple returns in the form of `History.values`."""
    values = compound_skipped(returns, ordinary)
    lost = values <= -1
    if estimate_on == "log":
        with np.errstate(divide="ignore", invalid="ignore"):
            np.log1p(values, out=values)
    values[lost] = -np.inf
    return values


@dataclass(frozen=True)
class History:
    """The returns that estimators are fitted on.

    `values` is NaN where a return is missing and −inf for a total loss. A row on which a large
    market is closed is not `ordinary`: windows skip it, and its returns are compounded into the
    next ordinary row, which is where that market's returns for the day are.
    """

    values: Array
    calendars: Calendars

    @classmethod
    def of(cls, panel: Panel, estimate_on: str) -> Self:
        calendars = Calendars.of(panel)
        returns = panel.returns.to_numpy()
        if (unlisted := calendars.before_listing()).any():
            returns = np.where(unlisted, np.nan, returns)
        return cls(as_estimated(returns, calendars.ordinary, estimate_on), calendars)

    @property
    def ordinary(self) -> Mask:
        return self.calendars.ordinary

    @cached_property
    def complete(self) -> Mask:
        """The rows on which every asset has a value."""
        return np.asarray(np.isfinite(self.values).all(axis=1))

    def last_row(self, stop: int) -> int:
        """The latest ordinary row before `stop`."""
        row = stop - 1
        while row > 0 and not self.ordinary[row]:
            row -= 1
        return row

    def rows(self, start: int, stop: int) -> Array:
        """The ordinary rows of ``start:stop``, as they are."""
        block = self.values[start:stop]
        ordinary = self.ordinary[start:stop]
        return block if ordinary.all() else block[ordinary]

    def cut(self, start: int, stop: int, columns: Columns, fill: Array | None = None) -> Cut:
        """What an estimator is given of ``start:stop``: a copy, so that it holds no other row.

        Without `fill` it is the window of a fit, and a missing value is given the mean of its
        column. With it, these rows follow a window, and `fill` has a value for each column.
        """
        block = self.rows(start, stop)
        rows = start + np.flatnonzero(self.ordinary[start:stop])
        if len(columns) == block.shape[1] and self.complete[rows].all():
            return Cut(block.copy(), rows, np.zeros(block.shape, dtype=bool))
        block = block.take(columns, axis=1)
        missing = ~np.isfinite(block)
        if fill is None:
            for place, share in self.cut_gaps(start, stop, columns):
                block[missing[:, place].argmin(), place] *= share**0.5
        if missing.any():
            fill = block.mean(axis=0, where=~missing) if fill is None else fill
            np.copyto(block, fill, where=missing)
        return Cut(block, rows, missing)

    def cut_gaps(self, start: int, stop: int, columns: Columns) -> Iterator[tuple[int, float]]:
        """The places in `columns` whose first return in the window spans a halt from before it.

        Each comes with the share of the rows which that return spans that are in the window.
        """
        cells = self.calendars.cells
        for place in np.flatnonzero(cells[start - 1, columns] == MISSING) if start else ():
            priced = np.flatnonzero(~np.isnan(self.values[:stop, columns[place]]))
            first = np.searchsorted(priced, start)
            if 0 < first < len(priced):
                span = priced[first] - priced[first - 1]
                if span > self.calendars.longest[start]:
                    yield int(place), (priced[first] - start + 1) / span

    def outcomes(self, start: int, stop: int, columns: Columns) -> Array:
        """Every row of ``start:stop`` as a forecast is scored on it: NaN for no value."""
        block = self.values[start:stop].take(columns, axis=1)
        return np.where(self.ordinary[start:stop, None] & np.isfinite(block), block, np.nan)
