"""Orders in whole lots, from a custodian's file."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._orders import whole_lots

pytestmark = pytest.mark.filterwarnings("ignore::covrank.BacktestWarning")


def random_book(rng, long_only, odd):
    n = rng.integers(2, 30)
    lot = rng.choice([0.001, 1, 10, 100], n)
    price = np.exp(rng.uniform(0, 6, n))
    held = rng.uniform(0 if long_only else -0.3, 1, n) * (rng.random(n) < 0.7) * 1e5 / price
    weight = rng.dirichlet(np.ones(n)) * (rng.random(n) < 0.8) + 1e-3 * (np.arange(n) == 0)
    weight = weight / weight.sum()
    weight = weight if long_only else 1.5 * weight - 0.5 * rng.dirichlet(np.ones(n))
    shares = held if odd else np.round(held / lot) * lot
    book = pd.DataFrame({"shares": shares, "price": price, "lot": lot, "weight": weight})
    return book.assign(cost=rng.uniform(0, 0.005, n)), rng.choice([0, 500, 1e5]) + 3e5 * (
        not long_only
    )


@pytest.mark.parametrize("odd", [False, True])
@pytest.mark.parametrize("min_trade", [0, 2000])
@pytest.mark.parametrize("long_only", [True, False])
def test_orders_are_whole_lots_near_the_target_and_are_paid_for(long_only, min_trade, odd):
    rng = np.random.default_rng(0)
    for _ in range(40):
        book, cash = random_book(rng, long_only, odd)
        capital = book.shares @ book.price + cash
        trade = whole_lots(book, cash, min_trade)
        value = trade * book.price
        cost = value.abs() @ book.cost
        assert value.sum() + cost <= cash + 1e-8
        np.testing.assert_allclose(trade / book.lot, np.round(trade / book.lot), atol=1e-6)
        assert ((value == 0) | (value.abs() >= min_trade - 1e-6)).all()
        after = (book.shares + trade) * book.price
        assert not long_only or after.min() > -1e-6
        # What the costs take, and what is too small to sell, cannot be invested.
        lost = cost + after[after < book.lot * book.price + min_trade].clip(0).sum() * (
            odd or min_trade > 0
        )
        slack = book.lot * book.price + min_trade + book.weight.abs() * lost
        assert ((after - book.weight * capital).abs() <= slack + 1e-6).all()


def test_the_order_that_matters_least_gives_way_to_the_cash():
    book = pd.DataFrame({"weight": [0.29, 0.36, 0.35]}).assign(shares=0, price=10, lot=1, cost=0)
    assert whole_lots(book, 100, 0).tolist() == [3, 4, 3]
    assert whole_lots(book.assign(weight=[0.27, 0.36, 0.37]), 100, 0).tolist() == [3, 3, 4]
    assert whole_lots(book.assign(weight=[0.6, 0.8, 0.6]), 100, 0).tolist() == [3, 4, 3]


@pytest.fixture
def fund(tmp_path):
    """Writes four assets' prices, which end at 10, 20, 50 and 100, and a config and holdings."""
    returns = covrank.data.simulate_market(160, 4).set_axis(list("ABCD"), axis=1)
    prices = (1 + returns).cumprod()
    (prices / prices.iloc[-1] * [10, 20, 50, 100]).to_csv(tmp_path / "prices.csv")

    def write(holdings, more="", backtest=""):
        (tmp_path / "held.csv").write_text(holdings.replace(";", "\n"))
        (tmp_path / "fund.toml").write_text(
            'data = { path = "prices.csv", kind = "prices" }\nranking.reference = "equal"\n'
            f'estimator = [{{ use = "equal" }}, {{ use = "sample" }}]\n{more}\n'
            f"[backtest]\nwindow = 100\n{backtest}"
        )
        return tmp_path / "fund.toml", tmp_path / "held.csv"

    return write


HELD = "symbol,qty,price,lot;A,500,10,100;B,100,20,;OLD,7,3,;Cash,3000,,"


