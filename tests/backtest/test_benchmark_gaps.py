"""Excess returns where an asset or the index has no price."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def prices():
    """An index, and six stocks that follow it closely."""
    rng = np.random.default_rng(0)
    index = rng.normal(0, 0.015, (201, 1))
    logs = np.hstack([index, index + rng.normal(0, 0.001, (201, 6))]).cumsum(axis=0)
    dates = pd.bdate_range("2020-01-01", periods=201)
    return pd.DataFrame(np.exp(logs), dates, ["index", *"ABCDEF"])


@pytest.fixture
def track(backtest):
    def run(prices, estimators, **options):
        returns = (prices / prices.ffill().shift() - 1)[1:]
        side = {"index": returns.pop("index")}
        options = {"refit_every": "never", "min_coverage": 0.8} | options
        return backtest(returns, estimators, side=side, benchmark="index", **options)

    return run


@pytest.mark.parametrize("estimate_on", ["log", "simple"])
@pytest.mark.parametrize("gappy", [["A"], ["index"], ["A", "index"], [*"ABCDE"]])
def test_a_window_compares_asset_and_index_over_the_same_days(
    prices, track, spy, gappy, estimate_on
):
    for shift, column in enumerate(gappy):
        start = 40 + shift * (len(gappy) == 2)
        prices.loc[prices.index[start : start + 4], column] = np.nan
    result = track(prices, {"spy": spy}, estimate_on=estimate_on)
    both = prices[["A", "index"]].dropna()
    moves = np.log(both).diff() if estimate_on == "log" else both.pct_change()
    expected = (moves["A"] - moves["index"])[1:]
    if len(gappy) < 5:  # else the rows are nearly empty, and windows skip them
        expected = expected.reindex(prices.index[1:])
    expected = expected[:100]
    np.testing.assert_allclose(spy.windows[0][:, 0], expected.fillna(expected.mean()), atol=1e-14)
    assert result.events["detail"].str.contains("over the same days").any()


def test_a_masked_split_takes_the_index_of_its_day_with_it(prices, track, spy):
    prices.iloc[40:, 1] /= 2
    prices.iloc[40:] *= 1.03
    track(prices, {"spy": spy}, mask=["split", "jump"])
    assert np.abs(spy.windows[0]).max() < 0.005


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
@pytest.mark.parametrize("gappy", ["A", "index"])
def test_a_gap_adds_no_noise_to_the_forecasts_and_loses_no_return(prices, track, gappy, accounting):
    options = {"rebalance_every": 20, "accounting": accounting}
    whole = track(prices, ["equal", "ewma"], **options)
    prices.loc[prices.index[144:152], gappy] = np.nan
    found = track(prices, ["equal", "ewma"], **options)
    if gappy == "index":
        np.testing.assert_allclose(found.summary["sd"], whole.summary["sd"], rtol=0.15)
    np.testing.assert_allclose(
        found.returns["equal"].sum(), whole.returns["equal"].sum(), atol=1e-3
    )
    assert found.standardised["equal"]["ewma"].abs().max() < 8
    assert found.weights["ewma"]["A"].min() > 0.7 * whole.weights["ewma"]["A"].min()


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
def test_the_benchmark_is_taken_off_what_the_money_earned(prices, track, backtest, accounting):
    prices.iloc[144:152, 1] = prices.iloc[110::25, 4:] = np.nan
    options = {"rebalance_every": 20, "accounting": accounting, "cost_bps": 10}
    found = track(prices, ["equal"], **options)
    returns = (prices / prices.ffill().shift() - 1)[1:]
    index = returns.pop("index")[100:]
    plain = backtest(returns, ["equal"], refit_every="never", min_coverage=0.8, **options)
    index = index if accounting == "holdings" else np.log1p(index)
    np.testing.assert_allclose(found.returns["equal"], plain.returns["equal"] - index, atol=1e-15)


def test_a_portfolio_that_is_the_index_has_no_tracking_error_on_any_calendars(prices, track):
    prices.iloc[10::17, 1:4] = prices.iloc[15::17, 4:] = np.nan
    last = prices.ffill().iloc[:, 1:]
    prices["index"] = (last / last.iloc[105]).mean(axis=1)
    prices.iloc[[129, 150, 151], 0] = np.nan  # It is not published on these days.
    found = track(prices, ["equal"], first_trade=105, rebalance_every="never")
    np.testing.assert_allclose(found.returns["equal"], 0, atol=1e-14)


def test_a_delisted_position_trails_the_index_like_cash(prices, track):
    prices.iloc[150:, 1] = np.nan
    found = track(prices, ["equal"], rebalance_every=1000, accounting="constant")
    logs = np.log(prices).diff()[101:].fillna(0)
    expected = logs.drop(columns="index").mean(axis=1) - logs["index"]
    np.testing.assert_allclose(found.returns["equal"], expected, atol=1e-14)
