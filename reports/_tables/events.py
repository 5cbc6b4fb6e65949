"""Tables of what the fits found, and of what happened to them and to the data."""

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import DisplayTable, numbers, texts
from covrank.reports._text.wording import MISSING, excerpt, listing, number, span
from covrank.reports._verdict import facts

# In order of gravity.
_KINDS = {
    "ruin": "Portfolio lost all its value",
    "failure": "Fit failed",
    "warning": "Fit gave a warning",
    "note": "Note",
    "split": "Likely unadjusted split",
    "spike": "Spike that reverses",
    "jump": "Jump that stays",
    "masked": "Set aside by the mask",
    "stale": "Stale prices",
    "sparse_row": "Nearly empty row",
    "gap": "Gap",
    "twin": "Excluded: twin of another asset",
    "total_loss": "Total loss (−100%)",
    "constant": "Excluded: constant",
    "stale_price": "Excluded: its price stood still",
    "low_coverage": "Excluded: too few values",
    "no_last_value": "Excluded: no value on the last row",
    "not_covered": "Excluded: not covered by a model",
    "not_member": "Excluded: not a member",
    "unknown_size": "Excluded: size not known",
    "not_largest": "Excluded: not among the largest",
    "delisted": "Delisted: sold without a price",
    "halted": "Halted: held until it traded again",
    "turnover": "The turnover limit gave way",
    "limit": "A limit gave way",
    "closed": "A market was closed",
    "rescaled": "Return over a gap scaled to the window",
    "filled": "Missing rows given the asset’s mean",
    "selected": "Took another estimator’s forecast",
}
_MOST_OF_A_KIND = 40
_COLUMNS = {"n_factors": ("Factors", "g"), "gamma": ("γ", ".3g"), "sparsity": ("Zeros", ".0%")}
# These describe the fitting, not the model.
_NOT_PARAMETERS = [
    *("date", "estimator", "seconds", "failed", "converged", "gamma_edge"),
    *("scale", "objective", "stationarity", "n_iter"),
]
_FLAGS = {
    "zero": "all loadings zero",
    "unconverged": "did not converge",
    "top": "γ at top of grid",
    "bottom": "γ at bottom of grid",
}
_MOST_OTHERS = 6


def unranked_table(run: RunTables) -> DisplayTable | None:
    causes = facts.unranked_causes(run)
    if causes.empty:
        return None
    reasons = [excerpt(cause, 600) for cause in causes]
    return DisplayTable("Not ranked", [texts("Estimator", causes.index), texts("Cause", reasons)])


def events_summary(run: RunTables) -> DisplayTable | None:
    kinds = _by_kind(run)
    if not kinds:
        return None
    periods = [_when(events["date"].min(), events["until"].max()) for events in kinds.values()]
    columns = [
        texts("Event", kinds),
        numbers("Times", [events["count"].sum() for events in kinds.values()], ",.0f"),
        texts("Concerning", [_concerned(events) for events in kinds.values()]),
        texts("When", periods),
    ]
    return DisplayTable("Summary", columns, ["Times: each asset, estimator and date counts once."])


def events_details(run: RunTables) -> list[DisplayTable]:
    """A table for each kind of event."""
    tables = []
    for kind, each in _by_kind(run).items():
        alike = each.groupby(
            ["date", "until", "count", "asset", "detail"], sort=False, dropna=False
        )
        events = alike["estimator"].agg(lambda labels: listing(labels, 3)).reset_index()
        shown = events.head(_MOST_OF_A_KIND)
        columns = [texts("When", map(_when, shown["date"], shown["until"]))]
        for name in ("estimator", "asset"):
            if shown[name].astype(bool).any():
                columns.append(texts(name.capitalize(), shown[name]))
        columns.append(numbers("Times", shown["count"], ",.0f"))
        columns.append(texts("Detail", [excerpt(detail, 600) for detail in shown["detail"]]))
        note = f"The first {len(shown)} of {len(events):,}. The result’s events table has them all."
        tables.append(DisplayTable(kind, columns, [note] * (len(shown) < len(events))))
    return tables


def _by_kind(run: RunTables) -> dict[str, pd.DataFrame]:
    groups = dict(iter(run.events.groupby("kind", sort=False)))
    kinds = [kind for kind in {**_KINDS, **groups} if kind in groups]
    return {_KINDS.get(kind, kind.replace("_", " ").capitalize()): groups[kind] for kind in kinds}


def _concerned(events: pd.DataFrame) -> str:
    names = events["asset"].where(events["asset"].astype(bool), events["estimator"])
    return listing(filter(None, names.unique()), 5) or MISSING


def _when(first: object, last: object) -> str:
    return MISSING if pd.isna(first) else span(first, first if pd.isna(last) else last)


def models_table(run: RunTables) -> DisplayTable | None:
    scalars = run.fits.drop(columns=_NOT_PARAMETERS, errors="ignore").select_dtypes("number")
    medians = scalars.groupby(run.fits["estimator"]).median().reindex(run.summary.index)
    flags = _flags(run)
    medians = medians[medians.notna().any(axis=1) | flags.astype(bool)]
    if not len(medians):
        return None
    columns = [texts("Estimator", medians.index)]
    for name, (heading, spec) in _COLUMNS.items():
        if name in medians:
            columns.append(numbers(heading, medians.pop(name), spec))
    if medians.notna().any(axis=None):
        columns.append(texts("Other values", [_others(row) for _, row in medians.iterrows()]))
    if flags.astype(bool).any():
        columns.append(texts("Flags", flags[medians.index]))
    notes = ["Medians over the refits."] if run.details["refits"].max() > 1 else []
    if "sparsity" in run.fits:
        notes.append("Zeros: the share of loadings that are exactly zero.")
    return DisplayTable("Fitted values", columns, notes)


def choices_table(run: RunTables) -> DisplayTable | None:
    """What each `select` chose."""
    chosen = {label: own for label in run.summary.index if len(own := facts.choices(run, label))}
    if not chosen:
        return None
    shares = []
    for own in chosen.values():
        times = own.groupby("detail")["count"].sum().sort_values(ascending=False)
        shares.append(listing((f"{name} ({n / times.sum():.0%})" for name, n in times.items()), 8))
    columns = [
        texts("Estimator", chosen),
        texts("Share of rebalances", shares),
        numbers("Switches", [len(own) - 1 for own in chosen.values()], ",.0f"),
        texts("Last choice", [own["detail"].iloc[-1] for own in chosen.values()]),
    ]
    note = (
        "Each choice used only earlier rows, so its results are what following the ranking would "
        "have given. The events below have the dates."
    )
    return DisplayTable("What was selected", columns, [note])


def _others(values: pd.Series) -> str:
    pairs = [f"{name} = {number(value, '.4g')}" for name, value in values.dropna().items()]
    return ", ".join(pairs[:_MOST_OTHERS] + ["…"] * (len(pairs) > _MOST_OTHERS))


def _flags(run: RunTables) -> pd.Series:
    flags: dict[str, list[str]] = {label: [] for label in run.summary.index}
    for sign, fits in facts.fit_flags(run).items():
        for label, flagged in fits.items():
            refits = int(run.details.at[label, "refits"])
            flags[label].append(_FLAGS[sign] + f" ({flagged} of {refits})" * (refits > 1))
    return pd.Series({label: "; ".join(words) for label, words in flags.items()}, dtype=object)
