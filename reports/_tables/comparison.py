"""The paper's table: estimators down, universes across."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import DisplayTable, numbers, shades, texts
from covrank.reports._tables.ranking import meaning, paper_columns
from covrank.reports._text.wording import MISSING
from covrank.reports._verdict import facts, judges
from covrank.reports._verdict.comparison import (
    differences,
    differing_settings,
    memberships,
    ranks,
    under_one_loss,
)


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
    runs = under_one_loss(runs, loss)
    places = ranks(runs)
    frames = {name: run.summary.assign(rank=places[name]) for name, run in runs.items()}
    for name, run in runs.items():
        if (loss := facts.loss(run)) != "variance":
            frames[name] = frames[name].assign(loss=loss, value=judges.verdict(run, loss)["value"])
    data = pd.concat(frames, names=["universe", "estimator"]).astype({"rank": "Int64"})
    table = across_universes(runs)
    noted = replace(table, notes=[*table.notes, *differences(runs)])
    return render(noted, data, format)


def across_universes(runs: Mapping[str, RunTables]) -> DisplayTable:
    places = ranks(runs)
    columns = [texts("Estimator", places.index)]
    for name, run in runs.items():
        columns += paper_columns(run, places.index, name)
        columns.append(numbers("Rank", places[name], ".0f", group=name))
    figures = "; ".join(dict.fromkeys(map(meaning, runs.values())))
    notes = [f"{figures}: annualised, %, after any costs. Rank: by {_judge(runs)}."]
    notes += _notes(runs, places)
    return DisplayTable("Out-of-sample results by universe", columns, notes)


def overview(runs: Mapping[str, RunTables]) -> DisplayTable:
    """How far each estimator is from each universe's winner."""
    places = ranks(runs)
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
    columns.append(numbers("In sets", memberships(runs)[places.index], ".0f"))
    return DisplayTable("", columns, _notes(runs, places))


def settings_table(runs: Mapping[str, RunTables]) -> DisplayTable | None:
    settings = differing_settings(runs)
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
