"""Figures of a fund's forecast and realised risk."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covrank.reports._figures.layout import add_panel, new_figure, stack
from covrank.reports._figures.lines import plot_lines, through_time, time_axis
from covrank.reports._figures.palette import COLORS, INK, not_drawn
from covrank.reports._figures.style import GREY, SOFT
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import count
from covrank.reports._verdict import calibration, facts, judges, series
from covrank.reports._verdict.calibration import BASEL_ROWS, LEAST_ROWS, VALUE_AT_RISK

_REALISED = "realised risk"


def fund_plates(run: RunTables, colors: Mapping[str, str]) -> dict[str, Plate]:
    """Two figures for each fund, and a third if the reference is not the leader."""
    plates = {}
    for fund in run.funds:
        forecasts = run.fund_sd[fund].dropna(axis=1, how="all")
        labels = [label for label in facts.ranked(run) if label in forecasts]
        if not labels or run.funds[fund]["return"].count() < LEAST_ROWS:
            continue
        leader = facts.leader(run, [label for label in labels if label in colors] or labels)
        reference = facts.reference(run)
        plates[f"fund:{fund}"] = _risk(run, fund, [leader, reference], colors)
        plates[f"exceedances:{fund}"] = _exceedances(run, fund, leader, colors)
        if reference in labels and reference != leader:
            plates[f"reference_exceedances:{fund}"] = _exceedances(run, fund, reference, colors)
    return plates


def _risk(run: RunTables, fund: str, labels: list[str | None], colors: Mapping[str, str]) -> Plate:
    """The realised risk, with the forecasts of `labels` and of the best for this fund."""
    loss = f"fund:{fund}"
    if loss in judges.scored(run):
        labels = [*labels, judges.gaps(run, loss).idxmin()]
    wanted = run.fund_sd[fund][list(dict.fromkeys(filter(None, labels)))].dropna(axis=1, how="all")
    hidden = [label for label in wanted if label in calibration.wrong_units(run)]
    window = series.rolling_window(run)
    returns = run.funds[fund]["return"]
    per_year = facts.periods_per_year(run)
    figure = risk_figure(wanted.drop(columns=hidden), returns, window, per_year, colors)
    caption = (
        f"Forecasts, and what came, over a rolling {count(window, facts.row_noun(run))}. They are "
        "those of the winner, of any reference, and of the best estimator for this fund."
    ) + calibration.omission(run, fund)
    return Plate(f"Forecast and realised risk: {fund}", caption + not_drawn(hidden), figure)


def risk_figure(
    forecast_sd: pd.DataFrame,
    returns: pd.Series,
    window: int,
    periods_per_year: float,
    colors: Mapping[str, str],
) -> Figure:
    """Each column's forecast and the realised risk, over a rolling `window`; SDs are per row."""
    squares = forecast_sd.assign(**{_REALISED: returns}) ** 2
    variances = squares.rolling(window, min_periods=window // 2).mean().iloc[window - 1 :]
    sd = 100 * (periods_per_year * variances) ** 0.5
    spare = (color for color in reversed(COLORS) if color not in map(colors.get, forecast_sd))
    shown = {label: colors.get(label) or next(spare) for label in forecast_sd}
    return through_time({"Annualised SD (%)": sd}, shown | {_REALISED: INK}, allow_log=True)


def exceedance_figure(returns: pd.Series, forecast_sd: pd.Series, color: str) -> Figure:
    """A fund's returns against their 1% value at risk; both arguments are decimals per row."""
    paths = 100 * pd.DataFrame({"return": returns, "limit": VALUE_AT_RISK * forecast_sd})
    breached = (paths["return"] < paths["limit"]).to_numpy()
    figure = new_figure()
    axes = add_panel(figure, "Return of the fund (%)")
    plot_lines(axes, paths, {"limit": color})
    x = time_axis(axes, paths.index)
    (dots,) = axes.plot(x[breached], paths["return"][breached], "o", c="#b2182b", markersize=2.5)
    legend = {
        "return": Line2D([], [], color=GREY, linewidth=2.2),
        "1% value at risk": axes.lines[-2],
        "exceedance": dots,
    }
    return stack(figure, legend)


def _exceedances(run: RunTables, fund: str, label: str, colors: Mapping[str, str]) -> Plate:
    returns = run.funds[fund]["return"]
    sd = run.fund_sd[fund][label]
    found = calibration.figures(run, fund).loc[label]
    caption = (
        f"{count((returns < VALUE_AT_RISK * sd).sum(), 'exceedance')} in "
        f"{count(sd.count(), facts.row_noun(run))}, "
        f"or {found['exceedances']:.1%} where 1% is expected. Over the last "
        f"{min(sd.count(), BASEL_ROWS)} rows, the Basel zone is {found['zone']}."
    ) + calibration.omission(run, fund)
    figure = exceedance_figure(returns, sd, colors.get(label, SOFT))
    return Plate(f"Exceedances: {fund}, by {label}", caption, figure)
