"""The tables, the figures and the page of a robustness study."""

import functools
import math
from collections.abc import Iterator

import pandas as pd

from covrank.reports._pages.page import Block, Code, Folded, Page, Plate, Section, render_page
from covrank.reports._studies.robustness import (
    RobustnessTables,
    dependence,
    feat,
    robustness_cautions,
    robustness_headline,
    shares,
    title,
)
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import Column, DisplayTable, numbers, texts
from covrank.reports._text.wording import confidence_set_name, count, listing, span

_MOST_PANELS = 4
_DRAWS = (
    "A draw is a random order of the assets, and holds the first ones that the config's rules "
    "admit. One that drops out is replaced by the next, so no draw knows which assets survive. "
    "All windows get the same draws. An index that is given by its weights is made of the drawn "
    "members, scaled up. robustness.csv has every run's values, and universes.csv its "
    "assets."
)


def robustness_table(study: RobustnessTables, format: str) -> str:
    """Wins and places in the set by window; as "csv", the summary by every loss."""
    return render(_by_window(study, [dependence(study)]), study.summary.set_index("loss"), format)


def _design(study: RobustnessTables) -> str:
    """'20 draws of 47 of the 94 assets, windows of 250 and 500 rows, 2014-07-03 to 2020-01-23'."""
    windows = study.runs["window"].unique()
    draws = study.runs["draw"].nunique()
    assets = "The whole universe"
    if study.assets is not None:
        part = f" of the {study.pool}" if study.assets < study.pool else ""
        assets = f"{count(draws, 'draw')} of {study.assets}{part} assets"
    return (
        f"{assets}, {'windows' if len(windows) > 1 else 'a window'} of {listing(windows, 8)} rows, "
        f"{span(study.dates[0], study.dates[-1])}"
    )


def _by_window(study: RobustnessTables, notes: list[str]) -> DisplayTable:
    wins, inside = shares(study, "window")
    columns = [
        texts("Estimator", wins.index),
        *_pair("All runs", wins.mean(axis=1), inside.mean(axis=1)),
    ]
    if wins.shape[1] > 1:
        for window in wins:
            columns += _pair(f"Window {window}", wins[window], inside[window])
    key = (
        f"Wins: the share of runs in which it {feat(study)}; a tie counts for "
        f"each. In set: in which it stayed in the {confidence_set_name(study.level)}."
    )
    return DisplayTable(f"{study.name}: {_design(study)}" if notes else "", columns, [key, *notes])


def _by_judge(study: RobustnessTables) -> DisplayTable:
    summary = study.summary
    columns = [texts("Estimator", summary["estimator"].unique())]
    for loss, own in summary.groupby("loss", sort=False):
        spec = ".1f" if study.judge(str(loss)).relative else ".3f"
        group = title(study, str(loss))
        columns += [
            numbers("Rank", own["mean_rank"], ".1f", group=group),
            numbers("Gap", own["median_gap"], spec, group=group),
            numbers("Worst", own["worst_gap"], spec, group=group),
        ]
    note = (
        "Rank: the mean over the runs that ranked it. Gap: the median distance to each run's best, "
        "in percent, or as a difference for a loss that can be negative, such as QLIKE. "
        "Worst: the largest such gap."
    )
    return DisplayTable("How far behind", columns, [note])


def _run_cautions(study: RobustnessTables) -> DisplayTable:
    found = study.cautions.sort_values(["window", "draw"], kind="stable")
    runs = found.groupby("caution", sort=False)
    first = runs.first()
    columns = [
        texts("First in", map("Window {}, draw {}".format, first["window"], first["draw"])),
        numbers("Runs", runs.size(), ".0f"),
        texts("Caution", first.index),
    ]
    return DisplayTable(f"The cautions of single runs ({len(first):,})", columns)


def _pair(group: str, wins: pd.Series, inside: pd.Series) -> list[Column]:
    most = (wins == wins.max()) & (wins > 0)
    return [
        numbers("Wins", wins, ".0%", group=group, strong=most),
        numbers("In set", inside, ".0%", group=group),
    ]


def robustness_page(study: RobustnessTables) -> str:
    """The whole study as one self-contained page."""
    windows = study.runs["window"].unique().tolist()
    draws = study.runs["draw"].nunique()
    settings = [f"windows = {windows}", f"draws = {draws}", f"seed = {study.seed}"]
    if study.assets is not None:
        settings.insert(2, f"assets = {study.assets}")
    repeating: list[Block] = [
        Code("As it was run", "\n".join(["[robustness]", *settings])),
        Folded(Code("Config", study.config)),
    ]
    if len(study.cautions):
        repeating.append(Folded(_run_cautions(study)))
    sections = [
        Section("Who wins, and who stays in the set", dependence(study), list(_plates(study))),
        Section("In figures", "", [_by_window(study, []), _by_judge(study)]),
        Section("The runs", _DRAWS if study.assets else "", repeating),
    ]
    page = Page(
        title=f"{study.name}: does the verdict hold?",
        subtitle=_design(study),
        headline=robustness_headline(study),
        cautions=robustness_cautions(study),
        sections=sections,
        subjects=list(shares(study, "loss")[0].index[:1]),
    )
    return render_page(page)


def _plates(study: RobustnessTables) -> Iterator[Plate]:
    """A bar for each estimator, in a panel for each case. Wins lie over places in the set."""
    from covrank.reports._figures.layout import WIDTH, cut, named_rows, swatch
    from covrank.reports._figures.palette import COLORS
    from covrank.reports._figures.style import RULE, house_style

    fills = {"won": COLORS[0], "in the set": "#9fcbe6", "out of the set": RULE}
    of_windows = f"A full bar is all the draws. The winner of a run is the one that {feat(study)}."
    of_judges = "A full bar is all the runs. Each judge has its own winner and set."
    for by, heading, caption, name in (
        ("window", "By window", of_windows, "{} rows".format),
        ("loss", "By judge", of_judges, functools.partial(title, study)),
    ):
        wins, inside = (table.rename(columns=name) for table in shares(study, by))
        each = math.ceil(wins.shape[1] / math.ceil(wins.shape[1] / _MOST_PANELS))
        for start in range(0, wins.shape[1], each):
            part = wins.columns[start : start + each]
            with house_style():
                legend = {name: swatch(fill) for name, fill in fills.items()}
                figure = named_rows(list(wins.index), cut(part, 0.75 * WIDTH / len(part)), legend)
                for axes, case in zip(figure.axes, part, strict=True):
                    bars = {"out of the set": 1, "in the set": inside[case], "won": wins[case]}
                    for kind, share in bars.items():
                        axes.barh(range(len(wins)), share, 0.72, color=fills[kind])
                    axes.set_xlim(0, 1)
                    axes.set_xticks([0.5], ["50%"])
            yield Plate(heading, caption, figure)
