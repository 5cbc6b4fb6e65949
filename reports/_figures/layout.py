"""Panels above or beside one another, with room for their labels and legend.

A figure is as wide as a phone or a journal's column, so that its type stays legible there. Lengths
are in inches. matplotlib's layout engines are not used, since they draw each figure several times.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation, Transform, blended_transform_factory
from rich.cells import cell_len

from covrank.reports._figures.palette import INK
from covrank.reports._figures.style import FONT_SIZE, NotebookFigure
from covrank.reports._text.labels import shorten

WIDTH = 4.4
HEIGHT = 2.0
BOTTOM = 0.46
RIGHT = 0.16
GAP = 0.14
LINE = 0.16
_LEFT = 0.5
_Y_LABEL = 0.3
_X_TICKS = 0.24
_LEGEND_ROW = 0.19
_LEGEND_HANDLE = 0.37

Legend = Mapping[str, Line2D]


def new_figure(height: float = HEIGHT) -> Figure:
    return NotebookFigure(figsize=(WIDTH, height))


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes at a place given in inches."""
    tall = figure.get_figheight()
    axes = figure.add_axes((left / WIDTH, bottom / tall, width / WIDTH, height / tall))
    axes.xaxis.set_label_coords(0.5, 0, shifted(axes, axes.transAxes, -0.28))
    return axes


def add_panel(figure: Figure, ylabel: str, ticks: int = 6) -> Axes:
    """Add axes under the others, which `stack` will place. The y label is written above them."""
    axes = add_axes(figure, 0, 0, WIDTH, HEIGHT)
    axes.yaxis.grid(True)
    round_ticks(axes.xaxis)
    round_ticks(axes.yaxis, ticks)
    axes.set_ylabel(ylabel, rotation=0, ha="left", va="baseline")
    edge = blended_transform_factory(figure.transFigure, axes.transAxes)
    axes.yaxis.set_label_coords(0.005, 1, shifted(axes, edge, 0.12))
    return axes


def stack(figure: Figure, legend: Legend | None = None, height: float = HEIGHT) -> Figure:
    """Place the finished panels, each of this `height`, and add the legend above them."""
    widest = max(text_width(_tick_labels(axes.yaxis)) for axes in figure.axes)
    left = max(_LEFT, widest + 0.1) / WIDTH
    step = _Y_LABEL + height + _X_TICKS
    tall = BOTTOM + step * len(figure.axes) - _X_TICKS + add_legend(figure, legend)
    figure.set_figheight(tall)
    for below, axes in enumerate(reversed(figure.axes)):
        bottom = BOTTOM + below * step
        axes.set_position((left, bottom / tall, 1 - left - RIGHT / WIDTH, height / tall))
        axes.xaxis.label.set_visible(not below)
    return figure


def named_rows(
    labels: Sequence[str],
    titles: Sequence[str] = ("",),
    legend: Legend | None = None,
    across: int = 4,
) -> Figure:
    """A figure with a panel for each title, up to `across` side by side. Label i is at y = i."""
    across = min(across, len(titles))
    names = cut(labels, 1.9 if across == 1 else 1.3)
    left = text_width(names) + GAP
    width = (WIDTH - left - RIGHT + GAP) / across - GAP
    height = rows_height(len(names))
    step = height + _X_TICKS + 0.08 + LINE * max(len(title.splitlines()) for title in titles)
    tiers = math.ceil(len(titles) / across)
    figure = new_figure()
    figure.set_figheight(BOTTOM + tiers * step - _X_TICKS + add_legend(figure, legend))
    for place, title in enumerate(titles):
        tier, column = divmod(place, across)
        bottom = BOTTOM + (tiers - 1 - tier) * step
        axes = add_axes(figure, left + column * (width + GAP), bottom, width, height)
        axes.xaxis.grid(True)
        round_ticks(axes.xaxis, max(int(width / 0.5), 3))
        name_rows(axes, [] if column else names, len(names))
        add_heading(axes, title.splitlines(), 0.5, axes.transAxes)
    return figure


def rows_height(rows: int) -> float:
    return (rows + 0.4) * (0.26 if rows <= 10 else 0.2 if rows <= 20 else 0.165)


def name_rows(axes: Axes, names: Sequence[str], rows: int) -> None:
    fixed_ticks(axes.yaxis, range(len(names)), names)
    axes.tick_params(axis="y", labelcolor=INK)
    axes.set_ylim(rows - 0.3, -0.7)


