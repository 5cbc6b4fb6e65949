"""The page that compares runs."""

from collections.abc import Mapping
from dataclasses import replace

from covrank.reports._pages.page import Block, Facts, Page, Section, render_page
from covrank.reports._run_tables import RunTables
from covrank.reports._tables.comparison import across_universes, overview, settings_table
from covrank.reports._text.wording import count
from covrank.reports._verdict.cautions import cautions
from covrank.reports._verdict.comparison import (
    comparison_headline,
    differences,
    ranks,
    under_one_loss,
)
from covrank.reports._verdict.protocol import protocol, scope

_SIDE_BY_SIDE = 3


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
    runs = under_one_loss(runs, loss)
    shown = differences(runs)
    for name, own in warnings.items():
        if own:
            more = f" ({len(own) - 1} more under “The runs”.)" if own[1:] else ""
            shown.append(f"{name}: {own[0]}{more}")
    table = replace(across_universes(runs), title="")
    parts = table.split(lambda part: len(part.groups), 1 + _SIDE_BY_SIDE)
    tables = [replace(part, notes=()) for part in parts[:-1]] + parts[-1:]
    about: list[Block] = [_about(name, run, warnings[name]) for name, run in runs.items()]
    if settings := settings_table(runs):
        about.append(settings)
    apart = (
        "Each universe is tested on its own. Markets move together, so agreement between "
        "universes over the same years is not independent evidence."
    )
    page = Page(
        title="Across universes",
        subtitle=f"{count(len(ranks(runs)), 'estimator')} · {count(len(runs), 'universe')}",
        headline=comparison_headline(runs),
        cautions=shown,
        sections=[
            Section("At a glance", apart, [overview(runs)]),
            Section("The full table", "", tables),
            Section("The runs", "", about),
        ],
    )
    return render_page(page)


def _about(name: str, run: RunTables, warnings: list[str]) -> Facts:
    numbered = {f"caution {place}": text for place, text in enumerate(warnings, 1)}
    return Facts(name, {"scope": scope(run), "protocol": protocol(run), **numbered})
