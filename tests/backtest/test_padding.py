"""Prices and returns that a vendor has only repeated."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._market.calendars import STALE, Calendars
from covrank._market.cautions import feed_cautions
from covrank.data import panel_from_returns, read_panel, simulate_market


def stale(returns):
    return Calendars.of(panel_from_returns(returns)).cells == STALE


def events(result, kind):
    return result.events[result.events["kind"] == kind]


@pytest.mark.parametrize(("rows", "month"), [("B", 21), ("D", 30), ("W-FRI", 4), ("ME", 1)])
@pytest.mark.parametrize("padding", [0.0, -0.01])
def test_a_dead_asset_is_sold_after_a_month_of_repeats(backtest, market, rows, month, padding):
    market.index = pd.date_range("2010-01-04", periods=len(market), freq=rows)
    market.iloc[129, 0] = -0.01
    market.iloc[130:, 0] = padding
    result = backtest(market, ["equal"], refit_every=100, rebalance_every=1, delisting_return=-0.6)
    held = result.weights["equal"]["S01"].to_numpy() > 0
    assert list(held) == [True] * (30 + month) + [False] * (130 - month)
    sale = market.index[130 + month]
    assert list(events(result, "delisted")["date"]) == [sale]
    rest = market.loc[sale].iloc[1:].mean()
    assert result.returns.at[sale, "equal"] == pytest.approx(0.9 * (1 + rest) - 1, abs=0.02)
    assert "stale_price" in set(events(result, "note")["cause"])


@pytest.mark.parametrize("lag", [0, 2])
def test_a_suspended_position_is_kept_and_takes_the_move(backtest, market, lag):
    market.iloc[130:170, 0] = 0.0
    market.iloc[170, 0] = -0.5
    result = backtest(market, ["sample"], rebalance_every=1, lag=lag, delisting_return=-1.0)
    value = (1 + result.returns["sample"]).cumprod().shift()
    money = (result.weights["sample"]["S01"] * value)[market.index[150] : market.index[170]]
    np.testing.assert_allclose(money, money.iloc[0])
    assert money.iloc[0] != 0
    assert events(result, "delisted").empty
    assert result.investable["S01"].iloc[-1]


def test_later_rows_change_no_earlier_finding_of_a_stale_price(market):
    market.iloc[100:140, 0] = market.iloc[120:, 1] = 0.0
    market.iloc[[105, 125], :2] = np.nan
    whole = stale(market)
    assert whole.sum(axis=0).tolist() == [20, 120, 0, 0, 0, 0]
    for stop in (110, 121, 126, 141):
        np.testing.assert_array_equal(stale(market[:stop]), whole[:stop])


def test_cash_a_thinly_traded_stock_and_a_reopening_are_not_stale(market):
    market["S01"] = np.repeat([1e-4, 2e-4], 130)
    market.iloc[np.arange(260) % 10 > 0, 1] = 0.0
    market.iloc[100:140, 2] = np.nan
    market.iloc[140, 2] = 0.0
    assert not stale(market).any()


def test_one_unchanged_month_is_no_evidence_in_rounded_data(market):
    market.index = pd.date_range("1990-01-31", periods=len(market), freq="ME")
    market.iloc[10, 1] = market.iloc[150, 2] = market.iloc[200:202, 3] = 0.0
    assert np.argwhere(stale(market)[11:]).tolist() == [[190, 3]]


@pytest.mark.parametrize(
    ("fault", "count"),
    [("missing", 15), ("missing", 30), ("price", 15), ("price", 40), ("return", 15)],
)
def test_a_broken_last_row_is_a_caution(fault, count):
    returns = simulate_market(200, 40)
    assert not list(feed_cautions(panel_from_returns(returns)))
    values = {"missing": np.nan, "price": 0.0, "return": returns.iloc[-2, :count]}
    returns.iloc[-1, :count] = values[fault]
    (caution,) = feed_cautions(panel_from_returns(returns))
    assert f"{returns.index[-1]:%F}" in caution
    assert f"for {count} of" in caution


@pytest.mark.parametrize("fault", ["price", "return"])
def test_live_weights_warn_of_a_last_row_that_is_wholly_broken(config, market, fault):
    market.iloc[-1] = 0.0 if fault == "price" else market.iloc[-2]
    with pytest.warns(covrank.BacktestWarning, match=f"{market.index[-1]:%F}"):
        covrank.weights(config(returns=market), jobs=1)


def test_a_weekend_and_the_usual_unchanged_prices_are_no_broken_feed():
    returns = simulate_market(200, 40)
    illiquid = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.3, 0.0)
    assert not list(feed_cautions(panel_from_returns(illiquid)))
    returns.index = pd.date_range(end="2020-11-29", periods=200)  # a Sunday
    returns.iloc[returns.index.day_of_week >= 5, :15] = np.nan
    assert not list(feed_cautions(panel_from_returns(returns)))


@pytest.mark.parametrize("name", ["sp500_ragged", "china120", "etf71"])
def test_real_gaps_and_funds_near_to_cash_raise_no_alarm(data_dir, name):
    panel = read_panel(data_dir / f"{name}.csv.gz", kind="prices")
    assert not (Calendars.of(panel).cells == STALE).any()
    assert not list(feed_cautions(panel))
