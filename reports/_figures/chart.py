"""A figure apart from the medium it is drawn in: SVG for a page, or matplotlib for Python.

A figure is as wide as a phone or a journal's column, so its type stays legible there. Places are
in inches from the lower left corner; type, lines and markers are measured in points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

INK, SOFT, GREY, RULE = "#1c2530", "#57626f", "#c5cbd3", "#e6eaee"
WIDTH, HEIGHT = 4.4, 2.0
SIZE, SMALL = 9.5, 9
DASHED = (3.0, 2.0)
# How far the x label's top is under a panel, and the y label's baseline over it.
X_LABEL_DROP, Y_LABEL_RISE = 0.28, 0.12


@dataclass(frozen=True, eq=False)
class Line:
    """Points, joined unless `width` is 0 or one is NaN. `dashes` are in widths of the line.

    `marker` is one of matplotlib's ``o s ^ D v < > p h *``, filled with `fill` or else `color`.
    """

    x: ArrayLike
    y: ArrayLike
    color: str
    width: float = 1.2
    dashes: tuple[float, ...] = ()
    marker: str = ""
    size: float = 5.5
    fill: str = ""
    label: str = ""


@dataclass(frozen=True)
class Box:
    """A rectangle between two values of x and two of y."""

    x: tuple[float, float]
    y: tuple[float, float]
    color: str
    edge: str = "none"


@dataclass(frozen=True)
class Text:
    """A line of small type, centred in height. `align` is "left", "center" or "right"."""

    x: float
    y: float
    text: str
    color: str = INK
    align: str = "center"
    bold: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """Rows by columns by red, green and blue bytes. It fills its panel, the first row on top."""

    pixels: np.ndarray


Mark = Line | Box | Text | Picture


@dataclass(frozen=True)
class Axis:
    """`limits` from left or bottom, and the text of each tick. `plain` ticks are just numbers."""

    label: str
    limits: tuple[float, float]
    ticks: Mapping[float, str]
    log: bool = False
    plain: bool = False


@dataclass(frozen=True, eq=False)
class Panel:
    """Marks, the last on top, in a `box`: left, bottom, width and height.

    `grid` names the axis, if any, whose ticks are ruled across; rows are named where that is not y.
    """

    box: tuple[float, float, float, float]
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    grid: str = "y"
    title: str = ""

    @property
    def is_framed(self) -> bool:
        return any(isinstance(mark, Picture) for mark in self.marks)


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels under a `key` of names with samples of their lines; and `marks` placed in inches."""

    height: float
    panels: Sequence[Panel]
    key: Mapping[str, Line] = field(default_factory=dict)
    marks: Sequence[Box | Text] = ()
