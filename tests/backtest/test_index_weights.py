"""A benchmark of index weights, limits relative to an index, and the cash of funds."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.data import simulate_market

RETURNS = simulate_market(200, 8, seed=3)
SECTORS = pd.Series(list("aabbccdd"), RETURNS.columns)
SIZES = (1 + RETURNS).cumprod() * [30, 20, 15, 10, 10, 8, 5, 2]
WEIGHTS = SIZES.div(SIZES.sum(axis=1), axis=0)  # at each close
INDEX = (WEIGHTS.shift() * RETURNS).sum(axis=1)
SIDE = {"index": WEIGHTS.iloc[::30], "sectors": SECTORS}


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
@pytest.mark.parametrize("table", [WEIGHTS.iloc[[50]], SIZES.iloc[[50]]], ids=["weights", "values"])
def test_a_portfolio_that_may_hold_the_index_has_no_tracking_error(backtest, table, accounting):
    keys = {"benchmark": "index", "side": {"index": table}, "accounting": accounting}
    result = backtest(RETURNS, ["qis", "sample"], long_only=True, **keys)
    np.testing.assert_allclose(result.returns, 0, atol=1e-15)
    np.testing.assert_allclose(result.rebalances["forecast_sd"], 0)
    assert "index_held" in set(result.events["cause"])


@pytest.mark.parametrize("lag", [0, 3])
def test_a_tracker_has_the_least_tracking_error_to_the_weights_last_seen(backtest, lag):
    cp = pytest.importorskip("cvxpy")
    limits = [
        {"relative_to": "index", "groups": "sectors", "min": -0.09, "max": 0.04},
        {"relative_to": "index", "max": 0.05},
    ]
    keys = {"side": SIDE, "max_weight": 0.22, "limits": limits, "lag": lag}
    result = backtest(RETURNS, ["sample"], benchmark="index", **keys)
    members = pd.get_dummies(SECTORS).to_numpy(float).T
    for step, stop in enumerate(range(100, 197, 20)):
        covariance = np.log1p(RETURNS.iloc[stop - 100 : stop]).cov().to_numpy()
        index = WEIGHTS.iloc[stop - 1].to_numpy()
        active = cp.Variable(8)
        bounds = [active <= 0.05, members @ active >= -0.09, members @ active <= 0.04]
        least = cp.Problem(
            cp.Minimize(cp.quad_form(active, 252e4 * covariance)),
            [cp.sum(active) == 0, index + active <= 0.22, *bounds],
        ).solve("CLARABEL")
        found = result.weights["sample"].iloc[step]
        np.testing.assert_allclose(found, index + active.value, atol=1e-5)
        assert result.rebalances["forecast_sd"][step] == pytest.approx(least**0.5, rel=1e-5)
    first = result.returns.index[0]
    earned = result.weights["sample"].iloc[0] @ RETURNS.loc[first]
    assert result.returns.at[first, "sample"] == pytest.approx(earned - INDEX[first])


def test_relative_limits_need_no_benchmark(backtest):
    limits = [{"relative_to": "index", "min": -0.02, "max": 0.02}]
    result = backtest(RETURNS, ["sample"], side=SIDE, limits=limits)
    active = result.weights["sample"] - WEIGHTS.shift().loc[result.weights["sample"].index]
    np.testing.assert_allclose(active.abs().max(axis=1), 0.02)
    assert "limit" not in set(result.events["kind"])


def test_members_outside_the_universe_or_the_data_are_told(backtest):
    returns = RETURNS.drop(columns="S08")
    returns.iloc[:90, 0] = np.nan
    result = backtest(returns, ["sample"], benchmark="index", side={"index": WEIGHTS})
    assert {"index_outside", "index_lacks_assets"} <= set(result.events["cause"])
    others = WEIGHTS.iloc[99, 1:7]
    np.testing.assert_allclose(result.weights["sample"].iloc[0, 1:], others / others.sum())


def test_a_column_of_cash_is_the_indexs_cash(backtest):
    side = {"index": (0.8 * WEIGHTS).assign(Cash=0.2)}
    found = backtest(RETURNS, ["equal"], benchmark="index", side=side)
    assert "index_lacks_assets" not in set(found.events["cause"])
    first = found.returns.index[0]
    earned = found.weights["equal"].iloc[0] @ RETURNS.loc[first]
    assert found.returns.at[first, "equal"] == pytest.approx(earned - 0.8 * INDEX[first])


def test_the_next_weights_track_the_index_of_the_last_close(config, tmp_path):
    future = pd.DataFrame(1 / 8, [RETURNS.index[-1] + pd.Timedelta(days=9)], RETURNS.columns)
    pd.concat([WEIGHTS.iloc[::30], future]).to_csv(tmp_path / "index.csv")
    more = '[side.index]\npath = "index.csv"\n[portfolio]\nbenchmark = "index"'
    found = covrank.weights(config("sample", "qis", more=more, returns=RETURNS), jobs=1)
    np.testing.assert_allclose(found["qis"], WEIGHTS.iloc[-1])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"side": {"index": WEIGHTS[150:]}}, "no weight in the universe that is known by .* 2010"),
        ({"side": {"index": RETURNS}}, "Give an index's weights"),
        ({"limits": [{"relative_to": "other", "max": 0.1}]}, "relative_to = 'other' names no"),
        ({"limits": [{"relative_to": "index", "max": -0.01}]}, "cannot be met at 2010.*limit 1"),
        ({"target_sd": 5}, "benchmark has no clear meaning with target_sd"),
    ],
)
def test_an_index_that_cannot_be_tracked_is_refused_before_a_fit(backtest, spy, keys, words):
    with pytest.raises(covrank.ConfigError, match=words):
        backtest(RETURNS, {"spy": spy}, **{"benchmark": "index", "side": SIDE} | keys)
    assert not spy.windows


@pytest.mark.parametrize("invested", [0.8, 1])
def test_a_funds_cash_under_a_benchmark_of_returns_is_told_with_its_effect(backtest, invested):
    side = {"index": INDEX, "held": pd.DataFrame(invested / 8, *RETURNS.axes)}
    result = backtest(RETURNS, ["qis"], benchmark="index", side=side, funds=[{"weights": "held"}])
    told = result.events.query("cause == 'fund_cash'")["detail"].tolist()
    true = (invested * RETURNS.mean(axis=1) - INDEX)[100:].std() * 252**0.5
    assert [f"{true:.1%} with the cash" in text for text in told] == [True] * (invested < 1)
