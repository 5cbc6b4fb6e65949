"""Currencies, costs by asset, and markets that close at different hours."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError
from covrank._config.config import load_config
from covrank._market.cautions import closing_hours_cautions
from covrank._market.currency import as_configured, last_rates
from covrank._market.history import History
from covrank.data import panel_from_returns, read_panel, simulate_market

CODES = pd.Series(["USD", "USD", "JPY", "JPY", "EUR", "GBp"], [f"S0{i}" for i in range(1, 7)])
CURRENCY = {"base": "EUR", "of": "codes", "rates": "rates", "per": "USD"}
CONFIG = """
backtest = { window = 100, refit_every = 40 }
ranking = { replications = 100 }
robustness = { windows = [100], draws = 2, assets = 4 }
estimator = [{ use = "sample" }, { use = "equal" }]
"""
CONVERTING = """
side.codes = { path = "codes.csv" }
side.rates = { path = "rates.csv" }
currency = { base = "EUR", of = "codes", rates = "rates", per = "USD" }
"""


@pytest.fixture
def rates(market):
    """Units per dollar, on days that start before the market's and have holidays of their own."""
    dates = pd.bdate_range("2009-12-21", market.index[-1], name="date")
    moves = np.random.default_rng(5).normal(0, 0.006, (len(dates), 3))
    levels = pd.DataFrame([0.9, 150, 0.8] * np.exp(moves.cumsum(0)), dates, ["EUR", "JPY", "GBP"])
    return levels.drop(dates[[40, 41, 170]])


@pytest.fixture
def prices(market):
    """With a market's holidays, a halt, a late listing, and gaps just after a first price."""
    prices = 50 * (1 + market).cumprod().drop(market.index[1:3])
    prices.iloc[[1, 30, 31, 90, 181], 2:4] = np.nan
    prices.iloc[120:150, 0] = np.nan
    prices.iloc[[0, 1, 2, 4, 5], 5] = np.nan
    return prices.rename_axis("date")


def by_hand(prices, rates):
    known = rates.assign(USD=1.0).reindex(prices.index, method="ffill")
    own = known[CODES.str.upper()].to_numpy()
    return prices / own * known[["EUR"]].to_numpy()


@pytest.fixture
def configs(tmp_path, rates):
    """Writes a config that converts these prices, and one whose prices are converted by hand."""

    def write(prices, data=""):
        CODES.rename_axis("asset").to_csv(tmp_path / "codes.csv", header=["currency"])
        rates.to_csv(tmp_path / "rates.csv")
        for name, table, more in (
            ("local", prices, CONVERTING),
            ("hand", by_hand(prices, rates), ""),
        ):
            table.to_csv(tmp_path / f"{name}.csv")
            source = f'data = {{ path = "{name}.csv", kind = "prices"{data} }}'
            (tmp_path / f"{name}.toml").write_text(source + CONFIG + more)
        return tmp_path / "local.toml", tmp_path / "hand.toml"

    return write


def test_converted_returns_are_those_of_converted_prices(configs, prices, rates, cli):
    local, hand = configs(prices)
    found = pd.read_csv(io.StringIO(cli("inspect", local, "--csv").out), index_col=0)
    np.testing.assert_allclose(found, load_config(hand)[1].returns, atol=1e-12, rtol=0)
    shown = " ".join(cli("inspect", local).out.split())
    assert f"1 USD = {rates['JPY'].iloc[-1]:.2f} JPY on 2010-12-31" in shown
    assert "no rate on 3 of the data's dates" in shown


@pytest.mark.slow
def test_every_command_sees_converted_returns(configs, prices):
    local, hand = configs(prices)
    for figures in (
        lambda path: covrank.run(path, jobs=1).returns,
        lambda path: covrank.weights(path, jobs=1),
        lambda path: covrank.covariance(path, "2010-10-01", jobs=1)["sample"],
        lambda path: covrank.robustness(path, jobs=1).scores["value"],
    ):
        np.testing.assert_allclose(figures(local), figures(hand), atol=1e-10)
    found = set(covrank.run(local, jobs=1).events.query("kind == 'note'")["cause"])
    assert found - {"thin_universe"} == {"rates"}


def test_a_masked_split_takes_its_own_days_rate_with_it(configs, prices):
    prices.iloc[200:, 2] /= 10
    local, hand = configs(prices, ', mask = ["split", "jump"]')
    found = as_configured(local, load_config(local)[1]).returns
    assert np.isnan(found.iloc[199, 2])
    np.testing.assert_allclose(found, load_config(hand)[1].returns, atol=1e-12, rtol=0)


def test_a_stale_price_does_not_pass_for_a_quiet_currency(configs, prices, rates):
    prices.iloc[110:, 1] = prices.iloc[110, 1]
    result = covrank.run(configs(prices)[0], jobs=1)
    assert set(result.events.query("kind == 'stale_price'")["asset"]) == {"S02"}
    assert not result.weights["sample"]["S02"].iloc[1:].any()


def test_the_last_rates_count_pence(configs, prices, rates):
    by_asset, by_code = last_rates(*load_config(configs(prices)[0]))
    euro, yen, pound = rates.iloc[-1]
    np.testing.assert_allclose(
        by_asset, [euro, euro, euro / yen, euro / yen, 1, euro / pound / 100]
    )
    assert by_code["GBP"] == pytest.approx(euro / pound)


