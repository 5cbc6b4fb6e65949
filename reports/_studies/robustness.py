"""The results of a robustness study: who won how often, in figures and in plain words."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from covrank.reports._run_tables import EARLY_JUDGES, Judge
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import (
    AGAINST_BENCHMARK,
    confidence_set_name,
    count,
    excerpt,
    listing,
    sentence,
)

_RUN = ["window", "draw"]
_MOST_OF_A_KIND = 4
_TOLD_APART = ("unranked", "more_unranked", "ruin", "failures")  # by `_unranked` and `_failures`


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


def shares(study: RobustnessTables, by: str) -> tuple[pd.DataFrame, pd.DataFrame]:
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
    wins, inside = shares(study, "loss")
    if not wins[study.loss].any():
        return ["No estimator could be ranked, so these runs name no winner."]
    runs = _run_count(study)
    best = wins.index[0]
    won, kept = (round(runs * table.at[best, study.loss]) for table in (wins, inside))
    level = wins.index[wins[study.loss] == wins.at[best, study.loss]][1:]
    sentences = [
        f"{best} {feat(study)} in {won} of {count(runs, 'run')}, and stayed in the "
        f"{confidence_set_name(study.level)} in {'all' if kept == runs > 1 else kept}.",
        *([f"{listing(level)} won as often."] if len(level) else []),
        *_dissent(study, best),
    ]
    return [printable(text) for text in sentences]


def robustness_cautions(study: RobustnessTables) -> list[str]:
    """The gravest first."""
    checks = (_unranked, _failures, _one_draw, _common)
    return [printable(sentence(text)) for check in checks for text in check(study)]


def feat(study: RobustnessTables) -> str:
    """What the winner of a run did: 'had the least risk'."""
    judge = study.judge(study.loss)
    tracks = study.benchmark and judge.of_portfolio
    return judge.best.replace("risk", AGAINST_BENCHMARK.risk) if tracks else judge.best


def title(study: RobustnessTables, loss: str) -> str:
    """A judge's name."""
    judge = study.judge(loss)
    tracks = study.benchmark and judge.is_sd
    return judge.title.replace("SD", AGAINST_BENCHMARK.sd) if tracks else judge.title


def dependence(study: RobustnessTables) -> str:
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
        wins, _ = shares(study, by)
        ahead = wins.idxmax()[wins.max() > wins.loc[best]]
        if ahead.empty and wins.shape[1] > 1:
            agreed.append(every)
        for rival, own in ahead.groupby(ahead.astype(str), sort=False):
            places = own.index if by == "window" else [title(study, loss) for loss in own.index]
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
