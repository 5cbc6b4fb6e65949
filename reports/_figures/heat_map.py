"""Heat maps in which white means exactly zero, and nothing else comes close to white."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from covrank.reports._figures.axis import positions, time_axis
from covrank.reports._figures.chart import (
    GREY,
    SOFT,
    WIDTH,
    Axis,
    Box,
    Chart,
    Line,
    Mark,
    Panel,
    Picture,
    Text,
)
from covrank.reports._figures.layout import BOTTOM, GAP, RIGHT
from covrank.reports._figures.lettering import cut, text_width

# From the faintest to the deepest.
_NEGATIVE = ("fbdcb0", "f4b76f", "dd8a2e", "b35806", "6e3206")
_POSITIVE = ("d3d6f0", "9fb4e0", "7583c9", "6349a5", "3a1a68")
_ABSENT = "9aa3ad"
# Up to this many rows are all named.
NAMED_ROWS = 30
_ROW, _KEY, _TITLES = 0.15, 0.66, 0.36
_TIME_STEPS, _KEY_STEPS = 600, 12
_DEPTHS = (0.0, 0.7, 1.0)


@dataclass(frozen=True)
class _Scale:
    """Colours deepen evenly between `sizes`, which have the `_DEPTHS`. No value is larger."""

    sizes: tuple[float, float, float]

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if not sizes.size:
            return cls(_DEPTHS)
        digit = 10.0 ** max(math.floor(math.log10(sizes.max())) - 1, -300)
        limit = math.ceil(sizes.max() / digit) * digit
        # Where a few cells are far the largest, the rest still get most of the colours.
        usual = sizes[sizes <= 1.5 * np.quantile(sizes, 0.9)].max()
        return cls((0.0, min(usual, _DEPTHS[1] * limit), limit))

    def pixels(self, values: np.ndarray) -> np.ndarray:
        depth = np.interp(np.abs(np.nan_to_num(values)), self.sizes, _DEPTHS)
        pixels = np.where(values[..., None] > 0, _ramp(_POSITIVE, depth), _ramp(_NEGATIVE, depth))
        pixels[values == 0] = 255
        pixels[np.isnan(values)] = list(bytes.fromhex(_ABSENT))
        return pixels

    def key(self, unit: str, top: float) -> list[Box | Text]:
        """The colours in a row under the figure's `top`, with five of their values."""
        step, height = 0.13, (top - 0.34, top - 0.22)
        depths = np.linspace(-1, 1, 2 * _KEY_STEPS + 1)
        values = np.sign(depths) * np.interp(np.abs(depths), _DEPTHS, self.sizes)
        marks: list[Box | Text] = [Text(0.02, top - 0.09, unit, SOFT, "left")]
        for place, (value, pixel) in enumerate(zip(values, self.pixels(values), strict=True)):
            left, color = 0.14 + step * place, f"#{bytes(pixel).hex()}"
            marks.append(Box((left, left + step), height, color, color))
            if place % (_KEY_STEPS // 2) == 0:
                text = f"{float(f'{value:.2g}'):g}".replace("-", "−") if value else "exactly 0"
                marks.append(Text(left + step / 2, top - 0.45, text, SOFT))
        return [*marks, Box((0.14, 0.14 + step * len(values)), height, "none", GREY)]


def loadings_heat_map(panels: Mapping[str, pd.DataFrame], unit: str = "Loading") -> Chart:
    """Loadings side by side on one colour scale.

    `panels` maps titles to frames of assets by factors, which all have the same assets. `unit`
    labels the scale.
    """
    assets = next(iter(panels.values())).index
    y, (left, bottom, width, height) = _sheet(assets)
    scale = _Scale.of(np.concatenate([frame.to_numpy(float).ravel() for frame in panels.values()]))
    width = (width - GAP * (len(panels) - 1)) / len(panels)
    placed = []
    for place, (title, frame) in enumerate(panels.items()):
        factors = frame.shape[1]
        ticks = range(1, factors + 1, math.ceil(factors * 0.2 / width))
        x = Axis("Factor", (0.5, factors + 0.5), {tick: str(tick) for tick in ticks})
        marks: list[Mark] = [Picture(scale.pixels(frame.to_numpy(float)))]
        marks += [Line([edge, edge], y.limits, "white", 0.8) for edge in np.arange(1.5, factors)]
        box = (left + place * (width + GAP), bottom, width, height)
        rows = Axis("", y.limits, {}) if place else y
        placed.append(Panel(box, x, rows, marks, "", _two_lines(title, width + GAP / 2)))
    top = bottom + height + _TITLES + _KEY
    return Chart(top, placed, marks=scale.key(unit, top))


def history_heat_map(history: pd.DataFrame, end: object, unit: str) -> Chart:
    """`history` has dates by assets; each row lasts until the next, and the last until `end`."""
    span = history.index[:1].append(pd.Index([end]))
    first, last = positions(span)
    steps = np.linspace(first, last, _TIME_STEPS)
    rows = np.searchsorted(positions(history.index), steps, side="right") - 1
    values = history.to_numpy(float)[rows].T
    (y, box), scale = _sheet(history.columns), _Scale.of(values)
    panel = Panel(box, time_axis(span, margin=0), y, [Picture(scale.pixels(values))], "")
    top = BOTTOM + box[3] + _KEY
    return Chart(top, [panel], marks=scale.key(unit, top))


def _sheet(assets: pd.Index) -> tuple[Axis, tuple[float, float, float, float]]:
    """The axis of the assets, and the box for the maps."""
    step = 1 if len(assets) <= NAMED_ROWS else math.ceil(len(assets) / 12)
    names = cut(assets[::step], 1.1)
    y = Axis("", (len(assets) - 0.5, -0.5), {step * row: name for row, name in enumerate(names)})
    # Hundreds of rows get a pixel each on an ordinary screen.
    height = max(_ROW * min(len(assets), NAMED_ROWS), min(len(assets) / 90, 6), 0.9)
    left = 0.12 + text_width(names)
    return y, (left, BOTTOM, WIDTH - left - RIGHT, height)


def _ramp(colors: tuple[str, ...], depth: np.ndarray) -> np.ndarray:
    channels = np.array([list(bytes.fromhex(color)) for color in colors]).T
    stops = np.linspace(0, 1, len(colors))
    return np.stack([np.interp(depth, stops, own) for own in channels], axis=-1).astype(np.uint8)


def _two_lines(title: str, room: float) -> str:
    """`title` in `room` inches, broken where that leaves the longer line shortest."""
    if text_width([title]) <= room:
        return cut([title], room)[0]
    spaces = [place for place, char in enumerate(title) if char == " "]
    halves = [(title[:at], title[at:].lstrip()) for at in spaces or [len(title) // 2]]
    return "\n".join(cut([line], room)[0] for line in min(halves, key=text_width))
