"""Trading only where it pays, and portfolios with a view, against cvxpy."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._portfolio.weights import optimum
from covrank.data import simulate_market

cp = pytest.importorskip("cvxpy")

RETURNS = simulate_market(200, 10, seed=4)
GROUPS = pd.Series(list("aabbccaabb"), RETURNS.columns)
ALPHAS = pd.DataFrame(np.random.default_rng(0).normal(3, 2, RETURNS.shape), *RETURNS.axes)
MANDATES = {
    "none": ({}, lambda w, held: []),
    "long only": ({"long_only": True, "max_weight": 0.5}, lambda w, held: [w >= 0, w <= 0.5]),
    "gross and groups": (
        {"max_gross": 1.5, "limits": [{"groups": "groups", "max": 0.7}]},
        lambda w, held: [
            cp.norm1(w) <= 1.5,
            *(cp.sum(w[np.flatnonzero(group == GROUPS)]) <= 0.7 for group in "abc"),
        ],
    ),
    "turnover": ({"max_turnover": 0.4}, lambda w, held: [cp.norm1(w - held) <= 0.4]),
}


def minimum(objective, constraints):
    w = cp.Variable(10)
    problem = cp.Problem(cp.Minimize(objective(w)), [cp.sum(w) == 1, *constraints(w)])
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return w.value


def covariance_before(row):
    return np.cov(np.log1p(RETURNS.iloc[row - 100 : row]).T)


def paying_optimum(row, held, limits):
    """With γ = 4, a payback of 63 rows and 10 basis points."""
    return minimum(
        lambda w: 4 / 2 * 63 * cp.quad_form(w, covariance_before(row)) + 1e-3 * cp.norm1(w - held),
        lambda w: limits(w, held),
    )


@pytest.mark.parametrize("name", MANDATES)
def test_payback_is_the_optimum_of_risk_and_cost_under_all_limits(backtest, name):
    keys, limits = MANDATES[name]
    keys = keys | {"cost_bps": 10, "risk_aversion": 4, "side": {"groups": GROUPS}}
    plain = backtest(RETURNS, ["sample"], **keys)
    result = backtest(RETURNS, ["sample"], payback="quarterly", **keys)
    weights = result.weights["sample"].to_numpy()
    np.testing.assert_array_equal(weights[0], plain.weights["sample"].iloc[0])
    for step, row in enumerate(range(120, 200, 20), start=1):
        grown = weights[step - 1] * (1 + RETURNS.iloc[row - 20 : row]).prod().to_numpy()
        expected = paying_optimum(row, grown / grown.sum(), limits)
        np.testing.assert_allclose(weights[step], expected, atol=1e-6)
    assert np.abs(weights - plain.weights["sample"].to_numpy()).max() > 1e-3


def test_nothing_is_traded_where_no_trade_can_pay(backtest):
    result = backtest(RETURNS, ["sample"], cost_bps=500, payback=1)
    np.testing.assert_allclose(result.rebalances["turnover"].iloc[1:], 0, atol=1e-12)


def test_payback_without_costs_says_that_it_has_no_effect(backtest):
    with pytest.warns(covrank.BacktestWarning, match="payback has no effect without costs"):
        result = backtest(RETURNS, ["sample"], payback=63)
    pd.testing.assert_frame_equal(result.returns, backtest(RETURNS, ["sample"]).returns)


def test_the_next_weights_pay_for_their_trade_from_the_holdings(config):
    path = config(
        "sample",
        "qis",
        backtest="window = 100\ncost_bps = 10",
        more="[portfolio]\npayback = 63\nrisk_aversion = 4",
        returns=RETURNS,
    )
    held = pd.Series(0.1, RETURNS.columns)
    found = covrank.weights(path, jobs=1, holdings=held)["sample"]
    expected = paying_optimum(200, held.to_numpy(), MANDATES["none"][1])
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.warns(covrank.BacktestWarning, match="payback has no effect without the present"):
        covrank.weights(path, jobs=1)


@pytest.mark.parametrize("name", ["none", "long only"])
def test_a_signal_portfolio_has_the_least_variance_at_the_top_fifths_signal(backtest, name):
    keys, limits = MANDATES[name]
    result = backtest(RETURNS, ["sample"], signal="alphas", side={"alphas": ALPHAS}, **keys)
    for step, row in enumerate(range(100, 200, 20)):
        signal = ALPHAS.iloc[row - 1].to_numpy()
        expected = minimum(
            lambda w, row=row: cp.quad_form(w, 1e4 * covariance_before(row)),
            lambda w, s=signal: [s @ w == np.sort(s)[-2:].mean(), *limits(w, None)],
        )
        np.testing.assert_allclose(result.weights["sample"].iloc[step], expected, atol=1e-5)
    assert "limit" not in set(result.events["kind"])


def test_a_signal_that_the_limits_put_out_of_reach_gives_way_with_an_event(backtest):
    keys = {"signal": "alphas", "side": {"alphas": ALPHAS}, "long_only": True, "max_weight": 0.25}
    with pytest.warns(covrank.BacktestWarning, match="signal missed its target at up to 5 of 5"):
        result = backtest(RETURNS, ["sample"], **keys)
    best = ALPHAS.iloc[99].nlargest(4).index
    np.testing.assert_allclose(result.weights["sample"].iloc[0][best], 0.25)
    (event,) = result.events.query("kind == 'limit'").to_dict("records")
    assert event["count"] == 5
    assert "signal" in event["detail"]


def test_a_turnover_limit_that_gives_way_to_the_signal_is_a_caution(backtest):
    with pytest.warns(covrank.BacktestWarning, match="max_turnover = 0.05 gave way .* the signal"):
        backtest(RETURNS, ["sample"], signal="alphas", side={"alphas": ALPHAS}, max_turnover=0.05)


def test_a_fund_that_is_too_young_to_judge_is_refused_before_any_fit(backtest, spy):
    keys = {"side": {"held": ALPHAS.iloc[[-10]] / 30}, "funds": [{"weights": "held"}]}
    with pytest.raises(covrank.ConfigError, match="holdings of the fund 'held'"):
        backtest(RETURNS, {"spy": spy}, loss="fund:held", **keys)
    assert not spy.windows


def test_an_undated_signal_is_known_from_the_row_that_its_index_names(backtest):
    undated = RETURNS.reset_index(drop=True)
    sparse = ALPHAS.reset_index(drop=True).iloc[[50, 150]]
    every_row = sparse.reindex(undated.index).ffill()
    a, b = (
        backtest(undated, ["sample"], signal="alphas", side={"alphas": table}).weights["sample"]
        for table in (sparse, every_row)
    )
    pd.testing.assert_frame_equal(a, b)


@pytest.mark.parametrize("solver", ["active set", "interior point"])
def test_payback_weighs_each_assets_own_cost(backtest, monkeypatch, solver):
    if solver == "interior point":
        monkeypatch.setattr(optimum.ActiveSet, "solve", lambda self: None)
    spreads = pd.Series(np.geomspace(0.5, 30, 10), RETURNS.columns)
    keys = {"cost_bps": "spreads", "side": {"spreads": spreads}, "risk_aversion": 4}
    result = backtest(RETURNS[:140], ["sample"], payback=63, max_weight=0.4, **keys)
    first, second = result.weights["sample"].to_numpy()
    grown = first * (1 + RETURNS.iloc[100:120]).prod().to_numpy()
    held, costs = grown / grown.sum(), spreads.to_numpy() / 10_000
    expected = minimum(
        lambda w: 4 / 2 * 63 * cp.quad_form(w, covariance_before(120)) + costs @ cp.abs(w - held),
        lambda w: [w <= 0.4],
    )
    np.testing.assert_allclose(second, expected, atol=1e-6)
    assert result.rebalances["cost"][1] == pytest.approx(costs @ np.abs(second - held))
