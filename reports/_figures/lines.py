"""Estimators through time: a few in colour over the others in grey."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covrank.reports._figures.layout import (
    HEIGHT,
    add_panel,
    cut,
    log_ticks,
    new_figure,
    round_ticks,
    stack,
)
from covrank.reports._figures.palette import INK
from covrank.reports._figures.style import GREY, GUIDE
from covrank.reports._text.wording import count

# Each stretch of a line is drawn by its highest and lowest point, so no peak is lost.
_STRETCHES = 400
_GREY_STRETCHES = 150
# Positive values that differ by more than this factor get a logarithmic axis.
_LOG_RATIO = 8


def through_time(
    panels: Mapping[str, pd.DataFrame],
    colors: Mapping[str, str],
    *,
    allow_log: bool = False,
    guide: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """A panel for each y label, with a line for each column of its frame; `guide` is dashed."""
    figure = new_figure()
    for ylabel, frame in panels.items():
        axes = add_panel(figure, ylabel, ticks=6 if len(panels) == 1 else 4)
        plot_lines(axes, frame, colors)
        if guide is not None:
            axes.axhline(guide, **GUIDE)
        low, high = axes.dataLim.intervaly
        if allow_log and 0 < _LOG_RATIO * low < high:
            axes.set_yscale("log")
            axes.yaxis.label.set_text(f"{ylabel}, log scale")
            log_ticks(axes.yaxis, high / low)
        if limits:
            axes.set_ylim(limits)
    legend = line_legend(list(frame.columns), colors)
    return stack(figure, legend, HEIGHT if len(panels) == 1 else 0.4 * HEIGHT)


def line_legend(
    labels: Sequence[str], colors: Mapping[str, str], dots: bool = False
) -> dict[str, Line2D]:
    """The highlighted among `labels`, and one entry for all the others."""
    names = dict(zip(labels, cut(labels), strict=True))
    entries = {names[label]: color for label, color in colors.items() if label in names}
    others = [name for label, name in names.items() if label not in colors]
    if len(others) == 1:
        entries[others[0]] = GREY
    elif others:
        entries[count(len(others), "other" if entries else "estimator")] = GREY
    look: dict[str, Any] = {"linestyle": "", "marker": "o"} if dots else {"linewidth": 2.2}
    return {name: Line2D([], [], color=color, **look) for name, color in entries.items()}


def plot_lines(axes: Axes, frame: pd.DataFrame, colors: Mapping[str, str]) -> None:
    """Draw a line for each column: the grey ones, then the coloured, the first of `colors` last."""
    x = time_axis(axes, frame.index)
    columns = dict(zip(frame, frame.to_numpy(float).T, strict=True))
    for label, y in columns.items():
        if label not in colors:
            axes.plot(*_thinned(x, y, _GREY_STRETCHES), color=GREY, linewidth=0.7)
    highlighted = [label for label in colors if label in columns]
    for label in reversed(highlighted):
        axes.plot(
            *_thinned(x, columns[label], _STRETCHES),
            color=colors[label],
            linewidth=1.5 if label == highlighted[0] else 0.8 if colors[label] == INK else 1.05,
            marker="o" if len(x) <= 12 else "",
            markersize=3,
            label=cut([label])[0],
        )


def time_axis(axes: Axes, index: pd.Index, margin: float = 0.01) -> np.ndarray:
    """Make the x axis span these dates or row numbers, and return their positions on it."""
    if isinstance(index, pd.DatetimeIndex):
        x = dates.date2num(index.tz_localize(None).to_numpy())
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axes.set_xlabel("Date")
    else:
        x = index.to_numpy(dtype=float)
        round_ticks(axes.xaxis, 5, integer=True)
        axes.set_xlabel("Row of the data")
    spare = margin * (x[-1] - x[0]) if x[-1] > x[0] else 1
    axes.set_xlim(x[0] - spare, x[-1] + spare)
    return x


def _thinned(x: np.ndarray, y: np.ndarray, stretches: int) -> tuple[np.ndarray, np.ndarray]:
    y = np.where(np.abs(y) < 1e200, y, np.nan)  # an axis cannot span more
    size = len(y) // stretches
    if size <= 2:
        return x, y
    blocks = np.nan_to_num(y[: len(y) // size * size]).reshape(-1, size)
    starts = size * np.arange(len(blocks))
    keep = np.arange(len(y)) >= blocks.size - 1
    keep[0] = keep[starts + blocks.argmin(axis=1)] = keep[starts + blocks.argmax(axis=1)] = True
    return x[keep], y[keep]