def test_the_command_lists_sales_first_and_says_their_effect(fund, cli):
    config, held = fund(HELD, backtest="cost_bps = 10")
    outcome = cli("orders", config, "--holdings", held, "--jobs", 1)
    table = pd.read_csv(io.StringIO(outcome.out))
    assert list(table) == ["asset", "price", "shares_held", "shares_target", "trade", "value"]
    assert table[["asset", "shares_target"]].to_numpy().tolist() == [
        *(["A", 200], ["OLD", 7], ["B", 125], ["C", 50], ["D", 25])
    ]
    np.testing.assert_allclose(table["value"], [-3000, 0, 500, 2500, 2500])
    said = " ".join(outcome.err.split())
    assert "Turnover 85.0% of 10,000.00; cost 8.50; cash left 491.50" in said
    assert "data's last price" in said
    assert "outside the universe" in said
    sigma = covrank.covariance(config, jobs=1)["equal"].to_numpy() * 252
    before = np.array([0.5, 0.2, 0, 0])
    assert f"{np.sqrt(before @ sigma @ before):.2%} a year before" in said


def test_orders_reach_the_weights_that_the_same_file_gives(fund):
    config, held = fund(
        "symbol,qty,value;A,5e6,5e7;B,1e6,2e7;USD,,3e7", "portfolio.max_turnover = 0.5"
    )
    table = covrank.orders(config, held, estimator="sample", jobs=1).set_index("asset")
    weights = covrank.weights(config, holdings=held, jobs=1)["sample"]
    reached = table.eval("shares_target * price").reindex(weights.index, fill_value=0) / 1e8
    np.testing.assert_allclose(reached, weights, atol=1e-6)


def test_cash_can_be_withdrawn(fund):
    table = covrank.orders(*fund("symbol,qty,price;A,1000,10"), cash=-2000, jobs=1)
    assert table.eval("shares_target * price").round(6).tolist() == [2000] * 4


def test_a_limit_that_rounding_breaks_is_named(fund):
    files = fund("symbol,qty,price,lot;A,0,10,65;Cash,2500,,", "portfolio.max_weight = 0.25")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        covrank.orders(*files, jobs=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "breaks max_weight. The weight furthest from its target is off by 1.000%" in said


def test_orders_in_several_currencies_are_valued_in_the_base(fund, tmp_path):
    days = pd.read_csv(tmp_path / "prices.csv", index_col=0).index
    pd.DataFrame({"EUR": 0.8, "JPY": 160.0}, days).to_csv(tmp_path / "rates.csv")
    (tmp_path / "codes.csv").write_text("asset,code\nA,EUR\nB,USD\nC,JPY\nD,EUR\n")
    more = 'side = { rates.path = "rates.csv", codes.path = "codes.csv" }\n'
    more += 'currency = { base = "EUR", of = "codes", rates = "rates", per = "USD" }'
    table = covrank.orders(*fund("symbol,qty,price;B,250,20;Cash USD,5000,", more), jobs=1)
    table = table.set_index("asset").sort_index()
    np.testing.assert_allclose(table["price"], [10, 16, 0.25, 100])
    assert table["shares_target"].tolist() == [200, 125, 8000, 20]


@pytest.mark.parametrize(
    ("holdings", "keys", "words"),
    [
        ("symbol,qty,price;A,5,10;B,5,", {}, "no price or market value for B"),
        ("symbol,qty,price;A,5,10;B,5,-20", {}, "price of 0 or less for B"),
        ("symbol,qty,price,lot;A,5,10,0", {}, "lot size of 0 or less for A"),
        ("symbol,qty,price;A,5,10;A,5,15", {}, "different prices for A"),
        ("symbol,weight;A,0.5;B,0.5", {}, "known to hold shares"),
        ("symbol,qty,price;X,5,10", {}, "come to 0.00"),
        (HELD, {"estimator": "smaple"}, "Did you mean 'sample'"),
        (HELD, {"min_trade": -1}, "0 or more"),
        (HELD, {"cash": np.nan}, "must be an amount"),
        (HELD, {"cash": -9000, "min_trade": 6000}, "cannot raise"),
    ],
)
def test_bad_input_is_refused_by_name(fund, holdings, keys, words):
    with pytest.raises((covrank.ConfigError, covrank.DataError), match=words):
        covrank.orders(*fund(holdings), jobs=1, **keys)


def test_an_asset_to_buy_needs_a_price_from_somewhere(config):
    held = pd.DataFrame({"shares": [10], "price": [5.0]}, ["S01"])
    with pytest.raises(covrank.ConfigError, match=r"S02, S03.* 0 shares and its price"):
        covrank.orders(config("equal"), held, jobs=1)
