"""Axes that span their values with a few round ticks."""

import itertools
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank.reports._figures.chart import Axis


def number_axis(
    label: str, values: ArrayLike, *, margin: float = 0.05, most: int = 6, whole: bool = False
) -> Axis:
    """A linear axis in at most `most` steps, which are integers if it is `whole`."""
    low, high = extent(values)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        spare = 0.05 * abs(high) or 0.05
        low, high = low - spare, high + spare
    low, high = low - margin * (high - low), high + margin * (high - low)
    least = max((high - low) / most, whole)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    spec = f".{decimals}f" if 1e-5 < max(-low, high) < 1e6 else ".6g"
    names = {tick: format(tick, spec).replace("-", "−") for tick in ticks}
    return Axis(label, (low, high), names, plain=not whole)


def log_axis(label: str, values: ArrayLike, *, most: int = 6) -> Axis:
    """A logarithmic axis of positive values, with its ticks in plain type."""
    low, high = extent(values)
    low, high = low / 1.1, high * 1.1
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    for digits in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [digit * 10.0**power for power, digit in itertools.product(powers, digits)]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) <= most:
            break
    ticks = ticks[:: math.ceil(len(ticks) / most) or 1]
    return Axis(label, (low, high), {tick: f"{tick:g}" for tick in ticks}, log=True)


def ratio_axis(label: str, values: ArrayLike, *, most: int = 6) -> Axis:
    """Logarithmic if `values` are positive and differ more than eightfold, else linear."""
    low, high = extent(values)
    if 0 < 8 * low < high:
        return log_axis(label and f"{label}, log scale", values, most=most)
    return number_axis(label, values, most=most)


def extent(values: ArrayLike) -> tuple[float, float]:
    """The least and the greatest of the values that can be drawn."""
    numbers = np.asarray(values, dtype=float)
    numbers = numbers[np.abs(numbers) < 1e300]
    return (float(numbers.min()), float(numbers.max())) if numbers.size else (0.0, 1.0)


def positions(index: pd.Index) -> np.ndarray:
    """Where row numbers lie on an axis; or dates, in days since 1970 as matplotlib counts them."""
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_localize(None).to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return index.to_numpy(dtype=float)


def time_axis(index: pd.Index, margin: float = 0.01) -> Axis:
    """Dates or row numbers, from the first of `index` to the last."""
    first, last = positions(index[[0, -1]])
    if not isinstance(index, pd.DatetimeIndex):
        return number_axis("Row of the data", [first, last], margin=margin, most=5, whole=True)
    spare = margin * (last - first) if last > first else 1
    ticks, names = _date_ticks(index[0].tz_localize(None), index[-1].tz_localize(None))
    return Axis(
        "Date", (first - spare, last + spare), dict(zip(positions(ticks), names, strict=True))
    )


def _date_ticks(first: pd.Timestamp, last: pd.Timestamp) -> tuple[pd.DatetimeIndex, list[str]]:
    start, end = first.to_datetime64(), last.to_datetime64()
    months = np.arange(start.astype("M8[M]"), end.astype("M8[M]") + 1)
    months = months[months >= start]
    # The long label of a month has no room at the very end.
    inside = months <= end - (end - start) / 20
    serial = 12 * 1970 + months.astype(int)
    for step in (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200):
        chosen = months[(serial % step == 0) & (inside | (step >= 12))]
        if 2 <= len(chosen) <= (4 if step < 12 else 7):
            names = np.datetime_as_string(chosen, "M" if step < 12 else "Y")
            return pd.DatetimeIndex(chosen.astype("M8[s]")), names.tolist()
    ticks = pd.date_range(first, last, periods=5)[1::2]
    if (last - first).days < 4:
        return ticks, list(ticks.strftime("%Y-%m-%d %H:%M"))
    return ticks.normalize(), list(ticks.strftime("%Y-%m-%d"))
