"""Figures of what the judges say and how surely, and of how well risk was forecast."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from covrank.reports._figures.layout import (
    GAP,
    LINE,
    WIDTH,
    Legend,
    add_axes,
    add_heading,
    add_legend,
    cut,
    name_rows,
    named_rows,
    new_figure,
    rows_height,
    swatch,
    text_width,
)
from covrank.reports._figures.lines import through_time
from covrank.reports._figures.palette import INK, not_drawn, off_scale
from covrank.reports._figures.style import GUIDE, MARK_GREY, SOFT
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import MISSING, count, listing, number
from covrank.reports._verdict import calibration, facts, series
from covrank.reports._verdict.judges import gaps, relevant, title, verdict, weights_only

_BEST = "#0072b2"
_KEPT = "#bcdcf0"
_REJECTED = "#f1f3f5"
_INKS = {_BEST: "white", _KEPT: INK, _REJECTED: SOFT}
_COLUMN_WIDTH = 0.62
_CELL = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
_RATIO = "Realised ÷ forecast SD"
_PORTFOLIOS = {
    "own": "Its own\nportfolio",
    "equal": "Equal\nweights",
    "random": "Random\nlong-short",
}
# A bias that is this many times the median, or as small a part of it, would flatten the others.
_OFF_SCALE = 2.5
# An SD is beyond the scale if it is this many times as far from the winner's as three in four are.
_DISTANT = 3


def judges(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = facts.ranked(run)
    losses = relevant(run)
    if len(labels) < 2 or not losses:
        return None
    names = cut(labels, 1.3)
    left = text_width(names) + GAP
    width = WIDTH - left - 0.04
    headings = _headings(run, losses)
    widths = {loss: max(text_width(headings[loss]) - 0.08, _COLUMN_WIDTH) for loss in losses}
    # Judges that do not fit beside the others continue in a block below.
    splits = (np.array_split(losses, parts) for parts in itertools.count(1))
    blocks = next(s for s in splits if all(sum(widths[one] for one in b) <= width for b in s))
    span = max(sum(widths[loss] for loss in block) for block in blocks)
    height = rows_height(len(labels))
    step = height + 0.1 + 2 * LINE
    legend = {
        "best": swatch(_BEST),
        f"in the {100 * (1 - facts.level(run)):.6g}% set": swatch(_KEPT),
        "rejected": swatch(_REJECTED, edge=MARK_GREY),
    }
    figure = new_figure()
    figure.set_figheight(step * len(blocks) + add_legend(figure, legend))
    for below, block in zip(reversed(range(len(blocks))), blocks, strict=True):
        axes = add_axes(figure, left, 0.04 + below * step, width, height)
        axes.set(xlim=(0, span), xticks=[], frame_on=False)
        name_rows(axes, names, len(names))
        for loss, end in zip(block, np.cumsum([widths[loss] for loss in block]), strict=True):
            middle = end - widths[loss] / 2
            add_heading(axes, headings[loss], middle, axes.get_xaxis_transform())
            _plot_gaps(axes, middle, widths[loss], run, loss)
    caption = (
        "How far each estimator is behind each judge’s best. Every judge has a model confidence "
        "set of its own. QLIKE weighs all directions of risk alike, Frobenius the largest most. "
        f"The verdict is by {title(run, facts.loss(run))}."
    )
    if "net" in losses:
        caption += " Net adds trading costs to the price of risk."
    if unjudged := weights_only(run):
        caption += f" A dash: {listing(unjudged)} gave only weights."
    caption += "".join(calibration.omission(run, fund) for fund in run.funds)
    return Plate("Who is best, by each judge", caption, figure)


def _headings(run: RunTables, losses: list[str]) -> dict[str, tuple[str, str]]:
    """For each loss, its name over what it judges."""
    funds = {f"fund:{fund}": fund for fund in run.funds}
    names = cut([funds.get(loss) or title(run, loss) for loss in losses])
    kinds = {loss: "portfolio" if run.judges[loss].of_portfolio else "forecast" for loss in losses}
    kinds |= dict.fromkeys(funds, "fund")
    return {loss: (name, f"({kinds[loss]})") for loss, name in zip(losses, names, strict=True)}


def _plot_gaps(axes: Axes, x: float, width: float, run: RunTables, loss: str) -> None:
    """Draw one judge's column of cells."""
    members = verdict(run, loss)["in_mcs"].to_dict()
    cells = []
    fills = []
    for row, (label, gap) in enumerate(gaps(run, loss).items()):
        write = functools.partial(axes.text, x, row, ha="center", va="center_baseline")
        if np.isnan(gap):
            write(MISSING, color=SOFT)
            continue
        fill = _REJECTED if not members[label] else _KEPT if gap else _BEST
        cells.append(_CELL * [width - 0.03, 0.9] + [x, row])
        fills.append(fill)
        weight = "normal" if gap else "bold"
        write(_gap(gap, run.judges[loss].relative), color=_INKS[fill], weight=weight)
    axes.add_collection(PolyCollection(cells, facecolors=fills), autolim=False)