def add_heading(axes: Axes, lines: Sequence[str], x: float, transform: Transform) -> None:
    """Write lines above the axes one by one, so that each stays centred in a browser's font."""
    for above, line in enumerate(reversed(lines)):
        place = shifted(axes, transform, 0.06 + 0.15 * above)
        axes.text(x, 1, line, ha="center", transform=place)


def shifted(axes: Axes, transform: Transform, up: float) -> Transform:
    return transform + ScaledTranslation(0, up, axes.figure.dpi_scale_trans)


def round_ticks(axis: Axis, most: int = 6, integer: bool = False) -> None:
    axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=integer))


def log_ticks(axis: Axis, ratio: float) -> None:
    """Tick a logarithmic axis, whose ends are in this `ratio`, in plain type."""
    digits = (1, 1.5, 2, 3, 5, 7) if ratio < 10 else (1, 2, 5) if ratio < 100 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=digits, numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def swatch(color: str, marker: str = "s", edge: str | None = None, size: float = 7) -> Line2D:
    """A marker for a legend."""
    return Line2D([], [], ls="", marker=marker, ms=size, mfc=color, mec=edge or color)


def cut(labels: Iterable[object], room: float = 1.9) -> list[str]:
    """Users' names, printable and shortened to `room` inches."""
    names = list(labels)
    for length in range(max(int(room / text_width(["s"])), 6), 5, -1):
        short = shorten(names, length)
        if text_width(short) <= room:
            break
    return short


def two_lines(title: str, room: float) -> list[str]:
    """`title` in `room` inches, broken if need be where that leaves the longer line shortest."""
    if text_width([title]) <= room:
        return cut([title], room)
    spaces = [place for place, char in enumerate(title) if char == " "]
    halves = [(title[:at], title[at:].lstrip()) for at in spaces or [len(title) // 2]]
    return [cut([line], room)[0] for line in min(halves, key=text_width)]


def text_width(labels: Iterable[str]) -> float:
    """How many inches the widest of `labels` takes."""
    points = max((sum(map(_advance, label)) for label in labels), default=0)
    return 1.05 * points / 72  # hinting rounds letters up to whole pixels


@functools.cache
def _advance(char: str) -> float:
    if cell_len(char) != 1:  # East Asian letters are square, in whichever font has them
        return FONT_SIZE * cell_len(char) / 2
    font = FontProperties(size=FONT_SIZE)
    with_it, without = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{char}|", "||")
    )
    return with_it - without


def _tick_labels(axis: Axis) -> list[str]:
    """The text of the ticks in view. Extreme numbers get their own exponent, for want of room."""
    low, high = sorted(axis.get_view_interval())
    if not 1e-4 < max(-low, high) < 1e6:
        axis.set_major_formatter("{x:.6g}")
    return list(ticks_in_view(axis).values())


def ticks_in_view(axis: Axis) -> dict[float, str]:
    """The place and the text of each major tick between the ends of the axis."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-10 * (high - low)
    places = axis.get_majorticklocs()
    ticks = zip(places, axis.get_major_formatter().format_ticks(list(places)), strict=True)
    return {place: text for place, text in ticks if low - slack <= place <= high + slack}


def fixed_ticks(axis: Axis, places: Iterable[float], names: Sequence[str]) -> None:
    """As ``set_ticks``, which would make every tick at once."""
    axis.set_major_locator(ticker.FixedLocator(list(places)))
    axis.set_major_formatter(ticker.FixedFormatter(names))


def add_legend(figure: Figure, legend: Legend | None) -> float:
    """Add the legend, in as few rows as fit, and return its height."""
    if not legend:
        return 0
    names = list(legend)
    for rows in range(1, len(names) + 1):
        columns = math.ceil(len(names) / rows)
        if sum(_LEGEND_HANDLE + text_width(names[k::columns]) for k in range(columns)) <= WIDTH:
            break
    # A legend fills its columns first; this order makes it read along the rows.
    names = [name for column in range(columns) for name in names[column::columns]]
    drawn = figure.legend(
        [legend[name] for name in names],
        ["-"] * len(names),
        loc="upper left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderpad=0.2,
        borderaxespad=0,
        handlelength=1.3,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.45,
    )
    # The names are set afterwards, because a legend may skip those that start with an underscore.
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(name)
    return 0.06 + _LEGEND_ROW * rows
