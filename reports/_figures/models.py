"""Figures of what the fitted models found."""

import itertools
import math
from collections.abc import Mapping

import pandas as pd

from covrank.reports._figures.heat_map import NAMED_ROWS, loadings_heat_map
from covrank.reports._figures.judges import span_x
from covrank.reports._figures.layout import HEIGHT, add_panel, cut, log_ticks, new_figure, stack
from covrank.reports._figures.lines import through_time
from covrank.reports._figures.palette import off_scale
from covrank.reports._figures.style import SOFT
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import when
from covrank.reports._verdict import facts

_PANELS = 3
_MARKERS = "os^Dv<>ph*"
_DASHES = ("solid", "dashed", "dotted")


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
    chosen = facts.fitted(run, "gamma").ffill()
    grid = curves["gamma"]
    figure = new_figure()
    for label, name in zip(labels, cut(labels, 2.8), strict=True):
        curve = curves[curves["estimator"] == label].set_index("gamma")["loss"]
        color = colors.get(label, SOFT)
        axes = add_panel(figure, f"Validation loss: {name}", ticks=7 - len(labels))
        axes.set(xlabel="Penalty γ (no unit)", ymargin=0.1)
        axes.plot(curve.index, curve, "o-", color=color, linewidth=1.5, markersize=2)
        if label in chosen:
            ring = curve.iloc[[abs(curve.index - chosen[label].iloc[-1]).argmin()]]
            axes.plot(ring.index, ring, "o", color=color, markersize=6.5, markerfacecolor="white")
        if grid.min() > 0 and grid.max() > 5 * grid.median():
            axes.set_xscale("log")
            log_ticks(axes.xaxis, grid.max() / grid.min())
        span_x(axes, grid)
    stack(figure, height=min(HEIGHT, 3.2 / len(labels)))
    caption = (
        "The last fit’s loss on held-out rows, each in the units of its own criterion. The ring "
        "is the γ chosen. On a flat curve the choice is close to arbitrary."
    )
    return Plate("How γ was chosen", caption, figure)


def gamma(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    values = facts.fitted(run, "gamma")
    if len(values) < 2:
        return None
    figure = through_time({"γ (no unit)": values}, colors, allow_log=True)
    caption = "At each refit. Values of different kinds of model are not comparable."
    return Plate("The penalty through time", caption, figure)


def sparsity(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    zeros = 100 * facts.fitted(run, "sparsity")
    zeros = zeros.loc[:, (zeros > 0).any()]
    if len(zeros) < 2 or zeros.empty:
        return None
    figure = through_time({"Loadings that are exactly zero (%)": zeros}, colors, limits=(-3, 103))
    return Plate("Sparsity through time", "At each refit. At 100% no factor is left.", figure)


def dcc(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    a = facts.fitted(run, "a")
    b = facts.fitted(run, "b")
    kinds = facts.families(run)
    labels = [label for label in a if kinds[label] == "dcc" and label in b]
    if len(a) < 2 or not labels:
        return None
    panels = {"a: weight of the last shock": a[labels], "b: weight of the past": b[labels]}
    caption = "At each refit. The nearer a + b is to 1, the longer a shock to correlations lasts."
    return Plate("DCC’s parameters", caption, through_time(panels, colors))


def factors(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    sweeps = dict(itertools.islice(_factor_sweeps(run).items(), len(_MARKERS)))
    if not sweeps or not facts.seeks_least_risk(run):
        return None
    sd = run.summary["sd"]
    figure = new_figure()
    axes = add_panel(figure, f"Annualised {facts.terms(run).sd_noun} (%)")
    axes.set(xlabel="Number of factors", ymargin=0.08)
    legend = {}
    looks = zip(cut(sweeps), sweeps.values(), _MARKERS, itertools.cycle(_DASHES), strict=False)
    for name, sweep, marker, dashes in looks:
        (legend[name],) = axes.plot(
            sweep, sd[sweep.index], c=SOFT, lw=1, ls=dashes, marker=marker, ms=5, mfc="white"
        )
        for label in sweep.index.intersection(list(colors)):
            axes.plot(sweep[label], sd[label], c=colors[label], marker=marker, ms=6, zorder=3)
    counts = sorted(set(pd.concat(sweeps.values())))
    axes.set_xticks(counts[:: math.ceil(len(counts) / 12)])
    stack(figure, legend)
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
    kinds = facts.families(run)
    hidden = off_scale(run)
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
