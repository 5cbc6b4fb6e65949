"""Cautions about things that are allowed, but that the user may not have meant or noticed."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.settings import Protocol
from covrank._market.calendars import MISSING, PRESUMED, PRICED, Calendars, local_returns, repeats
from covrank._market.events import Caution, some_of
from covrank._market.history import History
from covrank._market.market import Market
from covrank._market.schedule import row_name
from covrank.data import Panel

BAD_PRICES = ("spike", "split", "jump")  # kinds of findings
# From these sizes on, a decimal is more likely a percentage.
_LIKELY_PERCENT = {
    "min_weight": 2,
    "max_weight": 2,
    "max_gross": 50,
    "max_turnover": 5,
    "delisting_return": 2,
}
_RECENT_ROWS = 250  # that show how many prices repeat by chance
# These bound the work of looking for markets that close at different hours.
_MOST_ROWS = 2000
_MOST_ASSETS = 200
_SPLITS = 3
_LEAST_LEAD = 0.1  # a correlation, which must also be four standard errors


def settings_cautions(protocol: Protocol, limits: Limits) -> Iterator[Caution]:
    """Settings that have no effect, or seem to be in the wrong unit."""
    values = protocol.model_dump() | limits.model_dump()
    for key in ("cost_bps", "delisting_return"):
        if values[key] and protocol.accounting == "constant":
            yield Caution(f'{key} has no effect under accounting = "constant".', "no_effect")
    for key, size in _LIKELY_PERCENT.items():
        if abs(value := values[key] or 0) >= size:
            text = f"{key} = {value:g} means {value:.0%}; for {value:g}% write {value / 100:g}."
            yield Caution(text, "likely_percent")


def universe_cautions(market: Market, panel: Panel, history: History) -> Iterator[Caution]:
    """Assets that took no part, rebalances with no choice, and holdings that end unpriced."""
    assets = panel.returns.columns
    investable = market.investable
    if never := list(assets[~market.qualified]):
        yield Caution(f"Never in the universe: {some_of(never)}. The exclusions say why.", "unheld")
    if alone := int((investable.sum(axis=1) == 1).sum()):
        text = f"At {alone} of {len(investable)} rebalances there was only one asset to hold."
        yield Caution(text, "one_asset")
    if frozen := list(assets[investable[-1] & (history.calendars.cells[-1] == MISSING)]):
        yield Caution(
            f"Held without a price at the end, and valued at the last one: {some_of(frozen)}. "
            "Such an asset is sold only at a rebalance.",
            "ends_unpriced",
        )


def closing_hours_cautions(plan: Plan, history: History, assets: pd.Index) -> Iterator[Caution]:
    """One group of assets that follows another a row later, as a market that closes earlier does.

    The principal components after the first propose the groups. Within one market, small stocks
    also follow large ones, but by a small part of what the two have in common on the same row.
    Correlations are those of the returns' signs, which a few days of a crash cannot sway.
    """
    remedied = any(recipe.use.lower().endswith("synchronised") for recipe in plan.recipes.values())
    if remedied and plan.ranking.loss == "horizon":
        return
    rows = np.flatnonzero(history.ordinary)[-_MOST_ROWS:]
    columns = np.arange(0, len(assets), math.ceil(len(assets) / _MOST_ASSETS))
    signs = np.nan_to_num(np.sign(history.values[np.ix_(rows, columns)]))
    signs -= signs.mean(axis=0)
    market = signs.sum(axis=1)
    latest_first = np.argsort(market[1:] @ signs[:-1] - market[:-1] @ signs[1:])
    signs = signs[:, latest_first]
    names = assets[columns[latest_first]]
    least = max(_LEAST_LEAD, 4 / math.sqrt(len(rows)))
    components = np.linalg.eigh(signs.T @ signs).eigenvectors.T[::-1]
    for loadings in components[1 : 1 + _SPLITS]:
        group = loadings > np.quantile(loadings, [0.02, 0.98]).mean()
        sums = signs @ np.column_stack([group, ~group])
        sums /= np.linalg.norm(sums, axis=0) + 1e-300
        same_row = sums[:, 0] @ sums[:, 1]
        lagged = sums[1:].T @ sums[:-1]
        for late, lead, back in (
            (group, lagged[0, 1], lagged[1, 0]),
            (~group, lagged[1, 0], lagged[0, 1]),
        ):
            if lead - max(back, 0) > max(least, abs(same_row) / 3):
                yield Caution(
                    f"Assets such as {', '.join(names[late][:3])} follow others, such as "
                    f"{', '.join(names[~late][::-1][:3])}, a row later, as markets that close at "
                    "different hours do. Covariances of single rows then understate the risk of "
                    'holding both. Wrap an estimator in use = "synchronised", and rank by '
                    'loss = "horizon".',
                    "closing_hours",
                )
                return


def feed_cautions(panel: Panel) -> Iterator[str]:
    """Signs that the last row is half loaded, or repeats the one before."""
    dates, assets = panel.returns.axes
    calendars = Calendars.of(panel)
    cells = calendars.cells
    returns = local_returns(panel)
    place = f"The last row, {row_name(dates, len(dates) - 1)},"
    mend = "If the feed is late, load the data again, or set [data] end to the row before."

    absent = cells[-1] >= PRESUMED if calendars.waits[-1] else cells[-1] == PRESUMED
    if isinstance(dates, pd.DatetimeIndex):  # a market's weekend is no fault
        same_day = dates.get_indexer([dates[-1] - pd.Timedelta(weeks=n) for n in (1, 2, 3)])
        if (same_day >= 0).all():
            absent &= ~np.isnan(returns[same_day]).all(axis=0)
    if absent.any():
        yield (
            f"{place} has no price for {absent.sum()} of the assets "
            f"({some_of(assets[absent])}), which is taken for their holiday. {mend}"
        )

    priced = cells[-1] == PRICED
    repeated = repeats(returns[-_RECENT_ROWS:]) & priced
    counts = repeated.sum(axis=1)
    usual = np.quantile(counts[:-1], 0.9) if len(counts) > 1 else 0
    if counts[-1] >= max(min(2 * usual + max(priced.sum() / 10, 3), priced.sum()), 2):
        yield (
            f"{place} repeats the price or the return of the row before for {counts[-1]} of "
            f"{priced.sum()} assets ({some_of(assets[repeated[-1]])}), which passes for a "
            f"quiet market. {mend}"
        )
