"""The results of a robustness study: who won how often, in words, in tables and on a page."""

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from covrank.reports._pages.page import Block, Code, Folded, Page, Plate, Section, render_page
from covrank.reports._run_tables import EARLY_JUDGES, Judge
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import Column, DisplayTable, numbers, texts
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import (
    AGAINST_BENCHMARK,
    confidence_set_name,
    count,
    excerpt,
    listing,
    sentence,
    span,
)

_RUN = ["window", "draw"]
_MOST_OF_A_KIND = 4
_TOLD_APART = ("unranked", "more_unranked", "ruin", "failures")  # by `_unranked` and `_failures`
_MOST_PANELS = 4
_DRAWS = (
    "A draw is a random order of the assets, and holds the first ones that the config's rules "
    "admit. One that drops out is replaced by the next, so no draw knows which assets survive. "
    "All windows get the same draws. An index that is given by its weights is made of the drawn "
    "members, scaled up. robustness.csv has every run's values, and universes.csv its "
    "assets."
)


@dataclass(frozen=True, eq=False, repr=False)
class RobustnessTables:
    """A robustness study's results and design.

    `dates` are the out-of-sample rows. Each draw has `assets` of the `pool` that could be held at
    the first of them; None stands for the whole universe. `loss` gives the verdict. With a
    `benchmark`, risk is tracking error. `judges` has the wording of each loss.
    """

    scores: pd.DataFrame
    universes: pd.DataFrame
    runs: pd.DataFrame
    cautions: pd.DataFrame
    name: str
    dates: pd.Index
    assets: int | None
    pool: int
    seed: int
    loss: str
    benchmark: str | None
    level: float
    config: str
    judges: Mapping[str, Judge] = field(default_factory=EARLY_JUDGES.copy, kw_only=True)
    unsuited: Collection[str] = field(default=(), kw_only=True)

    def judge(self, loss: str) -> Judge:
        return self.judges.get(loss) or Judge(loss, f"had the least {loss} loss", ".4g", False)

    @property
    def summary(self) -> pd.DataFrame:
        scores = _outcomes(self)
        summary = scores.groupby(["loss", "estimator"], observed=True).agg(
            wins=("wins", "mean"),
            in_mcs=("in_mcs", "mean"),
            mean_rank=("rank", "mean"),
            median_gap=("gap", "median"),
            worst_gap=("gap", "max"),
        )
        return summary.reset_index().astype({"loss": str, "estimator": str})


def _outcomes(study: RobustnessTables) -> pd.DataFrame:
    """The scores with `wins` and `gap`. Estimators sort by the verdict, losses as they come."""
    scores = study.scores.astype({"rank": float})
    value = scores["value"].where(scores["rank"].notna())
    best = value.groupby([scores[key] for key in (*_RUN, "loss")]).transform("min")
    relative = [study.judge(loss).relative for loss in scores["loss"]]
    gap = np.where(relative, 100 * (value / best - 1), value - best)
    scores = scores.assign(wins=scores["rank"] == 1, gap=gap)
    verdict = scores[scores["loss"] == study.loss].groupby("estimator", sort=False)
    standing = verdict[["wins", "in_mcs", "rank"]].mean()
    order = standing.sort_values(list(standing), ascending=[False, False, True]).index
    return scores.astype(
        {
            "estimator": pd.CategoricalDtype(order),
            "loss": pd.CategoricalDtype(scores["loss"].unique()),
        }
    )


