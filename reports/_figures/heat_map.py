"""Heat maps in which white means exactly zero, and nothing else comes close to white."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure

from covrank.reports._figures.layout import (
    BOTTOM,
    GAP,
    LINE,
    RIGHT,
    WIDTH,
    add_axes,
    add_heading,
    cut,
    fixed_ticks,
    new_figure,
    text_width,
    two_lines,
)
from covrank.reports._figures.lines import time_axis
from covrank.reports._figures.style import GREY, MARK_GREY, SOFT, house_style

# Up to this many rows are all named.
NAMED_ROWS = 30
_NEGATIVE = LinearSegmentedColormap.from_list(
    "negative", ["#fbdcb0", "#f4b76f", "#dd8a2e", "#b35806", "#6e3206"]
)
_POSITIVE = LinearSegmentedColormap.from_list(
    "positive", ["#d3d6f0", "#9fb4e0", "#7583c9", "#6349a5", "#3a1a68"]
)
# How deep the colour is at zero, at the largest usual size and at the largest of all.
_DEPTHS = (0.0, 0.7, 1.0)
_TIME_STEPS = 600


@house_style()
def loadings_heat_map(panels: Mapping[str, pd.DataFrame], unit: str = "Loading") -> Figure:
    """Loadings side by side on one colour scale, which `unit` labels.

    `panels` maps titles to frames of assets by factors, which all have the same assets.
    """
    assets = next(iter(panels.values())).index
    sizes = _sizes(np.concatenate([frame.to_numpy(float).ravel() for frame in panels.values()]))
    figure = _sheet(assets, len(panels), sizes, unit, headroom=2 * LINE)
    for axes, (title, frame) in zip(figure.axes, panels.items(), strict=False):
        factors = frame.shape[1]
        width = WIDTH * axes.get_position().width
        _show(axes, frame.to_numpy(float), sizes, 0.5, factors + 0.5)
        axes.vlines(np.arange(1.5, factors), -0.5, len(assets) - 0.5, "white", linewidth=0.8)
        axes.set_xticks(range(1, factors + 1, math.ceil(factors * 0.2 / width)))
        axes.set_xlabel("Factor")
        add_heading(axes, two_lines(title, width + GAP / 2), 0.5, axes.transAxes)
    return figure


def history_heat_map(history: pd.DataFrame, end: object, unit: str) -> Figure:
    """`history` has dates by assets; each row lasts until the next, and the last until `end`."""
    sizes = _sizes(history.to_numpy(float))
    figure = _sheet(history.columns, 1, sizes, unit)
    axes = figure.axes[0]
    x = time_axis(axes, history.index.append(pd.Index([end])), margin=0)
    rows = np.searchsorted(x[:-1], np.linspace(x[0], x[-1], _TIME_STEPS), side="right") - 1
    _show(axes, history.to_numpy(float)[rows].T, sizes, x[0], x[-1])
    return figure


def _sizes(values: np.ndarray) -> tuple[float, ...]:
    """The sizes that have the `_DEPTHS`, so that a few huge cells leave colours for the rest."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return _DEPTHS
    digit = 10.0 ** max(math.floor(math.log10(sizes.max())) - 1, -300)
    limit = math.ceil(sizes.max() / digit) * digit
    usual = sizes[sizes <= 1.5 * np.quantile(sizes, 0.9)].max()
    return 0.0, min(usual, _DEPTHS[1] * limit), limit


def _show(
    axes: Axes, values: np.ndarray, sizes: tuple[float, ...], left: float, right: float
) -> None:
    depth = np.interp(np.abs(np.nan_to_num(values)), sizes, _DEPTHS)
    pixels = np.where(values[..., None] > 0, _POSITIVE(depth), _NEGATIVE(depth))
    pixels[values == 0] = to_rgba("white")
    pixels[np.isnan(values)] = to_rgba(MARK_GREY)
    extent = (left, right, len(values) - 0.5, -0.5)
    axes.imshow(pixels, interpolation="none", aspect="auto", extent=extent)
    axes.spines[:].set(visible=True, color=GREY)


def _sheet(
    assets: pd.Index, panels: int, sizes: tuple[float, ...], unit: str, headroom: float = 0
) -> Figure:
    """A figure with empty axes for each map, and last those of the colour bar."""
    step = 1 if len(assets) <= NAMED_ROWS else math.ceil(len(assets) / 12)
    names = cut(assets[::step], 1.1)
    left = 0.12 + text_width(names)
    width = (WIDTH - left - RIGHT + GAP) / panels - GAP
    # Hundreds of rows get a pixel each on an ordinary screen.
    height = max(0.15 * min(len(assets), NAMED_ROWS), min(len(assets) / 90, 6), 0.9)
    top = BOTTOM + height + headroom + 0.68
    figure = new_figure(top)
    for place in range(panels):
        add_axes(figure, left + place * (width + GAP), BOTTOM, width, height).set_yticks([])
    fixed_ticks(figure.axes[0].yaxis, range(0, len(assets), step), names)

    bar = add_axes(figure, 0.14, top - 0.34, 3.25, 0.12)
    depths = np.linspace(-1, 1, 25)
    values = np.sign(depths) * np.interp(np.abs(depths), _DEPTHS, sizes)
    _show(bar, values[None], sizes, -0.5, len(values) - 0.5)
    ticks = [f"{float(f'{value:.2g}'):g}".replace("-", "−") for value in values[::6]]
    ticks[2] = "exactly 0"
    fixed_ticks(bar.xaxis, range(0, len(values), 6), ticks)
    bar.set_yticks([])
    figure.text(0.005, 1 - 0.13 / top, unit, color=SOFT)
    return figure
