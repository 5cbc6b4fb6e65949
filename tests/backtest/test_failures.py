import warnings

import numpy as np
import pytest

from covrank import BacktestWarning, ConfigError
from covrank.data import simulate_market


class FailsAfter:
    """The sample covariance, but for the windows that end on one of `rows`."""

    def __init__(self, market, rows):
        self.marks = np.log1p(market.iloc[rows, 0]).tolist()

    def fit(self, X):
        if X[-1, 0] in self.marks:
            raise ZeroDivisionError("a bad day")
        self.covariance_ = np.cov(X.T)
        return self


class Gives:
    def __init__(self, make):
        self.make = make

    def fit(self, X):
        self.covariance_ = self.make(X)
        return self


def test_a_failed_refit_keeps_the_drifted_holdings_and_trades_nothing(backtest, market):
    result = backtest(market, {"f": FailsAfter(market, [119])}, refit_every=10, cost_bps=50)
    weights = result.weights["f"]
    drifted = weights.iloc[1] * (1 + market.iloc[110:120]).prod()
    np.testing.assert_allclose(weights.iloc[2], drifted / drifted.sum())
    assert result.rebalances["cost"].iloc[2] == 0
    assert result.summary.at["f", "failures"] == 1
    assert result.details.at["f", "ranked"]
    (event,) = result.events.query("kind == 'failure'").itertuples()
    assert event.date == market.index[120]
    assert "ZeroDivisionError: a bad day (test_failures.py, line" in event.detail


def test_a_failure_at_the_start_holds_equal_weights(backtest, market):
    result = backtest(market, {"f": FailsAfter(market, [99])})
    np.testing.assert_allclose(result.weights["f"].iloc[0], 1 / 6)


def test_over_a_tenth_of_failures_is_shown_but_not_ranked(backtest, market):
    estimators = {"tenth": FailsAfter(market, [115]), "more": FailsAfter(market, [115, 131])}
    result = backtest(market, estimators, refit_every=16)
    assert result.summary["mcs_pvalue"].dropna().to_dict() == {"tenth": 1.0}
    assert not result.summary.at["more", "in_mcs"]
    assert result.details.at["more", "unranked_cause"].startswith("2 of 10 fits failed: Zero")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda X: None, "did not set covariance_"),
        (lambda X: np.eye(3), "shape (3, 3)"),
        (lambda X: np.full((6, 6), np.nan), "not finite"),
        (lambda X: np.eye(6) + np.eye(6, k=1) / 9, "not symmetric"),
        (lambda X: np.eye(6) - 0.5, "not positive definite"),
        (lambda X: np.cov(X[:6].T), "not positive definite"),
        (lambda X: np.eye(6) * 1j, "not real"),
        (lambda X: X.sort(), "read-only"),
        (lambda X: exit(1), "SystemExit"),
    ],
)
def test_a_bad_matrix_is_a_failure_and_is_never_repaired(backtest, market, make, cause):
    result = backtest(market, {"bad": Gives(make), "qis": "qis"})
    assert result.summary["failures"].to_dict() == {"bad": 8, "qis": 0}
    assert cause in result.details.at["bad", "unranked_cause"]


def test_a_failed_update_keeps_the_holdings_until_the_next_refit(backtest, market):
    class Stumbles(Gives):
        def update(self, X):
            raise RuntimeError("no update")

    result = backtest(market, {"s": Stumbles(lambda X: np.cov(X.T))}, rebalance_every=10)
    assert list(result.rebalances["turnover"] > 0) == [True, False] * 8
    assert result.summary.at["s", "failures"] == 8


def test_warnings_and_prints_of_a_fit_are_kept_off_the_results(backtest, market, capsys):
    def noisy(X):
        print("chatter")
        warnings.warn("another's unclosed file", ResourceWarning, stacklevel=1)
        warnings.warn("careful", UserWarning, stacklevel=1)
        return np.eye(6)

    result = backtest(market, {"noisy": Gives(noisy)})
    (event,) = result.events.query("kind == 'warning'").to_dict("records")
    assert (event["count"], event["detail"]) == (8, "UserWarning: careful")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["sample", "gis", "lis"])
