"""Figures of what the four judges say, and of how well risk was forecast."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from covrank.reports._figures.axis import extent, ratio_axis
from covrank.reports._figures.certainty import MARK_GREY, beyond
from covrank.reports._figures.chart import DASHED, INK, SOFT, Axis, Box, Line, Mark, Text
from covrank.reports._figures.layout import named_rows
from covrank.reports._figures.lines import through_time
from covrank.reports._findings import facts, series
from covrank.reports._findings.judges import gaps, sitting, title, verdict
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.judges import OF_RETURNS
from covrank.reports._text.wording import count, listing, number

_BEST, _KEPT, _REJECTED = "#0072b2", "#bcdcf0", "#f1f3f5"
_PORTFOLIOS = {
    "own": "Its own\nportfolio",
    "equal": "Equal\nweights",
    "random": "Random\nlong-short",
}
# A bias that is this many times the median, or as small a part of it, would flatten the others.
_OFF_SCALE = 2.5


def judges(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels, losses = facts.ranked(run), sitting(run)
    if len(labels) < 2 or not losses:
        return None
    panels = []
    for loss in losses:
        members = verdict(run, loss).loc[labels, "in_mcs"]
        marks: list[Mark] = []
        for row, (gap, member) in enumerate(zip(gaps(run, loss), members, strict=True)):
            fill = _REJECTED if not member else _KEPT if gap else _BEST
            ink = {_BEST: "white", _KEPT: INK, _REJECTED: SOFT}[fill]
            marks.append(Box((0, 1), (row + 0.45, row - 0.45), fill))
            marks.append(Text(0.5, row, _gap(gap, loss), ink, bold=not gap))
        heading = f"{title(run, loss)}\n({'portfolio' if loss in OF_RETURNS else 'matrix'})"
        panels.append((heading, Axis("", (0, 1), {}), marks))
    fills = {"best": _BEST, f"in the {100 * (1 - facts.level(run)):.6g}% set": _KEPT}
    key = {
        name: Line(
            [], [], MARK_GREY if fill == _REJECTED else fill, 0, marker="s", size=7, fill=fill
        )
        for name, fill in (fills | {"rejected": _REJECTED}).items()
    }
    caption = (
        "How far each estimator is behind each judge’s best. Every judge has a model confidence "
        "set of its own. QLIKE weighs all directions of risk alike, Frobenius the largest most. "
        f"The verdict is by {title(run, facts.loss(run))}."
    )
    return Plate("Who is best, by each judge", caption, named_rows(labels, panels, key))


def bias(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = facts.ranked(run)
    known = run.calibration[run.calibration["estimator"].isin(labels)].dropna(subset="bias")
    if known.empty:
        return None
    middle = known["bias"].median()
    fits = known["bias"].between(middle / _OFF_SCALE, middle * _OFF_SCALE)
    fits &= known["estimator"].isin(series.forecasters(run) or labels)
    ends = extent([1, *known.loc[fits, ["bias", "bias_low", "bias_high"]].to_numpy().ravel()])
    x = ratio_axis("", ends, most=4 if len(max(labels, key=len)) < 10 else 3)
    panels = []
    for portfolio, heading in _PORTFOLIOS.items():
        marks: list[Mark] = [Line([1, 1], [-1, len(labels)], INK, 0.8, DASHED)]
        own = known.loc[
            known["portfolio"] == portfolio, ["estimator", "bias", "bias_low", "bias_high"]
        ]
        for label, value, low, high in own.itertuples(index=False):
            row, color = labels.index(label), colors.get(label, MARK_GREY)
            if x.limits[0] <= value <= x.limits[1]:
                marks.append(Line([low, high], [row, row], color, 1.4))
                marks.append(Line([value], [row], color, 0, marker="o", size=4.5))
            else:
                marks.append(beyond(x, row, value))
        unit = "Realised ÷ forecast SD" if portfolio == "equal" else ""  # under the middle one
        panels.append((heading, replace(x, label=unit), marks))
    caption = (
        "The bias: the root mean square of return over forecast SD, with its 95% interval. Right "
        "of the dashed line, risk was understated. That is usual for an estimator’s own "
        "portfolio, which seeks out the errors that make it look safe."
    )
    return Plate("Was the risk as forecast?", caption, named_rows(labels, panels))


def own_bias(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    reading = "A forecast that keeps up with the market stays near 1."
    return _bias_through_time(run, colors, "own", "its own portfolio", reading)


def equal_bias(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    reading = "Here all estimators forecast the same portfolio, which none of them chose."
    return _bias_through_time(run, colors, "equal", "equal weights", reading)


def _bias_through_time(
    run: RunTables, colors: Mapping[str, str], portfolio: str, name: str, reading: str
) -> Plate | None:
    if portfolio not in run.standardised:
        return None
    paths = series.rolling_bias(run, portfolio)[series.forecasters(run)].dropna(axis=1, how="all")
    if paths.empty:
        return None
    usual = paths.median()
    middle = usual.quantile(0.5, interpolation="lower")
    shown = usual.between(middle / _OFF_SCALE, middle * _OFF_SCALE)
    chart = through_time(
        {"Realised ÷ forecast SD": paths.loc[:, shown]},
        colors,
        lambda unit, values: ratio_axis(unit, np.append(values, 1)),
        level=1,
    )
    window = count(series.bias_window(run), facts.row_noun(run))
    caption = f"The bias over the {window} up to each point. {reading}"
    if not shown.all():
        caption += f" Off the scale and not drawn: {listing(shown.index[~shown])}."
    return Plate(f"Calibration through time: {name}", caption, chart)


def _gap(gap: float, loss: str) -> str:
    if not gap:
        return "best"
    if not np.isfinite(gap):
        return "∞"
    if gap >= 1000:
        return ">999" + "%" * (loss != "qlike")
    decimals = (3 if loss == "qlike" else 2) - int(gap >= 1) - int(gap >= 100)
    least = 10.0**-decimals
    text = f"<{least:g}" if gap < least else "+" + number(gap, f".{decimals}f")
    return text + "%" * (loss != "qlike")
