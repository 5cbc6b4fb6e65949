"""What several runs show together, and why they may not be comparable."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from covrank.reports._pages.page import Block, Facts, Page, Section, render_page
from covrank.reports._run_tables import RunTables
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import DisplayTable, numbers, shades, texts
from covrank.reports._tables.ranking import meaning, paper_columns
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import MISSING, count, listing, subject
from covrank.reports._verdict import facts, judges
from covrank.reports._verdict.cautions import cautions
from covrank.reports._verdict.headline import achievement
from covrank.reports._verdict.protocol import protocol, scope

_SIDE_BY_SIDE = 3
# These follow from the data, or change nothing but the bootstrap's noise.
_NOT_PROTOCOL = {"first_trade", "block_length", "seed", "replications", "reference"}
# Parameters that the engine sets from the data and the schedule.
_NOT_CHOSEN = {"periods_per_year", "horizon"}


def comparison_page(runs: Mapping[str, RunTables], loss: str | None = None) -> str:
    """Write a page that sets several runs side by side, as the paper's table does.

    Parameters
    ----------
    runs : mapping of str to RunTables
        The results by the names of their universes. Estimators are matched by label, and need
        not be the same in each.
    loss : str, optional
        As for `comparison_table`.

    Returns
    -------
    str
        One HTML page that needs no other file and no network. Save it as UTF-8.
    """
    warnings = {name: cautions(run) for name, run in runs.items()}
    runs = _under_one_loss(runs, loss)
    shown = _differences(runs)
    for name, own in warnings.items():
        if own:
            more = f" ({len(own) - 1} more under “The runs”.)" if own[1:] else ""
            shown.append(f"{name}: {own[0]}{more}")
    table = replace(_across_universes(runs), title="")
    parts = table.split(lambda part: len(part.groups), 1 + _SIDE_BY_SIDE)
    tables = [replace(part, notes=()) for part in parts[:-1]] + parts[-1:]
    about: list[Block] = [_about(name, run, warnings[name]) for name, run in runs.items()]
    if settings := _settings_table(runs):
        about.append(settings)
    apart = (
        "Each universe is tested on its own. Markets move together, so agreement between "
        "universes over the same years is not independent evidence."
    )
    page = Page(
        title="Across universes",
        subtitle=f"{count(len(_ranks(runs)), 'estimator')} · {count(len(runs), 'universe')}",
        headline=_comparison_headline(runs),
        cautions=shown,
        sections=[
            Section("At a glance", apart, [_overview(runs)]),
            Section("The full table", "", tables),
            Section("The runs", "", about),
        ],
    )
    return render_page(page)


def _about(name: str, run: RunTables, warnings: list[str]) -> Facts:
    numbered = {f"caution {place}": text for place, text in enumerate(warnings, 1)}
    return Facts(name, {"scope": scope(run), "protocol": protocol(run), **numbered})


def comparison_table(runs: Mapping[str, RunTables], format: str, loss: str | None = None) -> str:
    """Write one table of several runs, with ranks and membership of the model confidence set.

    Parameters
    ----------
    runs : mapping of str to RunTables
        The results by the names of their universes. Estimators are matched by label, and need
        not be the same in each.
    format : {"csv", "markdown", "latex", "html", "text"}
        As for `ranking_table`. "csv" has a row for each universe and estimator.
    loss : str, optional
        The judge whose ranks and sets are shown, such as "qlike" or "net". By default it is the
        runs' own if they share one, else "variance". With another than that, "csv" also has the
        columns ``loss`` and ``value``.

    Returns
    -------
    str
    """
    runs = _under_one_loss(runs, loss)
    places = _ranks(runs)
    frames = {name: run.summary.assign(rank=places[name]) for name, run in runs.items()}
    for name, run in runs.items():
        if (loss := facts.loss(run)) != "variance":
            frames[name] = frames[name].assign(loss=loss, value=judges.verdict(run, loss)["value"])
    data = pd.concat(frames, names=["universe", "estimator"]).astype({"rank": "Int64"})
    table = _across_universes(runs)
    noted = replace(table, notes=[*table.notes, *_differences(runs)])
    return render(noted, data, format)


def _across_universes(runs: Mapping[str, RunTables]) -> DisplayTable:
    places = _ranks(runs)
    columns = [texts("Estimator", places.index)]
    for name, run in runs.items():
        columns += paper_columns(run, places.index, name)
        columns.append(numbers("Rank", places[name], ".0f", group=name))
    figures = "; ".join(dict.fromkeys(map(meaning, runs.values())))
    notes = [f"{figures}: annualised, %, after any costs. Rank: by {_judge(runs)}."]
    notes += _notes(runs, places)
    return DisplayTable("Out-of-sample results by universe", columns, notes)


def _overview(runs: Mapping[str, RunTables]) -> DisplayTable:
    """How far each estimator is from each universe's winner."""
    places = _ranks(runs)
    columns = [texts("Estimator", places.index)]
    for name, run in runs.items():
        in_percent = judges.deciding(run).relative
        behind = judges.gaps(run, facts.loss(run)).reindex(places.index)
        column = numbers(
            name,
            behind,
            ".1f" if in_percent else ".3f",
            group=f"{_judge(runs)} above the winner’s{' (%)' * in_percent}",
            strong=places[name] == 1,
            starred=facts.in_set(run).reindex(places.index, fill_value=False),
            shaded=shades(1 + behind / (100 if in_percent else 2)),
        )
        columns.append(column)
    means = places.mean(axis=1, skipna=False)
    if means.notna().any():
        columns.append(numbers("Mean rank", means, ".1f"))
    columns.append(numbers("In sets", _memberships(runs)[places.index], ".0f"))
    return DisplayTable("", columns, _notes(runs, places))


