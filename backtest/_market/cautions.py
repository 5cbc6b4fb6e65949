"""Cautions about things that are allowed, but that the user may not have meant or noticed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from covrank._config.limits import Limits
from covrank._config.settings import Protocol
from covrank._market.calendars import MISSING, PRESUMED, PRICED, Calendars, local_returns
from covrank._market.events import Caution, some_of
from covrank._market.history import History
from covrank._market.market import Market
from covrank._market.padding import repeats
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
