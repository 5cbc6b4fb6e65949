"""Figures of how sure the ranking is."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes

from covrank.reports._figures.layout import Legend, named_rows, swatch
from covrank.reports._figures.palette import off_scale
from covrank.reports._figures.style import GUIDE, MARK_GREY, SOFT
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import number
from covrank.reports._verdict import facts
from covrank.reports._verdict.judges import title, verdict

# An SD is beyond the scale if it is this many times as far from the winner's as three in four are.
_DISTANT = 3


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