def _shares(study: RobustnessTables, by: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The shares of runs won, and ended in the set: estimators by "window" or by "loss"."""
    scores = _outcomes(study)
    scores = scores[~scores["loss"].isin(study.unsuited)]
    if by == "window":
        scores = scores[scores["loss"] == study.loss]
    means = scores.groupby(["estimator", by], observed=True)[["wins", "in_mcs"]].mean()
    return means["wins"].unstack(), means["in_mcs"].unstack()


def _overlap(study: RobustnessTables) -> float:
    """The mean share of its assets that a draw has in common with another, at the first trade."""
    first = study.universes[study.universes["first"] == study.dates[0]]
    draws = first["draw"].nunique()
    times = first["asset"].value_counts()
    return float((times * (times - 1)).sum() / (len(first) * (draws - 1))) if draws > 1 else 1.0


def robustness_headline(study: RobustnessTables) -> list[str]:
    """Who wins most often, and whether another window or judge would have it otherwise."""
    wins, inside = _shares(study, "loss")
    if not wins[study.loss].any():
        return ["No estimator could be ranked, so these runs name no winner."]
    runs = _run_count(study)
    best = wins.index[0]
    won, kept = (round(runs * table.at[best, study.loss]) for table in (wins, inside))
    level = wins.index[wins[study.loss] == wins.at[best, study.loss]][1:]
    sentences = [
        f"{best} {_feat(study)} in {won} of {count(runs, 'run')}, and stayed in the "
        f"{confidence_set_name(study.level)} in {'all' if kept == runs > 1 else kept}.",
        *([f"{listing(level)} won as often."] if len(level) else []),
        *_dissent(study, best),
    ]
    return [printable(text) for text in sentences]


def robustness_cautions(study: RobustnessTables) -> list[str]:
    """The gravest first."""
    checks = (_unranked, _failures, _one_draw, _common)
    return [printable(sentence(text)) for check in checks for text in check(study)]


def _feat(study: RobustnessTables) -> str:
    """What the winner of a run did: 'had the least risk'."""
    judge = study.judge(study.loss)
    tracks = study.benchmark and judge.of_portfolio
    return judge.best.replace("risk", AGAINST_BENCHMARK.risk) if tracks else judge.best


def _title(study: RobustnessTables, loss: str) -> str:
    """A judge's name."""
    judge = study.judge(loss)
    tracks = study.benchmark and judge.is_sd
    return judge.title.replace("SD", AGAINST_BENCHMARK.sd) if tracks else judge.title


def _dependence(study: RobustnessTables) -> str:
    """Why the shares are no test."""
    common = f", and two draws have on average {_overlap(study):.0%} of their assets in common"
    return (
        f"The runs are not independent: all are on the same dates"
        f"{common if study.runs['draw'].any() else ' and assets'}. A share of them is not a "
        "probability, and more draws are not more evidence."
    )


def _run_count(study: RobustnessTables) -> int:
    return len(study.runs[_RUN].drop_duplicates())


def _dissent(study: RobustnessTables, best: str) -> Iterator[str]:
    rivals: list[str] = []
    agreed = []
    for by, one, every in (
        ("window", "at a window of", "at any window"),
        ("loss", "by", "by any judge"),
    ):
        wins, _ = _shares(study, by)
        ahead = wins.idxmax()[wins.max() > wins.loc[best]]
        if ahead.empty and wins.shape[1] > 1:
            agreed.append(every)
        for rival, own in ahead.groupby(ahead.astype(str), sort=False):
            places = own.index if by == "window" else [_title(study, loss) for loss in own.index]
            rivals.append(f"{rival}{'' if rivals else ' wins most often'} {one} {listing(places)}")
    if agreed:
        yield f"No other wins more often {' or '.join(agreed)}."
    if rivals:
        yield f"But {'; '.join(rivals)}."


def _unranked(study: RobustnessTables) -> Iterator[str]:
    left_out = study.runs[study.runs["unranked_cause"] != ""]
    groups = list(left_out.groupby("estimator", sort=False))
    for label, own in groups[:_MOST_OF_A_KIND]:
        first = own.iloc[0]
        yield (
            f"{label} is not ranked in {len(own)} of {count(_run_count(study), 'run')}, which "
            f"count as lost. At window {first['window']}, draw {first['draw']}: "
            f"{excerpt(first['unranked_cause'], 300)}"
        )
    if rest := [label for label, _ in groups[_MOST_OF_A_KIND:]]:
        yield f"Some runs could not rank {listing(rest)} either; the report gives each cause"


def _failures(study: RobustnessTables) -> Iterator[str]:
    ranked = study.runs[study.runs["unranked_cause"] == ""]
    totals = ranked.groupby("estimator", sort=False)[["failures", "refits"]].sum()
    totals = totals[totals["failures"] > 0]
    if len(totals):
        yield (
            f"Fits failed for {listing(totals.index)} ({totals['failures'].sum():,} of "
            f"{totals['refits'].sum():,}); the portfolio then kept its holdings"
        )


def _one_draw(study: RobustnessTables) -> Iterator[str]:
    if study.assets is None:
        yield (
            "Each run has the whole universe, so there is one draw, and this says nothing of other "
            "assets; `robustness.assets` sets a smaller size, if the limits and estimators allow"
        )
    if study.runs["window"].nunique() == 1:
        yield "Only one window was run, so this says nothing of others"


def _common(study: RobustnessTables) -> Iterator[str]:
    """Each caution that all runs have, and each kind that half of them have, by an example."""
    runs = _run_count(study)
    table = study.cautions[~study.cautions["kind"].isin(_TOLD_APART)]
    everywhere = table.groupby("caution")["caution"].transform("size") >= runs
    kinds = table["caution"].where(everywhere | (table["kind"] == ""), table["kind"])
    for _, own in table.groupby(kinds, sort=False):
        found = len(own[_RUN].drop_duplicates())
        first = own.iloc[0]
        if everywhere[own.index].all():
            yield first["caution"]
        elif 2 * found >= runs:
            yield (
                f"{first['caution'].removesuffix('.')}. That is at window {first['window']}, draw "
                f"{first['draw']}; {found} of the {runs} runs have such a caution"
            )


def robustness_table(study: RobustnessTables, format: str) -> str:
    """Wins and places in the set by window; as "csv", the summary by every loss."""
    return render(_by_window(study, [_dependence(study)]), study.summary.set_index("loss"), format)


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
    wins, inside = _shares(study, "window")
    columns = [
        texts("Estimator", wins.index),
        *_pair("All runs", wins.mean(axis=1), inside.mean(axis=1)),
    ]
    if wins.shape[1] > 1:
        for window in wins:
            columns += _pair(f"Window {window}", wins[window], inside[window])
    key = (
        f"Wins: the share of runs in which it {_feat(study)}; a tie counts for "
        f"each. In set: in which it stayed in the {confidence_set_name(study.level)}."
    )
    return DisplayTable(f"{study.name}: {_design(study)}" if notes else "", columns, [key, *notes])


def _by_judge(study: RobustnessTables) -> DisplayTable:
    summary = study.summary
    columns = [texts("Estimator", summary["estimator"].unique())]
    for loss, own in summary.groupby("loss", sort=False):
        spec = ".1f" if study.judge(str(loss)).relative else ".3f"
        group = _title(study, str(loss))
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
        Section("Who wins, and who stays in the set", _dependence(study), list(_plates(study))),
        Section("In figures", "", [_by_window(study, []), _by_judge(study)]),
        Section("The runs", _DRAWS if study.assets else "", repeating),
    ]
    page = Page(
        title=f"{study.name}: does the verdict hold?",
        subtitle=_design(study),
        headline=robustness_headline(study),
        cautions=robustness_cautions(study),
        sections=sections,
        subjects=list(_shares(study, "loss")[0].index[:1]),
    )
    return render_page(page)


def _plates(study: RobustnessTables) -> Iterator[Plate]:
    """A bar for each estimator, in a panel for each case. Wins lie over places in the set."""
    from covrank.reports._figures.layout import WIDTH, cut, named_rows, swatch
    from covrank.reports._figures.palette import COLORS
    from covrank.reports._figures.style import RULE, house_style

    fills = {"won": COLORS[0], "in the set": "#9fcbe6", "out of the set": RULE}
    of_windows = f"A full bar is all the draws. The winner of a run is the one that {_feat(study)}."
    of_judges = "A full bar is all the runs. Each judge has its own winner and set."
    for by, heading, caption, name in (
        ("window", "By window", of_windows, "{} rows".format),
        ("loss", "By judge", of_judges, functools.partial(_title, study)),
    ):
        wins, inside = (table.rename(columns=name) for table in _shares(study, by))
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
