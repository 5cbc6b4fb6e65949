"""What several runs show together, and why they may not be comparable."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import listing, subject
from covrank.reports._verdict import facts, judges
from covrank.reports._verdict.headline import achievement

# These follow from the data, or change nothing but the bootstrap's noise.
_NOT_PROTOCOL = {"first_trade", "block_length", "seed", "replications", "reference"}
# Parameters that the engine sets from the data and the schedule.
_NOT_CHOSEN = {"periods_per_year", "horizon"}


def under_one_loss(runs: Mapping[str, RunTables], loss: str | None) -> dict[str, RunTables]:
    """The runs as `loss` judges them: by default their own if they share one, else "variance"."""
    own = set(map(facts.loss, runs.values()))
    loss = loss or (own.pop() if len(own) == 1 else "variance")
    return {name: judges.judged_by(run, loss, name) for name, run in runs.items()}


def ranks(runs: Mapping[str, RunTables]) -> pd.DataFrame:
    """Estimators by universes: the rank by the loss, which estimators that are the same share.

    Those ranked in most universes come first, by rising mean rank.
    """
    if not runs:
        raise ValueError("there is nothing to compare: give at least one run")
    labels = list(dict.fromkeys(label for run in runs.values() for label in run.summary.index))
    places = pd.DataFrame({name: _ranks(run) for name, run in runs.items()}, index=labels)
    order = pd.DataFrame({"absent": places.isna().sum(axis=1), "mean": places.mean(axis=1)})
    return places.loc[order.sort_values(["absent", "mean"]).index].astype(float)


def _ranks(run: RunTables) -> pd.Series:
    loss = facts.loss(run)
    values = judges.verdict(run, loss).loc[facts.ranked(run), "value"]
    same = facts.portfolios(run) if run.judges[loss].of_portfolio else values.map("{:.10e}".format)
    return values.groupby(same).transform("min").rank(method="min")


def memberships(runs: Mapping[str, RunTables]) -> pd.Series:
    """For each estimator, in how many of the model confidence sets it is."""
    return pd.concat([facts.in_set(run) for run in runs.values()]).groupby(level=0).sum()


def comparison_headline(runs: Mapping[str, RunTables]) -> list[str]:
    """Who is in every model confidence set, and who won where."""
    sets = memberships(runs).reindex(ranks(runs).index)
    best = list(sets.index[sets == sets.max()])
    if sets.max() == len(runs):
        lead = f"{subject(best, 5)} in the model confidence set of every universe."
    else:
        lead = "No estimator is in the model confidence set of every universe"
        lead += (
            f"; {subject(best, 5)} in {sets.max()} of the {len(runs)}." if sets.max() > 1 else "."
        )
    return [printable(text) for text in (lead, *map(_winner, runs, runs.values()))]


def _winner(name: str, run: RunTables) -> str:
    best = facts.winner(run)
    if best is None:
        return f"On {name}, no estimator could be ranked."
    deed, figure = achievement(run)
    return (
        f"On {name}, {best} {deed}, with {figure.replace('an annualised SD', 'an SD')}; the set "
        f"keeps {facts.in_set(run).sum()} of {len(facts.ranked(run))}."
    )


def differences(runs: Mapping[str, RunTables]) -> list[str]:
    """Sentences on the settings that differ, and on labels that mean different things."""
    sentences = []
    keys = [key for key in differing_settings(runs) if key not in _NOT_PROTOCOL]
    if len({facts.row_noun(run) for run in runs.values()} - {"row"}) > 1:
        keys.append("the frequency of the data")
    if len({"mask" in run.meta["data"]["reading"] for run in runs.values()}) > 1:
        keys.append("mask")
    if keys:
        sentences.append(
            f"The protocols differ in {listing(keys, 8)}, so a difference between universes "
            "may be due to those settings."
        )
    meanings: dict[str, list[Any]] = {}
    for run in runs.values():
        for label, entry in facts.entries(run).items():
            meaning = entry.get("class"), _chosen(entry.get("parameters") or {})
            meanings.setdefault(label, []).append(meaning)
    if mixed := [label for label, seen in meanings.items() if seen.count(seen[0]) < len(seen)]:
        sentences.append(f"The class or parameters differ between runs for {listing(mixed)}.")
    return [printable(sentence) for sentence in sentences]


def _chosen(value: Any) -> Any:
    """Parameters, nested ones too. One that is off counts as absent, as in an earlier release."""
    if isinstance(value, dict):
        on = {key: item for key, item in value.items() if item is not None and item is not False}
        return {key: _chosen(item) for key, item in on.items() if key not in _NOT_CHOSEN}
    return list(map(_chosen, value)) if isinstance(value, list) else value


def differing_settings(runs: Mapping[str, RunTables]) -> dict[str, list[Any]]:
    """Each setting that is not the same in all runs, with its value in each."""
    values = {
        key: [facts.setting(run, section, key) for run in runs.values()]
        for section in ("backtest", "portfolio", "ranking")
        for run in runs.values()
        for key in run.meta["config"].get(section) or {}
    }
    values["rule"] = list(map(facts.rule, runs.values()))
    values["currency"] = [facts.setting(run, "currency", "base") for run in runs.values()]
    # The runs are judged by one loss, and a folder of format 1 lacks the keys that came later.
    values.pop("loss", None)
    if all(facts.loss(run) != "horizon" for run in runs.values()):
        values.pop("horizon", None)
    if not all("net" in run.judges for run in runs.values()):
        values.pop("risk_aversion", None)
    return {
        key: seen for key, seen in values.items() if any(seen) and seen.count(seen[0]) < len(seen)
    }
