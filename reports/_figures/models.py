"""Figures of what the fitted models found."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from covrank.reports._figures.axis import log_axis, number_axis, ratio_axis
from covrank.reports._figures.chart import HEIGHT, SOFT, Line
from covrank.reports._figures.heat_map import NAMED_ROWS, loadings_heat_map
from covrank.reports._figures.layout import stacked
from covrank.reports._figures.lettering import cut
from covrank.reports._figures.lines import through_time
from covrank.reports._figures.palette import off_scale
from covrank.reports._findings import facts
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import when

_PANELS = 3
_MARKERS = "os^Dv<>ph*"
_DASHES = ((), (4, 2), (1, 1.5))


def loadings(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = _featured(run, run.loadings, colors)
    if not labels:
        return None
    rows = run.loadings[run.loadings["estimator"].isin(labels)]
    assets = pd.Index(rows["asset"].unique())
    wide = rows.pivot(index="asset", columns=["estimator", "factor"], values="loading")
    panels = {label: 100 * wide[label].reindex(assets).sort_index(axis=1) for label in labels}
    caption = (
        f"The last fit ({when(rows['date'].max())}). White cells are exactly zero; the smallest "
        "other loading is tinted. Factors have no set sign or order."
    )
    if len(assets) > NAMED_ROWS:
        caption += f" All {len(assets):,} assets are drawn, in the data’s order; some are named."
    if any(panel.isna().any(axis=None) for panel in panels.values()):
        caption += " Grey: not in that fit."
    return Plate("Loadings", caption, loadings_heat_map(panels, "Loading (% return)"))


def validation(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    labels = _featured(run, run.validation, colors)
    if not labels:
        return None
    curves = run.validation[run.validation["estimator"].isin(labels)]
    chosen, panels, grid = facts.fitted(run, "gamma").ffill(), [], curves["gamma"]
    for label, name in zip(labels, cut(labels, 2.8), strict=True):
        curve = curves[curves["estimator"] == label].set_index("gamma")["loss"]
        color = colors.get(label, SOFT)
        marks = [Line(curve.index, curve, color, 1.5, marker="o", size=2)]
        if label in chosen:
            ring = curve.iloc[[abs(curve.index - chosen[label].iloc[-1]).argmin()]]
            marks.append(Line(ring.index, ring, color, 0, marker="o", size=6.5, fill="white"))
        panels.append(
            (
                number_axis(f"Validation loss: {name}", curve, margin=0.1, most=7 - len(labels)),
                marks,
            )
        )
    wide = grid.min() > 0 and grid.max() > 5 * grid.median()
    x = (log_axis if wide else number_axis)("Penalty γ (no unit)", grid)
    figure = stacked(x, panels, height=min(HEIGHT, 3.2 / len(labels)))
    caption = (
        "The last fit’s loss on held-out rows, each in the units of its own criterion. The ring "
        "is the γ chosen. On a flat curve the choice is close to arbitrary."
    )
    return Plate("How γ was chosen", caption, figure)


def gamma(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    values = facts.fitted(run, "gamma")
    if len(values) < 2:
        return None
    figure = through_time({"γ (no unit)": values}, colors, ratio_axis)
    caption = "At each refit. Values of different kinds of model are not comparable."
    return Plate("The penalty through time", caption, figure)


def sparsity(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    zeros = 100 * facts.fitted(run, "sparsity")
    zeros = zeros.loc[:, (zeros > 0).any()]
    if len(zeros) < 2 or zeros.empty:
        return None
    figure = through_time(
        {"Loadings that are exactly zero (%)": zeros},
        colors,
        lambda unit, _: number_axis(unit, [0, 100], margin=0.03),
    )
    return Plate("Sparsity through time", "At each refit. At 100% no factor is left.", figure)


def dcc(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    a, b = facts.fitted(run, "a"), facts.fitted(run, "b")
    kinds = facts.families(run)
    labels = [label for label in a if kinds[label] == "dcc" and label in b]
    if len(a) < 2 or not labels:
        return None
    panels = {"a: weight of the last shock": a[labels], "b: weight of the past": b[labels]}
    caption = "At each refit. The nearer a + b is to 1, the longer a shock to correlations lasts."
    return Plate("DCC’s parameters", caption, through_time(panels, colors))


def factors(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    sweeps = dict(itertools.islice(_factor_sweeps(run).items(), len(_MARKERS)))
    if not sweeps:
        return None
    looks = zip(cut(sweeps), _MARKERS, itertools.cycle(_DASHES), strict=False)
    key = {
        name: Line([], [], SOFT, 1, dashes, marker, 5, "white") for name, marker, dashes in looks
    }
    sd, sizes = run.summary["sd"], pd.concat(sweeps.values())
    marks, highlights = [], []
    for line, sweep in zip(key.values(), sweeps.values(), strict=True):
        marks.append(replace(line, x=sweep, y=sd[sweep.index]))
        highlights += [
            Line([sweep[label]], [sd[label]], colors[label], 0, marker=line.marker, size=6)
            for label in sweep.index.intersection(list(colors))
        ]
    counts = sorted(set(sizes))
    ticks = {size: str(size) for size in counts[:: math.ceil(len(counts) / 12)]}
    x = replace(number_axis("Number of factors", counts, whole=True), ticks=ticks)
    y = number_axis(f"Annualised {facts.terms(run).sd_noun} (%)", sd[sizes.index], margin=0.08)
    figure = stacked(x, [(y, marks + highlights)], key)
    caption = (
        "Each line joins estimators that differ only in their number of factors. Choosing the "
        "lowest point uses hindsight, so its SD flatters it."
    )
    return Plate("Risk against the number of factors", caption, figure)


def _featured(run: RunTables, table: pd.DataFrame, colors: Mapping[str, str]) -> list[str]:
    """A few estimators of `table`: the highlighted, then the best of each other kind."""
    present = set(table["estimator"].unique())
    labels = [label for label in [*colors, *run.summary.index] if label in present]
    highlighted = [label for label in labels if label in colors]
    return list(dict.fromkeys([*highlighted, *facts.best_of_each_family(run, labels)]))[:_PANELS]


def _factor_sweeps(run: RunTables) -> dict[str, pd.Series]:
    """For each setting that ran with several numbers of factors: that number, by label."""
    kinds, hidden = facts.families(run), off_scale(run)
    sweeps: dict[tuple[str, tuple[tuple[str, str], ...]], dict[str, int]] = {}
    for label, entry in facts.entries(run).items():
        parameters = dict(entry.get("parameters") or {})
        size = parameters.pop("factors", None)
        if isinstance(size, int) and label in facts.ranked(run) and label not in hidden:
            rest = tuple((name, str(value)) for name, value in parameters.items())
            sweeps.setdefault((kinds[label], rest), {})[label] = size
    sweeps = {setting: sizes for setting, sizes in sweeps.items() if len(set(sizes.values())) > 1}
    named = {}
    for (kind, rest), sizes in sweeps.items():
        siblings = [other for other_kind, other in sweeps if other_kind == kind]
        own = [pair for pair in rest if not all(pair in other for other in siblings)]
        words = [value if value.isalpha() else f"{name}={value}" for name, value in own]
        named[" ".join([kind, *words])] = pd.Series(sizes).sort_values()
    return named
