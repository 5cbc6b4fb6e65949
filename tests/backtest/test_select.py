"""`select` follows the estimator with the least recent loss, without hindsight."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError, Select
from covrank.data import simulate_market
from covrank.estimators import EWMA

RETURNS = simulate_market(300, 8, seed=3)
RIVALS = {"slow": EWMA(half_life=60), "fast": EWMA(half_life=25), "sample": "sample"}


def choices(result, label="select"):
    """The label chosen at each rebalance, from the events."""
    events = result.events.query("kind == 'selected' and estimator == @label")
    return events["detail"].repeat(events["count"]).tolist()


@pytest.mark.parametrize(("loss", "lag"), [("variance", 0), ("variance", 3), ("qlike", 0)])
def test_each_choice_has_the_least_loss_on_the_rows_seen(backtest, loss, lag):
    estimators = {"select": Select(loss=loss, lookback=30)} | RIVALS
    result = backtest(RETURNS, estimators, rebalance_every=5, lag=lag)
    expected = []
    for date in result.weights["select"].index:
        seen = max(result.returns.index.get_loc(date) - lag, 0)
        table = result.returns if loss == "variance" else result.losses[loss]
        recent = table[list(RIVALS)].iloc[max(seen - 30, 0) : seen]
        means = recent.var() if loss == "variance" else recent.mean()
        expected.append(means.idxmin() if seen >= 20 else "slow")
        np.testing.assert_allclose(
            result.weights["select"].loc[date], result.weights[expected[-1]].loc[date], atol=1e-12
        )
    assert choices(result) == expected
    assert len(set(expected)) > 1


def test_later_rows_move_no_earlier_choice_and_no_rival_is_changed(backtest):
    changed = RETURNS.copy()
    changed.iloc[200:] = 3 * RETURNS.iloc[200:, ::-1].to_numpy()
    estimators = RIVALS | {"select": Select(lookback=25)}
    old, new = (backtest(r, estimators, rebalance_every=5) for r in (RETURNS, changed))
    assert choices(old)[:21] == choices(new)[:21]
    assert choices(old) != choices(new)
    alone = backtest(RETURNS, RIVALS, rebalance_every=5)
    pd.testing.assert_frame_equal(old.returns[list(RIVALS)], alone.returns)


def test_it_needs_no_fit_and_passes_over_a_candidate_that_failed(backtest, spy):
    class Singular:
        def fit(self, X):
            self.covariance_ = np.ones((8, 8))
            return self

    estimators = {"bad": Singular(), "spy": spy, "select": Select(), "none": Select(["bad"])}
    result = backtest(RETURNS, estimators)
    assert len(spy.windows) == 10
    assert set(choices(result)) == {"spy"}
    assert result.summary.loc[["select", "none"], "failures"].tolist() == [0, 10]


def test_the_next_weights_follow_the_backtest_so_far(config):
    path = config("equal", "qis", 'use = "select"\nlookback = 100', returns=RETURNS)
    best = covrank.run(path, jobs=1).returns[["equal", "qis"]].iloc[-100:].var().idxmin()
    found = covrank.weights(path, jobs=1)
    assert best == "qis"
    np.testing.assert_array_equal(found["select"], found[best])


@pytest.mark.parametrize(
    ("select", "words"),
    [
        (Select(["sampel"]), "among names 'sampel'.*Did you mean 'sample'"),
        (Select(["select"]), "among names 'select'"),
        (Select(loss="qlik"), "estimator 'select'.*qlike"),
    ],
)
def test_a_select_that_cannot_work_is_refused_before_any_fit(backtest, spy, select, words):
    with pytest.raises(ConfigError, match=words):
        backtest(RETURNS, {"sample": spy, "select": select})
    assert not spy.windows


def test_a_loss_of_the_forecast_never_chooses_an_estimator_without_one(backtest):
    class Even:
        def fit(self, X):
            self.weights_ = np.full(8, 1 / 8)
            return self

    result = backtest(RETURNS, {"even": Even(), "qis": "qis", "select": Select(loss="qlike")})
    assert set(choices(result)) == {"qis"}


@pytest.mark.parametrize(
    ("lookback", "every", "is_blind"), [(21, 20, True), (100, 20, False), (100, "never", True)]
)
def test_a_select_that_cannot_go_by_its_loss_says_so(backtest, market, lookback, every, is_blind):
    best = covrank.Select(loss="horizon", lookback=lookback)
    estimators = {"equal": "equal", "qis": "qis", "best": best}
    result = backtest(market, estimators, refit_every=every, rebalance_every=every)
    assert list(result.events.query("cause == 'no_choice'")["estimator"]) == ["best"] * is_blind