def test_returns_from_python_are_converted_and_later_rates_change_nothing(backtest, market, rates):
    def returns(rates):
        side = {"codes": CODES, "rates": rates}
        return backtest(market, ["sample"], side=side, currency=CURRENCY).returns["sample"]

    start = pd.DataFrame(0.0, [pd.Timestamp("2010-01-01")], market.columns)
    converted = by_hand((1 + pd.concat([start, market])).cumprod(), rates).pct_change()[1:]
    found = returns(rates)
    np.testing.assert_allclose(found, backtest(converted, ["sample"]).returns["sample"], atol=1e-12)
    rates.loc["2010-09-01":] *= 1.1
    assert found.index[found != returns(rates)][0] == pd.Timestamp("2010-09-01")


def test_a_first_return_without_an_opening_rate_is_left_out(backtest, market, rates):
    side = {"codes": CODES, "rates": rates["2010-01-04":]}
    result = backtest(market, ["sample"], side=side, currency=CURRENCY)
    assert "first return of S01, S02, S03 and 2 more" in " ".join(result.events["detail"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c, r, k: (c.drop("S04"), r, k), "no currency for S04"),
        (lambda c, r, k: (c, r.drop(columns="JPY"), k), "no column for JPY, the currency of S03"),
        (lambda c, r, k: (c, r, k | {"base": "CHF"}), "no column for CHF, the base currency"),
        (lambda c, r, k: (c, r[:"2010-12-23"], k), "end on 2010-12-23 for EUR"),
        (lambda c, r, k: (c, r.assign(JPY=r["JPY"][:200]), k), "end on .* for JPY"),
        (lambda c, r, k: (c, r["2010-02-01":], k), "none for EUR.*known on 2010-01-04"),
        (lambda c, r, k: (c, r.assign(GBP=0.0), k), "have 0 for GBP on 2009-12-21"),
        (lambda c, r, k: (c, r, k | {"per": "EUR"}), "not per EUR"),
        (lambda c, r, k: (c, r, k | {"of": "code"}), "currency.of = 'code' names no side table"),
        (lambda c, r, k: (c, r, k | {"of": "rates"}), "one label for each asset"),
        (lambda c, r, k: (c, r, k | {"rates": "codes"}), "a column of numbers for each currency"),
        (lambda c, r, k: (c, r, dict(list(k.items())[:3])), "per is required"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(backtest, market, rates, change, words):
    codes, rates, currency = change(CODES, rates, CURRENCY)
    with pytest.raises(ConfigError, match=words):
        backtest(market, ["equal"], side={"codes": codes, "rates": rates}, currency=currency)


def test_the_caution_on_mixed_currencies_goes_once_they_are_converted(configs, prices, tmp_path):
    local, _ = configs(prices)
    long = prices.rename_axis(columns="ticker").stack().dropna().rename("close").reset_index()
    long.assign(currency=long["ticker"].map(CODES)).to_csv(tmp_path / "local.csv", index=False)
    panel = load_config(local)[1]
    (note,) = panel.findings.query("cause == 'currencies'")["detail"]
    assert "[currency]" in note
    assert "currencies" not in set(as_configured(local, panel).findings["cause"])


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ([5, 5, -1, 5, 5, 5], "negative cost for S03"),
        ([5, np.nan, 5, 5, 5, 5], "no cost for S02 at 2010-05-24"),
        ([5, 5, 5, 5, 5, 2e4], "100% or more for S06"),
        (list("abcdef"), "a number for each"),
    ],
)
def test_costs_that_cannot_be_charged_are_refused_by_name(backtest, market, costs, words):
    side = {"spreads": pd.Series(costs, market.columns)}
    with pytest.raises(ConfigError, match=words):
        backtest(market, ["equal"], side=side, cost_bps="spreads")


def test_each_trade_pays_its_assets_last_known_cost(backtest, market):
    costs = pd.DataFrame([np.arange(6.0), [500.0] * 6], market.index[[0, 100]], market.columns)
    result = backtest(market, ["diagonal"], side={"spreads": costs}, cost_bps="spreads")
    paid = 1 - (1 + result.returns["diagonal"]) / (1 + result.gross_returns["diagonal"])
    assert paid.iloc[0] == pytest.approx(result.weights["diagonal"].iloc[0] @ np.arange(6) / 1e4)
    assert paid.iloc[20] == pytest.approx(0.05 * result.rebalances["turnover"].iloc[1])


def closing_hours(panel):
    history = History.of(panel, "log")
    return list(closing_hours_cautions(SimpleNamespace(recipes={}), history, panel.returns.columns))


def test_a_market_that_follows_another_gets_a_caution(backtest):
    rng = np.random.default_rng(0)
    news = rng.normal(0, 0.006, (801, 2))  # in each half of each day
    west, east = news[1:].sum(axis=1), news[:-1, 1] + news[1:, 0]
    returns = simulate_market(800, 12) / 4
    assert not closing_hours(panel_from_returns(returns.add(west, axis=0)))
    returns += np.column_stack([west] * 8 + [east] * 4)
    result = backtest(returns, ["equal"], refit_every=400)
    (note,) = result.events.query("cause == 'closing_hours'")["detail"]
    followers, leaders = note.split(" follow ")
    assert sum(asset in followers for asset in returns.columns[8:]) == 3
    assert sum(asset in leaders for asset in returns.columns[:8]) == 3
    assert '"synchronised"' in note
    assert 'loss = "horizon"' in note


@pytest.mark.parametrize("name", ["msci.csv", "nse150.csv.gz", "china120.csv.gz", "etf71.csv.gz"])
def test_only_real_panels_of_several_markets_get_that_caution(data_dir, name):
    assert bool(closing_hours(read_panel(data_dir / name, kind="prices"))) == (name == "msci.csv")
