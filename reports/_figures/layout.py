"""Panels above or beside one another, with room for their labels and key."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from covrank.reports._figures.chart import HEIGHT, WIDTH, Axis, Chart, Line, Mark, Panel
from covrank.reports._figures.lettering import KEY_ROW, cut, key_columns, text_width

BOTTOM, RIGHT, GAP = 0.46, 0.16, 0.14
_LEFT, _Y_LABEL, _X_TICKS, _TITLE_LINE = 0.5, 0.3, 0.24, 0.16


def stacked(
    x: Axis,
    panels: Sequence[tuple[Axis, Sequence[Mark]]],
    key: Mapping[str, Line] | None = None,
    height: float = HEIGHT,
) -> Chart:
    """A panel of this `height` for each y axis and its marks, the first on top."""
    left = max(_LEFT, 0.1 + text_width(name for y, _ in panels for name in y.ticks.values()))
    step = _Y_LABEL + height + _X_TICKS
    placed = [
        Panel(
            (left, BOTTOM + below * step, WIDTH - left - RIGHT, height),
            replace(x, label="") if below else x,
            *panel,
        )
        for below, panel in zip(reversed(range(len(panels))), panels, strict=True)
    ]
    return _keyed(BOTTOM + step * len(panels) - _X_TICKS, placed, key or {})


def named_rows(
    labels: Sequence[str],
    panels: Sequence[tuple[str, Axis, Sequence[Mark]]],
    key: Mapping[str, Line] | None = None,
) -> Chart:
    """Side by side, a panel for each title, x axis and marks. Label i names the row at y = i."""
    names = cut(labels, 1.9 if len(panels) == 1 else 1.3)
    row = 0.26 if len(names) <= 10 else 0.2 if len(names) <= 20 else 0.165
    left, height = text_width(names) + 0.14, row * (len(names) + 0.4)
    bare = not any(x.ticks or x.label for _, x, _ in panels)
    bottom, gap = (0.04, 0.03) if bare else (BOTTOM, GAP)
    width = (WIDTH - left - RIGHT + gap) / len(panels) - gap
    y = Axis("", (len(names) - 0.3, -0.7), dict(enumerate(names)))
    placed = [
        Panel(
            (left + place * (width + gap), bottom, width, height),
            x,
            replace(y, ticks={}) if place else y,
            marks,
            "x",
            title,
        )
        for place, (title, x, marks) in enumerate(panels)
    ]
    titles = max(len(title.splitlines()) for title, _, _ in panels)
    return _keyed(bottom + height + 0.08 + _TITLE_LINE * titles, placed, key or {})


def _keyed(height: float, panels: list[Panel], key: Mapping[str, Line]) -> Chart:
    room = 0.06 + KEY_ROW * math.ceil(len(key) / len(key_columns(key))) if key else 0
    return Chart(height + room, panels, key)