def _settings_table(runs: Mapping[str, RunTables]) -> DisplayTable | None:
    settings = _differing_settings(runs)
    if not settings:
        return None
    columns = [texts("Setting", settings)]
    for name, values in zip(runs, zip(*settings.values(), strict=True), strict=True):
        columns.append(texts(name, [MISSING if value is None else value for value in values]))
    return DisplayTable("Settings that differ", columns)


def _judge(runs: Mapping[str, RunTables]) -> str:
    return " or ".join(dict.fromkeys(judges.title(run, facts.loss(run)) for run in runs.values()))


def _notes(runs: Mapping[str, RunTables], places: pd.DataFrame) -> list[str]:
    sets = {facts.set_name(run) for run in runs.values()}
    notes = [f"*In that universe’s {sets.pop() if len(sets) == 1 else 'model confidence set'}."]
    if places.isna().any(axis=None):
        notes.append(
            f"A dash ({MISSING}): not run, or not ranked, in that universe. "
            "Ranks and sets depend on which estimators took part."
        )
    return notes


def _under_one_loss(runs: Mapping[str, RunTables], loss: str | None) -> dict[str, RunTables]:
    """The runs as `loss` judges them: by default their own if they share one, else "variance"."""
    own = set(map(facts.loss, runs.values()))
    loss = loss or (own.pop() if len(own) == 1 else "variance")
    return {name: judges.judged_by(run, loss, name) for name, run in runs.items()}


def _ranks(runs: Mapping[str, RunTables]) -> pd.DataFrame:
    """Estimators by universes: the rank by the loss, which estimators that are the same share.

    Those ranked in most universes come first, by rising mean rank.
    """
    if not runs:
        raise ValueError("there is nothing to compare: give at least one run")
    labels = list(dict.fromkeys(label for run in runs.values() for label in run.summary.index))
    places = pd.DataFrame({name: _places(run) for name, run in runs.items()}, index=labels)
    order = pd.DataFrame({"absent": places.isna().sum(axis=1), "mean": places.mean(axis=1)})
    return places.loc[order.sort_values(["absent", "mean"]).index].astype(float)


def _places(run: RunTables) -> pd.Series:
    loss = facts.loss(run)
    values = judges.verdict(run, loss).loc[facts.ranked(run), "value"]
    same = facts.portfolios(run) if run.judges[loss].of_portfolio else values.map("{:.10e}".format)
    return values.groupby(same).transform("min").rank(method="min")


def _memberships(runs: Mapping[str, RunTables]) -> pd.Series:
    """For each estimator, in how many of the model confidence sets it is."""
    return pd.concat([facts.in_set(run) for run in runs.values()]).groupby(level=0).sum()


def _comparison_headline(runs: Mapping[str, RunTables]) -> list[str]:
    """Who is in every model confidence set, and who won where."""
    sets = _memberships(runs).reindex(_ranks(runs).index)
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


def _differences(runs: Mapping[str, RunTables]) -> list[str]:
    """Sentences on the settings that differ, and on labels that mean different things."""
    sentences = []
    keys = [key for key in _differing_settings(runs) if key not in _NOT_PROTOCOL]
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


def _differing_settings(runs: Mapping[str, RunTables]) -> dict[str, list[Any]]:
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
