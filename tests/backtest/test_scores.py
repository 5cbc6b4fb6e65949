"""The forecast scores against plain formulas, and on a market whose covariance is known."""

import numpy as np
import pandas as pd
import pytest

from covrank.data import simulate_market
from covrank.estimators import EWMA, FactorCovariance, Sample


def plain_scores(covariance, x):
    """QLIKE, Frobenius and the standardised return of equal weights, on the assets with a value."""
    known = ~np.isnan(x)
    S, x, p = covariance[np.ix_(known, known)], x[known], known.sum()
    qlike = (np.log(np.linalg.eigvalsh(S)).sum() + x @ np.linalg.inv(S) @ x) / p
    return qlike, ((np.outer(x, x) - S) ** 2).sum() / p**2, x.sum() / S.sum() ** 0.5


def found_scores(result, label):
    tables = result.losses["qlike"], result.losses["frobenius"], result.standardised["equal"]
    return np.column_stack([table[label] for table in tables])


class OneFactor:
    def fit(self, X):
        self.covariance_ = FactorCovariance(X.std(axis=0) / 2, X.var(axis=0))
        return self


@pytest.mark.parametrize("p", [6, 140])
@pytest.mark.parametrize("lag", [0, 2])
def test_each_row_is_scored_by_the_forecast_that_decided_its_weights(backtest, p, lag):
    returns = simulate_market(240, p, seed=2)
    returns.iloc[[213, 226], 1] = returns.iloc[226, 4] = np.nan
    options = {"window": 200, "first_trade": 210, "refit_every": "never", "rebalance_every": 10}
    estimators = {"sample": Sample(), "ewma": EWMA(300), "factor": OneFactor()}
    result = backtest(returns, estimators, lag=lag, **options)
    x = np.log1p(returns.to_numpy())
    window = x[10 - lag : 210 - lag]
    filled = np.where(np.isnan(x), window.mean(axis=0), x)
    for label, estimator in estimators.items():
        expected = []
        for row in range(210, 240):
            seen = filled[10 - lag : row // 10 * 10 - lag] if label == "ewma" else window
            expected.append(plain_scores(np.asarray(estimator.fit(seen).covariance_), x[row]))
        np.testing.assert_allclose(found_scores(result, label), expected, rtol=1e-8)


def test_own_is_the_portfolios_return_over_its_forecast(backtest, market):
    result = backtest(market, ["qis"], rebalance_every=1, accounting="constant", long_only=True)
    daily_sd = result.rebalances["forecast_sd"].to_numpy() / 100 / 252**0.5
    np.testing.assert_allclose(result.standardised["own"]["qis"], result.returns["qis"] / daily_sd)


def test_the_random_portfolio_is_the_same_for_all(backtest, market):
    class Fourfold(Sample):
        def estimate(self, X):
            return 4 * super().estimate(X)

        def update(self, X):
            return self

    found = backtest(market, {"a": Sample(), "b": Fourfold()}, rebalance_every=3).standardised
    np.testing.assert_allclose(found["random"]["a"], 2 * found["random"]["b"])
    assert abs(found["random"]["a"].corr(found["equal"]["a"])) < 0.9


def test_a_failed_fit_scores_as_equal_does_and_is_not_calibrated(backtest, market):
    class FailsOnce(Sample):
        def estimate(self, X):
            if X[-1, 0] == market.iloc[119, 0]:
                raise ArithmeticError
            return super().estimate(X)

    estimators = {"mine": FailsOnce(), "sample": "sample", "equal": "equal"}
    result = backtest(market, estimators, estimate_on="simple", refit_every=10)
    failed = np.arange(160) // 10 == 2
    for loss in ("qlike", "frobenius"):
        table = result.losses[loss]
        np.testing.assert_allclose(table["mine"], table["sample"].mask(failed, table["equal"]))
    np.testing.assert_array_equal(result.standardised["own"]["mine"].isna(), failed)


def test_the_true_covariance_wins_and_is_calibrated(backtest):
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(0.004, 0.006, (15, 2)), rng.uniform(0.005, 0.02, 15) ** 2
    truth = loadings @ loadings.T + np.diag(noise)

    class Scaled:
        def __init__(self, factor):
            self.factor = factor

        def fit(self, X):
            self.covariance_ = self.factor * truth

    returns = pd.DataFrame(rng.multivariate_normal(np.zeros(15), truth, 4000))
    estimators = {"truth": Scaled(1), "fourfold": Scaled(4), "sample": "sample", "equal": "equal"}
    result = backtest(returns, estimators, window=40, refit_every=40, estimate_on="simple")
    for loss, scores in result.scores.groupby("loss"):
        scores = scores.set_index("estimator")
        assert scores.at["truth", "value"] <= scores["value"].min() + 1e-12 * (loss != "frobenius")
        assert not scores.at["sample", "in_mcs"] or loss == "horizon"
    bias = result.calibration.pivot(index="portfolio", columns="estimator", values="bias")
    np.testing.assert_allclose(bias["truth"], 1, atol=0.04)
    np.testing.assert_allclose(bias["fourfold"], 0.5, atol=0.02)
    assert bias.at["own", "sample"] > 1.4
