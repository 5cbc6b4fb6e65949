"""A chart as SVG to put inside a page. The browser sets the type, so nothing is measured."""

import base64
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from html import escape

import numpy as np
from numpy.typing import ArrayLike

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
    Axis,
    Box,
    Chart,
    Line,
    Mark,
    Panel,
    Picture,
    Text,
)
from covrank.reports._figures.lettering import KEY_ROW, KEY_SAMPLE, key_columns

_INCH = 72
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
# Each marker's corners, the turn of the first from the top in degrees, and its radii in turn.
_POLYGONS = {
    "s": (4, 45, [1.3]),
    "D": (4, 0, [1.3]),
    "^": (3, 0, [1.3]),
    ">": (3, 90, [1.3]),
    "v": (3, 180, [1.3]),
    "<": (3, 270, [1.3]),
    "p": (5, 0, [1.1]),
    "h": (6, 0, [1.1]),
    "*": (10, 0, [1.3, 0.55]),
}


class _Frame:
    """Takes a panel's values to points from the figure's upper left corner."""

    def __init__(self, panel: Panel, height: float) -> None:
        left, bottom, width, tall = panel.box
        self.panel = panel
        self.left, self.right = _INCH * left, _INCH * (left + width)
        self.bottom, self.top = _INCH * (height - bottom), _INCH * (height - bottom - tall)
        self.area = (
            f'x="{self.left:.1f}" y="{self.top:.1f}" '
            f'width="{_INCH * width:.1f}" height="{_INCH * tall:.1f}"'
        )

    def x(self, values: ArrayLike) -> np.ndarray:
        return self.left + (self.right - self.left) * _share(self.panel.x, values)

    def y(self, values: ArrayLike) -> np.ndarray:
        return self.bottom + (self.top - self.bottom) * _share(self.panel.y, values)


def inline_svg(chart: Chart, name: str) -> str:
    """An ``<svg>`` element, whose ids start with `name`."""
    whole = (Axis("", (0, length), {}) for length in (WIDTH, chart.height))
    sheet = _Frame(Panel((0, 0, WIDTH, chart.height), next(whole), next(whole), ()), chart.height)
    parts = [_mark(mark, sheet) for mark in (*chart.marks, *_key(chart))]
    for place, panel in enumerate(chart.panels):
        frame, clip = _Frame(panel, chart.height), f"{name}-{place}"
        parts.append(f'<clipPath id="{clip}"><rect {frame.area}/></clipPath>')
        parts += [*_grid(frame), *(_mark(mark, frame, clip) for mark in panel.marks)]
        parts += [*_x_axis(frame), *_y_axis(frame)]
    return (
        f'<svg viewBox="0 0 {sheet.right:.1f} {sheet.bottom:.1f}" font-size="{SMALL}" '
        f'stroke-linejoin="round">{"".join(parts)}</svg>'
    )


def _share(axis: Axis, values: ArrayLike) -> np.ndarray:
    numbers, ends = np.asarray(values, dtype=float), np.array(axis.limits)
    with np.errstate(all="ignore"):
        if axis.log:
            numbers, ends = np.log(numbers), np.log(ends)
        shares = (numbers - ends[0]) / (ends[1] - ends[0])
    return np.where(np.isfinite(shares), np.clip(shares, -100, 100), np.nan)


def _key(chart: Chart) -> Iterator[Mark]:
    lefts = list(itertools.accumulate(key_columns(chart.key), initial=0.03))[:-1]
    for place, (name, sample) in enumerate(chart.key.items()):
        row, column = divmod(place, len(lefts))
        x, y = lefts[column], chart.height - KEY_ROW * (row + 0.5)
        yield replace(sample, x=[x, x + 0.16], y=[y, y], marker="")
        yield replace(sample, x=[x + 0.08], y=[y], width=0)
        yield Text(x + KEY_SAMPLE, y, name, align="left")


def _grid(frame: _Frame) -> Iterator[str]:
    panel = frame.panel
    if panel.grid == "x":
        rules = [f"M{x:.1f} {frame.top:.1f}V{frame.bottom:.1f}" for x in frame.x([*panel.x.ticks])]
        yield _rules(rules, RULE)
    elif panel.grid == "y":
        rules = [f"M{frame.left:.1f} {y:.1f}H{frame.right:.1f}" for y in frame.y([*panel.y.ticks])]
        yield _rules(rules, RULE)


