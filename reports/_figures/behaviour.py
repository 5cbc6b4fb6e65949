"""Figures of how the portfolios' returns behaved."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from covrank.reports._figures.axis import number_axis, ratio_axis, time_axis
from covrank.reports._figures.chart import DASHED, GREY, SOFT, Line
from covrank.reports._figures.layout import stacked
from covrank.reports._figures.lines import line_key, lines, through_time
from covrank.reports._figures.palette import off_scale
from covrank.reports._findings import facts, series
from covrank.reports._findings.judges import title
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.judges import OF_RETURNS
from covrank.reports._text.wording import count, listing

# As a multiple of the middle estimator's distance from the winner.
_NOT_FAR = 3


def growth(run: RunTables, colors: Mapping[str, str]) -> Plate:
    value, terms = on_scale(run, series.wealth(run)), facts.terms(run)
    unit = "Excess returns compounded, from 1" if facts.benchmark(run) else "Value of 1 invested"
    caption = (
        f"{'After' if facts.has_costs(run) else 'Without'} costs. The portfolios aim at low "
        f"{terms.risk}, and average returns are far noisier than SDs, so growth is not ranked."
    )
    return Plate("Growth", caption + left_out(run), through_time({unit: value}, colors, ratio_axis))


def drawdown(run: RunTables, colors: Mapping[str, str]) -> Plate:
    value = on_scale(run, series.wealth(run))
    fall = 100 * (value / value.cummax().clip(lower=1) - 1)
    chart = through_time({"Below the previous peak (%)": fall}, colors)
    caption = "Of the compounded excess returns. " * bool(facts.benchmark(run))
    return Plate("Drawdown", f"{caption}The starting value counts as a peak.{left_out(run)}", chart)


def rolling_volatility(run: RunTables, colors: Mapping[str, str]) -> Plate:
    sd, terms = on_scale(run, series.rolling_sd(run, run.returns)), facts.terms(run)
    chart = through_time({f"Annualised {terms.sd_noun} (%)": sd}, colors, ratio_axis)
    caption = f"Each point covers the {_window(run)} up to it."
    return Plate(f"Rolling {terms.volatility}", caption + left_out(run), chart)


def loss_difference(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    best, loss = facts.winner(run), facts.loss(run)
    excess = on_scale(run, series.excess_loss(run, best)) if best else pd.DataFrame()
    if excess.shape[1] < 2:
        return None
    returns = facts.terms(run).returns
    meaning = {
        "variance": f"the squared, centred {returns}",
        "horizon": f"the squared, centred sum of {returns}s over the horizon",
    }
    caption = (
        f"The loss is {meaning.get(loss, title(run, loss))}. A line rises while it does worse than "
        f"{best}: a steady climb is a lasting difference, a jump is one episode."
    )
    unit = "Cumulative loss above the winner’s" + " (%²)" * (loss in OF_RETURNS)
    y, close = number_axis(unit, excess), excess.loc[:, _close_rivals(excess)]
    low, high = excess.min(axis=None), close.max(axis=None)
    if excess.max(axis=None) > 2 * high > 0:
        y = number_axis(unit, [low, high + 0.25 * (high - low)])
        caption += " Distant rivals run off the top."
    chart = through_time({unit: excess}, colors, lambda *_: y)
    return Plate("Where the lead was won", caption + left_out(run), chart)


def _close_rivals(excess: pd.DataFrame) -> pd.Series:
    """The better half, and those not far behind it, whose lines must stay inside the plot."""
    behind = excess.iloc[-1].clip(lower=0)  # a tie may be rounded to under 0
    return behind <= _NOT_FAR * behind.iloc[len(behind) // 2]


def forecast(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    variances, terms = series.forecast_variances(run), facts.terms(run)
    if variances.empty:
        return None
    label = facts.leader(run, [label for label in colors if label in variances] or variances)
    window = series.rolling_window(run)
    paths = {
        "forecast": np.sqrt(variances[label].rolling(window, min_periods=1).mean()),
        "realised": series.rolling_sd(run, run.gross_returns[[label]])[label],
    }
    frame = pd.DataFrame(paths).iloc[window - 1 :]
    expected, came = lines(frame, {"realised": colors.get(label, SOFT), "forecast": SOFT})
    marks = [came, replace(expected, width=1.5, dashes=(2.5, 1.2))]
    y = ratio_axis(f"Annualised {terms.sd_noun} (%)", frame)
    key = {line.label: replace(line, x=[], y=[]) for line in marks}
    caption = (
        f"What the estimator expected of its own portfolio at each rebalance, and what came, "
        f"both over a rolling {_window(run)} and before costs."
    )
    chart = stacked(time_axis(frame.index), [(y, marks)], key)
    return Plate(f"Forecast and realised {terms.volatility}: {label}", caption, chart)


def calibration(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    expected, terms = (
        series.forecast_sd(run).drop(off_scale(run), errors="ignore"),
        facts.terms(run),
    )
    if len(expected) < 2:
        return None
    realised = run.details.loc[expected.index, "gross_sd"].astype(float)
    key = {
        name: replace(line, width=0, marker="o")
        for name, line in line_key(list(expected.index), colors).items()
    }
    ends = 0.92 * min(*expected, *realised), 1.05 * max(*expected, *realised)
    marks = [Line(ends, ends, SOFT, 0.8, DASHED)]
    for label in sorted(expected.index, key=lambda label: label not in colors)[::-1]:
        fill = colors.get(label, GREY)
        point = [expected[label]], [realised[label]]
        marks.append(Line(*point, "white", 0, marker="o", size=7, fill=fill))
    x, y = (
        number_axis(f"{kind} {terms.sd_noun} (annualised, %)", ends, margin=0.02)
        for kind in ("Forecast", "Realised")
    )
    caption = "Over the whole period. Above the dashed line, risk was understated." + left_out(run)
    chart = stacked(x, [(y, marks)], key)
    return Plate(f"Forecast and realised {terms.volatility}: all", caption, chart)


def on_scale(run: RunTables, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` without the estimators that would flatten the others."""
    return frame.drop(columns=off_scale(run), errors="ignore")


def left_out(run: RunTables) -> str:
    """The end of a caption, on what `on_scale` dropped."""
    hidden = off_scale(run)
    return f" Off the scale and not drawn: {listing(hidden)}." if hidden else ""


def _window(run: RunTables) -> str:
    return count(series.rolling_window(run), facts.row_noun(run))
