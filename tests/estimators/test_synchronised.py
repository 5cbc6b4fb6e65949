"""Two markets, of which the second learns the first one's news a row late."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.estimators import DYNL, EWMA, ObservedFactors, Synchronised

LATE = np.arange(12) >= 6


def two_markets(n_rows, late=LATE):
    rng = np.random.default_rng(0)
    news = rng.normal(size=(n_rows + 1, 1))
    return 0.01 * (np.where(late, news[:-1], news[1:]) + 0.5 * rng.normal(size=(n_rows, 12)))


class Recorder:
    def fit(self, X, missing, assets):
        self.X, self.missing, self.assets = X, missing, assets
        self.weights_ = np.full(X.shape[1], 1 / X.shape[1])
        return self


def test_it_finds_the_covariance_of_long_sums():
    X = two_markets(4000)
    truth = 1e-4 * (1 + 0.25 * np.eye(12))
    assert np.cov(X.T).sum() < 0.55 * truth.sum()
    forecast = Synchronised("sample").fit(X).covariance_
    assert forecast.sum() == pytest.approx(truth.sum(), rel=0.1)
    assert forecast[np.ix_(LATE, ~LATE)].mean() == pytest.approx(1e-4, rel=0.1)


def test_one_market_is_left_nearly_as_it_is():
    X = two_markets(2000, late=False)
    np.testing.assert_allclose(Synchronised("sample").fit(X).covariance_, np.cov(X.T), rtol=0.06)


def test_a_plugin_gets_its_tables_and_still_sees_gaps_and_stale_prices():
    X = pd.DataFrame(two_markets(300), columns=list("abcdefghijkl"))
    X.iloc[100:110, 8] = X.iloc[200] = 0.0
    missing = np.zeros(X.shape, dtype=bool)
    missing[50, 6:] = True
    model = Synchronised(Recorder()).fit(X, missing=missing)
    seen = model.estimator_
    idle = missing | (X == 0).to_numpy()
    np.testing.assert_array_equal(seen.X[idle], X.to_numpy()[idle])
    np.testing.assert_array_equal(seen.missing, missing)
    assert list(seen.assets) == list(X)
    still_to_come = X.iloc[-1] @ model.portfolios_ @ model.slopes_
    np.testing.assert_allclose(seen.X.sum(axis=0), X.sum() + still_to_come)
    np.testing.assert_array_equal(model.weights_, seen.weights_)


def test_an_update_keeps_the_slopes_and_uses_no_later_row():
    X = two_markets(330)
    model = Synchronised("ewma").fit(X[:300])
    late_news = X @ model.portfolios_ @ model.slopes_
    corrected = X + np.diff(late_news, axis=0, prepend=0)
    for stop in (301, 302, 303):
        model.update(X[stop - 1 : stop])
        np.testing.assert_allclose(model.covariance_, EWMA().fit(corrected[:stop]).covariance_)
    assert not hasattr(Synchronised("qis"), "update")


def test_a_backtest_passes_on_the_horizon_and_side_tables():
    returns = pd.DataFrame(two_markets(330), pd.bdate_range("2020", periods=330)).add_prefix("A")
    estimators = {"dynl": Synchronised(DYNL()), "observed": Synchronised(ObservedFactors())}
    side = {"factors": returns[["A0"]].add_prefix("factor ") + returns[["A1"]].to_numpy()}
    result = covrank.backtest(returns, estimators, 250, side=side, replications=10)
    assert not result.summary["failures"].any()
    assert Synchronised(horizon=21).fit(returns).estimator_.horizon == 21
