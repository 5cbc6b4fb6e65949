"""The orders, in whole lots, that take the user's holdings to an estimator's next weights."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._errors import ConfigError
from covrank._execution import Runner
from covrank._live import prepare_next
from covrank._market.events import some_of
from covrank._next_weights import NextWeights, weights_after
from covrank._portfolio.holdings import Quotes, read_shares
from covrank._portfolio.weights import NEGLIGIBLE, Position
from covrank.data import Panel
from covrank.data._internal import label as date_label
from covrank.estimators._internal import Array, suggestion

_PRICE_DOUBT = 1.5  # a factor between two prices of one asset that suggests a split, or cents
_BISECTIONS = 50


@dataclass(frozen=True)
class Orders:
    """The table of orders, a few sentences on their effect, and what the user should be told."""

    table: pd.DataFrame
    summary: str
    cautions: list[str]


def next_orders(
    plan: Plan,
    panel: Panel,
    runner: Runner,
    holdings: Any,
    estimator: str | None = None,
    cash: float = 0.0,
    min_trade: float = 0.0,
) -> Orders:
    """The capital is the holdings in the universe, their cash, and this further `cash`."""
    for name, amount, least in (("cash", cash, -np.inf), ("min_trade", min_trade, 0)):
        if not (isinstance(amount, Real) and np.isfinite(amount) and amount >= least):
            raise ConfigError(
                f"{name} = {amount!r} must be an amount{' of 0 or more' * (not least)}"
            )
    label = _chosen(plan, estimator)
    assets = panel.returns.columns
    quotes = Quotes.of(plan, panel)
    book, own_cash, cautions = read_shares(holdings, assets, quotes)
    if cash and own_cash:
        cautions.append(f"The cash of {cash:,.2f} is added to the holdings' own {own_cash:,.2f}.")
    cash += own_cash

    prepared = prepare_next(_only(plan, label), panel)
    universe = assets[prepared.market.investable[0]]
    inside = book.reindex(universe).fillna({"shares": 0.0})
    values = (inside["shares"] * inside["price"]).fillna(0.0)
    capital = values.sum() + cash
    if not capital > 0:
        raise ConfigError(
            f"the holdings in the universe and the cash come to {capital:,.2f}: spell the assets "
            f"as the data does ({some_of(universe)}), or give `cash`"
        )
    held = values.reindex(assets, fill_value=0.0).to_numpy() / capital
    found = weights_after(prepared, runner, {label: Position(held, np.zeros(len(assets), bool))})
    if label not in found.targets:
        raise ConfigError(
            f"{label} gives no orders, as its fit failed: {found.forecasts[label].fit.failure}"
        )
    inside["weight"] = found.weights[label]
    inside["cost"] = pd.Series(found.costs, assets)
    inside = inside[(inside["shares"] != 0) | (inside["weight"].abs() > NEGLIGIBLE)]
    inside = _priced(inside, panel, quotes, cautions)
    if (total := inside["weight"].sum()) > 1 + NEGLIGIBLE:
        cautions.append(
            f"The weights would borrow {total - 1:.1%} of the capital. Orders spend no more than "
            "there is, so they are scaled down."
        )
    trades = whole_lots(inside, cash, min_trade)

    outside = book[~book.index.isin(universe) & (book["shares"] != 0)]
    if len(outside):
        cautions.append(
            f"Held outside the universe, and neither traded nor counted in the capital and the "
            f"risk: {some_of(outside.index)}, worth {outside.eval('shares * price').sum():,.2f}."
        )
    bought = trades * inside["price"]
    cost = float(bought.abs() @ inside["cost"])
    after = (held * capital + bought.reindex(assets, fill_value=0.0).to_numpy()) / (capital - cost)
    target = found.weights[label].to_numpy()
    excused = found.broken(label, target, held)
    if broken := [limit for limit in found.broken(label, after, held) if limit not in excused]:
        cautions.append(
            f"Rounding to whole lots breaks {', '.join(broken)}. The weight furthest from its "
            f"target is off by {np.abs(after - target).max():.3%} of the capital."
        )
    currency = f" {plan.currency.base}" if plan.currency else ""
    summary = (
        f"{_risk(found, label, held, after)}Turnover {bought.abs().sum() / capital:.1%} of "
        f"{capital:,.2f}{currency}; cost {cost:,.2f}; cash left {cash - bought.sum() - cost:z,.2f}."
    )
    table = _table(pd.concat([inside.assign(trade=trades), outside.assign(trade=0.0)]))
    return Orders(table, summary, found.cautions + cautions)


def whole_lots(book: pd.DataFrame, cash: float, min_trade: float) -> pd.Series:
    """The shares to buy, or to sell if negative, that bring each asset near its target weight.

    `book` has each asset's `shares`, `price`, `lot`, target `weight`, and `cost` for each unit of
    value traded. Each trade is rounded to the nearer of the two allowed ones around it. While that
    spends too much, those whose rounding down adds the least squared error for the cash that it
    frees are rounded down. If all of them are not enough, the targets are scaled down.
    """
    shares, price, lot, weight, cost = (
        book[["shares", "price", "lot", "weight", "cost"]].to_numpy(float).T
    )
    size = price * lot
    least = np.maximum(np.ceil(np.round(min_trade / size, 9)), 1)

    def spent(lots: Array) -> Array:
        return size * (lots + cost * np.abs(lots))

    def around(capital: float) -> tuple[Array, Array, Array]:
        """The ideal trades in lots, and the allowed ones below and above them."""
        ideal = np.round((weight * capital - shares * price) / size, 6)
        below, above = _at_most(ideal, least), -_at_most(-ideal, least)
        # Rounding must not leave a short position where the target has none.
        closing = np.round(-shares / lot, 6)
        below = np.where((ideal >= closing) & (below < closing), above, below)
        return ideal, below, above

    def affordable(capital: float) -> bool:
        return bool(spent(around(capital)[1]).sum() <= cash)

    capital = float(shares @ price + cash)
    if not affordable(capital):
        if not affordable(0.0):
            raise ConfigError(
                f"sales in whole lots cannot raise the {-cash:,.2f} of cash that is owed: lower "
                "min_trade, or withdraw less"
            )
        low, high = 0.0, capital
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if affordable(middle) else (low, middle)
        capital = low
    ideal, lots, above = around(capital)
    gains = size * ((ideal - lots) ** 2 - (above - ideal) ** 2) / np.maximum(above - lots, 1)
    extra = spent(above) - spent(lots)
    left = cash - spent(lots).sum()
    for asset in np.argsort(-gains, kind="stable"):
        if gains[asset] > 0 and extra[asset] <= left:
            lots[asset] = above[asset]
            left -= extra[asset]
    return pd.Series(lots * lot + 0.0, book.index)


def _at_most(lots: Array, least: Array) -> Array:
    """The largest whole number up to `lots` that is 0, or at least `least` in size."""
    whole = np.floor(lots)
    return np.where(np.abs(whole) >= least, whole, np.where(whole < 0, -least, 0.0))


def _chosen(plan: Plan, estimator: str | None) -> str:
    labels = list(plan.recipes)
    label = estimator or plan.ranking.reference or (labels[0] if len(labels) == 1 else None)
    if label is None:
        raise ConfigError(
            f"orders follow one estimator: name one of {some_of(labels)} with --estimator, or as "
            "the [ranking] reference"
        )
    if label not in labels:
        raise ConfigError(f"there is no estimator {label!r}. {suggestion(label, labels)}")
    return label


def _only(plan: Plan, label: str) -> Plan:
    """The plan without the fits that these orders do not need. Files shape the universe."""
    if plan.recipes[label].use == "select":
        return plan
    recipes = {
        k: recipe for k, recipe in plan.recipes.items() if k == label or recipe.use == "files"
    }
    return replace(
        plan, recipes=recipes, ranking=plan.ranking.model_copy(update={"reference": None})
    )


def _priced(book: pd.DataFrame, panel: Panel, quotes: Quotes, cautions: list[str]) -> pd.DataFrame:
    """With the data's last price, and lots of one share, where the holdings give none."""
    last = pd.Series(quotes.prices, dtype=float).reindex(book.index)
    last *= 1.0 if quotes.rates is None else quotes.rates[0][book.index]
    new = book.index[book["price"].isna()]
    if len(unpriced := new[~(last[new] > 0)]):
        raise ConfigError(
            f"{some_of(unpriced)} should be traded, but the data has no prices: add a row for each "
            "to the holdings, with 0 shares and its price"
        )
    if len(new) and panel.last_prices is not None:
        dates = panel.last_prices["date"][new]
        span = " to ".join(dict.fromkeys(map(date_label, (dates.min(), dates.max()))))
        cautions.append(
            f"Not held yet, and priced at the data's last price ({span}): {some_of(new)}."
        )
    ratios = book["price"] / last
    if len(far := book.index[(ratios > _PRICE_DOUBT) | (ratios < 1 / _PRICE_DOUBT)]):
        cautions.append(
            f"The holdings' price of {some_of(far)} is far from the data's last one. Check for a "
            "split, another currency, or data that is an index."
        )
    if book["lot"].notna().any() and len(single := book.index[book["lot"].isna()]):
        cautions.append(f"Without a lot size, and traded in single shares: {some_of(single)}.")
    return book.fillna({"price": last, "lot": 1.0})


