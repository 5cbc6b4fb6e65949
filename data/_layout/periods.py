"""Weekly or slower series that date the same period by different days."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from covrank.data._errors import DataError, counted
from covrank.data._log import Log
from covrank.data._panel.calendar import label

_PERIODS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}
_LONG_WEEKEND = pd.Timedelta(days=3)


def on_common_dates(parts: dict[str, pd.DataFrame], log: Log) -> dict[str, pd.DataFrame]:
    """Give each period the latest date that any part has for it, as for 30 and 31 March.

    Joined by their own dates, such parts would make two half-empty rows of one period.
    """
    indexes = [part.index for part in parts.values()]
    dated = all(isinstance(index, pd.DatetimeIndex) for index in indexes)
    if not dated or all(index.equals(indexes[0]) for index in indexes):
        return parts
    series = [*_continued(list(parts.values())), *indexes]
    code = next((c for c in _PERIODS if all(i.to_period(c).is_unique for i in series)), None)
    if code is None:
        return parts
    dates = indexes[0].append(indexes[1:])
    periods = dates.to_series().groupby(dates.to_period(code)).agg(["min", "max", "size"])
    spread = (periods["max"] - periods["min"])[periods["size"] > 1]
    if not (moved := int((spread > pd.Timedelta(0)).sum())):
        return parts
    if spread.median() > _LONG_WEEKEND:
        early, late = periods.loc[spread.idxmax(), ["min", "max"]]
        first, last = (next(n for n, p in parts.items() if d in p.index) for d in (early, late))
        raise DataError(
            f"{first} and {last} date the same {_PERIODS[code]} differently, as {label(early)} and "
            f"{label(late)}, so their values may not be of the same time. Date them alike."
        )
    log.warn(
        f"The series differ on the day that ends {counted(moved, _PERIODS[code])}. They are joined "
        f"by {_PERIODS[code]}, under the latest of those days."
    )
    return {name: part.set_axis(_latest(part.index, periods, code)) for name, part in parts.items()}


def _continued(parts: list[pd.DataFrame]) -> Iterator[pd.DatetimeIndex]:
    """All the dates of the assets that run through the most parts, as with a file for each day."""
    counts = Counter(asset for part in parts for asset in part.columns.tolist())
    for asset, n_parts in counts.most_common(5):
        if n_parts > 1:
            first, *others = (part.index for part in parts if asset in part.columns)
            yield first.append(others).unique()


def _latest(index: pd.DatetimeIndex, periods: pd.DataFrame, code: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(periods["max"].loc[index.to_period(code)], name=index.name)