def test_more_assets_than_rows_is_refused_before_any_fit(backtest, spy, name):
    with pytest.raises(ConfigError, match=f"'{name}'.*30 rows for 40 assets"):
        backtest(simulate_market(80, 40), {"spy": spy, name: name}, window=30)
    assert spy.windows == []


def test_the_stand_in_for_a_failed_first_fit_is_the_most_even_within_the_limits(backtest, market):
    limits = [{"assets": "S01", "max": 0}, {"assets": "S02", "min": 0.4}]
    result = backtest(market, {"f": FailsAfter(market, [99])}, long_only=True, limits=limits)
    np.testing.assert_allclose(result.weights["f"].iloc[0], [0, 0.4, *4 * [0.15]], atol=1e-9)
    assert "limit" not in set(result.events["kind"])


@pytest.mark.parametrize("shock", [0.5, np.nan], ids=["drift", "delisting"])
def test_a_later_stand_in_trades_as_little_as_the_limits_allow(backtest, market, shock):
    market.iloc[110 : 111 if shock > 0 else None, 1:2] = shock
    result = backtest(market, {"f": FailsAfter(market, [119])}, long_only=True, max_weight=0.2)
    weights = result.weights["f"]
    grown = weights.iloc[0] * (1 + market.iloc[100:120]).prod()
    held = grown / grown.sum()
    ceiling = 0.2 * result.investable.iloc[1]
    assert weights.iloc[1].max() == pytest.approx(0.2)
    assert weights.iloc[1].sum() == pytest.approx(1)
    least = 2 * (held - ceiling).clip(lower=0).sum()
    assert result.rebalances["turnover"].iloc[1] == pytest.approx(least)
    assert least > 0.01


class Holds:
    def __init__(self, weights):
        self.weights = weights

    def fit(self, X):
        self.weights_ = np.array(self.weights)
        return self


@pytest.mark.parametrize(
    ("weights", "limits", "cause"),
    [
        ([0.5, 0.1, 0.1, 0.1, 0.1, 0.1], {"max_weight": 0.5}, ""),
        ([0.5, 0.1, 0.1, 0.1, 0.1, 0.1], {"max_weight": 0.4}, "weights_ break max_weight"),
        ([0.7, -0.1, 0.1, 0.1, 0.1, 0.1], {"long_only": True}, "weights_ break long_only"),
        ([0.5, 0.1, 0.1, 0.1, 0.1, 0.1], {"max_turnover": 1e-4}, "weights_ break max_turnover"),
        ([0.1] * 6, {}, "weights_ sum to 0.6"),
    ],
)
def test_a_plugins_own_weights_are_held_unless_they_break_a_limit(
    backtest, market, weights, limits, cause
):
    result = backtest(market, {"own": Holds(weights), "qis": "qis"}, **limits)
    assert cause in result.details.at["own", "unranked_cause"]
    assert result.details.at["own", "ranked"] == (not cause)
    assert np.allclose(result.weights["own"], weights) == (not cause)


def test_a_plugins_own_weights_are_said_to_escape_payback(backtest, market):
    with pytest.warns(BacktestWarning, match="payback does not apply"):
        backtest(market, {"own": Holds([1 / 6] * 6), "qis": "qis"}, cost_bps=10, payback=21)


def test_weights_that_a_covariance_overrides_are_said_to_be_unused(backtest, market):
    class Both(Holds):
        def fit(self, X):
            self.covariance_ = np.cov(X.T)
            return super().fit(X)

    result = backtest(market, {"assets": Both([1 / 6] * 6), "rows": Both([0.01] * 100)})
    (event,) = result.events.query("kind == 'warning'").itertuples()
    assert event.estimator == "assets"
    assert "weights_ is not used" in event.detail
