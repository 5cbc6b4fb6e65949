"""The portfolio that the user holds now: as weights, or as shares with their values."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._errors import ConfigError
from covrank._market.currency import last_rates
from covrank._market.events import some_of
from covrank.data import DataError, Panel, SideSource
from covrank.data._internal import market_values, read_statement
from covrank.estimators._internal import Array

_ROUNDING = 0.01  # weights from a statement have few digits
_MOST_LEVERAGE = 10  # weights with a larger sum are percentages, or amounts
_AGREEMENT = 0.03  # between a value and its shares times its price, as exchange rates differ


class Quotes(NamedTuple):
    """The data's last prices, and the last rates into the base currency by asset and by code."""

    prices: pd.Series | None = None
    rates: tuple[pd.Series, pd.Series] | None = None

    @classmethod
    def of(cls, plan: Plan, panel: Panel) -> Self:
        prices = None if panel.last_prices is None else panel.last_prices["price"]
        return cls(prices, last_rates(plan, panel))


def read_weights(
    given: Any, assets: pd.Index, labels: list[str], quotes: Quotes
) -> tuple[dict[str, pd.Series], list[str]]:
    """Each estimator's weights by holding, without cash, and what the user should be told.

    One column serves all estimators; else each has the column of its label, as `covrank weights`
    writes them. Holdings that the data lacks are included, unless there are no others.
    """
    lines, notes = _read(given, assets, labels)
    place = _place(given)
    if lines.filter(regex="^weight").columns.empty:
        values = _in_base(lines, quotes, place, notes)["value"]
        if not values.sum() > 0:
            raise ConfigError(f"{place}: the values sum to {values.sum():g}. Add a row of cash.")
        lines["weight"] = values / values.sum()
    if len(unnamed := lines["asset"][lines["kind"] == "other"].unique()):
        notes.append(f"Counted as cash, as no asset is named: {some_of(unnamed)}.")
    lines = lines[lines["kind"] == "asset"]
    if len(lines) and not lines["asset"].isin(assets).any():
        raise _unknown(place, lines["asset"].unique())
    found = {}
    for label in labels:
        weights = lines.get(f"weight {label}", lines.get("weight"))
        if weights is None:
            raise ConfigError(
                f"{place} has no column for {label!r}: give the assets and one column named "
                "weight, or a column for each estimator"
            )
        if len(blank := lines["asset"][weights.isna() & lines["asset"].isin(assets)].unique()):
            raise ConfigError(f"{place}: {some_of(blank)} has no number. Write 0.05 for 5%.")
        if abs(weights.sum()) > _MOST_LEVERAGE:
            raise _wrong_sum(place, weights.sum())
        found[label] = weights.groupby(lines["asset"], sort=False).sum()
    return found, notes


def read_holdings(
    given: Any,
    assets: pd.Index,
    labels: list[str],
    trading: bool = True,
    quotes: Quotes = Quotes(),  # noqa: B008  immutable
) -> tuple[dict[str, Array], list[str]]:
    """`read_weights` for the data's assets, which must be nearly all that is held.

    Holdings that are not for `trading` need not sum to 1.
    """
    found, notes = read_weights(given, assets, labels, quotes)
    for weights in found.values():
        total = weights.sum()
        if trading and not -_ROUNDING <= total <= 1 + _ROUNDING:
            raise _wrong_sum(_place(given), total)
        unknown = weights[(weights != 0) & ~weights.index.isin(assets)].abs()
        if unknown.sum() > _ROUNDING:
            raise _unknown(_place(given), unknown.index)
        if len(unknown):
            notes.append(f"Counted as cash, as the data lacks them: {some_of(unknown.index)}.")
        if trading and total < 1 - _ROUNDING:
            notes.append(
                f"The holdings sum to {total:.1%}. The rest is cash, and will be invested."
            )
    arrays = {
        k: weights.reindex(assets, fill_value=0).to_numpy(float) for k, weights in found.items()
    }
    return arrays, list(dict.fromkeys(notes))


def read_shares(
    given: Any, assets: pd.Index, quotes: Quotes
) -> tuple[pd.DataFrame, float, list[str]]:
    """Each holding's `shares`, `price` and `lot`, the cash, and what the user should be told.

    Prices and cash are in the base currency. A holding of no shares may have no price.
    """
    lines, notes = _read(given, assets, ["shares"])
    place = _place(given)
    lines = _in_base(lines, quotes, place, notes)
    cash = lines["kind"] == "cash"
    held = lines[~cash].assign(lot=lines.get("lot", np.nan))
    inside = held["asset"].isin(assets)
    for wrong, problem in (
        (held["shares"].isna(), "no number of shares for {}. Write 0 if none is held"),
        (held["price"] <= 0, "a price of 0 or less for {}. Mend it, or remove the row"),
        (held["lot"] <= 0, "a lot size of 0 or less for {}. Mend it, or leave it blank"),
    ):
        if (wrong & inside).any():
            raise ConfigError(
                f"{place} has {problem.format(some_of(held['asset'][wrong & inside].unique()))}."
            )
    by_asset = held.groupby("asset", sort=False)
    for role, what in (("price", "prices"), ("lot", "lot sizes")):
        differ = by_asset[role].max() > (1 + _AGREEMENT) * by_asset[role].min()
        if len(names := differ.index[differ].intersection(assets)):
            raise ConfigError(f"{place} has different {what} for {some_of(names)}. Give one.")
    table = by_asset.agg({"shares": "sum", "price": "first", "lot": "first"})
    return table, float(lines["value"][cash].sum()), notes