def bias(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = facts.ranked(run)
    known = run.calibration[run.calibration["estimator"].isin(labels)].dropna(subset="bias")
    if known.empty:
        return None
    fits = _on_scale(run, known["bias"], known["estimator"])
    fits &= known["estimator"].isin(series.forecasters(run) or labels)
    funds = [fund for fund in run.funds if calibration.figures(run, fund)["bias"].notna().any()]
    names = zip(funds, cut(funds, 1.45), strict=True)
    titles = {fund: f"Fund\n{name}" for fund, name in names} | _PORTFOLIOS
    figure = named_rows(labels, list(titles.values()), across=2 if funds else 3)
    spans = known.set_index("estimator")[["bias", "bias_low", "bias_high"]]
    portfolios = known["portfolio"].to_numpy()
    ends = [1, *spans[fits.to_numpy() & np.isin(portfolios, list(titles))].to_numpy().ravel()]
    for axes, portfolio in zip(figure.axes, titles, strict=True):
        axes.axvline(1, **GUIDE)
        span_x(axes, ends)
        left, right = axes.get_xlim()  # A label near the right end would meet the next panel's.
        axes.set_xticks([x for x in axes.get_xticks() if left <= x <= right - (right - left) / 6])
        plot_intervals(axes, spans[portfolios == portfolio].reindex(labels), colors, size=4.5)
    figure.axes[-1 if funds else 1].set_xlabel(_RATIO)
    caption = (
        "The bias: the root mean square of return over forecast SD, with its 95% interval. Right "
        "of the dashed line, risk was understated."
    )
    if facts.rule(run) == "min_variance":
        caption += " That is usual for its own portfolio, which seeks out an estimator’s errors."
    caption += "".join(calibration.omission(run, fund) for fund in funds)
    return Plate("Was the risk as forecast?", caption, figure)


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
    shown = _on_scale(run, paths.median(), paths.columns)
    figure = through_time({_RATIO: paths.loc[:, shown]}, colors, allow_log=True, guide=1)
    window = count(series.bias_window(run), facts.row_noun(run))
    caption = f"The bias over the {window} up to each point. {reading}"
    caption += not_drawn(shown.index[~shown])
    return Plate(f"Calibration through time: {name}", caption, figure)


def _on_scale(run: RunTables, biases: pd.Series, labels: pd.Series | pd.Index) -> pd.Series:
    """Whether each bias is near enough to the middle one of those in the right units."""
    sound = biases[~labels.isin(calibration.wrong_units(run))]
    middle = (sound if len(sound) else biases).quantile(0.5, interpolation="lower")
    return biases.between(middle / _OFF_SCALE, middle * _OFF_SCALE)


def _gap(gap: float, relative: bool) -> str:
    if not gap:
        return "best"
    if not np.isfinite(gap):
        return "∞"
    if gap >= 1000:
        return ">999" + "%" * relative
    decimals = (2 if relative else 3) - int(gap >= 1) - int(gap >= 100)
    least = 10.0**-decimals
    text = f"<{least:g}" if gap < least else "+" + number(gap, f".{decimals}f")
    return text + "%" * relative


def intervals(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = facts.ranked(run)
    if not labels or not facts.seeks_least_risk(run):
        return None
    noun = facts.terms(run).sd_noun
    known = run.details.join(run.summary["sd"]).loc[labels]
    figure = named_rows(labels, legend=_membership_legend(run))
    axes = figure.axes[0]
    hidden = off_scale(run)
    if len(labels) > 1 and "sd_ratio_low" in known:
        spans = known[["sd_ratio", "sd_ratio_low", "sd_ratio_high"]].astype(float)
        reach = (spans - 1).abs().max(axis=1).iloc[1:].quantile(0.75, interpolation="lower")
        hidden += list(spans.index[(spans["sd_ratio"] - 1).abs() > max(_DISTANT * reach, 0.1)])
        axes.axvline(1, **GUIDE)
        axes.set_xlabel(f"Ratio of the {noun} to the winner’s")
        heading = "Against the winner"
        caption = (
            f"Lines are 95% intervals of the ratio to {labels[0]}, one pair at a "
            "time. The luck of the market, which the portfolios share, cancels in a ratio."
        )
    else:
        spans = known[["sd", "sd_low", "sd_high"]].astype(float)
        axes.set_xlabel(f"Annualised {noun} (%)")
        heading = "Risk, with its uncertainty"
        caption = (
            "Lines are 95% intervals. The portfolios share their calm and stormy "
            "periods, so two can differ clearly even where their lines overlap."
        )
    span_x(axes, spans.drop(hidden, errors="ignore").stack())
    plot_intervals(axes, spans, colors, verdict(run, "variance")["in_mcs"])
    if facts.loss(run) != "variance":
        caption += f" The set here is that by {facts.terms(run).sd}."
    return Plate(heading, caption, figure)


def elimination(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    order = run.details.loc[facts.ranked(run), "eliminated"].astype(float)
    labels = list(order.sort_values(ascending=False, kind="stable").index)
    if len(labels) < 2:
        return None
    level = facts.level(run)
    figure = named_rows(labels, legend=_membership_legend(run))
    axes = figure.axes[0]
    axes.axvline(level, **GUIDE)
    axes.set(xlim=(-0.03, 1.03), xlabel=f"MCS p-value, by {title(run, facts.loss(run))}")
    pvalues = run.summary.loc[labels, "mcs_pvalue"]
    spans = pd.DataFrame({"value": pvalues, "low": 0.0, "high": pvalues})
    plot_intervals(axes, spans, colors, facts.in_set(run))
    caption = (
        f"The bottom row went out first. Those left of the dashed line, the "
        f"{100 * level:.6g}% level, are rejected. The last one left has p = 1 by "
        "construction: a p-value is not the probability of being the best."
    )
    return Plate("Order of elimination", caption, figure)


def span_x(axes: Axes, values: Sequence[float] | pd.Series) -> None:
    """Fix the x axis around these values, so that what is drawn later cannot stretch it."""
    axes.update_datalim([(value, 0) for value in values], updatey=False)
    axes.autoscale_view(scaley=False)
    axes.set_autoscalex_on(False)


def plot_intervals(
    axes: Axes,
    spans: pd.DataFrame,
    colors: Mapping[str, str],
    filled: pd.Series | None = None,
    size: float = 5.5,
) -> None:
    """Draw a dot on a line for each row of `spans`, whose columns are value, low and high.

    A value beyond the x axis is written at that end of its row.
    """
    left, right = axes.get_xlim()
    values, lows, highs = spans.to_numpy(float).T
    rows = range(len(spans))
    inside = (left <= values) & (values <= right)
    edges = [colors.get(label, MARK_GREY) for label in spans.index]
    faces = [
        edge if filled is None or filled[label] else "white"
        for label, edge in zip(spans.index, edges, strict=True)
    ]
    axes.hlines(rows, lows, highs, edges, linewidth=1.4 * inside)
    axes.scatter(values, rows, size**2, faces, edgecolors=edges, linewidths=1, zorder=3)
    for row, value in enumerate(values):
        text = number(value, ",.0f" if value >= 100 else ".2f" if value >= 0.1 else ".1g")
        if value < left:
            axes.text(left, row, f"← {text}", ha="left", va="center")
        elif value > right:
            axes.text(right, row, f"{text} →", ha="right", va="center")


def _membership_legend(run: RunTables) -> Legend:
    fills = {f"in the {100 * (1 - facts.level(run)):.6g}% set": SOFT, "rejected": "white"}
    return {name: swatch(fill, "o", SOFT, 5.5) for name, fill in fills.items()}
