"""The table and the page of the recovery study."""

from collections.abc import Mapping

import pandas as pd

from covrank.reports._pages.page import Code, Page, Plate, Section, render_page
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import Column, DisplayTable, numbers, texts
from covrank.reports._text.wording import count, listing

_PATTERNS = {
    "simple": "Each variable loads on one factor.",
    "overlap": "Neighbouring blocks of variables overlap, so the true columns are not orthogonal.",
    "sparse_overlap": "Overlapping blocks, thinned until 70% of the loadings are zero.",
    "arbitrary": "15% of the loadings, at random places, are not zero.",
    "correlated_noise": "Arbitrary loadings, and correlated noise, which no method allows for.",
    "autoregressive": "Arbitrary loadings, correlated noise and persistent factors.",
}
_SCORES = {
    "c1": ("C1, %", ".1f"),
    "c2": ("C2, %", ".1f"),
    "mse": ("MSE", ".3f"),
    "mse_rescaled": ("Rescaled", ".3f"),
}
_KEY = (
    "C1: true zeros estimated as zero. C2: other loadings estimated as not zero. "
    "MSE: the sum of the loadings' squared errors. Rescaled: the MSE with rescale = true, which "
    "is not the paper's method. s.e.: standard error of the mean."
)


def method_label(use: str, penalty: str) -> str:
    """'SGF SCAD', 'SOFAR'."""
    return f"{use} {penalty}".strip().upper()


def recovery_table(summary: pd.DataFrame, format: str) -> str:
    """All patterns in one table."""
    first = summary["pattern"].mask(summary["pattern"].duplicated() & (format == "text"), "")
    columns = [texts("Pattern", first), *_columns(summary)]
    if format == "text":  # C2's standard error is nearly always 0.0, and the line has no room
        del columns[5]
    table = DisplayTable(f"Recovery of sparse loadings: {_design(summary)}", columns, [_KEY])
    return render(table, summary.set_index("pattern"), format)


def recovery_page(
    summary: pd.DataFrame, examples: Mapping[str, Mapping[str, pd.DataFrame]], seed: int
) -> str:
    """For each pattern, the scores, and one draw's true and estimated loadings side by side."""
    sections = [
        Section(
            str(pattern).replace("_", " ").capitalize(),
            _PATTERNS[str(pattern)],
            [DisplayTable("", _columns(rows), [_KEY]), *_plates(examples[str(pattern)])],
        )
        for pattern, rows in summary.groupby("pattern", sort=False)
    ]
    options = [f"--pattern {pattern}" for pattern in examples]
    options += [f"--{name} {summary[name].iloc[0]}" for name in ("p", "m", "n", "draws")]
    command = Code("Command", " ".join(["covrank study recovery", *options, f"--seed {seed}"]))
    unconverged = int(summary["unconverged"].sum())
    caution = f"{count(unconverged, 'fit')} did not converge, and were scored as they stood."
    page = Page(
        title="Recovery of sparse loadings",
        subtitle=_design(summary),
        headline=_headline(summary),
        cautions=[caution] if unconverged else [],
        sections=[*sections, Section("Repeating the study", "", [command])],
    )
    return render_page(page)


def _design(summary: pd.DataFrame) -> str:
    first = summary.iloc[0]
    return f"p = {first['p']}, m = {first['m']}, n = {first['n']}, {count(first['draws'], 'draw')}"


def _columns(rows: pd.DataFrame) -> list[Column]:
    columns = [texts("Method", map(method_label, rows["use"], rows["penalty"]))]
    for score, (heading, spec) in _SCORES.items():
        columns += [numbers(heading, rows[score], spec), numbers("s.e.", rows[f"{score}_se"], spec)]
    return columns


def _headline(summary: pd.DataFrame) -> list[str]:
    best = summary.loc[summary.groupby("pattern", sort=False)["mse"].idxmin()]
    wins = best.groupby(best["use"].str.upper(), sort=False)["pattern"].agg(list)
    closest = "; ".join(f"{use} on {listing(patterns, 6)}" for use, patterns in wins.items())
    means = summary.groupby("use", sort=False)[["c1", "c2"]].mean().dropna()
    ratios = (summary["mse_rescaled"] / summary["mse"]).groupby(summary["use"], sort=False).mean()
    changes = [f"{str(use).upper()}'s by {r - 1:+.0%}" for use, r in ratios.dropna().items()]
    return [
        f"The least mean squared error: {closest}.",
        f"Rescaling the columns changes {listing(changes).replace('-', '−')}.",
        *(
            f"On average {str(use).upper()} finds {row['c1']:.1f}% of the zeros, and keeps "
            f"{row['c2']:.1f}% of the other loadings."
            for use, row in means.iterrows()
        ),
    ]


def _plates(loadings: Mapping[str, pd.DataFrame]) -> list[Plate]:
    """A figure for each penalty, in which the truth comes first."""
    from covrank.reports._figures.heat_map import loadings_heat_map

    caption = "The first draw, with a row per variable. Columns and signs are matched to the truth."
    return [
        Plate(
            f"True and estimated loadings, with {penalty}",
            caption,
            loadings_heat_map({k: v for k, v in loadings.items() if not k.endswith(other)}),
        )
        for penalty, other in (("SCAD", "MCP"), ("MCP", "SCAD"))
    ]