def _read(given: Any, assets: pd.Index, wanted: list[str]) -> tuple[pd.DataFrame, list[str]]:
    try:
        return read_statement(given, assets, wanted)
    except DataError as error:
        raise DataError(f"holdings: {error}") from None


def _place(given: Any) -> str:
    path = given.path if isinstance(given, SideSource) else given
    return str(path) if isinstance(path, str | Path) else "holdings"


def _wrong_sum(place: str, total: float) -> ConfigError:
    return ConfigError(
        f"{place}: the weights sum to {total:g}. Give shares of the portfolio's value, which sum "
        'to 1, or to less if it holds cash. Head percentages "weight (%)".'
    )


def _unknown(place: str, names: pd.Index) -> ConfigError:
    return ConfigError(
        f"{place} holds {some_of(names)}, which the data lacks: spell them as the data does; or "
        "remove or `exclude` them, and their weight counts as cash"
    )


def _in_base(lines: pd.DataFrame, quotes: Quotes, place: str, notes: list[str]) -> pd.DataFrame:
    """The lines with the `price` of a share and their `value`, both in the base currency.

    A statement may have converted its values, or its prices too. The prices show whether it has
    converted the values, and the data's last prices whether it has converted the prices.
    """
    shares, price, stated = lines.reindex(columns=["shares", "price", "value"]).T.to_numpy(float)
    values = market_values(lines).to_numpy()
    is_asset = (lines["kind"] == "asset").to_numpy()
    if len(unpriced := lines["asset"][np.isnan(values) & (lines["kind"] != "other")]):
        raise ConfigError(
            f"{place} has no price or market value for {some_of(unpriced.unique())}, or no shares."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        per_share = np.where(shares != 0, stated / shares, np.nan)
        quoted = np.where(np.isnan(price), per_share, price)
        differ = is_asset & (np.abs(per_share / price - 1) > _AGREEMENT)
        rates = _rates(lines, quotes, place, converted=differ.any())
        last = lines["asset"].map({} if quotes.prices is None else quotes.prices).to_numpy(float)
        if _are_converted(quoted / last, rates, is_asset):
            notes.append(
                "The holdings fit the data's prices in the base currency, and are so read."
            )
            rates = np.ones(len(lines))
        value_rates = 1.0 if _are_converted(per_share / price, rates, is_asset) else rates
        differ = is_asset & (np.abs(per_share * value_rates / (price * rates) - 1) > _AGREEMENT)
    if differ.any():
        notes.append(
            f"The market value of {some_of(lines['asset'][differ].unique())} is not its shares "
            "times its price. The price is taken from the value."
        )
    price = np.where(differ | np.isnan(price), per_share * value_rates, price * rates)
    values = values * np.where(np.isnan(stated), rates, value_rates)
    return lines.assign(
        price=price, value=np.where(is_asset & np.isfinite(shares * price), shares * price, values)
    )


def _rates(lines: pd.DataFrame, quotes: Quotes, place: str, converted: bool) -> Array:
    """Each line's rate into the base currency, by the currency that it names or its asset's."""
    codes = lines["currency"].astype(object).fillna("")
    if quotes.rates is None:
        if len(several := sorted(set(codes) - {""})) > 1 and not converted:
            raise ConfigError(
                f"{place} is in several currencies ({some_of(several)}). Give the config a "
                "[currency] table, or give market values in one currency."
            )
        return np.ones(len(lines))
    by_asset, by_code = quotes.rates
    rates = codes.map(by_code).where(codes != "", lines["asset"].map(by_asset).fillna(1.0))
    if rates.isna().any():
        raise ConfigError(
            f"{place} has amounts in {some_of(codes[rates.isna()].unique())}, for which there is "
            "no rate. Add it to the rates of [currency]."
        )
    return rates.to_numpy(float)


def _are_converted(ratios: Array, rates: Array, is_asset: np.ndarray) -> bool:
    """Whether foreign assets' amounts over their local prices are nearer their rates than 1."""
    telling = is_asset & (rates != 1) & (ratios > 0) & np.isfinite(ratios)
    logs = np.log(ratios[telling])
    return bool(np.abs(logs - np.log(rates[telling])).sum() < np.abs(logs).sum())