def _x_axis(frame: _Frame) -> Iterator[str]:
    panel, middle = frame.panel, (frame.left + frame.right) / 2
    places = frame.x([*panel.x.ticks])
    if panel.is_framed:
        yield f'<rect {frame.area} fill="none" stroke="{GREY}" stroke-width="0.7"/>'
    elif panel.x.ticks:
        yield _rules([f"M{frame.left:.1f} {frame.bottom:.1f}H{frame.right:.1f}"], SOFT)
    yield _rules([f"M{x:.1f} {frame.bottom:.1f}v3" for x in places], SOFT)
    for x, name in zip(places, panel.x.ticks.values(), strict=True):
        yield _text(x, frame.bottom + 13, name, SOFT, "center")
    baseline = frame.bottom + _INCH * X_LABEL_DROP + 7.5
    yield _text(middle, baseline, panel.x.label, SOFT, "center", f' font-size="{SIZE}"')
    for above, line in enumerate(reversed(panel.title.splitlines())):
        yield _text(middle, frame.top - 4 - 11 * above, line, INK, "center")


def _y_axis(frame: _Frame) -> Iterator[str]:
    panel = frame.panel
    places = frame.y([*panel.y.ticks])
    if panel.is_framed:
        yield _rules([f"M{frame.left:.1f} {y:.1f}h-2" for y in places], SOFT)
    for y, name in zip(places, panel.y.ticks.values(), strict=True):
        yield _text(frame.left - 4, y + 3, name, INK if panel.grid == "x" else SOFT, "right")
    baseline = frame.top - _INCH * Y_LABEL_RISE
    yield _text(1.5, baseline, panel.y.label, SOFT, "left", f' font-size="{SIZE}"')


def _mark(mark: Mark, frame: _Frame, clip: str = "") -> str:
    if isinstance(mark, Line):
        return _line(mark, frame, clip)
    if isinstance(mark, Text):
        x, y = float(frame.x(mark.x)), float(frame.y(mark.y))
        return _text(x, y + 3, mark.text, mark.color, mark.align, ' font-weight="700"' * mark.bold)
    if isinstance(mark, Box):
        (left, right), (bottom, top) = frame.x(mark.x), frame.y(mark.y)
        return (
            f'<path d="M{left:.1f} {top:.1f}H{right:.1f}V{bottom:.1f}H{left:.1f}z" '
            f'fill="{mark.color}" stroke="{mark.edge}" stroke-width="0.6"/>'
        )
    return (
        f'<image {frame.area} preserveAspectRatio="none" style="image-rendering:pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(_png(mark)).decode()}"/>'
    )


def _line(line: Line, frame: _Frame, clip: str) -> str:
    points = np.column_stack([frame.x(line.x), frame.y(line.y)])
    known = ~np.isnan(points).any(axis=1)
    parts = []
    if line.width and known.any():
        pen = np.where(np.r_[True, ~known[:-1]][known], "M%.1f %.1f", " %.1f %.1f")
        path = "".join(pen.tolist()) % tuple(points[known].ravel().tolist())
        dashes = " ".join(f"{line.width * dash:g}" for dash in line.dashes)
        look = f'stroke-dasharray="{dashes}"' if dashes else 'stroke-linecap="round"'
        look += f' clip-path="url(#{clip})"' * bool(clip)
        stroke = f'stroke="{line.color}" stroke-width="{line.width}"'
        parts.append(f'<path d="{path}" fill="none" {stroke} {look}/>')
    if line.marker:
        look = f'fill="{line.fill or line.color}" stroke="{line.color}"'
        parts += [f"<{_marker(line, x, y)} {look}/>" for x, y in points[known]]
    return "".join(parts)


def _marker(line: Line, x: float, y: float) -> str:
    if line.marker == "o":
        return f'circle cx="{x:.1f}" cy="{y:.1f}" r="{line.size / 2:g}"'
    corners, turn, radii = _POLYGONS[line.marker]
    angles = (math.radians(turn + 360 * corner / corners) for corner in range(corners))
    points = (
        f"{x + reach * math.sin(angle):.1f},{y - reach * math.cos(angle):.1f}"
        for angle, reach in zip(angles, itertools.cycle(r * line.size / 2 for r in radii))
    )
    return f'polygon points="{" ".join(points)}"'


def _rules(paths: list[str], color: str) -> str:
    return f'<path d="{"".join(paths)}" stroke="{color}" stroke-width="0.7"/>' if paths else ""


def _text(x: float, y: float, text: str, color: str, align: str, more: str = "") -> str:
    look = f'fill="{color}" text-anchor="{_ANCHORS[align]}"{more}'
    return f'<text x="{x:.1f}" y="{y:.1f}" {look}>{escape(text)}</text>' if text else ""


def _png(picture: Picture) -> bytes:
    height, width, _ = picture.pixels.shape
    # Each row starts with a zero: it is not filtered.
    rows = np.pad(picture.pixels.reshape(height, -1), [(0, 0), (1, 0)])
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(rows.tobytes()),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
