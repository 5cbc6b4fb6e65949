"""The report of one run."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from covrank.reports._figures.palette import palette
from covrank.reports._pages.page import (
    Block,
    Code,
    Facts,
    Folded,
    Page,
    Plate,
    Section,
    render_page,
)
from covrank.reports._run_tables import RunTables
from covrank.reports._tables import events, evidence
from covrank.reports._tables.model import DisplayTable, texts
from covrank.reports._tables.ranking import full_ranking
from covrank.reports._text.wording import count
from covrank.reports._verdict import calibration, facts
from covrank.reports._verdict.cautions import cautions
from covrank.reports._verdict.headline import better_net_of_costs, headline
from covrank.reports._verdict.protocol import masking, protocol, scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_CAUTIONS = 2


def html_report(run: RunTables) -> str:
    """Write the report: the answer, the evidence, and how to repeat the run.

    Parameters
    ----------
    run : RunTables
        A backtest's result.

    Returns
    -------
    str
        One HTML page that needs no other file and no network. Save it as UTF-8.
    """
    sentences = headline(run)
    warnings = cautions(run)
    rival = better_net_of_costs(run) or ""
    page = Page(
        title=run.meta["name"] or "Backtest",
        subtitle=scope(run),
        headline=sentences,
        cautions=warnings[:_FIRST_CAUTIONS],
        sections=_sections(run),
        footer="A backtest describes one stretch of the past. The model confidence set is that of "
        "Hansen, Lunde and Nason (2011).",
        subjects=[facts.winner(run) or "", *[rival] * len(sentences)],
        later_cautions=warnings[_FIRST_CAUTIONS:],
    )
    return render_page(page)


def figures(run: RunTables, highlight: Sequence[str] | None = None) -> dict[str, "Figure"]:
    """Draw the report's figures, without pyplot and whatever the rcParams.

    Parameters
    ----------
    run : RunTables
        A backtest's result.
    highlight : sequence of str, optional
        Up to six labels to draw in colour. The figures of one estimator show the best of them.
        By default: the winner, the baselines and the best of each kind of estimator.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        Those that the run has something to show for, among ``judges``, ``bias``, ``intervals``,
        ``elimination``, ``growth``, ``drawdown``, ``rolling_volatility``, ``loss_difference``,
        ``exposure``, ``universe``, ``weights``, ``own_bias``, ``equal_bias``, ``forecast``,
        ``calibration``, ``loadings``, ``validation``, ``gamma``, ``sparsity``, ``factors`` and
        ``dcc``. Each fund adds ``fund:NAME`` and ``exceedances:NAME``, and with a `reference`
        ``reference_exceedances:NAME``. A figure's ``get_label()`` is its title and caption.

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(400, 10)
    >>> result = covrank.backtest(returns, ["equal", "qis"], 100, replications=100)
    >>> covrank.reports.figures(result)["growth"].axes[0].get_ylabel()
    'Value of 1 invested'
    """
    from covrank.reports._figures.catalogue import draw_all

    drawn = {}
    for plates in draw_all(run, palette(run, highlight)).values():
        for name, plate in plates.items():
            plate.figure.set_label(f"{plate.title}. {plate.caption}")
            drawn[name] = plate.figure
    return drawn


def _plates(run: RunTables) -> dict[str, list[Plate]]:
    from covrank.reports._figures.catalogue import draw_all

    drawn = draw_all(run, palette(run))
    return {section: list(plates.values()) for section, plates in drawn.items()}


def _sections(run: RunTables) -> list[Section]:
    """The ranking and the figures that bear on the verdict, then the rest, folded by subject."""
    colors = palette(run)
    plates = _plates(run)

    def keyed(*tables: DisplayTable | None) -> list[DisplayTable]:
        return [replace(table, colors=colors) for table in tables if table]

    ranking = keyed(replace(full_ranking(run), title=""), events.unranked_table(run))
    tests = keyed(evidence.tests_table(run), evidence.reference_table(run))
    tests += keyed(*evidence.scores_tables(run), evidence.years_table(run))
    portfolios = calibration.portfolios(run) if facts.ranked(run) else {}
    risks = {name: keyed(evidence.value_at_risk_table(run, name))[0] for name in portfolios}
    funds = [risks.pop(name) for name in run.funds if name in risks]
    forecasts: list[Block] = [*plates["forecasts"], *keyed(evidence.bias_table(run))]
    forecasts += [risks.pop("own")] if risks else []
    forecasts += [Folded(replace(table, notes=())) for table in risks.values()]
    models = keyed(events.models_table(run), events.choices_table(run))
    confidence = (
        f"The {facts.set_name(run)} is built to contain the best of these estimators with that "
        "confidence, allowing for how many were tried. It is large when the returns cannot "
        "separate them; being in it is no proof of being as good as the winner."
    ) * (len(facts.ranked(run)) > 1)
    return [
        Section("The ranking", protocol(run), ranking),
        Section("", "", plates["verdict"]),
        Section("Your funds", "", [*plates["funds"], *funds], "Risk, exceedances and Basel zones"),
        Section(
            "How sure it is", confidence, [*plates["certainty"], *tests], "Intervals and tests"
        ),
        Section("The portfolios", "", plates["behaviour"], "Growth, drawdowns and weights"),
        Section("Calibration", "", forecasts, "Forecast against realised risk"),
        Section("The models", "", [*plates["models"], *models], "What the fits found"),
        _data_section(run),
        Section("Repeat this run", "", _provenance(run), "Data, settings and versions"),
    ]


def _data_section(run: RunTables) -> Section:
    blocks: list[Block] = []
    introduction = "No asset was excluded, no fit failed, and nothing in the data stood out."
    if summary := events.events_summary(run):
        blocks = [replace(summary, title=""), *map(Folded, events.events_details(run))]
        introduction = masking(run) or "Suspect values were not changed."
    return Section("Events", introduction, blocks, "Exclusions, failures and oddities of the data")


def _provenance(run: RunTables) -> list[Block]:
    meta = run.meta
    config = meta["config"]
    versions = ", ".join(f"{name} {version}" for name, version in meta["versions"].items())
    origin = {
        "command": meta["command"] or "called from Python",
        "created": meta["created"],
        "versions": versions,
    }
    blocks: list[Block] = [
        Facts("Data", _data(run)),
        *(
            Facts(
                f"Side table: {name}",
                _set(config["side"][name]) | read["reading"] | {"hash": read["hash"]},
            )
            for name, read in meta["data"].get("side", {}).items()
        ),
        *(
            Facts(f"Forecast files: {label}", _files(hashes, facts.entries(run)[label].get("age")))
            for label, hashes in meta["data"].get("forecasts", {}).items()
            if hashes
        ),
        Facts("Backtest and portfolio", _set(config["backtest"]) | _set(config["portfolio"])),
        *([Facts("Currency", _set(config["currency"]))] if config.get("currency") else []),
        Facts("Ranking", _set(config["ranking"])),
        Facts("This run", origin),
        Folded(_estimators(run)),
    ]
    if meta["config_text"]:
        blocks.append(Folded(Code("The config file", meta["config_text"])))
    return blocks


def _data(run: RunTables) -> dict[str, object]:
    data = run.meta["data"]
    size = {
        "size": f"{count(data['rows'], 'row')} of {count(data['assets'], 'asset')}",
        "span": f"{data['first']} to {data['last']}",
    }
    return _set(run.meta["config"].get("data")) | size | data["reading"] | {"hash": data["hash"]}


def _files(hashes: Mapping[str, str], age: Mapping[str, float] | None) -> dict[str, object]:
    paths = sorted(hashes)
    read = f"{count(len(paths), 'file')}; run.json has the hash of each"
    ages = {"age": f"{age['median']:g} rows as a rule, {age['max']:g} at most"} if age else {}
    return {"read": read, "first": paths[0], "last": paths[-1], **ages}


def _estimators(run: RunTables) -> DisplayTable:
    entries = facts.entries(run)
    columns = [
        texts("Estimator", entries),
        texts("Use", [entry.get("use", "") for entry in entries.values()]),
        texts("Parameters", [_pairs(entry.get("parameters", {})) for entry in entries.values()]),
    ]
    return DisplayTable("The estimators and all their parameters", columns)


def _set(settings: Mapping[str, Any] | None) -> dict[str, object]:
    """The settings that have a value."""
    return {
        key: value if isinstance(value, str) else _literal(value)
        for key, value in (settings or {}).items()
        if value not in (None, [], {})
    }


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_literal(value)}" for key, value in values.items())


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
