"""The table of what each fitted model exposes."""

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import DisplayTable, numbers, texts
from covrank.reports._text.wording import listing, number
from covrank.reports._verdict import facts
from covrank.reports._verdict.cautions import fit_flags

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
    for sign, fits in fit_flags(run).items():
        for label, flagged in fits.items():
            refits = int(run.details.at[label, "refits"])
            flags[label].append(_FLAGS[sign] + f" ({flagged} of {refits})" * (refits > 1))
    return pd.Series({label: "; ".join(words) for label, words in flags.items()}, dtype=object)
