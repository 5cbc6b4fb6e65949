"""Figures of how the portfolios behaved, and of what they held."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from covrank.reports._figures.heat_map import history_heat_map
from covrank.reports._figures.layout import (
    add_panel,
    named_rows,
    new_figure,
    round_ticks,
    stack,
)
from covrank.reports._figures.lines import (
    line_legend,
    through_time,
    time_axis,
)
from covrank.reports._figures.palette import not_drawn, off_scale
from covrank.reports._figures.style import GREY, GUIDE, MARK_GREY, SOFT
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import count
from covrank.reports._verdict import facts, series
from covrank.reports._verdict.calibration import wrong_units
from covrank.reports._verdict.judges import title

# As a multiple of the middle estimator's distance from the winner.
_NOT_FAR = 3
_LARGEST = 16


def growth(run: RunTables, colors: Mapping[str, str]) -> Plate:
    unit = "Excess returns compounded, from 1" if facts.benchmark(run) else "Value of 1 invested"
    caption = (
        f"{'After' if facts.has_costs(run) else 'Without'} costs. Average returns are far noisier "
        "than SDs, so growth is not ranked."
    )
    figure = through_time({unit: _on_scale(run, series.wealth(run))}, colors, allow_log=True)
    return Plate("Growth", caption + not_drawn(off_scale(run)), figure)


def drawdown(run: RunTables, colors: Mapping[str, str]) -> Plate:
    value = _on_scale(run, series.wealth(run))
    fall = 100 * (value / value.cummax().clip(lower=1) - 1)
    figure = through_time({"Below the previous peak (%)": fall}, colors)
    caption = "Of the compounded excess returns. " * bool(facts.benchmark(run))
    return Plate(
        "Drawdown",
        f"{caption}The starting value counts as a peak.{not_drawn(off_scale(run))}",
        figure,
    )


def rolling_volatility(run: RunTables, colors: Mapping[str, str]) -> Plate:
    terms = facts.terms(run)
    sd = _on_scale(run, series.rolling_sd(run, run.returns))
    figure = through_time(
        {f"Annualised {terms.sd_noun} (%)": sd}, colors, allow_log=True, guide=facts.target(run)
    )
    caption = f"Each point covers the {_window(run)} up to it."
    caption += " The dashed line is the target." * bool(facts.target(run))
    return Plate(f"Rolling {terms.volatility}", caption + not_drawn(off_scale(run)), figure)


def loss_difference(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    best = facts.winner(run)
    loss = facts.loss(run)
    excess = _on_scale(run, series.excess_loss(run, best)) if best else pd.DataFrame()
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
    unit = "Cumulative loss above the winner’s" + " (%²)" * run.judges[loss].is_sd
    low = excess.min(axis=None)
    high = excess.loc[:, _close_rivals(excess)].max(axis=None)
    limits = None
    if excess.max(axis=None) > 2 * high > 0:
        limits = (low - 0.06 * (high - low), high + 0.3 * (high - low))
        caption += " Distant rivals run off the top."
    figure = through_time({unit: excess}, colors, limits=limits)
    return Plate("Where the lead was won", caption + not_drawn(off_scale(run)), figure)


def _close_rivals(excess: pd.DataFrame) -> pd.Series:
    """The better half, and those not far behind it, whose lines must stay inside the plot."""
    behind = excess.iloc[-1].clip(lower=0)  # a tie may be rounded to under 0
    return behind <= _NOT_FAR * behind.iloc[len(behind) // 2]


def forecast(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    terms = facts.terms(run)
    variances = series.forecast_variances(run)
    if variances.empty:
        return None
    label = facts.leader(run, [label for label in colors if label in variances] or variances)
    window = series.rolling_window(run)
    paths = {
        "forecast": np.sqrt(variances[label].rolling(window, min_periods=1).mean()),
        "realised": series.rolling_sd(run, run.gross_returns[[label]])[label],
    }
    panel = {f"Annualised {terms.sd_noun} (%)": pd.DataFrame(paths).iloc[window - 1 :]}
    inks = {"realised": colors.get(label, SOFT), "forecast": MARK_GREY}
    figure = through_time(panel, inks, allow_log=True)
    caption = (
        f"What the estimator expected of its own portfolio at each rebalance, and what came, "
        f"both over a rolling {_window(run)} and before costs."
    )
    return Plate(f"Forecast and realised {terms.volatility}: {label}", caption, figure)


def calibration(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    terms = facts.terms(run)
    hidden = list(dict.fromkeys([*off_scale(run), *wrong_units(run)]))
    expected = series.forecast_sd(run).drop(hidden, errors="ignore")
    if len(expected) < 2:
        return None
    realised = run.details.loc[expected.index, "gross_sd"].astype(float)
    figure = new_figure()
    axes = add_panel(figure, f"Realised {terms.sd_noun} (annualised, %)")
    axes.set_xlabel(f"Forecast {terms.sd_noun} (annualised, %)")
    axes.margins(0.02)
    ends = [0.92 * min(*expected, *realised), 1.05 * max(*expected, *realised)]
    axes.plot(ends, ends, **GUIDE)
    order = sorted(expected.index, key=lambda label: label not in colors)[::-1]
    fills = [colors.get(label, GREY) for label in order]
    axes.scatter(expected[order], realised[order], 49, fills, edgecolors="white", zorder=2)
    stack(figure, line_legend(list(expected.index), colors, dots=True))
    caption = "Over the whole period. Above the dashed line, risk was understated."
    caption += not_drawn(hidden)
    return Plate(f"Forecast and realised {terms.volatility}: all", caption, figure)


def _on_scale(run: RunTables, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` without the estimators that would flatten the others."""
    return frame.drop(columns=off_scale(run), errors="ignore")


