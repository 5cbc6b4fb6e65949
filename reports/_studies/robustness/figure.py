"""The picture of a robustness study: a bar for each estimator, in a panel for each case."""

import pandas as pd

from covrank.reports._figures.chart import RULE, Axis, Box, Chart, Line
from covrank.reports._figures.layout import named_rows
from covrank.reports._figures.palette import COLORS

MOST_PANELS = 4
_WON, _KEPT = COLORS[0], "#9fcbe6"
_HALF_HEIGHT = 0.36


def share_bars(wins: pd.DataFrame, inside: pd.DataFrame) -> Chart:
    """Shares of runs, estimators by the panels' titles. Wins are drawn over places in the set."""
    axis = Axis("", (0, 1), {0.5: "50%"})
    panels = []
    for title in wins:
        bars = [
            Box((0, share), (row - _HALF_HEIGHT, row + _HALF_HEIGHT), color)
            for row, label in enumerate(wins.index)
            for share, color in (
                (1, RULE),
                (inside.at[label, title], _KEPT),
                (wins.at[label, title], _WON),
            )
            if share > 0
        ]
        panels.append((title, axis, bars))
    key = {
        text: Line([], [], color, width=0, marker="s", size=8)
        for text, color in (("won", _WON), ("in the set", _KEPT), ("out of the set", RULE))
    }
    return named_rows(list(wins.index), panels, key)
