"""What each fit sees, and the rows that it is scored on afterwards."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from covrank._engine.history import Columns, History, Mask
from covrank._engine.universe import Segment
from covrank.estimators._internal import Array, Window


class Step(NamedTuple):
    """One forecast: the rows that are `new` since the last, if any, and the `tradable` columns.

    It decides the weights held over `rows`, which count from the segment's first rebalance.
    """

    new: Window | None
    tradable: Mask
    rows: Columns


class Held(NamedTuple):
    """The `rows` that a segment's weights are held over, and a `seed` that stands for its date."""

    rows: Array
    seed: int


def forecasts(segment: Segment, dynamic: bool) -> tuple[list[tuple[int, Mask]], list[int]]:
    """The distinct (rows seen, tradable assets) that need weights, and each rebalance's place."""
    places: dict[tuple[int, bytes], int] = {}
    chosen = [
        places.setdefault((stop if dynamic else segment.refit.stop, mask.tobytes()), len(places))
        for stop, mask in zip(segment.stops, segment.tradable, strict=True)
    ]
    return [(stop, np.frombuffer(mask, dtype=bool)) for stop, mask in places], chosen


@dataclass(frozen=True)
class Windows:
    """Cuts the returns and the side tables for each segment of a run."""

    history: History
    segments: list[Segment]
    dates: pd.Index
    assets: pd.Index

    def first(self, number: int, names: Collection[str] = ()) -> Window:
        """The window of a segment's fit, with those of the side tables `names` that exist."""
        segment = self.segments[number]
        assets = self.assets[segment.columns]
        return self._cut(segment.refit.start, segment.refit.stop, segment.columns, assets, None)

    def steps(self, number: int, first: Window, dynamic: bool) -> Iterator[Step]:
        """The forecasts of a segment in order, after the fit on its `first` window."""
        segment = self.segments[number]
        distinct, chosen = forecasts(segment, dynamic)
        place_of_row = np.repeat(chosen, np.diff([*segment.refit.rebalances, self._end(number)]))
        seen, mean = segment.refit.stop, first.returns.mean(axis=0) if dynamic else None
        for place, (stop, tradable) in enumerate(distinct):
            new = (
                self._cut(seen, stop, segment.columns, first.assets, mean) if stop > seen else None
            )
            rows = np.flatnonzero(place_of_row == place)
            yield Step(new if new and len(new.returns) else None, tradable, rows)
            seen = stop

    def held(self, number: int) -> Held:
        """For the scores alone: no estimator is given these rows."""
        segment = self.segments[number]
        start = segment.refit.rebalances[0]
        rows = self.history.outcomes(start, self._end(number), segment.columns)
        last = self.dates[segment.refit.row - 1]
        return Held(rows, last.toordinal() if isinstance(last, pd.Timestamp) else segment.refit.row)

    def _end(self, number: int) -> int:
        later = self.segments[number + 1 : number + 2]
        return later[0].refit.rebalances[0] if later else len(self.dates)

    def _cut(
        self, start: int, stop: int, columns: Columns, assets: pd.Index, fill: Array | None
    ) -> Window:
        cut = self.history.cut(start, stop, columns, fill)
        return Window(cut.values, self.dates[cut.rows], assets, cut.missing)