def _window(run: RunTables) -> str:
    return count(series.rolling_window(run), facts.row_noun(run))


def exposure(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    leverage = _on_scale(run, series.at_rebalances(run, "gross_leverage"))
    if not ((leverage.max() - leverage.min()) > 1e-6).any():
        return None
    figure = through_time({"Sum of absolute weights (× capital)": leverage}, colors, allow_log=True)
    caption = "At each rebalance. Above 1, the portfolio sells short or borrows."
    return Plate("Gross exposure", caption + not_drawn(off_scale(run)), figure)


def weights(run: RunTables, colors: Mapping[str, str]) -> Plate:
    label = facts.leader(run, colors)
    held = run.weights[label]
    size = held.abs().mean()
    size = size[size > 0]
    largest = 100 * held[size.nlargest(_LARGEST if len(size) > 1.5 * _LARGEST else len(size)).index]
    largest = largest[largest.mean().sort_values(ascending=False).index]
    scope = "All assets held"
    if largest.shape[1] < len(size):
        share = size[largest.columns].sum() / size.sum()
        scope = f"The {_LARGEST} largest of {len(size):,} positions, {share:.0%} of gross exposure"
    if ((largest.max() - largest.min()) > 1e-6).any():
        figure = history_heat_map(largest, run.returns.index[-1], "Weight (% of capital)")
        return Plate(f"Weights: {label}", f"{scope}, as set at each rebalance.", figure)
    figure = named_rows(list(largest.columns))
    axes = figure.axes[0]
    axes.barh(range(largest.shape[1]), largest.iloc[0], 0.68, color=colors.get(label, SOFT))
    axes.axvline(0, color=SOFT, linewidth=0.7)
    axes.set_xlabel("Weight (% of capital)")
    return Plate(f"Weights: {label}", f"{scope}. They were the same at every rebalance.", figure)


def universe(run: RunTables, colors: Mapping[str, str]) -> Plate | None:
    sizes = run.universe["assets"]
    if sizes.nunique() < 2:
        return None
    figure = new_figure()
    axes = add_panel(figure, "Number of assets")
    round_ticks(axes.yaxis, integer=True)
    edges = time_axis(axes, sizes.index.append(run.returns.index[-1:]))
    axes.stairs(sizes, edges, baseline=None, color=SOFT, linewidth=1.5)
    caption = (
        f"At each refit, of the {run.meta['data']['assets']:,} assets in the data. "
        "All estimators are given the same ones."
    )
    return Plate("Size of the universe", caption, stack(figure))
