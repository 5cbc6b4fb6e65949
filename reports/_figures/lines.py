"""Estimators through time: a few in colour over the others in grey."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from covrank.reports._figures.axis import number_axis, positions, time_axis
from covrank.reports._figures.chart import DASHED, GREY, HEIGHT, INK, Axis, Chart, Line
from covrank.reports._figures.layout import stacked
from covrank.reports._figures.lettering import cut
from covrank.reports._text.wording import count

# Each stretch of a line is drawn by its highest and lowest point, so no peak is lost.
_STRETCHES, _GREY_STRETCHES = 400, 150


def through_time(
    panels: Mapping[str, pd.DataFrame],
    colors: Mapping[str, str],
    y_axis: Callable[[str, np.ndarray], Axis] = number_axis,
    level: float | None = None,
) -> Chart:
    """A panel for each y label, with a line for each column of its frame; `level` is dashed."""
    first = next(iter(panels.values()))
    x = time_axis(first.index)
    under = [] if level is None else [Line(x.limits, [level, level], INK, 0.8, DASHED)]
    return stacked(
        x,
        [
            (y_axis(label, frame.to_numpy(float)), [*under, *lines(frame, colors)])
            for label, frame in panels.items()
        ],
        line_key(list(first.columns), colors),
        HEIGHT if len(panels) == 1 else 0.4 * HEIGHT,
    )


def line_key(labels: Sequence[str], colors: Mapping[str, str]) -> dict[str, Line]:
    """The highlighted among `labels`, and one entry for all the others."""
    names = dict(zip(labels, cut(labels), strict=True))
    key = {
        names[label]: Line([], [], color, 2.2) for label, color in colors.items() if label in names
    }
    if others := [name for label, name in names.items() if label not in colors]:
        name = count(len(others), "other" if key else "estimator") if others[1:] else others[0]
        key[name] = Line([], [], GREY, 2.2)
    return key


def lines(frame: pd.DataFrame, colors: Mapping[str, str]) -> list[Line]:
    """A line for each column: the grey ones, then the coloured, the first of `colors` last."""
    x, columns = positions(frame.index), dict(zip(frame, frame.to_numpy(float).T, strict=True))
    grey = [
        Line(*_thinned(x, y, _GREY_STRETCHES), GREY, 0.7)
        for label, y in columns.items()
        if label not in colors
    ]
    coloured = [
        Line(
            *_thinned(x, columns[label], _STRETCHES),
            colors[label],
            1.5 if place == 0 else 0.8 if colors[label] == INK else 1.05,
            marker="o" if len(x) <= 12 else "",
            size=3,
            label=cut([label])[0],
        )
        for place, label in enumerate(label for label in colors if label in columns)
    ]
    return grey + coloured[::-1]


def _thinned(x: np.ndarray, y: np.ndarray, stretches: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(y) // stretches
    if size > 2:
        blocks = np.nan_to_num(y[: len(y) // size * size]).reshape(-1, size)
        starts = size * np.arange(len(blocks))
        keep = np.arange(len(y)) >= blocks.size - 1
        keep[0] = keep[starts + blocks.argmin(axis=1)] = keep[starts + blocks.argmax(axis=1)] = True
        x, y = x[keep], y[keep]
    return x, np.where(np.isfinite(y), y, np.nan)
