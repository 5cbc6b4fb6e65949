"""Figures of how sure the ranking is."""

from collections.abc import Mapping

from covrank.reports._figures.axis import number_axis
from covrank.reports._figures.chart import DASHED, INK, SOFT, Axis, Line, Mark, Text
from covrank.reports._figures.layout import named_rows
from covrank.reports._figures.palette import off_scale
from covrank.reports._findings import facts
from covrank.reports._findings.judges import title, verdict
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import number

# Darker than the grey of lines, since these marks stand alone.
MARK_GREY = "#98a1ac"
# An SD is beyond the scale if it is this many times as far from the winner's as three in four are.
_DISTANT = 3


def intervals(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels, noun = facts.ranked(run), facts.terms(run).sd_noun
    if not labels:
        return None
    known = run.details.join(run.summary["sd"]).loc[labels]
    marks: list[Mark] = []
    if len(labels) > 1 and "sd_ratio_low" in known:
        spans = known[["sd_ratio", "sd_ratio_low", "sd_ratio_high"]].astype(float)
        reach = (spans - 1).abs().max(axis=1).iloc[1:].quantile(0.75, interpolation="lower")
        distant = (spans["sd_ratio"] - 1).abs() > max(_DISTANT * reach, 0.1)
        hidden = [*off_scale(run), *spans.index[distant]]
        marks.append(Line([1, 1], [-1, len(labels)], INK, 0.8, DASHED))
        heading, unit = "Against the winner", f"Ratio of the {noun} to the winner’s"
        caption = (
            f"Lines are 95% block-bootstrap intervals of the ratio to {labels[0]}, one pair at a "
            "time. The luck of the market, which the portfolios share, cancels in a ratio."
        )
    else:
        spans, hidden = known[["sd", "sd_low", "sd_high"]].astype(float), off_scale(run)
        heading, unit = "Risk, with its uncertainty", f"Annualised {noun} (%)"
        caption = (
            "Lines are 95% block-bootstrap intervals. The portfolios share their calm and stormy "
            "periods, so two can differ clearly even where their lines overlap."
        )
    x, members = (
        number_axis(unit, spans.drop(hidden, errors="ignore")),
        verdict(run, "variance")["in_mcs"],
    )
    for row, (label, value, low, high) in enumerate(spans.itertuples()):
        if x.limits[0] <= value <= x.limits[1]:
            marks += _lollipop(
                row, (low, high), value, colors.get(label, MARK_GREY), members[label]
            )
        else:
            marks.append(beyond(x, row, value))
    if facts.loss(run) != "variance":
        caption += f" The set here is that by {facts.terms(run).sd}."
    return Plate(heading, caption, named_rows(labels, [("", x, marks)], _membership_key(run)))


def elimination(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    order = run.details.loc[facts.ranked(run), "eliminated"].astype(float)
    labels = list(order.sort_values(ascending=False, kind="stable").index)
    if len(labels) < 2:
        return None
    level, members = facts.level(run), facts.in_set(run)
    marks = [Line([level, level], [-1, len(labels)], INK, 0.8, DASHED)]
    for row, (label, pvalue) in enumerate(run.summary.loc[labels, "mcs_pvalue"].items()):
        marks += _lollipop(row, (0, pvalue), pvalue, colors.get(label, MARK_GREY), members[label])
    x = number_axis(f"MCS p-value, by {title(run, facts.loss(run))}", [0, 1], margin=0.03)
    caption = (
        f"The bottom row went out first. Those left of the dashed line, the "
        f"{100 * level:.6g}% level, are rejected. The last one left has p = 1 by "
        "construction: a p-value is not the probability of being the best."
    )
    chart = named_rows(labels, [("", x, marks)], _membership_key(run))
    return Plate("Order of elimination", caption, chart)


def beyond(x: Axis, row: int, value: float) -> Text:
    """A value that is off the axis, written at that end of its row."""
    text = number(value, ",.0f" if value >= 100 else ".2f" if value >= 0.1 else ".1g")
    if value < x.limits[0]:
        return Text(x.limits[0], row, f"← {text}", align="left")
    return Text(x.limits[1], row, f"{text} →", align="right")


def _membership_key(run: RunTables) -> dict[str, Line]:
    fills = {f"in the {100 * (1 - facts.level(run)):.6g}% set": SOFT, "rejected": "white"}
    return {name: Line([], [], SOFT, 0, marker="o", fill=fill) for name, fill in fills.items()}


def _lollipop(
    row: int, span: tuple[float, float], value: float, color: str, member: bool
) -> list[Line]:
    dot = Line([value], [row], color, 0, marker="o", fill=color if member else "white")
    return [Line(span, [row, row], color, 1.4), dot]
