"""Values by date and asset, as a file has them, and the joining of several such."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from covrank.data._errors import DataError, counted, quoted
from covrank.data._limits import check_shape
from covrank.data._log import Log
from covrank.data._panel.calendar import label

_MEND = "Remove it if it holds no data, or name it in `exclude`; else set `date_column`."
_PERIODS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}
_LONG_WEEKEND = pd.Timedelta(days=3)


@dataclass
class Values:
    frame: pd.DataFrame  # oldest first; undated rows are numbered from 0
    fields: Counter[str]  # how many assets are read from each field; "" if it has no name
    percent_signs: bool = False
    codes: Counter[str] = field(default_factory=Counter)  # the words for a missing value
    title: str = ""
    long: bool = False  # read from a row per date and asset
    decimals: bool = False  # `unit` has been applied
    labels: list[str] = field(default_factory=list)  # if any, the values are places in it
    unread: list[str] = field(default_factory=list)  # the other fields
    # The fields that make a total return of the values, each shaped as `frame`.
    companions: dict[str, np.ndarray] = field(default_factory=dict)


def join(parts: dict[str, Values], log: Log) -> Values:
    """Assets side by side on the union of their dates. An asset may continue in a later part."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    frames = list(on_common_dates({k: part.frame for k, part in parts.items()}, log).values())
    _check_alike(parts)
    index = frames[0].index
    if others := [frame.index for frame in frames if not index.equals(frame.index)]:
        index = index.append(others).unique().sort_values()
    assets = pd.Index(
        list(dict.fromkeys(asset for frame in frames for asset in frame.columns.tolist()))
    )
    check_shape(len(index), len(assets))
    values = np.full((len(index), len(assets)), np.nan, order="F")
    companions: dict[str, np.ndarray] = defaultdict(lambda: np.full(values.shape, np.nan))
    for name, frame in zip(parts, frames, strict=True):
        at = np.ix_(index.get_indexer(frame.index), assets.get_indexer(frame.columns))
        old = values[at]
        new = frame.to_numpy()
        if len(clashes := np.argwhere(np.abs(old - new) > 0)):
            row, column = clashes[0]
            raise DataError(
                f"{name} has other values for {quoted(frame.columns[column])} on "
                f"{label(frame.index[row])} than an earlier part. If that is a field of each "
                "asset, name the one to read in `field`; else narrow `path`."
            )
        values[at] = np.where(np.isnan(new), old, new)
        for companion, new in parts[name].companions.items():
            companions[companion][at] = np.where(np.isnan(new), companions[companion][at], new)
    return Values(
        pd.DataFrame(values, index, assets, copy=False),
        fields=sum((part.fields for part in parts.values()), Counter()),
        percent_signs=any(part.percent_signs for part in parts.values()),
        codes=sum((part.codes for part in parts.values()), Counter()),
        long=any(part.long for part in parts.values()),
        decimals=all(part.decimals for part in parts.values()),
        unread=list(dict.fromkeys(field for part in parts.values() for field in part.unread)),
        companions=dict(companions),
    )


def _check_alike(parts: dict[str, Values]) -> None:
    (first_name, first), *others = parts.items()
    for name, part in [(first_name, first), *others]:
        dated = isinstance(part.frame.index, pd.DatetimeIndex)
        if not dated and not part.frame.index.equals(first.frame.index):
            raise DataError(f"{name} has no dates by which to join it to {first_name}. {_MEND}")
        if dated and not isinstance(first.frame.index, pd.DatetimeIndex):
            raise DataError(f"{first_name} has no dates by which to join it to {name}. {_MEND}")
        if part.labels:
            raise DataError(f"{name} holds labels, which are read from one table. Narrow `path`.")
        if part.percent_signs != first.percent_signs:
            raise DataError(f"only one of {first_name} and {name} has percent signs.")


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
