"""What each fit sees, and the rows that it is scored on afterwards."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd

from covrank._market.history import Columns, Cut, History
from covrank._market.side.tables import Aligned
from covrank._market.universe import Segment
from covrank.estimators._internal import Array, Window


@dataclass(frozen=True)
class Windows:
    """Cuts the returns and the `side` tables for each segment of a run."""

    history: History
    segments: list[Segment]
    dates: pd.Index
    assets: pd.Index
    side: Mapping[str, Aligned] = field(default_factory=dict)

    def first(self, number: int) -> Window:
        """The window of a segment's fit."""
        segment = self.segments[number]
        cut = self.history.cut(segment.refit.start, segment.refit.stop, segment.columns)
        return self._window(cut, segment.columns, self._assets(segment.columns), self.side)

    def updates(
        self, number: int, dynamic: bool, names: Collection[str], at_once: bool = False
    ) -> Iterator[Window | None]:
        """For each rebalance of a segment, the rows seen since the last, with the tables `names`.

        It is None where there is no new row, and throughout for an estimator that is not `dynamic`.
        `at_once` gives the rows of all the rebalances as one.
        """
        segment = self.segments[number]
        refit = segment.refit
        columns = segment.columns
        assets = self._assets(columns)
        fill = None
        for start, stop in pairwise((refit.stop, *segment.stops[-1 if at_once else 0 :])):
            if not (dynamic and self.history.ordinary[start:stop].any()):
                yield None
                continue
            if fill is None:
                fill = self.history.cut(refit.start, refit.stop, columns).values.mean(axis=0)
            yield self._window(self.history.cut(start, stop, columns, fill), columns, assets, names)

    def held(self, number: int) -> tuple[Array, int]:
        """The rows that a segment's forecasts are scored on, and a seed that stands for its date.

        No estimator is given these rows.
        """
        segment = self.segments[number]
        start = segment.refit.rebalances[0]
        later = self.segments[number + 1 : number + 2]
        end = later[0].refit.rebalances[0] if later else len(self.dates)
        rows = self.history.outcomes(start, end, segment.columns)
        last = self.dates[segment.refit.row - 1]
        return rows, last.toordinal() if isinstance(last, pd.Timestamp) else segment.refit.row

    def _assets(self, columns: Columns) -> pd.Index:
        return self.assets if len(columns) == len(self.assets) else self.assets.take(columns)

    def _window(
        self, cut: Cut, columns: Columns, assets: pd.Index, names: Collection[str]
    ) -> Window:
        returns = cut.values
        dates = self.dates.values[cut.rows]
        returns.flags.writeable = False
        side = {
            name: self.side[name].cut(cut.rows, columns, pd.Index(dates, name="date"), assets)
            for name in names
            if name in self.side
        }
        return Window(returns, dates, assets, cut.missing, side)
