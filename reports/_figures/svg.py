"""Figures as SVG elements of a page, at under half the cost of ``savefig``."""

import io
import re

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from covrank.reports._figures.layout import text_width, ticks_in_view
from covrank.reports._figures.style import FONT_SIZE

_POINTS = 72  # in an inch
# The height of a line of DejaVu Sans, and its depth below the baseline, as shares of its size.
_HEIGHT = 0.97
_DESCENT = 0.21
# User text cannot match these patterns, since its "<" is escaped.
_PREAMBLE = re.compile(r'.*?<svg [^>]*?(viewBox="[^"]*")[^>]*>.*?</defs>', re.DOTALL)
# Ids that nothing refers to, fonts that the page overrides, and rotations by nothing.
_NEEDLESS = re.compile(
    r'(<image\b[^>]*?) id="[^"]*"'
    r'|(<text style="[^"]*?)font-family: [^;"]*;? ?'
    r'| transform="rotate\(-0 [\d. -]*\)"(?=>)'
)
_PATH = re.compile(r'<path d="[^"]*"')
_EXCESS_DIGITS = re.compile(r"(?<=\.\d)\d+|\n|(?<=[ML]) | (?=\n)")


def inline_svg(figure: Figure, number: int = 0) -> str:
    """The ``<svg>`` element of the figure with this `number` in its page.

    Call it under `house_style`. It changes the figure, which is of no other use afterwards.
    """
    mpl.rcParams["svg.hashsalt"] = str(number)  # makes ids repeatable, and unique in the page
    figure.set(dpi=_POINTS, frameon=False)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axes.axison and axis.get_visible():
                axes.add_artist(_QuickAxis(axis))
                axis.set_visible(False)
    buffer = io.StringIO()
    renderer = _Renderer(*figure.bbox.size, buffer, metadata={"Date": None})
    figure.draw(renderer)
    renderer.finalize()
    svg = _NEEDLESS.sub(r"\1\2", _PREAMBLE.sub(r"<svg \1>", buffer.getvalue(), count=1))
    return _PATH.sub(lambda path: _EXCESS_DIGITS.sub("", path[0]), svg)


class _Renderer(RendererSVG):
    """Writes no groups, and only estimates the size of text, which the browser will set anyway."""

    def open_group(self, s: str, gid: str | None = None) -> None:
        pass

    def close_group(self, s: str) -> None:
        pass

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: object
    ) -> tuple[float, float, float]:
        size = prop.get_size_in_points()
        return _POINTS * text_width([s]) * size / FONT_SIZE, _HEIGHT * size, _DESCENT * size


class _QuickAxis(Artist):
    """Draws an axis by moving one tick along it.

    An `Axis` makes five artists for each tick and measures every label, to place its own label.
    Ours have fixed places.
    """

    def __init__(self, axis: Axis) -> None:
        super().__init__()
        self.axis = axis
        self.zorder = axis.zorder

    def draw(self, renderer: RendererBase) -> None:
        (tick,) = self.axis.get_major_ticks(1)
        for place, text in ticks_in_view(self.axis).items():
            tick.update_position(place)
            tick.label1.set_text(text)
            tick.draw(renderer)
        label = self.axis.label
        if offset := self.axis.get_major_formatter().get_offset():  # such as the year of some days
            label.set_text(f"{label.get_text()} ({offset})")
        label.draw(renderer)
