"""A chart as a matplotlib figure, without pyplot and whatever the user's settings."""

import contextlib
import functools
import io
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text as Lettering
from matplotlib.transforms import Affine2D, ScaledTranslation

from covrank.reports._figures.chart import (
    GREY,
    INK,
    RULE,
    SIZE,
    SMALL,
    SOFT,
    WIDTH,
    X_LABEL_DROP,
    Y_LABEL_RISE,
    Box,
    Chart,
    Line,
    Panel,
    Picture,
    Text,
)
from covrank.reports._figures.lettering import key_columns

# This font comes with matplotlib. It has no Chinese, Japanese or Korean, which these have.
_FONT = "DejaVu Sans"
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Droid Sans Fallback", "WenQuanYi Zen Hei"),
    *("Arial Unicode MS", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic"),
)
_RC: dict[Any, Any] = {
    "font.size": SIZE,
    "text.color": INK,
    "axes.edgecolor": SOFT,
    "axes.labelcolor": SOFT,
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "lines.solid_capstyle": "round",
    "path.simplify_threshold": 0.3,
    "svg.fonttype": "none",
}


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=240)
        return buffer.getvalue(), {"width": round(120 * self.get_figwidth())}


@contextlib.contextmanager
def _style() -> Iterator[None]:
    """Our settings in place of the user's, for the time being. Also a decorator."""
    with mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        mpl.rcdefaults()
        mpl.rcParams.update(_RC | {"font.family": _fonts()})
        yield


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.fontManager.get_font_names())
    return [_FONT, *(font for font in _FALLBACK_FONTS if font in installed)]


@_style()
def as_figure(chart: Chart) -> Figure:
    """Draw the chart, with axes for each panel."""
    figure = NotebookFigure(figsize=(WIDTH, chart.height))
    for panel in chart.panels:
        axes = _add_axes(figure, panel)
        for order, mark in enumerate(panel.marks):
            if isinstance(mark, Picture):
                extent = (*panel.x.limits, *panel.y.limits)
                axes.imshow(mark.pixels, interpolation="none", aspect="auto", extent=extent)
            else:
                artist = _artist(mark)
                artist.set(zorder=1 + order / len(panel.marks))
                axes.add_artist(artist).set_clip_on(isinstance(mark, Line) and not mark.marker)
        axes.set(xlim=panel.x.limits, ylim=panel.y.limits)
    inches = Affine2D().scale(1 / WIDTH, 1 / chart.height) + figure.transFigure
    for placed in chart.marks:
        figure.add_artist(_artist(placed)).set_transform(inches)
    if chart.key:
        _add_key(figure, chart.key)
    return figure


def _add_axes(figure: Figure, panel: Panel) -> Axes:
    left, bottom, width, height = panel.box
    tall = figure.get_figheight()
    axes = figure.add_axes((left / WIDTH, bottom / tall, width / WIDTH, height / tall))
    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    axes.minorticks_off()
    fonts = mpl.rcParams["font.family"]
    axes.tick_params(
        length=3, width=0.7, pad=3, labelsize=SMALL, colors=SOFT, labelfontfamily=fonts
    )
    axes.tick_params("y", length=2 * panel.is_framed, pad=2 if panel.is_framed else 4)
    if panel.grid:
        axes.grid(axis="x" if panel.grid == "x" else "y", color=RULE, linewidth=0.7)
        axes.tick_params("y", labelcolor=INK if panel.grid == "x" else SOFT)
    for drawn, axis in ((axes.xaxis, panel.x), (axes.yaxis, panel.y)):
        if axis.plain:  # these follow a user who changes the limits
            drawn.set_major_locator(ticker.MaxNLocator(len(axis.ticks) + 1, steps=[1, 2, 5, 10]))
        else:
            drawn.set_ticks(list(axis.ticks), list(map(_literal, axis.ticks.values())))
    axes.spines["bottom"].set_visible(bool(panel.x.ticks))
    if panel.is_framed:
        axes.spines[:].set(visible=True, color=GREY)

    def shifted(right: float, up: float) -> Any:
        return axes.transAxes + ScaledTranslation(right, up, figure.dpi_scale_trans)

    axes.set_xlabel(_literal(panel.x.label))
    axes.xaxis.set_label_coords(0.5, 0, shifted(0, -X_LABEL_DROP))
    axes.set_ylabel(_literal(panel.y.label), rotation=0, ha="left", va="baseline")
    axes.yaxis.set_label_coords(0, 1, shifted(0.02 - left, Y_LABEL_RISE))
    axes.set_title(_literal(panel.title), y=1.0, pad=4, fontsize=SMALL)
    return axes


def _artist(mark: Line | Box | Text) -> Line2D | Rectangle | Lettering:
    if isinstance(mark, Box):
        size = mark.x[1] - mark.x[0], mark.y[1] - mark.y[0]
        return Rectangle((mark.x[0], mark.y[0]), *size, fc=mark.color, ec=mark.edge, lw=0.6)
    if isinstance(mark, Text):
        look = {"ha": mark.align, "va": "center", "weight": "bold" if mark.bold else "normal"}
        lettering = Lettering(mark.x, mark.y, _literal(mark.text), color=mark.color, size=SMALL)
        lettering.set(**look)
        return lettering
    return Line2D(
        np.asarray(mark.x, dtype=float),
        np.asarray(mark.y, dtype=float),
        color=mark.color,
        linewidth=mark.width,
        linestyle=(0, mark.dashes) if mark.dashes else "-" if mark.width else "",
        marker=mark.marker,
        markersize=mark.size,
        markerfacecolor=mark.fill or mark.color,
        label=_literal(mark.label),
    )


def _literal(text: str) -> str:
    """Text that is safe from being typeset as mathematics."""
    return text.replace("$", r"\$")


def _add_key(figure: Figure, key: Mapping[str, Line]) -> None:
    columns = len(key_columns(key))
    # A legend fills its columns first; this order makes it read along the rows.
    labels = [label for column in range(columns) for label in list(key)[column::columns]]
    legend = figure.legend(
        [_artist(key[label]) for label in labels],
        ["-"] * len(labels),
        loc="upper left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
        borderpad=0.2,
        borderaxespad=0,
        handlelength=1.3,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.45,
    )
    # Set afterwards, because a legend may skip labels that start with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_literal(label))
