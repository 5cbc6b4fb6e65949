"""Figures of what the portfolios held, and could hold."""

from collections.abc import Mapping

import numpy as np

from covrank.reports._figures.axis import number_axis, positions, ratio_axis, time_axis
from covrank.reports._figures.behaviour import left_out, on_scale
from covrank.reports._figures.chart import SOFT, Box, Line, Mark
from covrank.reports._figures.heat_map import history_heat_map
from covrank.reports._figures.layout import named_rows, stacked
from covrank.reports._figures.lines import through_time
from covrank.reports._findings import facts, series
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables

_LARGEST = 16


def exposure(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    leverage = on_scale(run, series.at_rebalances(run, "gross_leverage"))
    if not ((leverage.max() - leverage.min()) > 1e-6).any():
        return None
    figure = through_time({"Sum of absolute weights (× capital)": leverage}, colors, ratio_axis)
    caption = "At each rebalance. 1 is long only; 2 is 150% long and 50% short."
    return Plate("Gross exposure", caption + left_out(run), figure)


def weights(run: RunTables, colors: Mapping[str, str]) -> Plate:
    label = facts.leader(run, colors)
    held = run.weights[label]
    size = held.abs().mean()
    size = size[size > 0]
    largest = 100 * held[size.nlargest(_LARGEST if len(size) > 1.5 * _LARGEST else len(size)).index]
    largest = largest[largest.mean().sort_values(ascending=False).index]
    scope = "All assets held"
    if largest.shape[1] < len(size):
        share = size[largest.columns].sum() / size.sum()
        scope = f"The {_LARGEST} largest of {len(size):,} positions, {share:.0%} of gross exposure"
    if ((largest.max() - largest.min()) > 1e-6).any():
        figure = history_heat_map(largest, run.returns.index[-1], "Weight (% of capital)")
        return Plate(f"Weights: {label}", f"{scope}, as set at each rebalance.", figure)
    color, fixed = colors.get(label, SOFT), largest.iloc[0]
    marks: list[Mark] = [
        Box((0, weight), (row + 0.34, row - 0.34), color) for row, weight in enumerate(fixed)
    ]
    marks.append(Line([0, 0], [-1, len(fixed)], SOFT, 0.7))
    x = number_axis("Weight (% of capital)", [0, *fixed])
    figure = named_rows(list(fixed.index), [("", x, marks)])
    return Plate(f"Weights: {label}", f"{scope}. They were the same at every rebalance.", figure)


def universe(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    sizes = run.universe["assets"]
    if sizes.nunique() < 2:
        return None
    dates = sizes.index.append(run.returns.index[-1:])
    steps = Line(np.repeat(positions(dates), 2)[1:-1], np.repeat(sizes.to_numpy(), 2), SOFT, 1.5)
    y = number_axis("Number of assets", sizes, whole=True)
    figure = stacked(time_axis(dates), [(y, [steps])])
    caption = (
        f"At each refit, of the {run.meta['data']['assets']:,} assets in the data. "
        "All estimators are given the same ones."
    )
    return Plate("Size of the universe", caption, figure)