def _risk(found: NextWeights, label: str, before: Array, after: Array) -> str:
    """A sentence on the forecast SD of these weights of all assets, if there is a forecast."""
    target = found.targets[label]
    if target.covariance is None:
        return ""
    prepared = found.prepared
    segment = prepared.windows.segments[0]
    columns = prepared.market.investable[0]
    index = found.weights[label].to_numpy()[columns] - target.weights  # 0 without index weights
    variances = [target.covariance.variance(each[columns] - index) for each in (before, after)]
    risks = np.sqrt(np.multiply(variances, segment.periods_per_year * segment.ordinary_share))
    what = "SD" if prepared.plan.limits.benchmark is None else "tracking error"
    return f"Forecast {what} by {label}: {risks[0]:.2%} a year before, {risks[1]:.2%} after. "


def _table(book: pd.DataFrame) -> pd.DataFrame:
    """The assets that are held or traded, from the largest sale to the largest purchase."""
    book = book[(book["shares"] != 0) | (book["trade"] != 0)]
    shares = pd.DataFrame({"shares_held": book["shares"]})
    shares = shares.assign(shares_target=book["shares"] + book["trade"], trade=book["trade"])
    shares = shares.astype(np.int64) if (shares % 1 == 0).all(axis=None) else shares.round(10)
    value = (book["trade"] * book["price"]).fillna(0.0) + 0.0
    table = pd.concat([book["price"], shares, value.rename("value")], axis=1)
    table[["price", "value"]] = table[["price", "value"]].map(lambda x: float(f"{x:.13g}"))
    return table.sort_values("value", kind="stable").rename_axis("asset").reset_index()
